/* What each debugging flag costs in CPU time. The caches take turns, and each one's best round
 * counts. */
#include "bench/measure/measure.h"

#define TURN (10 * MILLISECOND)

enum {
	LIVE = 1000,
	PAIRS_PER_ROUND = 1000,
	TURNS = 20,
	FZP = SLUB_CONSISTENCY_CHECKS | SLUB_RED_ZONE | SLUB_POISON,
};

static const struct {
	const char *name;
	unsigned flags;
} options[] = {
	{ "off", 0 },
	{ "F", SLUB_CONSISTENCY_CHECKS },
	{ "Z", SLUB_RED_ZONE },
	{ "P", SLUB_POISON },
	{ "U", SLUB_STORE_USER },
	{ "T", SLUB_TRACE },
	{ "A", SLUB_FAILSLAB },
	{ "zero-on-free", SLUB_ZERO_ON_FREE },
	{ "FZP", FZP },
	{ "FZPU", FZP | SLUB_STORE_USER },
};

struct subject {
	slub_cache *cache;
	void *objects[LIVE];
	uint64_t random;
	int64_t best;
};

static void subject_init(struct subject *subject, slub_heap *heap, size_t option, size_t size)
{
	char name[64];

	snprintf(name, sizeof(name), "%s-%zu", options[option].name, size);
	subject->cache = slub_cache_create(heap, name, size, 0, options[option].flags, NULL);
	if (!subject->cache)
		library_failed("slub_cache_create");
	for (size_t at = 0; at < LIVE; at++)
		subject->objects[at] = object_touch(slub_cache_alloc(subject->cache, 0));
	subject->random = 1;
	subject->best = INT64_MAX;
}

static void subject_round(struct subject *subject, slub_heap *heap)
{
	int64_t start = clock_read(CLOCK_THREAD_CPUTIME_ID);

	for (unsigned pair = 0; pair < PAIRS_PER_ROUND; pair++) {
		void **object = &subject->objects[random_below(&subject->random, LIVE)];

		object_free(heap, *object);
		*object = object_touch(slub_cache_alloc(subject->cache, 0));
	}

	int64_t elapsed = clock_read(CLOCK_THREAD_CPUTIME_ID) - start;

	subject->best = MIN(subject->best, elapsed);
}

static void size_measure(slub_heap *heap, size_t size)
{
	static struct subject subjects[ARRAY_SIZE(options)];
	char time_column[32], ratio_column[32];

	snprintf(time_column, sizeof(time_column), "%zu B, ns", size);
	snprintf(ratio_column, sizeof(ratio_column), "%zu B, ratio", size);
	for (size_t at = 0; at < ARRAY_SIZE(options); at++)
		subject_init(&subjects[at], heap, at, size);
	for (unsigned turn = 0; turn < TURNS; turn++)
		for (size_t at = 0; at < ARRAY_SIZE(options); at++)
			for (int64_t end = clock_now() + TURN; clock_now() < end;)
				subject_round(&subjects[at], heap);
	for (size_t at = 0; at < ARRAY_SIZE(options); at++) {
		double best = (double)subjects[at].best;

		result_print("debug", options[at].name, time_column, best / PAIRS_PER_ROUND);
		result_print("debug", options[at].name, ratio_column,
			     best / (double)subjects[0].best);
	}
}

void measure_debug(void)
{
	struct daemon daemon = { .size = "256M" };

	daemon_start(&daemon);

	slub_heap *heap = daemon_connect(&daemon);

	size_measure(heap, 64);
	size_measure(heap, KIB);
	slub_disconnect(heap);
	daemon_kill(&daemon);
}
