#include "tests/unit/rig.h"

#include <event2/event.h>

static void test_empty_slabs_beyond_min_partial_are_retired(void)
{
	struct heap_settings settings = rig_settings();

	settings.min_partial = 3;

	struct heap *heap = rig_start(settings);
	struct heap_cache_id cache = rig_cache(heap, "things", 64);

	for (int slabs = 0; slabs < 10; slabs++)
		rig_grow(heap, cache);
	actor_take(actor_new(heap), cache);
	heap->auditor.trimmed_at = 0;
	assert_int_equal(rig_count(heap, cache).empty_slabs, 3);
	rig_shrink(heap);
	assert_int_equal(rig_count(heap, cache).empty_slabs, 0);
	assert_int_equal(rig_count(heap, cache).partial_slabs, 1);
}

static void test_a_report_over_the_budget_gets_the_last_count(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id cache = rig_cache(heap, "things", 64);
	const struct pool_counts *counts = &pool_at(&heap->slabs, cache.index, 0)->counts;
	struct actor *actor = actor_new(heap);

	rig_grow(heap, cache);
	actor_take(actor, cache);
	assert_int_equal(rig_run(heap, &(struct heap_job){ .kind = HEAP_JOB_COUNT }), 0);
	assert_int_equal(counts->active_objects, 1);

	actor_take(actor, cache);
	heap->scheduler.budget.left = -10 * SECOND;
	assert_int_equal(rig_run(heap, &(struct heap_job){ .kind = HEAP_JOB_COUNT }), 0);
	assert_int_equal(counts->active_objects, 1);
	rig_sweep(heap);
	assert_int_equal(counts->active_objects, 2);
}

static void test_a_heap_without_clients_comes_to_rest(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);

	rig_sweep(heap);
	assert_int_not_equal(heap->scheduler.routine_at, 0);
	actor_die(actor);
	rig_sweep(heap);
	assert_int_equal(heap->scheduler.routine_at, 0);
}

static void test_growth_takes_other_caches_empty_slabs_before_it_fails(void)
{
	struct heap_settings settings = rig_settings();

	settings.min_partial = 1000;

	struct heap *heap = rig_start(settings);
	struct heap_cache_id first = rig_cache(heap, "first", MIB);
	struct heap_cache_id second = rig_cache(heap, "second", 2 * MIB);

	while (heap->arenas.all[0].buddy.free_pages >= MIB / SHM_PAGE_SIZE)
		rig_grow(heap, first);
	rig_grow(heap, second);
	assert_int_equal(rig_count(heap, first).objects, 0);
}

static void job_ignore(struct heap_job *job)
{
	(void)job;
}

static void test_a_pool_is_not_called_exhausted_before_the_sweep(void)
{
	struct heap *heap = rig_start(rig_settings());
	uint64_t size = (uint64_t)heap->arenas.all[0].buddy.pages << SHM_PAGE_SHIFT;
	struct heap_cache_id cache = rig_cache(heap, "things", 64);
	struct heap_job job = {
		.kind = HEAP_JOB_GROW, .done = job_ignore, .cache = cache, .grow.this_arena = true
	};

	rig_grow(heap, rig_cache(heap, "whole", size));
	heap_submit(heap, &job);
	while (job.queue) {
		assert_int_equal(view_pool(&heap->storage.view, cache.index, 0)->exhausted, 0);
		event_base_loop(heap->events, EVLOOP_ONCE);
	}
	assert_int_equal(job.error, 0);
}

static void test_batches_grow_and_a_late_request_grants_nothing(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id cache = rig_cache(heap, "things", 64);
	const struct pool *pool = pool_at(&heap->slabs, cache.index, 0);

	for (uint32_t grants = 0; grants < 4; grants++) {
		for (int repeats = 0; repeats < 2; repeats++) {
			struct heap_job job = { .kind = HEAP_JOB_GROW,
						.cache = cache,
						.grow.grants = grants };

			assert_int_equal(rig_run(heap, &job), 0);
			assert_int_equal(pool->slabs, (2U << grants) - 1);
		}
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_empty_slabs_beyond_min_partial_are_retired),
		TEST(test_a_report_over_the_budget_gets_the_last_count),

		TEST(test_a_heap_without_clients_comes_to_rest),
		TEST(test_growth_takes_other_caches_empty_slabs_before_it_fails),
		TEST(test_a_pool_is_not_called_exhausted_before_the_sweep),
		TEST(test_batches_grow_and_a_late_request_grants_nothing),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
