/* The daemon goes away and comes back under running clients. */
#include "tests/integration/life/churn.h"

static struct slubd *start(const char *size)
{
	return expect_all_free(slubd_start_backed(ARGS("--size", size)));
}

static void assert_everything_stands(void (*end)(struct slubd *slubd))
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "32M"));
	slub_heap *heap = slubd_connect(slubd);
	slub_heap *other = slubd_connect(slubd);
	slub_owner self = slub_self(heap);
	slub_cache *cache = got(slub_cache_create(heap, "kept", 200, 64, 0, NULL));
	void *cached = got(slub_cache_alloc(cache, 0));
	void *large = stamped_new(heap, 3 * MIB, 0, 1);
	slub_ref given = got(slub_give(heap, stamped_new(heap, 64, 0, 2), slub_self(other)));
	slub_ref freed = got(slub_ref_of(heap, got(slub_alloc(heap, 64, 0))));

	assert_ok(slub_publish(heap, "root", stamped_new(heap, 4096, 0, 3)));
	assert_ok(slub_publish(heap, "gone", slub_peek(heap, freed)));
	assert_ok(slub_free_ref(heap, freed));
	assert_ok(slub_cache_destroy(got(slub_cache_create(heap, "destroyed", 8, 0, 0, NULL))));
	slubctl_json(slubd, ARGS("resize", "64M"));

	uint64_t active = slubd_active_bytes(slubd);

	end(slubd);
	slubd_restart(slubd);
	assert_int_equal(slubd_active_bytes(slubd), active);
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 64 * MIB);
	assert_int_equal(slub_self(heap), self);
	assert_int_equal(json_number(slubd_client(slubd, self), "objects"), 2);
	assert_int_equal(json_number(slubd_client(slubd, self), "pid"), getpid());
	assert_int_equal(json_number(slubd_client(slubd, slub_self(other)), "bytes"), 64);
	assert_null(slubd_cache(slubd, "destroyed"));
	assert_fails(slub_cache_create(other, "kept", 201, 64, 0, NULL), EEXIST, "kept");
	assert_fails(slub_lookup(heap, "gone"), ENOENT, "name");

	slub_heap *newcomer = slubd_connect(slubd);

	assert_true(slub_self(newcomer) != self && slub_self(newcomer) != slub_self(other));
	got(slub_alloc(newcomer, 40 * MIB, SLUB_ZERO));
	assert_true(stamp_holds(got(slub_take(newcomer, slub_lookup(newcomer, "root"))), 4096, 3));
	assert_true(stamp_holds(got(slub_take(newcomer, given)), 64, 2));
	assert_fails(slub_take(newcomer, freed), ESTALE, "ref");
	assert_true(stamp_holds(large, 3 * MIB, 1));
	assert_ok(slub_cache_free(cache, cached));
	assert_ok(slub_cache_destroy(cache));
	slub_disconnect(newcomer);
	slub_disconnect(other);
	slub_disconnect(heap);
	assert_heap_all_free(slubd);
}

static void test_everything_stands_after_a_kill(void)
{
	assert_everything_stands(slubd_kill);
}

static void test_everything_stands_after_a_clean_stop(void)
{
	assert_everything_stands(slubd_stop);
}

static void test_heap_outlives_all_its_processes(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = slubd_connect(slubd);

	assert_ok(slub_publish(heap, "root", stamped_new(heap, MIB, 0, 1)));
	got(slub_alloc(heap, 64, 0));
	slubd_kill(slubd);
	slub_disconnect(heap);
	slubd_launch(slubd, NULL);
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 32 * MIB);
	assert_int_equal(slubd_active_bytes(slubd), MIB);
	heap = client_new(slubd);
	assert_true(stamp_holds(got(slub_take(heap, got(slub_lookup(heap, "root")))), MIB, 1));
}

static void test_clients_work_while_the_daemon_is_away(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_heap *other = client_new(slubd);
	void *objects[200];

	/* The only slab could end up on one CPU's list, and it takes the daemon to drain that. */
	cpu_pin(0);
	assert_ok(slub_free(heap, got(slub_alloc(heap, 64, 0))));
	slubd_kill(slubd);
	for (unsigned round = 0; round < 100; round++) {
		for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
			objects[i] = stamped_new(heap, 64, 0, i);
		for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
			void *taken = got(
				slub_take(other, slub_give(heap, objects[i], slub_self(other))));

			assert_true(stamp_holds(taken, 64, i));
			assert_ok(slub_free(other, taken));
		}
	}
	got(slub_alloc(heap, 64, 0));
	slubd_restart(slubd);
	assert_int_equal(slubd_active_bytes(slubd), 64);
}

static void test_nowait_alone_gets_memory_from_the_new_daemon(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);

	slubd_kill(slubd);
	assert_fails(slub_alloc(heap, 64, SLUB_NOWAIT), EAGAIN, "wait");
	slubd_restart(slubd);
	wait_until(slub_alloc(heap, 64, SLUB_NOWAIT));
	wait_until(slub_alloc(heap, MIB, SLUB_NOWAIT));
}

