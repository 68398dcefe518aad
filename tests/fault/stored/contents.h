/* A small heap with something of everything in it. The fixture holds one, so what is written and
 * what is verified change only together with the fixture. */
#pragma once

#include "tests/support/client.h"

/* A new daemon with a backing directory and those contents. The client that wrote them is left
 * alive, with objects of its own. */
struct slubd *contents_start(pid_t *writer);

/* A daemon that is not running yet, with the archive's files in its backing directory. */
struct slubd *contents_unpack(const char *archive);

/* The archives that are kept in the source tree (see `regenerate`). 0.1.0 wrote those of format 1.
 */
#define CONTENTS_V1 "heap-v1.tar.gz"
#define VARIETY_V1 "variety-v1.tar.gz"
#define CONTENTS_V2 "heap-v2.tar.gz"
#define VARIETY_V2 "variety-v2.tar.gz"

const char *fixture_path(const char *name);

/* Verifies every byte, ref, name and cache once the writer is dead, and frees them all. */
void contents_consume(const struct slubd *slubd);
