/* Records the calls of processes that are stopped and killed, and checks for linearizability.
 *
 * A worker's own timer stops it some microseconds after each time that it is continued. So most
 * stops fall inside a call, however busy the machine is, and the history stays short. */
#include "tests/integration/maps/history.h"
#include "tests/integration/maps/scene.h"

#include <sys/wait.h>
#include <time.h>

enum {
	WORKERS = 4,
	KEYS = 3, /* in a map so small that they share chains, and reuse each other's nodes */
	ROUNDS = 600,
	ROUNDS_PER_KILL = 10,
	MAX_CALLS = 1 << 19,
};

#define LONGEST_RUN (60 * MICROSECOND)

struct record {
	uint32_t ticks;
	uint32_t count;
	struct call *latest[WORKERS];
	struct call calls[MAX_CALLS];
};

typedef int set_function(slub_map *map, uint64_t key, uint64_t value, struct slub_write *how);

static struct scene scene;
static struct record *record;
static set_function *set_under_test;
static uint64_t choices, delays; /* the states of two generators */
static timer_t timer;

static uint32_t tick(void)
{
	return __atomic_add_fetch(&record->ticks, 1, __ATOMIC_SEQ_CST);
}

static int get_run(struct call *call)
{
	struct slub_entry entry;
	int error = get(scene.map, call->key, &entry);

	if (error)
		return error;
	assert_int_equal(key_of(&entry), call->key);
	call->version = entry.version;
	call->value = *(const uint64_t *)entry.value;
	return slub_map_release(scene.map, &entry);
}

static int set_number(slub_map *map, uint64_t key, uint64_t value, struct slub_write *how)
{
	return slub_map_set(map, &key, sizeof(key), &value, sizeof(value), how);
}

static int put_number(slub_map *map, uint64_t key, uint64_t value, struct slub_write *how)
{
	uint64_t *object = got(slub_alloc(scene.heap, sizeof(value), 0));

	*object = value;

	int error = slub_map_put(map, &key, sizeof(key), object, sizeof(value), how);

	if (error)
		assert_ok(slub_free(scene.heap, object));
	return error;
}

static int write_run(struct call *call)
{
	struct slub_write how = { .if_version = call->if_version, .if_absent = call->if_absent };
	uint64_t value = (uint64_t)(call - record->calls) + 1;
	int error = (value % 2 ? put_number : set_under_test)(scene.map, call->key, value, &how);

	call->version = how.version;
	return error;
}

static void call_run(struct call *call)
{
	uint64_t key = call->key;

	store_release(&call->began, tick());
	if (call->kind == CALL_DELETE)
		call->result = slub_map_delete(scene.map, &key, sizeof(key), call->if_version);
	else
		call->result = call->kind == CALL_GET ? get_run(call) : write_run(call);
	store_release(&call->ended, tick());
}

static struct call *call_new(enum call_kind kind, uint32_t key)
{
	uint32_t place = __atomic_fetch_add(&record->count, 1, __ATOMIC_RELAXED);

	assert_true(place < MAX_CALLS);
	record->calls[place] = (struct call){ .kind = kind, .key = key };
	return &record->calls[place];
}

static void stop_schedule(int signal)
{
	int64_t delay = 1 + (int64_t)random_below(&delays, LONGEST_RUN);

	(void)signal;
	timer_settime(timer, 0, &(struct itimerspec){ .it_value = clock_timespec(delay) }, NULL);
}

