#include "tests/unit/served.h"

enum {
	SIZE = 16 << 10,
	LIMIT = 64,
};

/* A cache that can grow no further, because the heap is full or because of its limit. */
struct scene {
	struct served *served;
	slub_heap *heap;
	slub_cache *cache;
	int error;
	void *last;
};

static void *scene_alloc(struct scene *scene)
{
	void **object = slub_cache_alloc(scene->cache, 0);

	if (!object) {
		assert_int_equal(errno, scene->error);
		return NULL;
	}
	*object = scene->last;
	return scene->last = object;
}

static void *scene_pop(struct scene *scene)
{
	void **object = scene->last;

	assert_non_null(object);
	scene->last = *object;
	return object;
}

static struct scene scene_new(int error)
{
	struct heap_settings settings = rig_settings();

	settings.quarantine_ms = 0;

	struct scene scene = { .served = served_start(settings), .error = error };

	scene.heap = served_connect(scene.served);
	scene.cache = got(slub_cache_create(scene.heap, "full", SIZE, 0, SLUB_NO_MERGE, NULL));
	if (error == EDQUOT)
		assert_ok(slub_cache_set_limit(scene.cache, LIMIT));
	cpu_pin(0);
	while (scene_alloc(&scene))
		;
	return scene;
}

static void refusals_scan_nothing(int error)
{
	struct scene scene = scene_new(error);

	/* A CPU's first request makes its list, and that counts as a change. */
	cpu_pin(1);
	assert_null(scene_alloc(&scene));

	slub_ref ref = got(slub_ref_of(scene.heap, scene_pop(&scene)));
	uint64_t *canary = canary_plant(scene.served->heap, ref_index(ref));

	for (unsigned round = 0; round < 20; round++) {
		cpu_pin(round);
		assert_null(scene_alloc(&scene));
		if (error == ENOMEM)
			assert_fails(slub_alloc(scene.heap, round % 2 ? 64 : MIB, 0), ENOMEM,
				     "full");
	}
	assert_true(canary_lives(canary));
}

static void test_a_full_heap_refuses_again_without_a_scan(void)
{
	refusals_scan_nothing(ENOMEM);
}

static void test_a_cache_at_its_limit_refuses_again_without_a_scan(void)
{
	refusals_scan_nothing(EDQUOT);
}

static void free_here(struct scene *scene, void *object)
{
	assert_ok(slub_free(scene->heap, object));
}

static void free_on_another_cpu(struct scene *scene, void *object)
{
	cpu_pin(1);
	free_here(scene, object);
	cpu_pin(0);
}

static void free_in_a_child_without_identity(struct scene *scene, void *object)
{
	slub_ref ref = got(slub_ref_of(scene->heap, object));
	pid_t child = child_fork();

	if (!child)
		_exit(-slub_free_ref(scene->heap, ref));
	child_join(child);
}

static void free_as_an_operator(struct scene *scene, void *object)
{
	slub_ref ref = got(slub_give(scene->heap, object, SLUB_HEAP));
	AUTO_MODEL struct model model = { 0 };
	Slubd__Object freed = SLUBD__OBJECT__INIT;
	struct failure failure;

	if (served_eval(scene->served, heap_free_object(scene->served->heap, ref, false, &model,
							&freed, &failure)))
		fail_msg("%s", failure.text);
}

static void free_by_an_end(struct scene *scene, void *object)
{
	slub_heap *other = got(slub_connect(scene->served->socket, 0));

	got(slub_give(scene->heap, object, slub_self(other)));
	slub_disconnect(other);
}

static void free_by_the_last_release(struct scene *scene, void *object)
{
	slub_ref ref = got(slub_ref_of(scene->heap, object));

	got(slub_hold(scene->heap, ref));
	free_here(scene, object);
	assert_ok(slub_release(scene->heap, ref));
}

static void free_with_a_channel(struct scene *scene, void *object)
{
	slub_channel *channel = got(slub_channel_open(scene->heap, "doomed", 1));

	assert_ok(slub_send(channel, object, 1, 0));
	assert_ok(slub_channel_destroy(channel));
}

