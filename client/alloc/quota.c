/* A process's quota.
 *
 * Theory: a process with a quota shuts the plain fast paths, and takes others that count each
 * object. So a process without one counts nothing.
 * Invariant: Its usage is what its account has been charged, less what it has released, less its
 *            stocks. A program has an account too, for its persistent objects.
 * Writers:   Whoever changes an object's hands updates the accounts of both sides.
 * Stocks:    To spare an atomic instruction, each CPU has a private stock of bytes that are charged
 *            but unused, which restartable sequences change. A stock serves only while both
 *            accounts together are within the quota. All stocks hold at most one part in
 *            STOCKS_PART of it, so the slow path is needed only that close to the quota.
 * Order:     Bytes that move between the account and a stock are first counted as given up, and a
 *            reader reads the charges first. So such a move never makes the usage seem higher.
 * Batches:   A recount lowers an account that is ahead of the words. So a batch is charged after
 *            its words have changed and released before, or a recount would forgive all of it.
 * Crash:     Another process charges the account before it gives an object, and releases it after
 *            it takes one. So its death can only leave the account too high. Before a refusal, the
 *            process therefore counts the words in its footprint, and lowers the account to match.
 *            If the other process was only slow, that leaves the account too low. So a shortfall
 *            is added once two recounts in a row have found it. The audit recounts programs.
 *            A process spends at most a sixteenth of its time on recounts. */
#include "client/alloc/quota.h"

#include "base/clock.h"
#include "client/debug/debug.h"
#include "client/handle/error.h"
#include "shm/account.h"

#include <errno.h>

#define LARGEST_STOCK MIB
#define SHORTEST_RECOUNT_PAUSE MILLISECOND

enum {
	STOCKS_PART = 16,
	/* Recounts take at most one part in this many of the time. */
	RECOUNT_PART = 16,
};

static uint32_t stock_count(const struct slub_heap *heap)
{
	return heap->uses_rseq ? MIN(heap->view.cpu_count, MAX_STOCKS) : 0;
}

static struct turnover own_turnover(const struct slub_heap *heap)
{
	const struct stock *stocks = heap->process.stocks;
	struct turnover turnover = { load_acquire(&heap->process.account->charged), 0 };

	for (uint32_t cpu = 0; cpu < stock_count(heap); cpu++)
		turnover.charged += load_acquire(&stocks[cpu].taken);
	for (uint32_t cpu = 0; cpu < stock_count(heap); cpu++)
		turnover.released += load_acquire(&stocks[cpu].given);
	turnover.released += load_acquire(&heap->process.account->released);
	return turnover;
}

static uint64_t bytes_used(struct turnover turnover)
{
	return (uint64_t)MAX(turnover_usage(turnover), 0);
}

static uint64_t program_bytes(const struct slub_heap *heap)
{
	return bytes_used(account_read(heap_program_account(heap)));
}

static uint64_t range_count(const struct slub_heap *heap, uint32_t range)
{
	const struct shm_view *view = &heap->view;
	uint64_t first = (uint64_t)range << SHM_RANGE_SHIFT;
	uint64_t limit = load_acquire(&view->limits->words);
	uint64_t end = MIN(first + (1 << SHM_RANGE_SHIFT), limit);
	uint64_t bytes = 0;

	for (uint64_t index = first; index < end; index++) {
		uint64_t word = load_acquire(&view->words[index]);

		if (word_id(word) == word_id(heap->process.holder) && word_is_charged(word))
			bytes += object_measure(heap, (uint32_t)index, word);
	}
	return bytes;
}

/* Returns as account_error(). */
static int64_t recount(struct slub_heap *heap)
{
	uint32_t parts = footprint_parts(load_acquire(&heap->view.limits->words));
	struct turnover before = own_turnover(heap);
	uint64_t bytes = 0;

	for (uint32_t part = 0; part < parts; part++)
		for (uint64_t bits = load_ordered(&heap->process.footprint->ranges[part]); bits;
		     bits &= bits - 1)
			bytes += range_count(heap, part * 64 + lowest_bit(bits));
	return account_error(before, own_turnover(heap), bytes);
}

/* Returns false if the last recount was too recent, or another thread is recounting. */
static bool recount_if_due(struct slub_heap *heap)
{
	int64_t due = load_relaxed(&heap->process.recount_at);
	int64_t began = clock_now();

	if (began < due || !compare_swap(&heap->process.recount_at, &due, INT64_MAX))
		return false;

	int64_t error = recount(heap);
	int64_t cost = clock_now() - began;

	/* What seems to be missing may be about to be charged by a call that is under way, so only
	 * what the previous recount missed too is added. */
	int64_t correction = MIN(error, heap->process.missing);

	heap->process.missing = error - correction;
	account_correct(heap->process.account, correction);
	store_release(&heap->process.recount_at,
		      began + MAX(cost * RECOUNT_PART, SHORTEST_RECOUNT_PAUSE));
	return true;
}

#define store_if_changed(field, value)               \
	do {                                         \
		if (load_relaxed(field) != (value))  \
			store_release(field, value); \
	} while (0)

