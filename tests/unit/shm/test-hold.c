#include "shm/hold.h"
#include "tests/unit/served.h"

enum {
	READERS = 40,
	/* A walk evicts the idle readers beyond these. */
	LISTED_IDLE_READERS = 8,
};

struct scene {
	struct served *served;
	const struct shm_view *view;
	slub_heap *owner;
};

static struct scene scene_new(void)
{
	struct served *served = served_start(rig_settings());

	return (struct scene){ served, &served->heap->storage.view, served_connect(served) };
}

static slub_ref object_new(const struct scene *scene)
{
	return got(slub_ref_of(scene->owner, got(slub_alloc(scene->owner, 8, 0))));
}

static bool is_lent(const struct scene *scene, slub_ref ref)
{
	return word_kind(load_ordered(&scene->view->words[ref_index(ref)])) == HOLDER_LENT;
}

static void assert_hold_is_seen(const struct scene *scene, slub_heap *reader)
{
	slub_ref ref = object_new(scene);

	got(slub_hold(reader, ref));
	assert_ok(slub_free_ref(scene->owner, ref));
	assert_true(is_lent(scene, ref));
	assert_ok(slub_release(reader, ref));
	assert_false(is_lent(scene, ref));
}

static unsigned readers_listed(const struct shm_view *view)
{
	unsigned count = 0;

	for (size_t at = 0; at < ARRAY_SIZE(view->header->readers); at++)
		count += (unsigned)__builtin_popcount(
			(uint32_t)load_ordered(&view->header->readers[at]));
	return count;
}

static void test_idle_readers_leave_the_searches_and_are_seen_when_they_return(void)
{
	struct scene scene = scene_new();
	slub_heap *readers[READERS];

	for (size_t at = 0; at < READERS; at++)
		readers[at] = served_connect(scene.served);
	for (size_t at = 0; at < 3 * (size_t)READERS; at++) {
		assert_hold_is_seen(&scene, readers[at % READERS]);
		assert_in_range(readers_listed(scene.view), 1, LISTED_IDLE_READERS);
	}
}

struct evictor {
	const struct shm_view *view;
	uint32_t slot;
};

static void evict_for_ever(void *context)
{
	const struct evictor *evictor = context;

	for (;;)
		reader_evict(evictor->view, evictor->slot);
}

static void test_a_reader_is_seen_however_evictions_race_with_it(void)
{
	struct scene scene = scene_new();
	slub_heap *reader = served_connect(scene.served);
	struct evictor evictor = { scene.view, slub_self(reader) % SHM_MAX_CLIENTS };

	cpu_pin(1);

	pid_t child = child_start(evict_for_ever, &evictor);

	cpu_pin(0);
	for (int round = 0; round < 100000; round++)
		assert_hold_is_seen(&scene, reader);
	child_kill(child);
}

static void test_a_table_at_its_limit_takes_any_churn(void)
{
	static slub_ref held[SHM_MAX_HOLDS];
	struct scene scene = scene_new();
	slub_heap *reader = served_connect(scene.served);
	uint64_t random = random_seed(16384);

	for (size_t at = 0; at < SHM_MAX_HOLDS; at++)
		got(slub_hold(reader, held[at] = object_new(&scene)));
	for (int round = 0; round < 4 * SHM_MAX_HOLDS; round++) {
		slub_ref *old = &held[random_below(&random, SHM_MAX_HOLDS)];
		slub_ref next = object_new(&scene);

		assert_fails(slub_hold(reader, next), ENOBUFS, "16,384");
		assert_ok(slub_free_ref(scene.owner, *old));
		assert_true(is_lent(&scene, *old));
		assert_ok(slub_release(reader, *old));
		assert_false(is_lent(&scene, *old));
		got(slub_hold(reader, *old = next));
		/* This makes the indexes wander. */
		object_new(&scene);
	}
	assert_int_equal(hold_count(scene.view, slub_self(reader) % SHM_MAX_CLIENTS),
			 SHM_MAX_HOLDS);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_idle_readers_leave_the_searches_and_are_seen_when_they_return),
		TEST(test_a_reader_is_seen_however_evictions_race_with_it),
		TEST(test_a_table_at_its_limit_takes_any_churn),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
