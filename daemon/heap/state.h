/* The top layer of a heap, which ties the others together. Only the files of this folder see it,
 * and only the event loop uses it. The parts below are in order: each calls only earlier ones. */
#pragma once

#include "daemon/heap/check.h"
#include "daemon/heap/scheduler.h"
#include "daemon/heap/sweep/sweep.h"
#include "daemon/util/worker.h"

/* A pool or a CPU list that has not changed for this long gives up what it keeps. */
#define IDLE_AFTER (5 * SECOND)

enum {
	/* What a quarantine gives back may go to another client that dies in its turn, so a job
	 * waits for this many quarantines in a row. */
	QUARANTINE_ROUNDS = 3,
};

struct sweeper {
	struct worker worker;
	struct task task;
	struct sweep sweep;
	struct event *next_slice;
	struct check check;
	int64_t trimmed_at; /* when every pool last gave up its surplus */

	/* These describe the sweep that is running, or that ran last. */
	struct sweep_outcome outcome;
	uint64_t retired_slabs;
	uint64_t retired_bytes;
	uint64_t hold_table_bytes; /* backed by the sweep's thread, which keeps its own count */
	uint32_t unreachable_cpus;
};

struct listener {
	struct shm_doorbell *doorbell;
	struct wakeup wakeup;
	pthread_t thread;
	bool has_thread;
	bool stopping;
};

struct heap {
	struct event_base *events;
	struct storage storage;
	struct arenas arenas;
	struct admission admission;
	struct slabs slabs;
	struct registry registry;
	struct jobs jobs;
	struct scheduler scheduler;
	struct sweeper sweeper;
	struct listener listener;
};

/* Changes to a running cache (cache-tuning.c). */

/* Derives the cache's shape again and shows it to clients. Lists that are now too long are drained.
 */
void cache_reshape(struct heap *heap, uint32_t index);
/* Records `tuning`, which is a changed copy of the cache's, and reshapes the cache. */
int tuning_change(struct heap *heap, uint32_t index, struct ledger_tuning tuning,
		  struct failure *failure);
/* Returns -EINVAL, naming `what`, unless a user made the cache and it shares no slabs. */
int cache_check_own(struct slabs *slabs, struct heap_cache_id id, const char *what,
		    struct failure *failure);

/* Reserves (reserve.c). */

/* Is called before each step of the job. Checks its request, and shuts the cache's CPU lists. */
int reserve_begin(struct heap *heap, struct heap_job *job);
/* Returns how many more objects the job needs in kept slabs. */
uint64_t reserve_shortfall(const struct heap *heap, const struct heap_job *job);
/* Records the job's count, once there is no shortfall. */
int reserve_commit(struct heap *heap, struct heap_job *job);
/* Gives the cache its CPU lists back if the jobs that kept them shut have all ended. */
void reserve_settle(struct heap *heap, uint32_t cache);
/* Returns the objects in kept slabs, less those that the reserve and the waiting jobs need. */
int64_t reserve_surplus(const struct heap *heap, uint32_t cache);

/* Growth that fails (refusal.c). */

/* Returns the least number of bytes that the job needs. */
uint64_t growth_bytes(const struct heap *heap, const struct heap_job *job);
/* Describes `cause`, a result of grow_step_run(), in the job. Returns the client's error. */
int growth_refuse(struct heap *heap, struct heap_job *job, int cause);

/* The kinds of job. Each function finishes the job, or moves it to the queue where it waits next.
 */

void grow_start(struct heap *heap, struct heap_job *job);
void grow_continue(struct heap *heap, struct heap_job *job);
void destroy_start(struct heap *heap, struct heap_job *job);
void destroy_continue(struct heap *heap, struct heap_job *job);
void shrink_start(struct heap *heap, struct heap_job *job);
void shrink_continue(struct heap *heap, struct heap_job *job);
void shrink_finish(struct heap *heap, struct heap_job *job);

/* Returns the objects that keep a cache from being destroyed, as the last sweep counted them. */
uint64_t cache_objects_out(const struct slabs *slabs, uint32_t cache);

/* Moving jobs on when what they wait for has happened (dispatch.c). */

void jobs_start(int fd, short what, void *heap);
void jobs_swept(struct heap *heap);
/* A block has been backed or released. `failed` is the arena that got no pages, or NULL. */
void jobs_progressed(void *heap, struct arena *failed);

/* The doorbell (doorbell.c). */

int listener_start(struct heap *heap);
void listener_stop(struct listener *listener);
/* Serves the hints of every cache, since a client may have died between writing one and ringing. */
void hints_serve_all(struct heap *heap);

/* Giving back empty slabs after a sweep (trim.c). */

/* Without `trims_all`, only slabs that a death emptied or that a job wants are to go. */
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
/* Follows either of those. Loads every layer, then restores it. */
int heap_recover(struct heap *heap, struct failure *failure);
