#include "shm/footprint.h"
#include "tests/unit/served.h"

enum {
	RANGE_WORDS = 1 << SHM_RANGE_SHIFT,
	SPREAD = 4,
};

/* A survivor, whose handles a victim inherits. The victim does one thing, so that no other can have
 * put the object's range into its footprint. */
struct scene {
	struct served *served;
	slub_heap *heap;
	slub_channel *channel;
	slub_owner *victim;
	slub_ref ref;
	size_t size;
	void (*act)(struct scene *scene);
};

static struct heap_settings settings_without_quarantine(void)
{
	struct heap_settings settings = rig_settings();

	settings.quarantine_ms = 0;
	return settings;
}

static struct scene scene_new(struct heap_settings settings)
{
	struct scene scene = { .served = served_start(settings), .size = 64 };

	scene.heap = served_connect(scene.served);
	scene.channel = got(slub_channel_open(scene.heap, "queue", 8));
	scene.victim = shared_new(sizeof(*scene.victim));
	cpu_pin(0);
	return scene;
}

static uint64_t objects_out(struct scene *scene)
{
	return served_eval(scene->served, rig_objects_out(scene->served->heap));
}

static void victim_run(void *context)
{
	struct scene *scene = context;

	*scene->victim = got(slub_self(scene->heap));
	if (scene->act)
		scene->act(scene);
}

static pid_t victim_start(struct scene *scene, void (*act)(struct scene *scene))
{
	scene->act = act;
	return served_child(scene->served, victim_run, scene);
}

/* Kills the victim, and asserts how many objects are out before and after its reclaim. */
static void victim_kill(struct scene *scene, pid_t victim, uint64_t before, uint64_t after)
{
	assert_int_equal(objects_out(scene), before);
	child_kill(victim);
	wait_until(
		served_eval(scene->served, rig_has_forgotten(scene->served->heap, *scene->victim)));
	assert_int_equal(objects_out(scene), after);
}

static void *object_new(struct scene *scene)
{
	return got(slub_alloc(scene->heap, scene->size, 0));
}

static void act_allocate(struct scene *scene)
{
	for (int at = 0; at < SPREAD; at++)
		object_new(scene);
}

static void act_take(struct scene *scene)
{
	got(slub_take(scene->heap, scene->ref));
}

static void act_hold(struct scene *scene)
{
	got(slub_hold(scene->heap, scene->ref));
}

static void act_receive(struct scene *scene)
{
	got(slub_receive(scene->channel, NULL, 0));
}

static void act_send(struct scene *scene)
{
	for (int at = 0; at < SPREAD; at++)
		assert_ok(slub_send(scene->channel, object_new(scene), 1, 0));
	object_new(scene);
}

static void every_way_of_owning(struct scene *scene)
{
	struct slub_delivery delivery = { .channel = scene->channel };
	pid_t victim;

	victim_kill(scene, victim_start(scene, act_allocate), SPREAD, 0);

	scene->ref = got(slub_ref_of(scene->heap, object_new(scene)));
	victim_kill(scene, victim_start(scene, act_take), 1, 0);

	assert_ok(slub_send(scene->channel, object_new(scene), 1, 0));
	victim_kill(scene, victim_start(scene, act_receive), 1, 0);

	assert_ok(slub_broadcast(scene->heap, object_new(scene), 1, &delivery, 1));
	victim_kill(scene, victim_start(scene, act_receive), 1, 0);

	victim = victim_start(scene, NULL);
	got(slub_give(scene->heap, object_new(scene), *scene->victim));
	victim_kill(scene, victim, 1, 0);

	scene->ref = got(slub_ref_of(scene->heap, object_new(scene)));
	victim = victim_start(scene, act_hold);
	assert_ok(slub_free_ref(scene->heap, scene->ref));
	victim_kill(scene, victim, 1, 0);

	/* The victim's object is held by the survivor, whose release then frees it. */
	scene->ref = got(slub_ref_of(scene->heap, object_new(scene)));
	victim = victim_start(scene, NULL);
	act_hold(scene);
	assert_ok(slub_give_ref(scene->heap, scene->ref, *scene->victim));
	victim_kill(scene, victim, 1, 1);
	assert_ok(slub_release(scene->heap, scene->ref));

	victim_kill(scene, victim_start(scene, act_send), SPREAD + 1, SPREAD);
	for (int at = 0; at < SPREAD; at++)
		assert_ok(slub_free(scene->heap, got(slub_receive(scene->channel, NULL, 0))));
}

