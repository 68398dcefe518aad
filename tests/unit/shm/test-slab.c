#include "tests/unit/rig.h"

enum {
	OBJECTS = 21, /* of 192 bytes, in one page */
};

struct scene {
	struct heap *heap;
	struct actor *actor;
	struct heap_cache_id cache;
	struct slab_request request;
	uint32_t first;
	uint32_t active;
	struct shm_object objects[OBJECTS];
};

static struct scene scene_new(uint64_t min_partial)
{
	struct heap_settings settings = rig_settings();
	struct scene scene = { 0 };

	settings.min_partial = min_partial;
	scene.heap = rig_start(settings);
	scene.actor = actor_new(scene.heap);
	scene.cache = rig_cache(scene.heap, "things", 192);
	scene.request = actor_request(scene.actor, scene.cache);
	scene.first = rig_grow(scene.heap, scene.cache);
	return scene;
}

static void scene_take(struct scene *scene, uint32_t count)
{
	for (uint32_t at = 0; at < count; at++)
		assert_true(slab_take_any(&scene->request, &scene->active, &scene->objects[at]));
}

static void assert_slabs(struct scene *scene, uint64_t empty, uint64_t partial, uint64_t full)
{
	Slubd__Cache counted = rig_count(scene->heap, scene->cache);

	assert_int_equal(counted.empty_slabs, empty);
	assert_int_equal(counted.partial_slabs, partial);
	assert_int_equal(counted.full_slabs, full);
}

static void test_allocating_makes_an_empty_slab_partial_and_active(void)
{
	struct scene scene = scene_new(5);

	assert_slabs(&scene, 1, 0, 0);
	scene_take(&scene, 1);
	assert_int_equal(scene.active, scene.first);
	assert_int_equal((uint32_t)scene.heap->storage.view.words[scene.objects[0].index],
			 scene.actor->holder);
	assert_int_equal(scene.heap->storage.view.slabs[scene.first].frozen_by, 0);
	assert_true(slab_is_marked(scene.heap, scene.first));
	assert_slabs(&scene, 0, 1, 0);
}

static void test_filling_a_slab_with_none_to_follow_needs_growth(void)
{
	struct scene scene = scene_new(5);
	struct shm_object more;

	scene_take(&scene, OBJECTS);
	for (uint32_t at = 1; at < OBJECTS; at++)
		assert_int_equal(scene.objects[at].offset, scene.objects[at - 1].offset + 192);
	assert_false(slab_is_marked(scene.heap, scene.first));
	assert_false(slab_take_any(&scene.request, &scene.active, &more));
	assert_slabs(&scene, 0, 0, 1);
}

static void test_filling_a_slab_moves_on_to_a_partial_one(void)
{
	struct scene scene = scene_new(5);
	uint32_t second = rig_grow(scene.heap, scene.cache);
	struct shm_object object;

	assert_true(slab_take(&scene.request, second, &object));
	scene_take(&scene, OBJECTS);
	assert_int_equal(scene.active, scene.first);
	scene_take(&scene, 1);
	assert_int_equal(scene.active, second);
	assert_slabs(&scene, 0, 1, 1);
}

static void test_freeing_leaves_a_partial_slab_partial(void)
{
	struct scene scene = scene_new(5);

	scene_take(&scene, 2);
	slab_put(&scene.heap->storage.view, &scene.objects[0]);
	assert_int_equal(word_kind(scene.heap->storage.view.words[scene.objects[0].index]),
			 HOLDER_FREE);
	assert_int_equal(rig_count(scene.heap, scene.cache).active_objects, 1);
	assert_slabs(&scene, 0, 1, 0);
}

static void test_freeing_from_a_full_slab_returns_it_to_the_partial_set(void)
{
	struct scene scene = scene_new(5);

	scene_take(&scene, OBJECTS);
	slab_put(&scene.heap->storage.view, &scene.objects[7]);
	assert_true(slab_is_marked(scene.heap, scene.first));
	assert_slabs(&scene, 0, 1, 0);
	assert_int_equal(actor_take(scene.actor, scene.cache).offset, scene.objects[7].offset);
}

static void test_freeing_the_last_object_empties_the_slab_within_min_partial(void)
{
	struct scene scene = scene_new(1);

	scene_take(&scene, 1);
	slab_put(&scene.heap->storage.view, &scene.objects[0]);
	scene.heap->auditor.trimmed_at = 0;
	assert_slabs(&scene, 1, 0, 0);
}

static void test_freeing_the_last_object_releases_the_slab_beyond_min_partial(void)
{
	struct scene scene = scene_new(0);
	const struct buddy *buddy = &scene.heap->arenas.all[0].buddy;
	struct shm_object object;

	scene_take(&scene, 1);
	slab_put(&scene.heap->storage.view, &scene.objects[0]);
	wait_until(rig_turn(scene.heap) && buddy->free_pages == buddy->pages);

	uint64_t word = scene.heap->storage.view.words[scene.objects[0].index];

	assert_int_equal(word_kind(word), HOLDER_RETIRED);
	assert_false(ref_same_generation(scene.objects[0].word, word));
	assert_false(slab_take(&scene.request, scene.active, &object));
	assert_slabs(&scene, 0, 0, 0);
}

static void test_a_frozen_slab_is_passed_over(void)
{
	struct scene scene = scene_new(5);
	uint32_t second = rig_grow(scene.heap, scene.cache);

	assert_true(slab_freeze(&scene.heap->storage.view.slabs[scene.first],
				actor_new(scene.heap)->holder));
	assert_int_equal(slab_of(scene.heap, actor_take(scene.actor, scene.cache)), second);
}

static void test_an_active_slab_that_went_to_another_cache_is_refused(void)
{
	struct scene scene = scene_new(5);
	struct shm_object object;

	rig_shrink(scene.heap);
	assert_int_equal(rig_grow(scene.heap, rig_cache(scene.heap, "others", 176)), scene.first);
	assert_false(slab_take(&scene.request, scene.first, &object));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_allocating_makes_an_empty_slab_partial_and_active),
		TEST(test_filling_a_slab_with_none_to_follow_needs_growth),
		TEST(test_filling_a_slab_moves_on_to_a_partial_one),
		TEST(test_freeing_leaves_a_partial_slab_partial),
		TEST(test_freeing_from_a_full_slab_returns_it_to_the_partial_set),
		TEST(test_freeing_the_last_object_empties_the_slab_within_min_partial),
		TEST(test_freeing_the_last_object_releases_the_slab_beyond_min_partial),
		TEST(test_a_frozen_slab_is_passed_over),
		TEST(test_an_active_slab_that_went_to_another_cache_is_refused),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
