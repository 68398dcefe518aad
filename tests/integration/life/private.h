/* For the tests of slub_start(): a place for private daemons, and finding their processes. */
#pragma once

#include "tests/support/client.h"

/* Sets a variable, or unsets it for NULL, until the test ends. */
void variable_set(const char *name, const char *value);

/* Returns a new $TMPDIR. When the test ends, it is asserted that nothing is left of its daemons. */
const char *place_new(void);
/* Counts the daemons and keepers that have `place` as their $TMPDIR. */
size_t place_count_processes(const char *place);
#define await_no_trace(place) \
	wait_until(!place_count_processes(place) && !directory_count_entries(place))

/* For slub_disconnect(). The handle is patient. */
slub_heap *private_start(const char *const *options, unsigned flags);

/* These wait until a process other than `former` serves `socket`, or keeps its heap. */
pid_t private_daemon(const char *socket, pid_t former);
pid_t private_keeper(const char *socket, pid_t former);

/* An orphan that has ended may stay a zombie, and this counts that as ended. */
bool process_has_ended(pid_t pid);
void process_kill(pid_t pid);

/* The first publishes an object. The second connects, and asserts that it is whole. */
void note_write(slub_heap *heap);
void note_check(const char *socket);
