/* The top layer of a heap, which ties the others together. Only the files of this folder include
 * this header, and only the event loop uses it. Each section below calls only earlier ones. */
#pragma once

#include "daemon/heap/check.h"
#include "daemon/heap/scheduler.h"
#include "daemon/heap/sweep/sweep.h"
#include "daemon/util/worker.h"
#include <event2/event.h>

/* After this long without a change, a CPU list is drained and a pool of large objects emptied. */
#define IDLE_AFTER (5 * SECOND)

/* Longer work on the event loop stops after this long, so that requests are served meanwhile. */
#define LOOP_SLICE (2 * MILLISECOND)

enum {
	/* Objects that leave quarantine may go to another client that dies too, so a job waits for
	 * up to this many quarantines in a row. */
	QUARANTINE_ROUNDS = 3,
};

struct lane;

struct lane_steps {
	const char *name;		  /* of the thread */
	void (*wake)(struct lane *lane);  /* the lane's timer has fired */
	void (*adopt)(struct lane *lane); /* takes over the sweep's results, and plans the trim */
	/* This follows the trim, and is repeated until it returns true. It may be NULL. */
	bool (*work)(struct lane *lane, int64_t deadline);
	void (*finish)(struct lane *lane);
};

/* A lane runs one sweep at a time, on a thread of its own. Each kind of sweep has its own lane, so
 * that a short one never waits for a long one. */
struct lane {
	struct heap *heap;
	const struct lane_steps *steps;
	struct worker worker;
	struct task task;
	struct event *timer;
	struct event *next_slice;
	bool running;
	/* These describe the sweep that is running, or that ran last. */
	int64_t started_at;
	int64_t cost; /* in CPU time */
	struct sweep sweep;
};

/* A lane of reclaims, with the work that awaits it. */
struct reclaim_lane {
	uint64_t ended[BITMAP_WORDS(SHM_MAX_CLIENTS)];
	struct swept_slabs due;
	bool has_strays;
	int64_t waiting_since; /* when the oldest of that work was added, or 0 */
	int64_t running_since; /* the same for the running sweep */
	bool ends_quarantines;
	struct lane lane;
};

struct reclaimer {
	int64_t collecting_since; /* when destroyed channels came to need a look, or 0 */
	/* These slabs have objects in quarantine. A slab's entry of `quarantine_ends` has the
	 * earliest end, or 0 if the slab is not listed. */
	struct swept_slabs quarantined;
	int64_t *quarantine_ends;
	int64_t next_end; /* the earliest of all, or 0 */
	int64_t retry_at; /* when the jobs that wait for a quarantine look again anyway, or 0 */
	int64_t probe_at; /* the earliest time to probe the clients again */
	void (*vacated)(void *context); /* or NULL (heap.h) */
	void *vacated_context;
	struct reclaim_lane small;
	struct reclaim_lane large;
};

struct sweeper {
	uint64_t wanted[BITMAP_WORDS(SHM_MAX_CACHES)]; /* the caches to sweep, besides the jobs' */
	bool has_wanted;
	int64_t rested_at;  /* the earliest start of a sweep that nobody waits for */
	int64_t pressed_at; /* when a sweep last ran for lack of memory */
	struct lane lane;
};

struct auditor {
	struct usage usage;
	struct channel_counts channels[SHM_MAX_CHANNELS];
	struct check check;
	struct audit_outcome outcome;
	void (*audited)(void *context); /* may be NULL */
	void *context;
	int64_t trimmed_at; /* when all pools were last trimmed */
	bool follows_crash; /* the last daemon may have ended a killed client's holds, and no more
			     */
	struct lane lane;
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
	struct sweep_common sweeps;
	struct reclaimer reclaimer;
	struct sweeper sweeper;
	struct auditor auditor;
	struct doorbell_thread doorbell;
	struct event *expiry_timer;
	/* These count all that sweeps have led to since the daemon started. */
	uint64_t retired_slabs;
	uint64_t retired_bytes;
	uint32_t unreachable_cpus; /* in the last drain that had work */
};

/* Asking for sweeps. */

/* Has the reclaimer look for clients that have ended, strays and quarantines that are over. */
static inline void reclaimer_wake(struct heap *heap)
{
	event_active(heap->reclaimer.small.lane.timer, 0, 0);
}

