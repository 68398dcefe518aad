/* Handing objects on: refs, giving, names, and races for one object. */
#include "tests/support/client.h"

#include "shm/limits.h"

#include <pthread.h>

enum {
	RACERS = 3,
	RACE_ROUNDS = 40,
	RACE_OBJECTS = 2000,
};

static struct slubd *start(void)
{
	return expect_all_free(slubd_start(ARGS("--size", "32M")));
}

static uint64_t objects_of(const struct slubd *slubd, slub_heap *heap)
{
	return json_number(slubd_client(slubd, slub_self(heap)), "objects");
}

static void assert_stale(slub_heap *heap, slub_ref ref)
{
	assert_fails(slub_peek(heap, ref), ESTALE, "ref");
	assert_fails(slub_take(heap, ref), ESTALE, "ref");
	assert_refused(slub_free_ref(heap, ref), ESTALE, "ref");
}

static void test_ref_leaves_the_owner_until_it_is_taken(void)
{
	struct slubd *slubd = start();
	slub_heap *maker = client_new(slubd);
	slub_heap *taker = client_new(slubd);

	for (size_t size = 8; size <= 2 * MIB; size *= 64) {
		void *object = stamped_new(maker, size, 0, size);
		slub_ref ref = got(slub_ref_of(maker, object));
		void *there = got(slub_peek(taker, ref));

		assert_int_equal(slub_ref_of(maker, object), ref);
		assert_int_equal(slub_usable_size(taker, there), size);
		assert_refused(slub_free(taker, there), EPERM, "another process");
		assert_int_equal(objects_of(slubd, maker), 1);

		assert_ptr_equal(slub_take(taker, ref), there);
		assert_true(stamp_holds(there, size, size));
		assert_stale(taker, ref);
		assert_refused(slub_free(maker, object), EPERM, "another process");
		assert_int_equal(objects_of(slubd, maker), 0);
		assert_int_not_equal(got(slub_ref_of(taker, there)), ref);
		assert_ok(slub_free(taker, there));
	}
}

static void test_ref_stays_stale_however_the_object_is_reused(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	slub_ref refs[600];

	for (size_t i = 0; i < ARRAY_SIZE(refs); i++) {
		void *object =
			got(slub_alloc(heap, i / 100 % 2 ? MIB : 64, i % 2 ? SLUB_PERSIST : 0));

		refs[i] = got(slub_ref_of(heap, object));
		for (size_t earlier = 0; earlier < i; earlier++)
			assert_null(slub_peek(heap, refs[earlier]));
		if (i % 3 == 0)
			assert_ok(slub_free_ref(heap, refs[i]));
		else
			assert_ok(slub_free(heap, i % 3 == 1 ? object : slub_take(heap, refs[i])));
		assert_stale(heap, refs[i]);
		if (i % 50 == 0)
			assert_heap_all_free(slubd);
	}
}

static void test_given_object_outlives_the_giver_and_dies_with_the_receiver(void)
{
	struct slubd *slubd = start();
	slub_heap *giver = slubd_connect(slubd);
	slub_heap *receiver = slubd_connect(slubd);
	slub_heap *watcher = client_new(slubd);
	void *object = stamped_new(giver, 64, 0, 1);
	slub_ref ref = got(slub_ref_of(giver, object));
	slub_ref second = got(slub_give(giver, got(slub_alloc(giver, 64, 0)), slub_self(receiver)));

	assert_int_equal(slub_give(giver, object, slub_self(giver)), ref);
	assert_int_equal(slub_give(giver, object, slub_self(receiver)), ref);
	assert_refused(slub_free(giver, object), EPERM, "another process");
	assert_fails(slub_give(giver, object, SLUB_HEAP), EPERM, "another process");
	slub_disconnect(giver);
	assert_int_equal(objects_of(slubd, receiver), 2);
	assert_true(stamp_holds(got(slub_peek(watcher, ref)), 64, 1));
	assert_ok(slub_free(receiver, got(slub_peek(receiver, second))));
	slub_disconnect(receiver);
	assert_int_equal(slubd_active_bytes(slubd), 0);
	assert_stale(watcher, ref);
}

static void test_object_given_to_the_heap_is_anyones(void)
{
	struct slubd *slubd = start();
	slub_heap *giver = slubd_connect(slubd);
	slub_heap *heap = client_new(slubd);
	slub_ref ref = got(slub_give(giver, stamped_new(giver, 64, 0, 1), SLUB_HEAP));

	slub_disconnect(giver);
	assert_int_equal(slubd_active_bytes(slubd), 64);

	void *object = got(slub_peek(heap, ref));

	assert_true(stamp_holds(object, 64, 1));
	assert_int_equal(slub_ref_of(heap, object), ref);
	assert_int_equal(slub_give(heap, object, slub_self(heap)), ref);
	assert_int_equal(objects_of(slubd, heap), 1);
}

