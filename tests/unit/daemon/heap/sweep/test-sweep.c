#include "shm/doorbell.h"
#include "tests/unit/rig.h"

struct scene {
	struct heap *heap;
	struct actor *victim;
	struct actor *survivor;
	struct heap_cache_id cache;
	uint64_t *words;
	uint32_t slab;
};

static struct scene scene_new(void)
{
	struct scene scene = { .heap = rig_start(rig_settings()) };

	scene.victim = actor_new(scene.heap);
	scene.survivor = actor_new(scene.heap);
	scene.cache = rig_cache(scene.heap, "things", 64);
	scene.slab = rig_grow(scene.heap, scene.cache);
	scene.words = scene.heap->storage.view.words;
	return scene;
}

static struct shm_object scene_object(struct scene *scene, uint32_t holder)
{
	struct shm_object object = actor_take(scene->victim, scene->cache);

	object.word = word_pass(
		holder & HOLDER_CONSTRUCTED ? word_construct(object.word) : object.word, holder);
	if (word_names_client(holder))
		footprint_add(view_footprint(&scene->heap->storage.view, holder), object.index);
	scene->words[object.index] = object.word;
	return object;
}

static void test_all_that_a_dead_client_had_is_freed_and_nothing_else(void)
{
	struct scene scene = scene_new();
	struct shm_object lost[] = {
		scene_object(&scene, scene.victim->holder | HOLDER_CONSTRUCTED),
		scene_object(&scene,
			     holder_make(HOLDER_OFFERED, scene.victim->owner) | HOLDER_NAMING),
		scene_object(&scene, holder_make(HOLDER_FREEING, scene.victim->owner)),
	};
	struct shm_object kept[] = {
		scene_object(&scene, scene.survivor->holder),
		scene_object(&scene, holder_make(HOLDER_OFFERED, scene.survivor->owner)),
		scene_object(&scene, holder_make(HOLDER_HEAP, 1)),
	};

	assert_int_equal(rig_count(scene.heap, scene.cache).active_objects, 6);
	actor_die(scene.victim);
	assert_int_equal(rig_count(scene.heap, scene.cache).active_objects, 3);
	for (size_t at = 0; at < ARRAY_SIZE(lost); at++) {
		assert_int_equal((uint32_t)scene.words[lost[at].index],
				 holder_make(HOLDER_FREE, 0));
		assert_false(ref_same_generation(lost[at].word, scene.words[lost[at].index]));
		assert_int_equal(scene.words[kept[at].index], kept[at].word);
	}
}

static void test_a_death_is_noticed_without_being_asked_about(void)
{
	struct scene scene = scene_new();
	struct shm_object object = scene_object(&scene, scene.victim->holder);

	actor_die(scene.victim);
	wait_until(rig_turn(scene.heap) &&
		   word_kind(load_relaxed(&scene.words[object.index])) == HOLDER_FREE);
	assert_int_equal(view_client(&scene.heap->storage.view, scene.victim->owner)->owner, 0);
}

static void test_only_a_dead_client_s_freeze_is_thawed(void)
{
	struct scene scene = scene_new();
	struct shm_slab *first = &scene.heap->storage.view.slabs[scene.slab];
	struct shm_slab *second =
		&scene.heap->storage.view.slabs[rig_grow(scene.heap, scene.cache)];

	assert_true(slab_freeze(first, scene.victim->holder));
	assert_true(slab_freeze(second, scene.survivor->holder));
	actor_die(scene.victim);
	rig_sweep(scene.heap);
	assert_int_equal(first->frozen_by, 0);
	assert_int_equal(second->frozen_by, scene.survivor->holder);
	rig_shrink(scene.heap);
	assert_int_equal(rig_count(scene.heap, scene.cache).empty_slabs, 1);
}

