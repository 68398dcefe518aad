/* Maps that several processes use at once, while some are stopped or killed. */
#include "tests/integration/maps/scene.h"

enum {
	WORKERS = 4,
	STEADY = 40, /* these keys are only ever replaced */
	ROUNDS = 24,
};

struct crew {
	struct scene scene;
	uint64_t random;
	uint64_t worker;
	uint64_t *steps; /* of each worker */
	void (*step)(struct crew *crew);
};

static void worker_run(void *context)
{
	struct crew *crew = context;

	for (;;) {
		crew->step(crew);
		__atomic_add_fetch(&crew->steps[crew->worker], 1, __ATOMIC_RELAXED);
	}
}

static pid_t worker_start(struct crew *crew, uint64_t worker)
{
	crew->worker = worker;
	random_next(&crew->random);
	return child_start(worker_run, crew);
}

static void worker_await(const struct crew *crew, uint64_t worker)
{
	uint64_t before = load_relaxed(&crew->steps[worker]);

	wait_until(load_relaxed(&crew->steps[worker]) > before + 20);
}

/* Each round stops a worker, sees the next make progress, and then kills or continues the first. */
static void crew_run(struct crew *crew, void (*inspect)(struct crew *crew))
{
	pid_t pids[WORKERS];

	crew->steps = shared_new(WORKERS * sizeof(*crew->steps));
	for (uint64_t worker = 0; worker < WORKERS; worker++)
		pids[worker] = worker_start(crew, worker);
	for (uint64_t round = 0; round < ROUNDS; round++) {
		uint64_t worker = round % WORKERS;

		worker_await(crew, worker);
		child_stop(pids[worker]);
		worker_await(crew, (worker + 1) % WORKERS);
		inspect(crew);
		if (round % 3) {
			child_kill(pids[worker]);
			pids[worker] = worker_start(crew, worker);
		} else {
			child_continue(pids[worker]);
		}
	}
	assert_check_passes(crew->scene.slubd);
	for (uint64_t worker = 0; worker < WORKERS; worker++)
		child_kill(pids[worker]);

	/* Counting removes what has expired, and all the rest has expired by now or never will. */
	int64_t ended = clock_now();

	wait_until(clock_now() > ended + 3 * MILLISECOND);

	uint64_t count = count_keys(crew->scene.map);
	uint64_t bytes = slubd_active_bytes(crew->scene.slubd);

	assert_int_equal(map_figures(&crew->scene)->bytes, bytes);
	assert_int_equal(map_figures(&crew->scene)->entries, count);
}

/* Each worker has one key of its own at most, so the map is often full but never too full. */
static void churn_step(struct crew *crew)
{
	slub_map *map = crew->scene.map;
	uint64_t key = random_below(&crew->random, STEADY);
	uint64_t own = STEADY + crew->worker;
	int error = drop(map, own);

	assert_true(!error || error == -ENOENT);
	assert_ok(set(map, own, own, &(struct slub_write){ .if_absent = 1 }));
	assert_true(has(map, own, own));
	assert_ok(key % 2 ? set(map, key, key, NULL)
			  : put(map, key, stamped_new(crew->scene.heap, VALUE, 0, key)));
	key = random_below(&crew->random, STEADY);
	assert_true(has(map, key, key));
}

static void steady_keys_come_once(struct crew *crew)
{
	unsigned seen[STEADY + WORKERS] = { 0 };
	uint64_t cursor[2] = { 0 };
	struct slub_entry entry;

	while (!slub_map_next(crew->scene.map, cursor, &entry)) {
		assert_true(stamp_holds(entry.value, VALUE, key_of(&entry)));
		seen[key_of(&entry)]++;
		assert_ok(slub_map_release(crew->scene.map, &entry));
		assert_true(has(crew->scene.map, 0, 0));
	}
	for (size_t key = 0; key < STEADY; key++)
		assert_int_equal(seen[key], 1);
}

static void test_full_map_keeps_its_keys_and_its_room(void)
{
	struct crew crew = { scene_new(STEADY + WORKERS, 0, 0), random_seed(1),
			     .step = churn_step };

	for (uint64_t key = 0; key < STEADY; key++)
		assert_ok(set(crew.scene.map, key, key, NULL));
	crew_run(&crew, steady_keys_come_once);
}

/* The value has a count for each worker, which `steps` follows. */
static void counter_step(struct crew *crew)
{
	slub_map *map = crew->scene.map;
	uint64_t counts[WORKERS];
	struct slub_entry entry;
	int error;

	do {
		assert_ok(get(map, 0, &entry));
		memcpy(counts, entry.value, sizeof(counts));
		assert_ok(slub_map_release(map, &entry));
		assert_in_range(counts[crew->worker] - crew->steps[crew->worker], 0, 1);
		counts[crew->worker] = crew->steps[crew->worker] + 1;
		error = slub_map_set(map, &(uint64_t){ 0 }, 8, counts, sizeof(counts),
				     &(struct slub_write){ .if_version = entry.version });
	} while (error == -ESTALE);
	assert_ok(error);
}

static void one_key_stays(struct crew *crew)
{
	assert_int_equal(count_keys(crew->scene.map), 1);
}

static void test_no_conditional_write_is_lost(void)
{
	struct crew crew = { scene_new(1, 0, 0), random_seed(2), .step = counter_step };
	uint64_t counts[WORKERS] = { 0 };

	assert_ok(slub_map_set(crew.scene.map, counts, 8, counts, sizeof(counts), NULL));
	crew_run(&crew, one_key_stays);
}

static void cache_step(struct crew *crew)
{
	uint64_t key = random_below(&crew->random, 300);
	struct slub_write how = { .ttl_ms = key % 3 };

	if (!has(crew->scene.map, key, key))
		assert_ok(
			set_sized(crew->scene.map, key, key, random_size(&crew->random, 11), &how));
}

static void limits_hold(struct crew *crew)
{
	assert_in_range(map_figures(&crew->scene)->bytes, 0, 16 * KIB);
}

static void test_cache_always_has_room(void)
{
	struct crew crew = { scene_new(50, 16 * KIB, SLUB_EVICT), random_seed(3),
			     .step = cache_step };

	crew_run(&crew, limits_hold);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_full_map_keeps_its_keys_and_its_room),
		TEST(test_no_conditional_write_is_lost),
		TEST(test_cache_always_has_room),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