static void test_giving_to_one_that_left_is_refused(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	slub_heap *leaves = slubd_connect(slubd);
	slub_owner gone = slub_self(leaves);
	void *object = got(slub_alloc(heap, 64, 0));

	slub_disconnect(leaves);
	assert_check_passes(slubd);
	assert_fails(slub_give(heap, object, gone), EINVAL, "connected");
	client_new(slubd);
	assert_fails(slub_give(heap, object, gone), EINVAL, "connected");
	assert_ok(slub_free(heap, object));
}

static void test_published_object_outlives_its_maker(void)
{
	struct slubd *slubd = start();
	slub_heap *maker = slubd_connect(slubd);
	slub_heap *heap = client_new(slubd);
	const char *names[] = { "x", "with space/and \xc3\xa9 %s", text_format("%0255d", 1) };
	void *object = stamped_new(maker, 500, 0, 1);
	slub_ref ref = got(slub_ref_of(maker, object));

	for (size_t i = 0; i < ARRAY_SIZE(names); i++)
		assert_ok(slub_publish(maker, names[i], object));
	slub_disconnect(maker);
	assert_int_equal(slubd_active_bytes(slubd), 512);
	for (size_t i = 0; i < ARRAY_SIZE(names); i++)
		assert_int_equal(slub_lookup(heap, names[i]), ref);
	assert_true(stamp_holds(got(slub_take(heap, ref)), 500, 1));
	for (size_t i = 0; i < ARRAY_SIZE(names); i++)
		assert_fails(slub_lookup(heap, names[i]), ENOENT, "name");
}

static void test_name_in_use_leaves_the_object_with_its_owner(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	void *first = got(slub_alloc(heap, 64, 0));
	void *second = got(slub_alloc(heap, 64, 0));

	assert_ok(slub_publish(heap, "taken", first));
	assert_refused(slub_publish(heap, "taken", second), EEXIST, "in use");
	assert_int_equal(objects_of(slubd, heap), 1);
	assert_ptr_equal(slub_peek(heap, slub_lookup(heap, "taken")), first);

	assert_ok(slub_free(heap, first));
	assert_fails(slub_lookup(heap, "taken"), ENOENT, "name");
	assert_ok(slub_publish(heap, "taken", second));
	assert_ptr_equal(slub_peek(heap, slub_lookup(heap, "taken")), second);
	assert_ok(slub_free_ref(heap, slub_lookup(heap, "taken")));
}

static void test_too_many_names_is_enospc_until_their_object_goes(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	void *named = got(slub_alloc(heap, 64, 0));
	void *late = got(slub_alloc(heap, 64, 0));
	char name[16];

	for (unsigned i = 0; i < SHM_MAX_NAMES; i++) {
		snprintf(name, sizeof(name), "%u", i);
		assert_ok(slub_publish(heap, name, named));
	}
	assert_refused(slub_publish(heap, "late", late), ENOSPC, "names");
	assert_int_equal(objects_of(slubd, heap), 1);
	assert_ok(slub_free(heap, named));
	assert_ok(slub_publish(heap, "late", late));
	assert_ok(slub_free(heap, late));
}

struct race {
	struct slubd *slubd;
	slub_heap *owner;
	unsigned entered;
	unsigned round; /* that is being run */
	unsigned arrivals;
	slub_ref refs[RACE_OBJECTS];
	unsigned wins[RACE_OBJECTS];
};

/* A loser moves faster than a winner, so the racers keep meeting at one object. */
static void race_run(struct race *race, slub_heap *heap)
{
	unsigned racer = __atomic_fetch_add(&race->entered, 1, __ATOMIC_SEQ_CST);

	cpu_pin(racer);
	for (unsigned round = 1; round <= RACE_ROUNDS; round++) {
		wait_until(load_acquire(&race->round) == round);
		for (size_t i = 0; i < RACE_OBJECTS; i++) {
			void *taken = NULL;
			int error;

			if ((round + racer * i) % 2) {
				error = slub_free_ref(heap, race->refs[i]);
			} else {
				taken = slub_take(heap, race->refs[i]);
				error = taken ? 0 : -errno;
			}
			if (error) {
				assert_int_equal(error, -ESTALE);
				continue;
			}
			__atomic_fetch_add(&race->wins[i], 1, __ATOMIC_SEQ_CST);
			assert_ok(slub_free(heap, taken));
		}
		__atomic_fetch_add(&race->arrivals, 1, __ATOMIC_SEQ_CST);
	}
}

