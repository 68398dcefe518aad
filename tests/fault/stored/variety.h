/* A heap with what that of contents.h lacks: packed slabs, the other kinds of cache, and several
 * clients that die with objects, holds and shares. A fixture holds one, so what is written and what
 * is verified change only together with that fixture. Apart from pools.h, writing uses only the
 * calls of 0.1.0. */
#pragma once

#include "tests/support/client.h"

/* Returns a new daemon with a backing directory and those contents. The daemon has been killed, and
 * then its clients, so that nothing was reclaimed. */
struct slubd *variety_write(void);

/* The dead clients own DMA objects, which would otherwise stay out for long. */
#define VARIETY_ARGUMENTS ARGS("--quarantine", "0", "--dma-quarantine", "0")

/* Verifies every object, cache and message and that the dead own nothing, and frees them all. */
void variety_consume(const struct slubd *slubd);