/* A condition names the last version that this worker saw, which is often the current one. */
static void worker_run(void *context)
{
	static const enum call_kind kinds[] = { CALL_GET, CALL_GET, CALL_WRITE, CALL_WRITE,
						CALL_DELETE };
	struct sigevent stop = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGSTOP };
	struct call **latest = context;
	uint64_t versions[KEYS] = { 0 };

	/* The first allocations ask the daemon, which takes much longer than a run. */
	assert_ok(put_number(scene.map, KEYS, 0, NULL));
	must(timer_create(CLOCK_MONOTONIC, &stop, &timer));
	signal(SIGCONT, stop_schedule);
	raise(SIGSTOP);
	while (load_relaxed(&record->count) < MAX_CALLS - WORKERS - KEYS) {
		enum call_kind kind = kinds[random_below(&choices, ARRAY_SIZE(kinds))];
		struct call *call = call_new(kind, (uint32_t)random_below(&choices, KEYS));
		uint64_t condition = kind == CALL_GET ? 0 : random_below(&choices, 3);

		call->if_version = condition == 1 ? versions[call->key] : 0;
		call->if_absent = condition == 2 && kind == CALL_WRITE;
		store_release(latest, call);
		call_run(call);
		versions[call->key] = call->version ?: versions[call->key];
	}
	child_idle();
}

static void stop_await(pid_t worker)
{
	siginfo_t event;

	must(waitid(P_PID, (id_t)worker, &event, WSTOPPED | WEXITED | WNOWAIT));
	assert_int_equal(event.si_code, CLD_STOPPED);
}

static pid_t worker_start(size_t which)
{
	record->latest[which] = NULL;
	delays = random_next(&choices);

	pid_t worker = child_start(worker_run, &record->latest[which]);

	choices = random_next(&choices);
	stop_await(worker);
	return worker;
}

/* Returns the call that was cut off, if any. */
static struct call *worker_kill(pid_t worker, size_t which)
{
	struct call *call = record->latest[which];

	child_kill(worker);
	if (!call || !call->began || call->ended)
		return NULL;
	call->is_cut_off = true;
	return call;
}

/* Others may finish a dead writer's change, but not after a later write to any key. */
static void cut_off_end(struct call *call)
{
	if (call) {
		assert_ok(set_number(scene.map, KEYS, 0, NULL));
		call->ended = tick();
	}
}

/* In each round two workers run at once, while the others stay wherever they were stopped. */
static void history_record(set_function *function)
{
	struct call *cut_off = NULL;
	pid_t workers[WORKERS];

	set_under_test = function;
	record->ticks = record->count = 0;
	for (uint64_t key = 0; key < KEYS; key++)
		drop(scene.map, key);
	for (size_t which = 0; which < WORKERS; which++)
		workers[which] = worker_start(which);
	for (int round = 0; round < ROUNDS; round++) {
		size_t one = random_below(&choices, WORKERS);
		size_t other = (one + 1 + random_below(&choices, WORKERS - 1)) % WORKERS;

		must(kill(workers[one], SIGCONT));
		must(kill(workers[other], SIGCONT));
		stop_await(workers[one]);
		stop_await(workers[other]);
		if (round % ROUNDS_PER_KILL == 0) {
			cut_off_end(cut_off);
			cut_off = worker_kill(workers[one], one);
			workers[one] = worker_start(one);
		}
	}
	for (size_t which = 0; which < WORKERS; which++) {
		cut_off_end(cut_off);
		cut_off = worker_kill(workers[which], which);
	}
	cut_off_end(cut_off);
	for (uint32_t key = 0; key < KEYS; key++)
		call_run(call_new(CALL_GET, key));
}

static const struct call *culprit_find(set_function *function)
{
	const struct call *culprit = NULL;

	history_record(function);
	for (uint32_t key = 0; key < KEYS && !culprit; key++)
		culprit = history_check(record->calls, record->count, key);
	return culprit;
}

static void recording_prepare(void)
{
	scene = scene_new(KEYS + 1, 0, 0);
	record = shared_new(sizeof(*record));
	choices = random_seed(1);
}

static void test_histories_with_kills_and_stops_are_linearizable(void)
{
	size_t cut_off = 0, overtaken = 0;

	recording_prepare();
	/* A slow machine makes few calls in a run, and so needs several histories. */
	while (cut_off < 20 || overtaken < 200) {
		const struct call *culprit = culprit_find(set_number);

		if (culprit) {
			history_print(record->calls, record->count, culprit);
			fail_msg("no order of the calls explains the one that is marked");
		}
		for (struct call *call = record->calls; call < record->calls + record->count;
		     call++) {
			cut_off += call->is_cut_off;
			overtaken += call->ended > call->began + 2;
		}
		printf("%u calls; so far %zu were cut off, and %zu overlapped with others\n",
		       record->count, cut_off, overtaken);
	}
	assert_check_passes(scene.slubd);
}

