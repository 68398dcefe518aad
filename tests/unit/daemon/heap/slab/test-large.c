#include "daemon/util/shortage.h"
#include "tests/unit/rig.h"

static struct heap_cache_id large_cache(const struct heap *heap)
{
	return (struct heap_cache_id){
		.index = SHM_LARGE_CACHE,
		.serial = heap->slabs.caches.all[SHM_LARGE_CACHE].shared.serial,
	};
}

static struct slab_request large_request(const struct actor *actor, uint64_t size)
{
	struct slab_request request = actor_request(actor, large_cache(actor->heap));

	request.size = size;
	request.align = SHM_PAGE_SIZE;
	return request;
}

static struct shm_object large_new(const struct actor *actor, uint64_t size)
{
	struct slab_request request = large_request(actor, size);
	struct heap_job job = {
		.kind = HEAP_JOB_GROW,
		.cache = large_cache(actor->heap),
		.grow = { .this_arena = true, .size = size, .align = SHM_PAGE_SIZE }
	};
	struct shm_object object;

	if (rig_run(actor->heap, &job))
		fail_msg("%s", job.failure.text);
	assert_true(slab_take_large(&request, job.grow.granted_slab, &(uint32_t){ 0 }, &object));
	return object;
}

static void test_a_freed_object_is_found_among_any_number_of_other_sizes(void)
{
	static struct shm_object objects[1000];
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);
	struct slab_request request = large_request(actor, 8 * KIB);
	struct shm_object found;

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = large_new(actor, at < ARRAY_SIZE(objects) - 1 ? 4 * KIB : 8 * KIB);
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		slab_put(&heap->storage.view, &objects[at]);
	assert_true(slab_take_large(&request, 0, &(uint32_t){ 0 }, &found));
	assert_int_equal(found.offset, objects[ARRAY_SIZE(objects) - 1].offset);
	assert_false(slab_take_large(&request, 0, &(uint32_t){ 0 }, &found));
}

static void test_a_search_gives_up_among_many_that_are_too_small_and_growth_retires_them(void)
{
	static struct shm_object objects[LARGE_MOST_UNSUITABLE + 1];
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);
	struct slab_request request = large_request(actor, 12 * KIB);
	struct shm_object found;

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = large_new(actor, at < ARRAY_SIZE(objects) - 1 ? 8 * KIB : 12 * KIB);
	for (size_t at = 1; at < ARRAY_SIZE(objects); at++)
		slab_put(&heap->storage.view, &objects[at]);
	assert_true(slab_take_large(&request, 0, &(uint32_t){ 0 }, &found));
	slab_put(&heap->storage.view, &found);
	slab_put(&heap->storage.view, &objects[0]);
	assert_false(slab_take_large(&request, 0, &(uint32_t){ 0 }, &found));
	large_new(actor, 12 * KIB);
	assert_int_equal(pool_at(&heap->slabs, SHM_LARGE_CACHE, 0)->slabs, 2);
}

/* A consumer may empty a deep channel while its producer's request is on the way. */
static void test_growth_keeps_any_number_of_freed_objects_that_would_have_served(void)
{
	static struct shm_object objects[2 * LARGE_MOST_UNSUITABLE];
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = large_new(actor, 8 * KIB);
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		slab_put(&heap->storage.view, &objects[at]);
	large_new(actor, 8 * KIB);
	assert_int_equal(pool_at(&heap->slabs, SHM_LARGE_CACHE, 0)->slabs, ARRAY_SIZE(objects) + 1);
}