static void (*const ways_to_free[])(struct scene *scene, void *object) = {
	free_here,	     free_on_another_cpu, free_in_a_child_without_identity,
	free_as_an_operator, free_by_an_end,	  free_by_the_last_release,
	free_with_a_channel,
};

static void any_free_is_noticed(int error)
{
	struct scene scene = scene_new(error);

	/* In the second round, each CPU has a list. */
	for (size_t at = 0; at < 2 * ARRAY_SIZE(ways_to_free); at++) {
		ways_to_free[at % ARRAY_SIZE(ways_to_free)](&scene, scene_pop(&scene));
		if (!scene_alloc(&scene))
			fail_msg("way %zu: %s", at, slub_last_error());
		assert_null(scene_alloc(&scene));
		assert_null(scene_alloc(&scene));
	}
}

static void test_a_full_heap_notices_any_free(void)
{
	any_free_is_noticed(ENOMEM);
}

static void test_a_cache_at_its_limit_notices_any_free(void)
{
	any_free_is_noticed(EDQUOT);
}

static void take_the_last(void *context)
{
	struct scene *scene = context;

	got(slub_take(scene->heap, got(slub_ref_of(scene->heap, scene->last))));
}

/* After a kill, a refusal would have to wait for an audit, so none follows here. */
static void test_a_kill_is_noticed_at_once(void)
{
	const int errors[] = { ENOMEM, EDQUOT };

	for (size_t at = 0; at < ARRAY_SIZE(errors); at++) {
		struct scene scene = scene_new(errors[at]);

		for (int round = 0; round < 10; round++) {
			got(slub_give(scene.heap, scene.last, SLUB_HEAP));

			pid_t victim = served_child(scene.served, take_the_last, &scene);

			scene_pop(&scene);
			child_kill(victim);
			got(scene_alloc(&scene));
		}
	}
}

/* A client that is stopped in a refill withholds the free objects of its slab. */
static void test_a_cache_at_its_limit_gives_up_on_a_slab_that_stays_frozen(void)
{
	struct scene scene = scene_new(EDQUOT);
	const struct shm_view *view = &scene.served->heap->storage.view;
	slub_ref ref = got(slub_ref_of(scene.heap, scene_pop(&scene)));
	struct shm_slab *slab = &view->slabs[view->lines[ref_index(ref) / SHM_LINE_WORDS]];
	slub_owner stopped = got(slub_self(served_connect(scene.served)));

	assert_true(slab_freeze(slab, holder_make(HOLDER_CLIENT, stopped)));
	free_in_a_child_without_identity(&scene, slub_peek(scene.heap, ref));
	assert_null(scene_alloc(&scene));
	slab_thaw(slab);
	got(scene_alloc(&scene));
}

/* Here the free helps only if a sweep finds its slab empty, and retires it. */
static void test_a_full_heap_notices_any_free_in_another_cache(void)
{
	struct scene scene = scene_new(ENOMEM);

	for (size_t at = 0; at < ARRAY_SIZE(ways_to_free); at++) {
		void *objects[32];

		assert_fails(slub_alloc(scene.heap, 64 * KIB, 0), ENOMEM, "");
		for (size_t nth = 0; nth < ARRAY_SIZE(objects); nth++)
			objects[nth] = scene_pop(&scene);
		for (size_t nth = 0; nth < ARRAY_SIZE(objects); nth++)
			ways_to_free[at](&scene, objects[nth]);
		if (!slub_alloc(scene.heap, 64 * KIB, 0))
			fail_msg("way %zu: %s", at, slub_last_error());
		while (slub_alloc(scene.heap, 64 * KIB, 0))
			;
		while (scene_alloc(&scene))
			;
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_full_heap_refuses_again_without_a_scan),
		TEST(test_a_cache_at_its_limit_refuses_again_without_a_scan),
		TEST(test_a_full_heap_notices_any_free),
		TEST(test_a_cache_at_its_limit_notices_any_free),
		TEST(test_a_kill_is_noticed_at_once),
		TEST(test_a_cache_at_its_limit_gives_up_on_a_slab_that_stays_frozen),
		TEST(test_a_full_heap_notices_any_free_in_another_cache),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