static void test_every_way_of_owning_is_reclaimed_without_an_audit(void)
{
	struct scene scene = scene_new(settings_without_quarantine());

	every_way_of_owning(&scene);
	scene.size = 3 * MIB;
	every_way_of_owning(&scene);
}

static void test_packed_objects_are_reclaimed_without_an_audit(void)
{
	struct heap_settings settings = settings_without_quarantine();

	settings.size_classes = SIZE_CLASSES_PACKED;

	struct scene scene = scene_new(settings);

	scene.size = 9000;
	every_way_of_owning(&scene);
}

static void test_objects_from_a_list_that_another_filled_are_reclaimed(void)
{
	struct scene scene = scene_new(settings_without_quarantine());
	void *spread[SPREAD];

	for (size_t at = 0; at < (size_t)SPREAD * RANGE_WORDS; at++)
		spread[at / RANGE_WORDS] = object_new(&scene);
	for (size_t at = 0; at < SPREAD; at++)
		assert_ok(slub_free(scene.heap, spread[at]));
	victim_kill(&scene, victim_start(&scene, act_allocate), (size_t)SPREAD * RANGE_WORDS,
		    (size_t)SPREAD * (RANGE_WORDS - 1));
}

static void test_a_quarantine_ends_without_an_audit(void)
{
	struct heap_settings settings = rig_settings();

	settings.quarantine_ms = 100;

	struct scene scene = scene_new(settings);

	scene.size = 4096;
	scene.ref = got(slub_ref_of(scene.heap, object_new(&scene)));

	pid_t reader = victim_start(&scene, act_hold);

	assert_ok(slub_free_ref(scene.heap, scene.ref));
	child_kill(victim_start(&scene, act_allocate));
	child_kill(reader);
	wait_until(!objects_out(&scene));
}

static void act_take_the_rest(struct scene *scene)
{
	for (uint64_t bytes = 0; bytes < 6 * MIB; bytes += scene->size)
		object_new(scene);
}

static void crash_loop(struct heap_settings settings, size_t rounds)
{
	const size_t sizes[] = { 256, 2 * MIB, 4096, 100 * KIB };
	struct scene scene = scene_new(settings);

	for (int at = 0; at < 27; at++)
		got(slub_alloc(scene.heap, 2 * MIB, 0));
	for (size_t round = 0; round < rounds; round++) {
		scene.size = sizes[round % ARRAY_SIZE(sizes)];
		child_kill(victim_start(&scene, act_take_the_rest));
	}
}

static void test_a_crash_loop_on_a_nearly_full_heap_needs_no_audit(void)
{
	struct heap_settings settings = settings_without_quarantine();

	crash_loop(settings, 24);
	settings.quarantine_ms = 100;
	crash_loop(settings, 6);
}

/* The remaining tests need no socket. */

static struct heap *heap_without_audits(void)
{
	struct heap *heap = rig_start(settings_without_quarantine());

	rig_forbid_audits(heap);
	return heap;
}

/* Returns an object in a slab of its own. */
static struct shm_object lone_object(const struct actor *actor, const char *cache_name)
{
	struct heap_cache_id cache = rig_cache(actor->heap, cache_name, 64);

	rig_grow(actor->heap, cache);
	return actor_take(actor, cache);
}

static bool object_is_free(const struct heap *heap, struct shm_object object)
{
	return word_kind(load_ordered(&heap->storage.view.words[object.index])) == HOLDER_FREE;
}

static void actor_reclaim(struct actor *actor)
{
	actor_die(actor);
	wait_until(rig_turn(actor->heap) && rig_has_forgotten(actor->heap, actor->owner));
}