/* Threads that race here with a reload may leave a mixture, so each call sets every field. */
void quota_follow(struct slub_heap *heap)
{
	struct heap_process *process = &heap->process;
	uint64_t quota = load_relaxed(&heap->process.account->quota);
	uint32_t plain_cpus = heap->uses_rseq && !quota ? heap->view.cpu_count : 0;

	store_if_changed(&process->rseq_cpus, plain_cpus);
	store_if_changed(&process->counted_cpus, quota ? stock_count(heap) : 0);
	if (likely(!quota)) {
		store_if_changed(&process->counts, false);
		return;
	}
	store_if_changed(&process->fast_span, 0);
	store_if_changed(&process->stock_limit,
			 MIN(quota / STOCKS_PART / heap->view.cpu_count, LARGEST_STOCK));
	if (likely(quota_is_counted(heap)) || exchange(&process->counts, true))
		return;
	/* The account is out of date, and other threads must not be refused for that meanwhile. */
	account_release(heap->process.account, (uint64_t)turnover_usage(own_turnover(heap)));
	account_correct(process->account, recount(heap));
}

/* The account includes the stocks, so there may be room although this says no. */
static bool plainly_fits(const struct slub_heap *heap, uint64_t bytes)
{
	const struct shm_account *account = heap->process.account;

	return bytes_used(account_read(account)) + program_bytes(heap) + bytes <=
	       load_relaxed(&account->quota);
}

bool stock_refill(struct slub_heap *heap, uint64_t bytes)
{
	struct shm_account *account = heap->process.account;
	uint64_t batch = load_relaxed(&heap->process.stock_limit) / 2;

	if (!plainly_fits(heap, load_relaxed(&heap->process.admitted) + bytes + batch))
		return false;
	account_charge(account, bytes + (stock_give(heap, batch) ? batch : 0));
	return true;
}

int stock_flush(struct slub_heap *heap, uint64_t bytes)
{
	struct shm_account *account = heap->process.account;
	uint64_t half = load_relaxed(&heap->process.stock_limit) / 2;
	uint64_t batch = bytes <= half && load_relaxed(&heap->process.counted_cpus) ? half : 0;

	account_release(account, bytes + batch);
	if (batch && !stock_take(heap, batch))
		account_charge(account, batch);
	return 0;
}

/* Returns the usage of both accounts, and stores the bytes that are admitted. The charges are read
 * before those and the releases after, so that no object counts twice. */
static uint64_t usage_read(const struct slub_heap *heap, uint64_t *admitted)
{
	struct turnover own = own_turnover(heap);
	const struct shm_account *program_account = heap_program_account(heap);
	struct turnover program = account_read(program_account);

	*admitted = load_ordered(&heap->process.admitted);
	own.released = own_turnover(heap).released;
	program.released = account_read(program_account).released;
	return bytes_used(own) + bytes_used(program);
}

static bool try_admit(struct slub_heap *heap, uint64_t bytes)
{
	uint64_t quota = load_relaxed(&heap->process.account->quota) ?: UINT64_MAX;

	for (;;) {
		uint64_t admitted;
		uint64_t used = usage_read(heap, &admitted);

		if (used + admitted + bytes > quota)
			return false;
		if (compare_swap(&heap->process.admitted, &admitted, admitted + bytes))
			return true;
	}
}

int quota_admit(struct slub_heap *heap, uint64_t bytes, struct timeout *timeout)
{
	if (try_admit(heap, bytes))
		return 0;
	if (bytes <= load_relaxed(&heap->process.account->quota) && recount_if_due(heap)) {
		/* If the daemon does not answer, the program's account stands. */
		if (timeout->waits && program_bytes(heap))
			rpc_command(heap, REQUEST(RECOUNT, recount), timeout);
		if (try_admit(heap, bytes))
			return 0;
	}
	return error_note(-EDQUOT,
			  "this process would exceed its quota, which also counts its program's "
			  "persistent objects; free some, or raise slubd's --quota");
}

bool quota_admit_plainly(struct slub_heap *heap, uint64_t bytes)
{
	uint64_t admitted = load_ordered(&heap->process.admitted);

	while (plainly_fits(heap, admitted + bytes))
		if (compare_swap(&heap->process.admitted, &admitted, admitted + bytes))
			return true;
	return false;
}

void quota_settle(struct slub_heap *heap, uint64_t admitted, uint64_t got)
{
	__atomic_sub_fetch(&heap->process.admitted, admitted, __ATOMIC_SEQ_CST);
	account_charge(heap->process.account, got);
}

void quota_move(struct slub_heap *heap, uint32_t index, uint64_t from, uint64_t to)
{
	struct shm_account *own = identity_holder(heap) ? heap->process.account : NULL;
	struct shm_account *loser = account_of(&heap->view, from);
	struct shm_account *gainer = account_of(&heap->view, to);
	uint64_t bytes = loser == gainer ? 0 : object_measure(heap, index, from);

	if (bytes && own && loser == own)
		quota_release(heap, bytes);
	else if (bytes)
		account_release(loser, bytes);
	if (bytes && gainer &&
	    (gainer != own || !(stock_take(heap, bytes) || stock_refill(heap, bytes))))
		account_charge(gainer, bytes);
	/* A process that lives on what it receives may never allocate by the slow path. */
	if (own && unlikely(quota_is_counted(heap) != (load_relaxed(&own->quota) != 0)))
		quota_follow(heap);
}
