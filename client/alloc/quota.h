/* A process's quota.
 *
 * Theory: the fast paths count nothing, so a process keeps an estimate of its usage: the daemon's
 * last count, plus what it has since drawn from slabs, less what it has returned to them.
 * Invariant: The estimate is wrong only by the objects that the process took from a CPU list that
 *            others filled, or left on one, or allocated or freed during the last count.
 * Writers:   The process adds to `drawn`, and so does whoever gives it an object or takes one.
 *            After each count, the daemon sets `correction` to the count less `drawn`. It reads
 *            `drawn` at the walk's start and end, and uses the lower value.
 * Refusal:   If the estimate forbids an allocation, the process first asks for a fresh count. If
 *            that still forbids it, the process bypasses the CPU lists until it has room again, so
 *            that it cannot go on allocating what others free there.
 * Crash:     Only the process's own calls depend on the estimate. */
#pragma once

#include "client/connection/timeout.h"

/* A process without an identity has no quota yet. */
static inline bool quota_applies(const struct slub_heap *heap)
{
	return load_relaxed(&heap->view.header->has_quotas) && load_acquire(&heap->process.holder);
}

/* quota_admit() sets `bytes` aside and stores what is left in `*room`, or fails with -EDQUOT.
 * quota_settle() ends that, and counts `drawn` bytes, now that the daemon's count can see them. */
int quota_admit(struct slub_heap *heap, uint64_t bytes, struct timeout *timeout, uint64_t *room);
void quota_settle(struct slub_heap *heap, uint64_t admitted, uint64_t drawn);

/* Notes that the process has returned `bytes` to the slabs. */
void quota_return(struct slub_heap *heap, uint64_t bytes);

/* Moves the charge for object `index` from the holder in the word `from` to the holder `to`. */
void quota_pass(struct slub_heap *heap, uint32_t index, uint64_t from, uint32_t to);
