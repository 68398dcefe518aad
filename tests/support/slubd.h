/* A private daemon, and what slubctl says about it. */
#pragma once

#include "client/include/slub.h"
#include "tests/support/command.h"
#include "tests/support/runner.h"

struct slubd {
	pid_t pid;		 /* 0 while it does not run */
	const char *directory;	 /* holds the socket and the log; a test may add to it */
	const char *socket;	 /* always passed as --socket */
	const char *log_path;	 /* standard output and error of every start */
	const char *backing_dir; /* passed as --backing-dir unless NULL */
	void (*prepare)(void);	 /* unless NULL, runs in its process just before each start */
	char *arguments[32];	 /* of the last launch */
	char *log;
};

/* Not running yet. When the test ends, a running daemon is stopped as by slubd_stop(); if the test
 * failed, it is killed and its log is printed. */
struct slubd *slubd_new(void);

/* A new daemon that answers on its socket. `arguments` is ARGS() or NULL. */
struct slubd *slubd_start(const char *const *arguments);

/* The same with a new --backing-dir. */
struct slubd *slubd_start_backed(const char *const *arguments);

/* Starts the process and returns at once. */
void slubd_spawn(struct slubd *slubd, const char *const *arguments);

/* Waits until it answers, and fails if it ends instead. */
void slubd_await(struct slubd *slubd);

/* Spawns and awaits. */
void slubd_launch(struct slubd *slubd, const char *const *arguments);

/* Kills it if it runs, then launches it with the same arguments. */
void slubd_restart(struct slubd *slubd);

/* SIGKILL. Asserts that it had not failed before. */
void slubd_kill(struct slubd *slubd);

/* SIGTERM. Asserts an exit with 0, which a sanitizer's report prevents. */
void slubd_stop(struct slubd *slubd);

/* Runs another slubd with this one's socket and backing directory, which is expected to end. */
const struct output *slubd_run(const struct slubd *slubd, const char *const *arguments);

/* Good until the next call. */
const char *slubd_log(struct slubd *slubd);

/* Results are good until the next command; see command_run(). */
const struct output *slubctl_run(const struct slubd *slubd, const char *const *arguments);

/* Returns the output, and asserts an exit with 0 and an empty standard error. */
const char *slubctl_text(const struct slubd *slubd, const char *const *arguments);

/* Adds --json, and asserts an exit with 0. */
json_object *slubctl_json(const struct slubd *slubd, const char *const *arguments);

/* A field of meminfo, such as "free_bytes". The count behind "active_bytes" may be old. */
uint64_t slubd_meminfo(const struct slubd *slubd, const char *key);

/* Runs the check, which counts afresh, and returns the bytes of the objects that have an owner. */
uint64_t slubd_active_bytes(const struct slubd *slubd);

/* A cache's entry in slabinfo and a client's in clients, or NULL; also after a check. */
json_object *slubd_cache(const struct slubd *slubd, const char *name);
json_object *slubd_client(const struct slubd *slubd, slub_owner owner);

/* Reports have the number of an account until its name is found. `owner` is of this process. */
void slubd_await_account(const struct slubd *slubd, slub_owner owner);
/* Shrinks until every CPU's lists were reached: a drain gives up on a CPU that is busy for 1 s. */
void slubd_shrink(const struct slubd *slubd);

#define assert_check_passes(slubd) slubd_assert_check_passes(__FILE__, __LINE__, slubd)

/* The check passes, and after shrink the heap is as free as at the start: no page is in a slab. */
#define assert_heap_all_free(slubd) slubd_assert_all_free(__FILE__, __LINE__, slubd)

void slubd_assert_check_passes(const char *file, int line, const struct slubd *slubd);
void slubd_assert_all_free(const char *file, int line, const struct slubd *slubd);

/* For slub_disconnect(). It is patient. Inline, so that the harness needs no libslub. */
static inline slub_heap *slubd_connect(const struct slubd *slubd)
{
	slub_heap *heap = slub_connect(slubd->socket, 0);

	if (!heap || slub_set_timeout(heap, (int)(runner_patience / MILLISECOND)))
		fail_msg("cannot connect: %s", slub_last_error());
	return heap;
}