static void race_judge(struct race *race)
{
	for (unsigned round = 1; round <= RACE_ROUNDS; round++) {
		for (size_t i = 0; i < RACE_OBJECTS; i++) {
			void *object = got(slub_alloc(race->owner, 64, i % 3 ? 0 : SLUB_PERSIST));

			race->refs[i] = got(slub_ref_of(race->owner, object));
		}
		store_release(&race->round, round);
		wait_until(load_acquire(&race->arrivals) == round * RACERS);
		for (size_t i = 0; i < RACE_OBJECTS; i++)
			assert_int_equal(race->wins[i], round);
	}
	assert_int_equal(slubd_active_bytes(race->slubd), 0);
}

static struct race *race_new(void)
{
	struct race *race = shared_new(sizeof(*race));

	race->slubd = start();
	return race;
}

static void race_as_process(void *context)
{
	struct race *race = context;

	race_run(race, client_new(race->slubd));
}

static void test_racing_processes_have_one_winner(void)
{
	struct race *race = race_new();

	for (int i = 0; i < RACERS; i++)
		child_start(race_as_process, race);
	race->owner = client_new(race->slubd);
	race_judge(race);
}

static void *race_as_thread(void *context)
{
	struct race *race = context;

	race_run(race, race->owner);
	return NULL;
}

static void race_with_threads(void *context)
{
	struct race *race = context;
	pthread_t threads[RACERS];

	race->owner = client_new(race->slubd);
	for (int i = 0; i < RACERS; i++)
		assert_int_equal(pthread_create(&threads[i], NULL, race_as_thread, race), 0);
	race_judge(race);
	for (int i = 0; i < RACERS; i++)
		assert_int_equal(pthread_join(threads[i], NULL), 0);
}

static void test_racing_threads_of_the_owner_have_one_winner(void)
{
	child_run(race_with_threads, race_new());
}

static void test_give_ref_gives_only_the_object_of_the_ref(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "8M")));
	slub_heap *heap = client_new(slubd);
	slub_heap *maker = slubd_connect(slubd);
	slub_ref kept = got(slub_ref_of(maker, stamped_new(maker, 64, 0, 1)));
	slub_ref freed = got(slub_ref_of(maker, got(slub_alloc(maker, 64, 0))));

	assert_ok(slub_free_ref(heap, freed));
	got(slub_alloc(maker, 64, 0));
	assert_refused(slub_give_ref(maker, freed, SLUB_HEAP), ESTALE, "stale");
	assert_refused(slub_give_ref(heap, kept, 0), EINVAL, "no connected process");
	assert_ok(slub_give_ref(heap, kept, SLUB_HEAP));
	slub_disconnect(maker);
	assert_int_equal(slubd_active_bytes(slubd), 64);
	assert_true(stamp_holds(got(slub_peek(heap, kept)), 64, 1));
	assert_ok(slub_give_ref(heap, kept, got(slub_self(heap))));
}

static void root_count(void *heap)
{
	for (int round = 0; round < 20; round++)
		__atomic_add_fetch(
			(uint64_t *)got(slub_object_open(heap, text_format("root %d", round), 64)),
			1, __ATOMIC_RELAXED);
}

static void test_racing_opens_get_one_zeroed_object(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "8M")));
	slub_heap *heap = client_new(slubd);
	pid_t racers[4];

	assert_fails(slub_object_open(heap, "root 0", 0), ENOENT, "no object");
	assert_fails(slub_object_open(heap, "", 8), EINVAL, "name");
	assert_fails(slub_object_open(heap, "root 0", GIB), ENOMEM, "heap");
	for (size_t at = 0; at < ARRAY_SIZE(racers); at++)
		racers[at] = child_start(root_count, heap);
	for (size_t at = 0; at < ARRAY_SIZE(racers); at++)
		child_join(racers[at]);
	assert_fails(slub_object_open(heap, "root 0", 65), EEXIST, "smaller");
	for (int round = 0; round < 20; round++) {
		uint64_t *root = got(slub_object_open(heap, text_format("root %d", round), 0));

		assert_int_equal(*root, ARRAY_SIZE(racers));
		assert_ok(slub_free(heap, root));
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_ref_leaves_the_owner_until_it_is_taken),
		TEST(test_ref_stays_stale_however_the_object_is_reused),
		TEST(test_given_object_outlives_the_giver_and_dies_with_the_receiver),
		TEST(test_object_given_to_the_heap_is_anyones),
		TEST(test_giving_to_one_that_left_is_refused),
		TEST(test_published_object_outlives_its_maker),
		TEST(test_name_in_use_leaves_the_object_with_its_owner),
		TEST(test_too_many_names_is_enospc_until_their_object_goes),
		TEST(test_racing_processes_have_one_winner),
		TEST(test_racing_threads_of_the_owner_have_one_winner),
		TEST(test_give_ref_gives_only_the_object_of_the_ref),
		TEST(test_racing_opens_get_one_zeroed_object),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