static void test_freed_objects_and_their_marks_are_found_in_any_branch(void)
{
	static struct shm_object objects[3 * 64 * 64];
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);
	const struct pool *pool = pool_at(&heap->slabs, SHM_LARGE_CACHE, 0);
	static const uint32_t freed[] = { 0, 63, 64, 4095, 8192, 8200, 3 * 64 * 64 - 1 };

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = large_new(actor, 4 * KIB);
	for (size_t at = 0; at < ARRAY_SIZE(freed); at++)
		slab_put(&heap->storage.view, &objects[freed[at]]);
	large_prepare(&heap->slabs, SHM_LARGE_CACHE,
		      &(struct heap_growth){ .size = 32 * MIB, .align = SHM_PAGE_SIZE });
	assert_int_equal(pool->slabs, ARRAY_SIZE(objects) - ARRAY_SIZE(freed));
	for (size_t at = 0; at < ARRAY_SIZE(freed); at++)
		large_new(actor, 4 * KIB);
	assert_int_equal(heap->slabs.pools.leaf_count, 3 * 64);
}

static void test_a_very_large_object_takes_the_place_of_a_freed_one(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);
	struct shm_object first = large_new(actor, 5 * MIB);

	slab_put(&heap->storage.view, &first);
	assert_int_equal(large_new(actor, 6 * MIB).offset, first.offset);
}

static void audit_after(struct heap *heap, int64_t time)
{
	struct heap_job job = { .kind = HEAP_JOB_CHECK };

	for (uint32_t id = 0; id < heap->slabs.runs.count; id++)
		heap->slabs.uses[id].since -= heap->slabs.uses[id].since ? time : 0;
	assert_int_equal(rig_run(heap, &job), 0);
	assert_int_equal(job.findings.problems, 0);
}

static void test_a_freed_slab_and_a_tail_go_once_idle_while_another_is_reused(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct actor *actor = actor_new(heap);
	const struct pool *pool = pool_at(&heap->slabs, SHM_LARGE_CACHE, 0);
	struct slab_request small = large_request(actor, 8 * KIB);
	struct slab_request reused = large_request(actor, 64 * KIB);
	struct shm_object objects[] = { large_new(actor, 16 * KIB), large_new(actor, 64 * KIB),
					large_new(actor, MIB) };
	struct shm_object object;

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		slab_put(&heap->storage.view, &objects[at]);
	assert_true(slab_take_large(&small, 0, &(uint32_t){ 0 }, &object));
	audit_after(heap, 0);
	audit_after(heap, SECOND);
	assert_int_equal(pool->pages * SHM_PAGE_SIZE, MIB + 80 * KIB);

	assert_true(slab_take_large(&reused, 0, &(uint32_t){ 0 }, &object));
	slab_put(&heap->storage.view, &object);
	audit_after(heap, IDLE_AFTER);
	assert_int_equal(pool->pages * SHM_PAGE_SIZE, 72 * KIB);
}

static int admit_five_blocks(void *context, uint64_t bytes, bool takes)
{
	const struct arenas *arenas = context;

	(void)takes;
	return arenas_backed_bytes(arenas) + (uint64_t)arenas->tasks_out * SHM_BLOCK_SIZE + bytes >
			       5 * (uint64_t)SHM_BLOCK_SIZE
		       ? -SHORT_OF_MEMORY
		       : 0;
}

static void test_at_a_memory_limit_an_object_does_without_its_gap(void)
{
	struct heap_settings settings = rig_settings();

	settings.size = 256 * MIB;

	struct heap *heap = rig_start(settings);
	struct actor *actor = actor_new(heap);

	heap->arenas.admit = admit_five_blocks;
	heap->arenas.admission = &heap->arenas;
	large_new(actor, 4 * KIB);
	assert_int_equal(large_new(actor, 10 * MIB - 4 * KIB).offset, 4 * KIB);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_freed_object_is_found_among_any_number_of_other_sizes),
		TEST(test_a_search_gives_up_among_many_that_are_too_small_and_growth_retires_them),
		TEST(test_growth_keeps_any_number_of_freed_objects_that_would_have_served),
		TEST(test_freed_objects_and_their_marks_are_found_in_any_branch),
		TEST(test_a_very_large_object_takes_the_place_of_a_freed_one),
		TEST(test_a_freed_slab_and_a_tail_go_once_idle_while_another_is_reused),
		TEST(test_at_a_memory_limit_an_object_does_without_its_gap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