static void test_a_reclaim_scans_only_the_dead_client_s_slabs(void)
{
	struct heap *heap = heap_without_audits();
	struct actor *victim = actor_new(heap);
	struct actor *survivor = actor_new(heap);
	struct shm_object lost = lone_object(victim, "lost");
	uint64_t *same_slab = canary_plant(heap, lost.index + 1);
	uint64_t *same_range = canary_plant(heap, lone_object(survivor, "near").index);
	struct heap_cache_id filler = rig_cache(heap, "filler", 8);

	while (slab_describe(&heap->slabs, rig_grow(heap, filler)).first_word < RANGE_WORDS)
		;

	/* Only a reclaim that reads beyond the footprint can find this one. */
	struct shm_object far = lone_object(survivor, "far");

	assert_true(far.index >= RANGE_WORDS);
	heap->storage.view.words[far.index] = word_pass(far.word, victim->holder);
	actor_reclaim(victim);
	assert_true(object_is_free(heap, lost));
	assert_false(canary_lives(same_slab));
	assert_true(canary_lives(same_range));
	assert_false(object_is_free(heap, far));
}

static void test_a_frozen_slab_is_thawed_without_an_audit(void)
{
	struct heap *heap = heap_without_audits();
	struct actor *victim = actor_new(heap);
	struct shm_object object = lone_object(victim, "frozen");
	struct shm_slab *slab = &heap->storage.view.slabs[slab_of(heap, object)];

	lone_object(actor_new(heap), "frozen");
	slab_put(&heap->storage.view, &object);
	assert_true(slab_freeze(slab, victim->holder));
	actor_reclaim(victim);
	assert_int_equal(slab->frozen_by, 0);
}

static void lock_release(void *context)
{
	pthread_mutex_unlock(context);
}

/* Holds up any sweep that frees something in the object's slab, until lock_release(). */
static pthread_mutex_t *slab_block(struct heap *heap, struct shm_object object)
{
	pthread_mutex_t *lock = &heap->sweeps.slab_locks[slab_of(heap, object) % SLAB_LOCKS];

	pthread_mutex_lock(lock);
	defer(lock_release, lock);
	return lock;
}

static void test_a_reclaim_does_not_wait_for_an_audit(void)
{
	struct heap *heap = heap_without_audits();
	struct actor *victim = actor_new(heap);
	struct shm_object stuck = lone_object(actor_new(heap), "stuck");
	struct shm_object lost = lone_object(victim, "lost");

	canary_plant(heap, stuck.index);
	slab_block(heap, stuck);
	rig_allow_audits(heap);
	wait_until(rig_turn(heap) && heap->auditor.lane.running);
	actor_reclaim(victim);
	assert_true(object_is_free(heap, lost));
	assert_true(heap->auditor.lane.running);
}

static void test_a_small_reclaim_does_not_wait_for_a_large_one(void)
{
	struct heap_settings settings = settings_without_quarantine();

	settings.size = 128 * MIB;

	struct heap *heap = rig_start(settings);
	struct actor *large = actor_new(heap);
	struct actor *small = actor_new(heap);
	struct shm_object stuck = lone_object(large, "stuck");
	struct shm_object lost = lone_object(small, "lost");
	struct heap_cache_id filler = rig_cache(heap, "filler", 8);

	rig_forbid_audits(heap);
	for (uint32_t word = 0; word < 200 * RANGE_WORDS;) {
		word = slab_describe(&heap->slabs, rig_grow(heap, filler)).first_word;
		footprint_add(view_footprint(&heap->storage.view, large->owner), word);
	}

	pthread_mutex_t *lock = slab_block(heap, stuck);

	actor_die(large);
	wait_until(rig_turn(heap) && heap->reclaimer.large.lane.running);
	actor_reclaim(small);
	assert_true(object_is_free(heap, lost));
	assert_false(object_is_free(heap, stuck));
	defer_cancel(lock_release, lock);
	lock_release(lock);
	actor_reclaim(large);
	assert_true(object_is_free(heap, stuck));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_every_way_of_owning_is_reclaimed_without_an_audit),
		TEST(test_packed_objects_are_reclaimed_without_an_audit),
		TEST(test_objects_from_a_list_that_another_filled_are_reclaimed),
		TEST(test_a_quarantine_ends_without_an_audit),
		TEST(test_a_crash_loop_on_a_nearly_full_heap_needs_no_audit),
		TEST(test_a_reclaim_scans_only_the_dead_client_s_slabs),
		TEST(test_a_frozen_slab_is_thawed_without_an_audit),
		TEST(test_a_reclaim_does_not_wait_for_an_audit),
		TEST(test_a_small_reclaim_does_not_wait_for_a_large_one),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
