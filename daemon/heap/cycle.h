/* When to sweep, and acting on what a sweep found. A cycle is a walk in the sweep's thread, then on
 * the event loop, in short slices: retiring empty slabs, the check if one is wanted, and the jobs.
 *
 * Cycles that no client waits for are paid from a budget of CPU time, which fills at a fixed rate
 * up to a cap. Reports leave a part of it untouched, so that polling them cannot delay a reclaim.
 */
#pragma once

#include "base/clock.h"
#include "daemon/heap/sweep/check.h"
#include "daemon/heap/sweep/sweep.h"
#include "daemon/util/thread.h"

/* A pool or a list that has not changed for this long gives up what it keeps. */
#define CYCLE_IDLE_AFTER (5 * SECOND)

enum cycle_phase {
	CYCLE_IDLE,
	CYCLE_WALKING,
	CYCLE_RETIRING,
	CYCLE_CHECKING,
};

struct cycle {
	enum cycle_phase phase;
	struct event *timer;
	struct wakeup walked;
	pthread_t thread;
	bool has_thread;
	struct sweep sweep;
	struct check check;

	int64_t budget;
	int64_t budget_at;
	bool wanted;		 /* as soon as the budget allows */
	int64_t routine_at;	 /* when the next is due anyway; 0 for never */
	int64_t quarantine_at;	 /* when the next quarantine ends; 0 for none */
	int64_t next_reclaim_at; /* the earliest start of one that nobody waits for */
	uint32_t crowds;	 /* the sweeps in a row that each found several deaths */
	int64_t tidied_at;	 /* when every pool last gave up its surplus */
	int64_t pressed_at;	 /* when one last ran for lack of memory */
	uint64_t stale_lists[SHM_MAX_CACHES / 64]; /* caches for the next walk to drain */

	/* Of the one that is running, or ran last. */
	int64_t cost;
	bool paid_for;
	bool changed;
	bool unsettled; /* lists or slabs remain that a later one may free */
	int64_t started_at;
	int64_t counted_at;
	struct holdings holdings;
	uint64_t hold_table_bytes; /* backed, which the sweep's thread counts apart from the rest */
	uint64_t retired_slabs;
	uint64_t retired_bytes;
	uint32_t unreachable_cpus;
};

int cycle_init(struct heap *heap);
void cycle_deinit(struct cycle *cycle);

/* Something needs reclaiming. */
void cycle_want(struct heap *heap);
/* So do the CPU lists of a cache. */
void cycle_want_drain(struct heap *heap, uint32_t cache);
/* The heap is in use, so routine sweeps should not be rare. */
void cycle_note_activity(struct heap *heap);
/* A job has joined `next_sweep` or `quarantine`. */
void cycle_schedule(struct heap *heap);
/* Whether the budget has room for a sweep for this job, which is not one that must have it. */
bool cycle_affords(struct heap *heap, const struct heap_job *job);
/* Whether the job needs the cache's lists drained and its empty slabs retired. */
bool job_empties(const struct heap_job *job, uint32_t cache);
