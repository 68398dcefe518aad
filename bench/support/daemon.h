/* A private slubd on a socket of its own. It never outlives the program. $BENCH_SLUBD names
 * another slubd than the one that was built with the benchmark. */
#pragma once

#include "bench/support/process.h"
#include "client/include/slub.h"

#include <limits.h>

struct daemon {
	const char *size;	 /* for --size */
	const char *backing_dir; /* or NULL */
	const char *option;	 /* one more word, or NULL */
	pid_t pid;
	char socket[PATH_MAX];
};

/* Starts it, or starts it again, and returns the time until it had admitted a first client. */
int64_t daemon_start(struct daemon *daemon);
void daemon_kill(struct daemon *daemon);
slub_heap *daemon_connect(const struct daemon *daemon);
/* Runs `slubctl COMMAND`, which must succeed. */
void daemon_control(const struct daemon *daemon, const char *command);

/* Of all its threads so far. */
int64_t daemon_cpu_time(const struct daemon *daemon);
/* Returns once it has finished what it was doing in the background. */
void daemon_settle(const struct daemon *daemon);

/* Ends the program with the library's last error. */
_Noreturn __attribute__((cold)) void library_failed(const char *call);
