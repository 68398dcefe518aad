/* Calls that race to publish one object, or to create one. */
#include "tests/support/client.h"

#include <pthread.h>

enum {
	RACERS = 6,
};

struct race {
	slub_heap *heap;
	size_t size;
	void *object;
	const char *name;
	uint32_t ready;
	uint32_t wins;
};

static struct race *race_new(slub_heap *heap, size_t size)
{
	struct race *race = shared_new(sizeof(*race));

	*race = (struct race){ .heap = heap, .size = size };
	return race;
}

static void race_start(struct race *race)
{
	got(slub_self(race->heap));
	__atomic_add_fetch(&race->ready, 1, __ATOMIC_SEQ_CST);
	wait_until(load_ordered(&race->ready) == RACERS);
}

static void *open_table(void *context)
{
	struct race *race = context;

	race_start(race);

	void *table = got(slub_object_open(race->heap, "table", race->size));
	void *other = exchange(&race->object, table);

	assert_true(!other || other == table);
	return NULL;
}

static void *publish_table(void *context)
{
	struct race *race = context;

	race_start(race);

	int error = slub_publish(race->heap, race->name, race->object);

	assert_true(!error || error == -EEXIST);
	__atomic_add_fetch(&race->wins, !error, __ATOMIC_SEQ_CST);
	return NULL;
}

static void race_processes(struct race *race, void *(*body)(void *))
{
	pid_t racers[RACERS];

	race->ready = 0;
	for (int at = 0; at < RACERS; at++) {
		racers[at] = child_fork();
		if (!racers[at])
			_exit(!!body(race));
	}
	for (int at = 0; at < RACERS; at++)
		child_join(racers[at]);
}

static void race_threads(struct race *race, void *(*body)(void *))
{
	pthread_t racers[RACERS];

	race->ready = 0;

	pid_t child = child_fork();

	if (child) {
		child_join(child);
		return;
	}
	for (int at = 0; at < RACERS; at++)
		assert_int_equal(pthread_create(&racers[at], NULL, body, race), 0);
	for (int at = 0; at < RACERS; at++)
		pthread_join(racers[at], NULL);
	_exit(0);
}

static void test_all_openers_get_an_object_that_fits_once(void)
{
	struct race *race = race_new(client_new(slubd_start(ARGS("--size", "64M"))), 40 * MIB);

	race_processes(race, open_table);
	assert_ok(slub_free(race->heap, exchange(&race->object, NULL)));
	race_threads(race, open_table);
}

static void test_all_openers_get_an_object_that_fits_the_quota_once(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "256M", "--quota", "50M"));

	race_threads(race_new(client_new(slubd), 40 * MIB), open_table);
}

static void open_until_stopped(void *context)
{
	struct race *race = context;

	got(slub_object_open(race->heap, "table", race->size));
	child_idle();
}

static bool has_begun_to_zero(const char *status_path)
{
	AUTO_FREE char *status = file_read(status_path);

	return strtoull(strstr(status, "RssShmem:") + strlen("RssShmem:"), NULL, 10) > 8 * KIB;
}

/* Returns a process that is stopped while it has a copy of the table that is not published. */
static pid_t rival_stop(const struct slubd *slubd, struct race *race)
{
	for (;;) {
		pid_t rival = child_start(open_until_stopped, race);
		const char *status_path = text_format("/proc/%d/status", rival);

		while (!has_begun_to_zero(status_path))
			;
		child_stop(rival);
		assert_check_passes(slubd);

		slub_ref ref = slub_lookup(race->heap, "table");

		if (!ref)
			return rival;
		child_kill(rival);
		assert_ok(slub_free_ref(race->heap, ref));
	}
}

static void test_a_stopped_rival_is_awaited_only_for_its_room_and_until_the_timeout(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "256M"));
	struct race *race = race_new(client_new(slubd), 160 * MIB);
	pid_t rival = rival_stop(slubd, race);

	assert_ok(slub_set_timeout(race->heap, -1));
	assert_ok(slub_free(race->heap, got(slub_object_open(race->heap, "table", MIB))));
	assert_ok(slub_set_timeout(race->heap, 1000));
	assert_fails(slub_object_open(race->heap, "table", race->size), ENOMEM, "");
	assert_ok(slub_set_timeout(race->heap, -1));

	pid_t waiter = child_start(open_until_stopped, race);

	child_kill(rival);
	wait_until(slub_lookup(race->heap, "table"));
	child_kill(waiter);
}

static void test_one_of_the_calls_for_one_object_and_one_name_succeeds(void)
{
	struct race *race = race_new(client_new(slubd_start(ARGS("--size", "16M"))), 0);

	race->object = got(slub_alloc(race->heap, 64, SLUB_PERSIST));
	for (int round = 0; round < 10; round++) {
		race->name = text_format("%d", round);
		(round % 2 ? race_threads : race_processes)(race, publish_table);
		assert_int_equal(exchange(&race->wins, 0), 1);
	}
}

/* Its calls time out at any step, while others name the same object. */
static void publish_hastily(void *context)
{
	struct race *race = context;

	race_start(race);
	for (int round = 0; round < 300; round++) {
		const char *name = text_format("%d-%d", getpid(), round);

		assert_ok(slub_set_timeout(race->heap, 1));

		int error = slub_publish(race->heap, name, race->object);

		assert_true(!error || error == -ETIMEDOUT);
		assert_ok(slub_set_timeout(race->heap, -1));
		assert_int_equal(slub_lookup(race->heap, name) != 0, !error);
	}
}

static void test_a_call_that_times_out_reports_its_own_name(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	struct race *race = race_new(client_new(slubd), 0);
	pid_t racers[RACERS];

	race->object = got(slub_alloc(race->heap, 64, SLUB_PERSIST));
	for (int at = 0; at < RACERS; at++)
		racers[at] = child_start(publish_hastily, race);
	for (int at = 0; at < RACERS; at++) {
		while (!child_has_ended(racers[at])) {
			child_stop(slubd->pid);
			usleep(1000);
			child_continue(slubd->pid);
			usleep(300);
		}
		child_join(racers[at]);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_all_openers_get_an_object_that_fits_once),
		TEST(test_all_openers_get_an_object_that_fits_the_quota_once),
		TEST(test_a_stopped_rival_is_awaited_only_for_its_room_and_until_the_timeout),
		TEST(test_one_of_the_calls_for_one_object_and_one_name_succeeds),
		TEST(test_a_call_that_times_out_reports_its_own_name),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
