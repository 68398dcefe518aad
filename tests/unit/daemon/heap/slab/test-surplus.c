/* These tests run growth steps themselves, so that no sweep can retire a slab meanwhile. */
#include "tests/unit/rig.h"

enum {
	SIZE = 4096,
	OBJECTS = 240, /* so that two caches fit the block that is backed from the start */
};

struct scene {
	struct heap *heap;
	struct actor *actor;
	struct heap_cache_id caches[2];
};

static struct scene scene_new(uint32_t flags)
{
	struct heap_settings settings = rig_settings();

	settings.min_partial = 2;

	struct heap *heap = rig_start(settings);
	struct scene scene = { heap, actor_new(heap), { [1] = rig_cache(heap, "second", SIZE) } };
	struct heap_cache_spec spec = { .name = { "first", 5 }, .size = SIZE, .flags = flags };
	struct failure failure;

	assert_int_equal(heap_cache_open(heap, &spec, &scene.caches[0], &failure), 0);
	return scene;
}

static struct pool *scene_pool(const struct scene *scene, int cache)
{
	return pool_at(&scene->heap->slabs, scene->caches[cache].index, 0);
}

static void scene_grow(const struct scene *scene, int cache)
{
	struct grow_step step = { .cache = scene->caches[cache].index, .most_objects = 8 };
	struct heap_growth growth = { 0 };
	struct failure failure;

	assert_int_equal(grow_step_run(&scene->heap->slabs, &step, &growth, &failure), 0);
}

/* Allocates OBJECTS objects, and frees all but the last. Returns that one. */
static struct shm_object phase_run(const struct scene *scene, int cache)
{
	struct shm_object objects[OBJECTS];

	while (scene_pool(scene, cache)->objects < OBJECTS)
		scene_grow(scene, cache);
	for (size_t at = 0; at < OBJECTS; at++)
		objects[at] = actor_take(scene->actor, scene->caches[cache]);
	for (size_t at = 0; at < OBJECTS - 1; at++)
		slab_put(&scene->heap->storage.view, &objects[at]);
	return objects[OBJECTS - 1];
}

static void test_growth_retires_the_empty_slabs_of_others_beyond_min_partial(void)
{
	struct scene scene = scene_new(0);

	phase_run(&scene, 0);
	phase_run(&scene, 1);
	assert_int_equal(scene_pool(&scene, 0)->slabs, 1 + 2);
	rig_sweep(scene.heap);
}

static void test_slabs_that_are_unused_or_for_dma_or_debugged_stay(void)
{
	static const uint32_t flags[] = { 0, SHM_CACHE_DMA, SHM_DEBUG_USERS };

	for (size_t at = 0; at < ARRAY_SIZE(flags); at++) {
		struct scene scene = scene_new(flags[at]);

		while (scene_pool(&scene, 0)->objects < OBJECTS)
			scene_grow(&scene, 0);
		if (flags[at])
			phase_run(&scene, 0);

		uint64_t slabs = scene_pool(&scene, 0)->slabs;

		phase_run(&scene, 1);
		assert_int_equal(scene_pool(&scene, 0)->slabs, slabs);
	}
}

static void test_caches_that_keep_taking_turns_stop_growing(void)
{
	struct scene scene = scene_new(0);
	uint32_t grants = 0;

	for (int turn = 0; turn < 10; turn++) {
		struct shm_object last = phase_run(&scene, turn % 2);

		slab_put(&scene.heap->storage.view, &last);
		if (turn == 5)
			grants = scene_pool(&scene, 0)->grants + scene_pool(&scene, 1)->grants;
	}
	assert_int_equal(scene_pool(&scene, 0)->grants + scene_pool(&scene, 1)->grants, grants);
}

static void test_a_pool_of_partly_used_slabs_is_searched_again_only_after_much_growth(void)
{
	struct scene scene = scene_new(0);
	struct shm_object objects[OBJECTS / 4];

	while (scene_pool(&scene, 0)->objects < ARRAY_SIZE(objects))
		scene_grow(&scene, 0);
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = actor_take(scene.actor, scene.caches[0]);
	for (size_t at = 0; at < ARRAY_SIZE(objects); at += 2)
		slab_put(&scene.heap->storage.view, &objects[at]);
	while (!scene_pool(&scene, 0)->rests_until)
		scene_grow(&scene, 1);
	for (size_t at = 1; at < ARRAY_SIZE(objects); at += 2)
		slab_put(&scene.heap->storage.view, &objects[at]);

	uint32_t steps = 0;

	for (; !scene_pool(&scene, 0)->lost_slabs; steps++)
		scene_grow(&scene, 1);
	assert_in_range(steps, 16, 24);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_growth_retires_the_empty_slabs_of_others_beyond_min_partial),
		TEST(test_slabs_that_are_unused_or_for_dma_or_debugged_stay),
		TEST(test_caches_that_keep_taking_turns_stop_growing),
		TEST(test_a_pool_of_partly_used_slabs_is_searched_again_only_after_much_growth),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