static void test_a_gift_to_a_client_that_died_long_ago_is_freed(void)
{
	struct scene scene = scene_new();
	struct shm_object object = scene_object(&scene, scene.survivor->holder);
	uint32_t slot = scene.victim->owner % SHM_MAX_CLIENTS;

	actor_die(scene.victim);
	wait_until(rig_turn(scene.heap) &&
		   !ledger_is_used(&scene.heap->storage.ledger, LEDGER_CLIENTS, slot));
	assert_int_equal(actor_new(scene.heap)->owner % SHM_MAX_CLIENTS, slot);
	scene.words[object.index] =
		word_pass(object.word, holder_make(HOLDER_OFFERED, scene.victim->owner));
	assert_int_equal(rig_count(scene.heap, scene.cache).active_objects, 0);
}

static void lock_release(void *lock)
{
	pthread_mutex_unlock(lock);
}

static bool object_is_free(const struct scene *scene, struct shm_object object)
{
	return word_kind(load_relaxed(&scene->words[object.index])) == HOLDER_FREE;
}

/* The lock of a later slab keeps the reclaim from ending, and so the receiver in the ledger. */
static void test_a_gift_that_its_receiver_s_reclaim_has_passed_is_freed(void)
{
	struct scene scene = scene_new();
	struct shm_object gift = scene_object(&scene, scene.survivor->holder);
	struct shm_object passed = scene_object(&scene, scene.victim->holder);
	struct heap_cache_id later = rig_cache(scene.heap, "later", 128);
	pthread_mutex_t *lock =
		&scene.heap->sweeps.slab_locks[rig_grow(scene.heap, later) % SLAB_LOCKS];

	assert_true(actor_take(scene.victim, later).index > passed.index);
	pthread_mutex_lock(lock);
	defer(lock_release, lock);
	actor_die(scene.victim);
	wait_until(rig_turn(scene.heap) && object_is_free(&scene, passed));
	store_ordered(&scene.words[gift.index],
		      word_pass(gift.word, holder_make(HOLDER_OFFERED, scene.victim->owner)));
	doorbell_report_stray(&scene.heap->storage.view, gift.index);
	wait_until(rig_turn(scene.heap) && object_is_free(&scene, gift));
}

static void test_a_slot_is_not_reused_before_its_sweep(void)
{
	struct scene scene = scene_new();
	uint32_t slot = scene.victim->owner % SHM_MAX_CLIENTS;

	scene.heap->scheduler.budget.left = -SECOND;
	actor_die(scene.victim);
	wait_until(rig_turn(scene.heap) && !client_live(&scene.heap->registry, slot));
	assert_int_not_equal(actor_new(scene.heap)->owner % SHM_MAX_CLIENTS, slot);
}

static void test_a_lost_mark_is_restored(void)
{
	struct scene scene = scene_new();

	for (uint32_t node = 1; node < scene.heap->slabs.pools.node_count; node++)
		scene.heap->storage.view.marks[node].marks = 0;
	rig_sweep(scene.heap);
	assert_int_equal(slab_of(scene.heap, actor_take(scene.survivor, scene.cache)), scene.slab);
}

static void test_objects_are_counted_by_owner(void)
{
	struct scene scene = scene_new();

	for (int at = 0; at < 12; at++)
		scene_object(&scene, at % 2   ? scene.victim->holder
				     : at % 3 ? scene.survivor->holder
					      : holder_make(HOLDER_HEAP, 0));
	rig_sweep(scene.heap);

	AUTO_MODEL struct model model = { 0 };
	const Slubd__Statistics *counted = &heap_census(scene.heap, &model)->statistics;

	assert_int_equal(counted->clients[0]->objects, 6);
	assert_int_equal(counted->clients[1]->bytes, 4 * 64);
	assert_int_equal(counted->persistent_objects, 2);
	assert_int_equal(counted->nodes[0]->active_bytes, 12 * 64);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_all_that_a_dead_client_had_is_freed_and_nothing_else),
		TEST(test_a_death_is_noticed_without_being_asked_about),
		TEST(test_only_a_dead_client_s_freeze_is_thawed),
		TEST(test_a_gift_to_a_client_that_died_long_ago_is_freed),
		TEST(test_a_gift_that_its_receiver_s_reclaim_has_passed_is_freed),
		TEST(test_a_slot_is_not_reused_before_its_sweep),
		TEST(test_a_lost_mark_is_restored),
		TEST(test_objects_are_counted_by_owner),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
