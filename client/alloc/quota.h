/* A process's quota.
 *
 * Theory: the fast paths count nothing, so a process keeps an estimate of its use: the daemon's
 * last count, plus what it has drawn from slabs since, less what it has returned to them.
 * Invariant: the estimate is wrong only by objects that the process took from a CPU list without
 *            drawing them, or left on one, or that it freed or allocated during the last count.
 * Writers:   `drawn` is added to by the process, and by whoever takes or gives it an object. After
 *            each count the daemon sets `correction` to the count less `drawn`, as that was at the
 *            walk's start or end, whichever is less.
 * Refusal:   an allocation that the estimate forbids first asks for a fresh count. If it is still
 *            forbidden, the process leaves the CPU lists alone until it has room again, so that it
 *            cannot live on what others leave there.
 * Crash:     nothing depends on the estimate but the process's own calls. */
#pragma once

#include "client/connection/timeout.h"

/* A process without an identity has no quota yet. */
static inline bool quota_applies(const struct slub_heap *heap)
{
	return load_relaxed(&heap->view.header->has_quotas) && load_acquire(&heap->process.holder);
}

/* Sets `bytes` aside, and stores how many more are left; or fails with -EDQUOT. They are drawn only
 * once the object is there for a count to find. */
int quota_admit(struct slub_heap *heap, uint64_t bytes, struct timeout *timeout, uint64_t *room);
void quota_settle(struct slub_heap *heap, uint64_t admitted, uint64_t drawn);

/* Notes that the process has returned `bytes` to the slabs. */
void quota_return(struct slub_heap *heap, uint64_t bytes);

/* Object `index` has passed from the holder in `from` to `to`. */
void quota_pass(struct slub_heap *heap, uint32_t index, uint64_t from, uint32_t to);