/* This map is broken: a key is missing for a moment while it is replaced. */
static int set_in_two_steps(slub_map *map, uint64_t key, uint64_t value, struct slub_write *how)
{
	if (!how->if_version && !how->if_absent)
		drop(map, key);
	return set_number(map, key, value, how);
}

static void test_a_map_that_replaces_in_two_steps_is_caught(void)
{
	recording_prepare();
	wait_until(culprit_find(set_in_two_steps));
}

#define GOT(began, ended, number, its_version)                                      \
	{                                                                           \
		CALL_GET, began, ended, .value = (number), .version = (its_version) \
	}
#define MISSED(began, ended)                              \
	{                                                 \
		CALL_GET, began, ended, .result = -ENOENT \
	}
#define WROTE(began, ended, ...)                      \
	{                                             \
		CALL_WRITE, began, ended, __VA_ARGS__ \
	}

/* `culprit` counts from 1, and is 0 for a linearizable history. */
#define assert_verdict(culprit, ...)                                                   \
	do {                                                                           \
		struct call calls[] = { __VA_ARGS__ };                                 \
		const struct call *found = history_check(calls, ARRAY_SIZE(calls), 0); \
		assert_int_equal(found ? found - calls + 1 : 0, culprit);              \
	} while (0)

static void test_the_check_tells_good_histories_from_bad(void)
{
	/* A write may take effect at any time while it runs, but only once. */
	assert_verdict(0, WROTE(1, 6, .version = 7), MISSED(2, 3), GOT(4, 5, 1, 7));
	assert_verdict(3, WROTE(1, 6, .version = 7), GOT(2, 3, 1, 7), MISSED(4, 5));
	assert_verdict(2, WROTE(1, 2, .version = 7), MISSED(3, 4));
	assert_verdict(2, WROTE(3, 4, .version = 7), GOT(1, 2, 1, 7));
	assert_verdict(0, WROTE(1, 3, .version = 7), WROTE(2, 4, .version = 8), GOT(5, 6, 1, 7));
	assert_verdict(3, WROTE(1, 2, .version = 7), WROTE(3, 4, .version = 8), GOT(5, 6, 1, 7));

	/* One that was cut off may also never take effect. */
	assert_verdict(0, WROTE(1, 2, .is_cut_off = true), MISSED(3, 4));
	assert_verdict(0, WROTE(1, 2, .is_cut_off = true), GOT(3, 4, 1, 7));
	assert_verdict(3, WROTE(1, 2, .is_cut_off = true), MISSED(3, 4), GOT(5, 6, 1, 7));

	/* Of two writes with the same condition, exactly one succeeds. */
	assert_verdict(2, WROTE(1, 3, .if_absent = true, .version = 7),
		       WROTE(2, 4, .if_absent = true, .version = 8));
	assert_verdict(0, WROTE(1, 3, .if_absent = true, .result = -EEXIST),
		       WROTE(2, 4, .if_absent = true, .version = 8));
	assert_verdict(3, WROTE(1, 2, .version = 7), WROTE(3, 5, .if_version = 7, .version = 8),
		       { CALL_DELETE, 4, 6, .if_version = 7 });
	assert_verdict(2, WROTE(1, 2, .version = 7),
		       WROTE(3, 4, .if_version = 7, .result = -ESTALE));

	/* A version belongs to one value. */
	assert_verdict(2, WROTE(1, 2, .version = 7), GOT(3, 4, 1, 8));
	assert_verdict(2, WROTE(1, 2, .version = 7), WROTE(3, 4, .version = 7));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_check_tells_good_histories_from_bad),
		TEST(test_histories_with_kills_and_stops_are_linearizable),
		TEST(test_a_map_that_replaces_in_two_steps_is_caught),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
