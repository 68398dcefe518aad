/* A process's quota: the calls that count on the fast paths and the slow ones. quota.c has the
 * protocol. Those that do not take a timeout are safe in a signal handler. */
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

/* Releases `bytes` from the account, together with half of the stock. */
void stock_flush(struct slub_heap *heap, uint64_t bytes);

ALWAYS_INLINE uint64_t bytes_used(struct turnover turnover)
{
	return (uint64_t)MAX(turnover_usage(turnover), 0);
}

ALWAYS_INLINE uint64_t program_bytes(const struct slub_heap *heap)
{
	return bytes_used(account_read(
		&heap->view.programs[word_id(heap->process.persistent_holder)].account));
}

/* Returns whether the quota has room for all that is in the stocks. Gifts, receipts and persistent
 * objects raise the usage without drawing on a stock, and freeing them even fills it. */
ALWAYS_INLINE bool stocks_are_covered(const struct slub_heap *heap)
{
	const struct shm_account *account = &heap_client(heap)->account;

	return bytes_used(account_read(account)) + program_bytes(heap) <=
	       load_relaxed(&account->quota);
}

/* Charges an allocation that is about to happen. Returns false if the slow path must decide. */
ALWAYS_INLINE bool quota_try_charge(struct slub_heap *heap, uint64_t bytes)
{
	return likely(stocks_are_covered(heap)) &&
	       (stock_take(heap, bytes) || stock_refill(heap, bytes));
}

ALWAYS_INLINE void quota_release(struct slub_heap *heap, uint64_t bytes)
{
	if (!stock_give(heap, bytes))
		stock_flush(heap, bytes);
}

/* quota_admit() sets `bytes` aside for an allocation that may have to wait, or fails with -EDQUOT.
 * quota_settle() ends that, and charges what the allocation got. */
int quota_admit(struct slub_heap *heap, uint64_t bytes, struct timeout *timeout);
void quota_settle(struct slub_heap *heap, uint64_t admitted, uint64_t got);

void quota_move(struct slub_heap *heap, uint32_t index, uint64_t from, uint64_t to);

/* Moves the charge for object `index`, whose word has just changed from `from` to `to`. */
ALWAYS_INLINE void quota_pass(struct slub_heap *heap, uint32_t index, uint64_t from, uint64_t to)
{
	if (unlikely(load_relaxed(&heap->view.header->has_quotas) || quota_is_counted(heap)))
		quota_move(heap, index, from, to);
}
