/* Counts a process's objects toward its quota, on the fast paths and the slow ones. quota.c has the
 * protocol. The functions that take no timeout are safe in a signal handler. */
#pragma once

#include "client/connection/rpc.h"
#include "client/handle/heap.h"
#include "shm/account.h"

static inline bool quota_is_counted(const struct slub_heap *heap)
{
	return load_acquire(&heap->process.counts);
}

/* Opens either the plain fast paths or those that count, as the quota now requires. The process has
 * an identity. */
void quota_follow(struct slub_heap *heap);

/* Returns the thread for the paths that count. */
ALWAYS_INLINE struct rseq_thread thread_counted(const struct slub_heap *heap,
						struct rseq_thread thread)
{
	thread.cpu_count = &heap->process.counted_cpus;
	return thread;
}

/* Returns the cache whose list lies at this offset among a CPU's lists, without a division. */
ALWAYS_INLINE const struct shm_cache *cache_of_list(const struct slub_heap *heap, size_t offset)
{
	return (const struct shm_cache *)((const char *)heap->view.caches +
					  offset * (sizeof(struct shm_cache) /
						    sizeof(struct shm_list)));
}

/* Takes `bytes` from this CPU's stock. Returns false if it has fewer, or cannot be used. */
ALWAYS_INLINE bool stock_take(struct slub_heap *heap, uint64_t bytes)
{
	uint32_t cpu = rseq_cpu(heap->rseq_area);

	if (unlikely(cpu >= load_relaxed(&heap->process.counted_cpus)))
		return false;

	struct stock *stock = &heap->process.stocks[cpu];
	uint64_t taken = load_relaxed(&stock->taken);

	return likely(load_relaxed(&stock->given) - taken >= bytes) &&
	       likely(rseq_word_swap(heap->rseq_area, cpu,
				     (struct word_change){ &stock->taken, taken, taken + bytes }));
}

/* Adds `bytes` to this CPU's stock. Returns false if it has no room, or cannot be used. */
ALWAYS_INLINE bool stock_give(struct slub_heap *heap, uint64_t bytes)
{
	uint32_t cpu = rseq_cpu(heap->rseq_area);

	if (unlikely(cpu >= load_relaxed(&heap->process.counted_cpus)))
		return false;

	struct stock *stock = &heap->process.stocks[cpu];
	uint64_t given = load_relaxed(&stock->given);

	return likely(given + bytes - load_relaxed(&stock->taken) <=
		      load_relaxed(&heap->process.stock_limit)) &&
	       likely(rseq_word_swap(heap->rseq_area, cpu,
				     (struct word_change){ &stock->given, given, given + bytes }));
}

/* Charges `bytes` to the account and refills the stock, if the quota plainly has room for both. */
bool stock_refill(struct slub_heap *heap, uint64_t bytes);

/* Releases `bytes` from the account, together with half of the stock. Returns 0, for a free to
 * return. */
int stock_flush(struct slub_heap *heap, uint64_t bytes);

/* Charges an allocation to this CPU's stock, if the quota has room for all that is in the stocks.
 * Gifts, receipts and persistent objects raise the usage without drawing on a stock, and freeing
 * them even fills it. */
ALWAYS_INLINE bool stock_spend(struct slub_heap *heap, uint64_t bytes)
{
	const struct heap_process *process = &heap->process;

	return likely(load_acquire(&process->counted_cpus)) &&
	       likely(turnover_usage(account_read(process->account)) +
			      turnover_usage(account_read(heap_program_account(heap))) <=
		      (int64_t)load_relaxed(&process->account->quota)) &&
	       stock_take(heap, bytes);
}

ALWAYS_INLINE int quota_release(struct slub_heap *heap, uint64_t bytes)
{
	return stock_give(heap, bytes) ? 0 : stock_flush(heap, bytes);
}

/* quota_admit() sets `bytes` aside for an allocation that may have to wait, or fails with -EDQUOT.
 * quota_settle() ends that, and charges what the allocation got. */
int quota_admit(struct slub_heap *heap, uint64_t bytes, struct timeout *timeout);
void quota_settle(struct slub_heap *heap, uint64_t admitted, uint64_t got);

/* As quota_admit(), but only if the quota plainly has room. It never reads the stocks. */
bool quota_admit_plainly(struct slub_heap *heap, uint64_t bytes);

void quota_move(struct slub_heap *heap, uint32_t index, uint64_t from, uint64_t to);

/* Whether this process or any other may have a quota. */
ALWAYS_INLINE bool quota_may_apply(const struct slub_heap *heap)
{
	return load_relaxed(&heap->view.header->has_quotas) || quota_is_counted(heap);
}

/* Moves the charge for object `index`, whose word has just changed from `from` to `to`. */
ALWAYS_INLINE void quota_pass(struct slub_heap *heap, uint32_t index, uint64_t from, uint64_t to)
{
	if (unlikely(quota_may_apply(heap)))
		quota_move(heap, index, from, to);
}
