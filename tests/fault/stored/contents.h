/* A small heap with something of everything in it. The fixture holds one, so what is written and
 * what is verified change only together with the fixture. */
#pragma once

#include "tests/support/client.h"

/* A new daemon with a backing directory and those contents. The client that wrote them is left
 * alive, with objects of its own. */
struct slubd *contents_start(pid_t *writer);

/* A daemon that is not running yet, with the archive's files in its backing directory. */
struct slubd *contents_unpack(const char *archive);

/* The archive that is kept in the source tree. */
const char *contents_fixture(void);

/* Verifies every byte, ref, name and cache once the writer is dead, and frees them all. */
void contents_consume(const struct slubd *slubd);
