#include "tests/fault/soak/account.h"

#include "client/handle/heap.h"
#include "shm/account.h"
#include "shm/group.h"

enum {
	FILLER_SIZE = SMALL_LIMIT,
	OVERSHOOT_PART = 16,
};

/* This is the process's `recount_at` when its account was last known to be exact, or 0. */
static int64_t exact_at;

bool account_has_quota(const slub_heap *heap)
{
	return load_relaxed(&heap_client(heap)->account.quota);
}

static uint64_t bytes_counted(const slub_heap *heap, const struct shm_account *account)
{
	uint64_t bytes = 0;

	for (uint32_t index = 0; view_has_word(&heap->view, index); index++) {
		uint64_t word = group_owner(&heap->view, load_relaxed(&heap->view.words[index]));

		if (word_kind(word) >= HOLDER_CLIENT && account_of(&heap->view, word) == account)
			bytes += view_extent_of(&heap->view, index).size;
	}
	return bytes;
}

static void balance_verify(const slub_heap *heap)
{
	const struct shm_account *account = &heap_client(heap)->account;
	int64_t usage = turnover_usage(account_read(account));
	uint64_t owned = bytes_counted(heap, account);

	for (size_t cpu = 0; cpu < MAX_STOCKS; cpu++)
		usage -= (int64_t)(heap->process.stocks[cpu].given -
				   heap->process.stocks[cpu].taken);
	expect(usage == (int64_t)owned, "a client owns %ju bytes, but its account says %jd",
	       (uintmax_t)owned, (intmax_t)usage);
	board_add(balances, 1);
}

static uint64_t quota_bytes_used(const slub_heap *heap)
{
	const struct shm_program *program =
		&heap->view.programs[word_id(heap->process.persistent_holder)];

	return bytes_counted(heap, &heap_client(heap)->account) +
	       bytes_counted(heap, &program->account);
}

/* Returns the most that a filler can count for. Red zones may move it to the next class. */
static uint64_t filler_bytes(const slub_heap *heap)
{
	const char *lists = heap->small_lists[(FILLER_SIZE - 1) / SMALL_STEP];
	size_t cache = (size_t)(lists - heap->view.cpus) / sizeof(struct shm_list);

	return MAX(heap->view.caches[cache].stride, 2 * (uint64_t)FILLER_SIZE);
}

/* A recount that races with another process's change of hands can count that change twice. */
static bool account_is_exact(const slub_heap *heap)
{
	return exact_at && exact_at == heap->process.recount_at && !load_ordered(&board->in_doubt);
}

void account_exhaust(slub_heap *heap)
{
	uint64_t quota = heap_client(heap)->account.quota;
	uint64_t most = MAX(quota_bytes_used(heap), quota) + quota / OVERSHOOT_PART;
	bool was_exact = account_is_exact(heap);
	void *last = NULL;

	/* The first refusal of a round recounts, and is reversed if the account was too high. One
	 * that is too low takes a second recount. */
	for (int round = 0; !round || (round == 1 && errno == EDQUOT); round++) {
		wait_until(clock_now() >= heap->process.recount_at);
		for (void **object; (object = slub_alloc(heap, FILLER_SIZE, 0)); last = object)
			*object = last;
		expect_call(errno == EDQUOT || errno == ENOMEM);
	}
	exact_at = errno == EDQUOT ? heap->process.recount_at : 0;
	if (exact_at) {
		uint64_t used = quota_bytes_used(heap);

		expect(used + filler_bytes(heap) > quota,
		       "a client was refused at %ju bytes of %ju", (uintmax_t)used,
		       (uintmax_t)quota);
		expect(used <= most || !was_exact, "a client got %ju bytes with a quota of %ju",
		       (uintmax_t)used, (uintmax_t)quota);
		balance_verify(heap);
	}
	chain_free(heap, last);
	store_ordered(&board->in_doubt, false);
}

void account_verify(slub_heap *heap)
{
	if (account_is_exact(heap))
		balance_verify(heap);
}