static void test_busy_clients_lose_nothing_to_many_restarts(void)
{
	struct slubd *slubd = start("256M");
	uint64_t random = random_seed(1);
	struct churn *churns[3];

	for (size_t i = 0; i < ARRAY_SIZE(churns); i++)
		churns[i] = churn_start(slubd, random_next(&random), 20);
	for (int round = 0; round < 20; round++) {
		slubd_restart(slubd);
		if (random_below(&random, 2))
			slubctl_json(slubd, ARGS("shrink", "--release"));
		churn_await(churns[random_below(&random, ARRAY_SIZE(churns))],
			    random_below(&random, 2000));
	}
	for (size_t i = 0; i < ARRAY_SIZE(churns); i++) {
		churn_await(churns[i], 2000);
		churn_finish(churns[i]);
	}
}

static void test_client_that_died_meanwhile_is_reclaimed_and_a_stopped_one_is_not(void)
{
	struct slubd *slubd = start("64M");
	struct churn *stopped = churn_start(slubd, 1, 12);
	slub_heap *heap = client_new(slubd);
	slub_ref *ref = shared_new(sizeof(*ref));
	pid_t dies = child_fork();

	if (!dies) {
		store_release(ref, got(slub_ref_of(heap, got(slub_alloc(heap, 50 * MIB, 0)))));
		child_idle();
	}
	wait_until(load_acquire(ref));
	child_stop(stopped->pid);
	slubd_kill(slubd);
	child_kill(dies);
	got(slub_peek(heap, *ref));
	slubd_restart(slubd);
	wait_until(!slub_peek(heap, *ref));
	got(slub_alloc(heap, 50 * MIB, SLUB_ZERO));
	assert_check_passes(slubd);
	child_continue(stopped->pid);
	churn_await(stopped, 1000);
	churn_finish(stopped);
}

/* The new daemon has no connection to this client that could close. */
static void test_death_is_seen_of_a_client_that_never_reconnected(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_heap *silent = slubd_connect(slubd);
	slub_ref ref = got(slub_ref_of(silent, got(slub_alloc(silent, 64, 0))));

	slubd_restart(slubd);
	assert_int_equal(slubd_active_bytes(slubd), 64);
	slub_disconnect(silent);
	wait_until(!slub_peek(heap, ref));
}

/* How much of its arenas the process has in its page tables. */
static uint64_t arena_bytes_mapped(pid_t pid)
{
	AUTO_FREE char *mappings = file_read(text_format("/proc/%d/smaps", pid));
	uint64_t bytes = 0;

	for (const char *at = mappings; (at = strstr(at, "/arena")); at++)
		bytes += strtoull(strstr(at, "\nRss:") + strlen("\nRss:"), NULL, 10) * KIB;
	return bytes;
}

static void test_recovery_does_not_touch_object_pages(void)
{
	struct slubd *slubd = start("64M");
	slub_heap *heap = client_new(slubd);
	size_t count;
	void *last = chain_fill(heap, NULL, 1024, &count);

	assert_int_equal(arena_bytes_mapped(getpid()), 64 * MIB);
	slubd_restart(slubd);
	assert_int_equal(slubd_active_bytes(slubd), 64 * MIB);
	assert_int_equal(slubd_meminfo(slubd, "backed_bytes"), 64 * MIB);
	assert_int_equal(arena_bytes_mapped(slubd->pid), 0);
	chain_free(heap, last);
}

static void test_another_heap_is_not_recoverable(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "32M")));
	slub_heap *heap = client_new(slubd);
	void *object = stamped_new(heap, 64, 0, 1);

	slubd_stop(slubd);
	slubd_restart(slubd);
	assert_fails(slub_alloc(heap, MIB, 0), ENOTRECOVERABLE, "heap");
	assert_fails(slub_lookup(heap, "root"), ENOTRECOVERABLE, "heap");
	assert_refused(slub_publish(heap, "root", object), ENOTRECOVERABLE, "heap");
	assert_fails(slub_cache_create(heap, "new", 8, 0, 0, NULL), ENOTRECOVERABLE, "heap");
	assert_fails(slub_report(heap, "meminfo"), ENOTRECOVERABLE, "heap");
	assert_true(stamp_holds(object, 64, 1));
	assert_ok(slub_free(heap, object));
	got(slub_alloc(heap, 64, 0));
	assert_int_equal(slubd_meminfo(slubd, "free_bytes"), 32 * MIB);
	got(slub_alloc(client_new(slubd), MIB, 0));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_everything_stands_after_a_kill),
		TEST(test_everything_stands_after_a_clean_stop),
		TEST(test_heap_outlives_all_its_processes),
		TEST(test_clients_work_while_the_daemon_is_away),
		TEST(test_nowait_alone_gets_memory_from_the_new_daemon),
		TEST(test_busy_clients_lose_nothing_to_many_restarts),
		TEST(test_client_that_died_meanwhile_is_reclaimed_and_a_stopped_one_is_not),
		TEST(test_death_is_seen_of_a_client_that_never_reconnected),
		TEST(test_recovery_does_not_touch_object_pages),
		TEST(test_another_heap_is_not_recoverable),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
