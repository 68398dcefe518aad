/* A daemon under ptrace: listing each change that it makes to its files, and catching it just after
 * any one of them.
 *
 * The tracer takes write access from the daemon's mappings of the ledger and the control file. Each
 * store, by any thread, then faults; the tracer lets it through and sees whether it changed
 * anything. That costs a few stops a store, where stepping would cost one for each instruction. */
#pragma once

#include "tests/support/support.h"

enum change_kind {
	CHANGE_LEDGER,
	CHANGE_CONTROL,
	CHANGE_SYSCALL, /* of the event loop, on a file, a lock or a socket */
};

struct change {
	enum change_kind kind;
	uint64_t place;	       /* the offset in the file, or the system call's number */
	uint32_t earlier;      /* changes in the same page, or by the same system call */
	uintptr_t instruction; /* or the system call's number */
	uint32_t commits;      /* a bit for the ledger table whose seal, or the counter, it is */
	char thread[16];       /* the name of the one that made a store */
};

enum {
	WATCH_MAX_CHANGES = 4096,
};

struct changes {
	size_t count;
	struct change all[WATCH_MAX_CHANGES];
};

struct watch;

/* Starts the daemon, which goes on only during watch_run(). `slubd->pid` stays 0. */
struct watch *watch_spawn(const struct slubd *slubd, const char *const *arguments);

/* From now on, lists the changes in `*changes`, or with a `target`, looks out for only that one. */
void watch_arm(struct watch *watch, struct changes *changes, const struct change *target);

/* Runs until the daemon has just made the target change, and then returns true. Or until it waits
 * for events or is about to exit, and `client`, unless that is 0, has set `*done` and called
 * tracer_wake(). */
bool watch_run(struct watch *watch, pid_t client, const bool *done);

void watch_kill(struct watch *watch);
