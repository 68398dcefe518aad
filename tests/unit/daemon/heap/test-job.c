/* Requests that overlap, are given up, or are repeated after a crash. */
#include "tests/unit/rig.h"

enum {
	SIZE = 4096,
	FEW = 100,
	/* Each fits the heap, but not once half of that is in use. */
	MANY = 9000,
	MORE = 10000,
};

static void job_done(struct heap_job *job)
{
	job->done = NULL;
}

static struct heap_job reserve_job(struct heap_cache_id cache, uint64_t objects)
{
	return (struct heap_job){ .kind = HEAP_JOB_GROW,
				  .done = job_done,
				  .cache = cache,
				  .grow = { .for_reserve = true, .reserve = objects } };
}

static struct heap *half_full_start(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_job job = reserve_job(rig_cache(heap, "ballast", SIZE), 32 * MIB / SIZE);

	assert_int_equal(rig_run(heap, &job), 0);
	return heap;
}

static void assert_reserve_is(struct heap *heap, struct heap_cache_id cache, uint64_t objects)
{
	rig_shrink(heap);
	assert_int_equal(rig_count(heap, cache).reserve, objects);
	assert_in_range(
		pool_at(&heap->slabs, cache.index, 0)->objects, objects,
		objects ? objects + (heap->storage.view.cpu_count + SHM_RESERVE_STOPPED + 1) *
					    heap->slabs.caches.all[cache.index].geometry.objects
			: 0);
}

static void reserves_race(uint64_t first, uint64_t second)
{
	struct heap *heap = half_full_start();
	struct heap_cache_id cache = rig_cache(heap, "frames", SIZE);
	struct heap_job jobs[] = { reserve_job(cache, first), reserve_job(cache, second) };

	heap_submit(heap, &jobs[0]);
	heap_submit(heap, &jobs[1]);
	wait_until(rig_turn(heap) && !jobs[0].done && !jobs[1].done);
	assert_int_equal(jobs[0].error, first == FEW ? 0 : -ENOMEM);
	assert_int_equal(jobs[1].error, second == FEW ? 0 : -ENOMEM);
	assert_reserve_is(heap, cache, MIN(first, second) == FEW ? FEW : 0);
	assert_int_equal(!heap->storage.view.caches[cache.index].list_objects,
			 MIN(first, second) == FEW);
}

static void test_a_reserve_that_fits_is_made_beside_one_that_does_not(void)
{
	reserves_race(MANY, FEW);
	reserves_race(FEW, MANY);
}

static void test_reserves_that_do_not_fit_both_fail(void)
{
	reserves_race(MANY, MANY);
	reserves_race(MANY, MORE);
}

static void test_a_reserve_that_is_given_up_leaves_nothing(void)
{
	struct heap *heap = half_full_start();
	struct heap_cache_id cache = rig_cache(heap, "frames", SIZE);
	struct heap_job job = reserve_job(cache, MANY);

	heap_submit(heap, &job);
	while (job.queue == &heap->jobs.queues[JOBS_FRESH])
		rig_turn(heap);
	assert_non_null(job.done);
	heap_cancel(&job);
	assert_reserve_is(heap, cache, 0);
	assert_true(heap->storage.view.caches[cache.index].list_objects > 0);

	job = reserve_job(cache, FEW);
	assert_int_equal(rig_run(heap, &job), 0);
	assert_reserve_is(heap, cache, FEW);
}

/* Otherwise sweeps could take them as fast as they come. */
static void test_a_reserve_keeps_its_slabs_while_it_grows(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id cache = rig_cache(heap, "frames", SIZE);
	struct heap_job job = reserve_job(cache, MANY);

	heap_submit(heap, &job);
	wait_until(rig_turn(heap) && pool_at(&heap->slabs, cache.index, 0)->slabs);
	assert_non_null(job.done);
	job_move(&heap->jobs, &job, JOBS_NEXT_SWEEP);
	rig_shrink(heap);
	wait_until(rig_turn(heap) && !job.done);
	assert_int_equal(view_pool(&heap->storage.view, cache.index, 0)->events.releases, 0);
	assert_reserve_is(heap, cache, MANY);
}

static void test_a_repeated_destroy_removes_the_cache_of_the_last_alias(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_spec spec = { .name = { "route", 5 },
					.size = 272,
					.flags = SHM_CACHE_MERGE };
	struct heap_job job = { .kind = HEAP_JOB_CACHE_DESTROY };
	struct failure failure;

	assert_int_equal(heap_cache_open(heap, &spec, &job.cache, &failure), 0);
	alias_destroy(&heap->slabs, job.cache); /* all that the daemon did before it was killed */
	assert_int_equal(rig_run(heap, &job), 0);
	assert_null(cache_find(&heap->slabs, job.cache));
}

static void test_a_job_that_waits_for_a_quarantine_shows_progress(void)
{
	struct heap_settings settings = rig_settings();

	settings.quarantine_ms = 600000;

	struct heap *heap = rig_start(settings);
	struct actor *victim = actor_new(heap);
	struct heap_job job = { .kind = HEAP_JOB_CACHE_DESTROY,
				.done = job_done,
				.cache = rig_cache(heap, "frames", SIZE) };

	rig_grow(heap, job.cache);
	actor_take(victim, job.cache);
	actor_die(victim);
	heap_submit(heap, &job);
	wait_until(rig_turn(heap) && job.queue == &heap->jobs.queues[JOBS_QUARANTINE]);

	uint32_t progress = heap->storage.view.header->progress;

	wait_until(rig_turn(heap) && heap->storage.view.header->progress - progress > 10);
	assert_non_null(job.done);
	heap_cancel(&job);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_reserve_that_fits_is_made_beside_one_that_does_not),
		TEST(test_reserves_that_do_not_fit_both_fail),
		TEST(test_a_reserve_that_is_given_up_leaves_nothing),
		TEST(test_a_reserve_keeps_its_slabs_while_it_grows),
		TEST(test_a_repeated_destroy_removes_the_cache_of_the_last_alias),
		TEST(test_a_job_that_waits_for_a_quarantine_shows_progress),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
