/* A mock of systemd, as far as slubd sees it: a descriptor store that holds a heap, and a socket
 * for notifications. There is one at a time, and it goes when the test ends. */
#pragma once

#include "tests/support/support.h"

/* Copies the heap in the daemon's backing directory to sealed memfds. From now on, each start gets
 * those in place of the directory, with a watchdog of 150 ms. Skips the test in a build without
 * libsystemd. */
void manager_start(struct slubd *slubd);

/* Returns a path by which this process can open the stored file of that name. */
const char *manager_path(const char *name);

/* Returns every notification so far, each with a newline after it. Good until the next call. */
const char *manager_heard(void);
