/* The top layer of a heap, which ties the others together. Only the files of this folder include
 * this header, and only the event loop uses it. Each section below calls only earlier ones. */
#pragma once

#include "daemon/heap/check.h"
#include "daemon/heap/scheduler.h"
#include "daemon/heap/sweep/sweep.h"
#include "daemon/util/worker.h"

/* After this long without a change, a CPU list is drained and a pool of large objects emptied. */
#define IDLE_AFTER (5 * SECOND)

enum {
	/* Objects that leave quarantine may go to another client that dies too, so a job waits for
	 * up to this many quarantines in a row. */
	QUARANTINE_ROUNDS = 3,
};

struct sweeper {
	struct worker worker;
	struct task task;
	struct sweep sweep;
	struct event *next_slice;
	struct check check;
	int64_t trimmed_at; /* when all pools were last trimmed */

	/* These describe the sweep that is running, or that ran last. */
	struct sweep_outcome outcome;
	uint64_t retired_slabs;
	uint64_t retired_bytes;
	uint64_t hold_table_bytes; /* backed by the sweep's thread, which keeps its own count */
	uint32_t unreachable_cpus;
};

/* This is the thread that sleeps on the doorbell. */
struct doorbell_thread {
	struct shm_doorbell *shared;
	struct wakeup wakeup;
	pthread_t thread;
	bool has_thread;
	bool stopping;
};

struct heap {
	struct event_base *events;
	bool size_is_given; /* so a stored heap is raised to it */
	struct storage storage;
	struct arenas arenas;
	struct admission admission;
	struct slabs slabs;
	struct registry registry;
	struct jobs jobs;
	struct scheduler scheduler;
	struct sweeper sweeper;
	struct doorbell_thread doorbell;
};

/* Changes to a running cache (cache-tuning.c). */

/* Derives the cache's shape again and publishes it. If that shortens the CPU lists, this asks for a
 * sweep to drain them. */
void cache_reshape(struct heap *heap, uint32_t index);
/* Commits `tuning`, a changed copy of the cache's, to the ledger and reshapes the cache. */
int tuning_change(struct heap *heap, uint32_t index, struct ledger_tuning tuning,
		  struct failure *failure);
/* Returns 0 if the cache is a named one and is not merged. Otherwise the failure says that the
 * cache is gone, or that it cannot have `what`. */
int cache_check_own(struct slabs *slabs, struct heap_cache_id id, const char *what,
		    struct failure *failure);

/* Reserves (reserve.c). */

/* Checks the job's request and, if it raises the reserve, disables the cache's CPU lists. The job
 * calls this before each growth step. */
int reserve_begin(struct heap *heap, struct heap_job *job);
/* Returns how many more objects the job needs in kept slabs. */
uint64_t reserve_shortfall(const struct heap *heap, const struct heap_job *job);
/* Records the job's count as the cache's reserve, unless that is higher already. There must be no
 * shortfall. */
int reserve_commit(struct heap *heap, struct heap_job *job);
/* Undoes what reserve_begin() did to the CPU lists, once no job is building a reserve for the
 * cache. A reserve that was recorded keeps them disabled. */
void reserve_settle(struct heap *heap, uint32_t cache);
/* Returns the objects in kept slabs, less those that the reserve and the waiting jobs need. */
int64_t reserve_surplus(const struct heap *heap, uint32_t cache);

/* The steps of jobs (grow.c, cache-destroy.c and shrink.c). Each finishes its job, or moves it to
 * the queue where it waits next. */

void grow_start(struct heap *heap, struct heap_job *job);
void grow_continue(struct heap *heap, struct heap_job *job);
void destroy_start(struct heap *heap, struct heap_job *job);
void destroy_continue(struct heap *heap, struct heap_job *job);
void shrink_start(struct heap *heap, struct heap_job *job);
void shrink_continue(struct heap *heap, struct heap_job *job);
void shrink_finish(struct heap *heap, struct heap_job *job);

/* Returns the objects that keep a cache from being destroyed, as the last sweep counted them. */
uint64_t cache_objects_out(const struct slabs *slabs, uint32_t cache);

/* Resuming jobs when what they wait for has happened (dispatch.c). */

void jobs_start(int fd, short what, void *heap);
void jobs_swept(struct heap *heap);
/* The arenas call this when a block has been backed or released. `failed` is the arena for which
 * the kernel refused pages, or NULL. */
void jobs_progressed(void *heap, struct arena *failed);

/* The doorbell (doorbell.c). */

int doorbell_thread_start(struct heap *heap);
void doorbell_thread_stop(struct doorbell_thread *own);
/* Serves the growth hints of every cache, since a client may have died after it wrote one and
 * before it rang the doorbell. */
void hints_serve_all(struct heap *heap);

/* Giving back empty slabs after a sweep (trim.c). */

/* Decides how many empty slabs each pool gives up. Without `trims_all`, the only slabs retired are
 * those that a reclaim emptied and those of caches that a job wants emptied. */
void trim_plan(struct heap *heap, bool trims_all);
/* Retires slabs until `deadline`, and returns whether it has finished. */
bool trim_some(struct heap *heap, int64_t deadline);

/* Running a sweep, and acting on what it found (sweeper.c). */

int sweeper_init(struct heap *heap);
void sweeper_deinit(struct sweeper *sweeper);
/* The scheduler calls this when a sweep is due. */
void sweeper_start(int fd, short what, void *heap);

/* Start-up (create.c and recover.c). */

/* Makes the files and the ledger of a new heap. */
int heap_create(struct heap *heap, const struct heap_settings *given, struct failure *failure);
/* Opens the files of a stored heap, and checks them against the settings. */
int heap_open_stored(struct heap *heap, const struct heap_settings *given, struct failure *failure);
/* Loads every layer from the ledger, and writes nothing. It follows one of the two above. */
int heap_load(struct heap *heap, struct failure *failure);
/* Migrates a loaded heap if it has an old format, and restores the control file to match. */
int heap_restore(struct heap *heap, struct failure *failure);