/* Has it also look at the destroyed channels, and the transient ones. */
static inline void reclaimer_want_channels(struct heap *heap)
{
	if (!channels_may_end(&heap->registry.channels))
		return;
	heap->reclaimer.collecting_since = heap->reclaimer.collecting_since ?: clock_now();
	reclaimer_wake(heap);
}

/* Asks for a sweep that drains the cache's CPU lists and retires its surplus slabs. */
static inline void sweeper_want(struct heap *heap, uint32_t cache)
{
	bitmap_set(heap->sweeper.wanted, cache);
	heap->sweeper.has_wanted = true;
	event_active(heap->sweeper.lane.timer, 0, 0);
}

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
void destroy_continue(struct heap *heap, struct heap_job *job);
void shrink_start(struct heap *heap, struct heap_job *job);
void shrink_continue(struct heap *heap, struct heap_job *job);
void shrink_finish(struct heap *heap, struct heap_job *job);

/* Returns the objects that keep a cache from being destroyed, as the last sweep counted them. */
uint64_t cache_objects_out(const struct slabs *slabs, uint32_t cache);

/* Resuming jobs when what they wait for has happened (dispatch.c). */

void jobs_start(int fd, short what, void *heap);

/* Resumes the jobs in a queue, for which `stage` has now been done. */
void jobs_resume(struct heap *heap, struct heap_job_queue *queue, enum heap_job_stage stage);
/* The arenas call this when a block has been backed or released. `failed` is the arena for which
 * the kernel refused pages, or NULL. */
void jobs_progressed(void *heap, struct arena *failed);

/* The doorbell (doorbell.c). */

int doorbell_thread_start(struct heap *heap);
void doorbell_thread_stop(struct doorbell_thread *own);
/* Serves the growth hints of every cache, since a client may have died after it wrote one and
 * before it rang the doorbell. */
void hints_serve_all(struct heap *heap);

/* The expiry of maps' entries (expiry.c). */

int expiry_init(struct heap *heap);
/* Starts the timer if there is a map. */
void expiry_wake(struct heap *heap);

/* Giving back empty slabs after a sweep (trim.c). */

/* Decides how many empty slabs each pool gives up. Without `trims_all`, the only slabs retired are
 * those that the sweep emptied, and those of caches that a job in `jobs` wants emptied. */
void trim_plan(struct lane *lane, const struct heap_job_queue *jobs, bool trims_all);

/* Retires slabs until `deadline`, and returns whether it has finished. */
bool trim_some(struct lane *lane, int64_t deadline);

/* Running a sweep (lane.c). */

int lane_init(struct lane *lane, struct heap *heap, const struct lane_steps *steps);
void lane_deinit(struct lane *lane);

/* Returns an empty plan, which the caller fills in before lane_submit(). */
struct sweep_plan *lane_plan(struct lane *lane, enum sweep_kind kind);
void lane_submit(struct lane *lane);

/* Adds to the plan what these jobs need. */
void lane_plan_jobs(struct lane *lane, const struct heap_job_queue *jobs);

/* Takes over the counts of a sweep that scanned whole caches. Returns whether any pool was used
 * since it was last counted. */
bool lane_adopt_counts(struct lane *lane);

/* The three kinds of sweep (reclaimer.c, sweeper.c and auditor.c). */

int reclaimer_init(struct heap *heap);
void reclaimer_deinit(struct reclaimer *reclaimer);
int sweeper_init(struct heap *heap);
int auditor_init(struct heap *heap);
void auditor_deinit(struct auditor *auditor);

/* Start-up (create.c and recover.c). */

/* Makes the files and the ledger of a new heap. */
int heap_create(struct heap *heap, const struct heap_settings *given, struct failure *failure);
/* Opens the files of a stored heap, and checks them against the settings. */
int heap_open_stored(struct heap *heap, const struct heap_settings *given, struct failure *failure);
/* Loads every layer from the ledger, and writes nothing. It follows one of the two above. */
int heap_load(struct heap *heap, struct failure *failure);
/* Migrates a loaded heap if it has an old format, and restores the control file to match. */
int heap_restore(struct heap *heap, struct failure *failure);
