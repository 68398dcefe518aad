/* Clients that are stopped, single-stepped or interrupted by a signal in mid-call. */
#include "tests/integration/life/churn.h"

#include <sys/ptrace.h>
#include <sys/time.h>
#include <sys/wait.h>

enum {
	MAX_STEPS = 1000000,
	HANDLER_OBJECTS = 64,
};

static struct slubd *slubd;
static slub_heap *heap;

static void start(const char *const *arguments)
{
	slubd = expect_all_free(slubd_start(arguments));
}

/* Short lists and small slabs keep a client in its refills, where a stop hurts most. */
static void start_with_short_lists(void)
{
	start(ARGS("--size", "1M", "--cpu-partial", "4", "--min-order", "0", "--min-objects", "4"));
}

static void test_stopped_clients_hold_nobody_up_and_lose_nothing(void)
{
	uint64_t random = random_seed(1);
	struct churn *churns[3];
	size_t count;

	start_with_short_lists();
	heap = client_new(slubd);
	for (size_t i = 0; i < ARRAY_SIZE(churns); i++)
		churns[i] = churn_start(slubd, random_next(&random), 4);
	for (int round = 0; round < 30; round++) {
		for (size_t i = 0; i < ARRAY_SIZE(churns); i++) {
			churn_await(churns[i], 1 + random_below(&random, 1000));
			child_stop(churns[i]->pid);
		}
		/* Takes every object that is to be had, so one of theirs would be overwritten. */
		chain_free(heap, chain_fill(heap, NULL, 16, &count));
		assert_true(count * 16 > MIB * 9 / 10);
		assert_check_passes(slubd);
		for (size_t i = 0; i < ARRAY_SIZE(churns); i++)
			child_continue(churns[i]->pid);
	}
	for (size_t i = 0; i < ARRAY_SIZE(churns); i++)
		churn_finish(churns[i]);
}

static void be_stepped(void *context)
{
	bool *done = context;
	void *objects[8];

	heap = client_new(slubd);
	cpu_list_await(slubd, heap, "kmalloc-64", 64);
	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	must(raise(SIGSTOP));
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
		objects[i] = stamped_new(heap, 64, 0, i);
	got(slub_take(heap, got(slub_ref_of(heap, objects[0]))));
	got(slub_ref_of(heap, objects[1]));
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
		assert_true(stamp_holds(objects[i], 64, i));
		assert_ok(slub_free(heap, objects[i]));
	}
	store_release(done, true);
	child_idle();
}

static void stop_await(pid_t child, int signal)
{
	int status;

	must(waitpid(child, &status, 0));
	assert_true(WIFSTOPPED(status));
	assert_int_equal(WSTOPSIG(status), signal);
}

/* A single-stepped sequence never commits. Between the steps, another client works on that CPU. */
static void test_single_stepped_client_gets_through(void)
{
	start_with_short_lists();
	cpu_pin(0);

	bool *done = shared_new(sizeof(*done));
	pid_t child = child_start(be_stepped, done);
	uint64_t random = random_seed(1);
	void *objects[7] = { 0 };
	uint64_t bytes = 0;

	heap = client_new(slubd);
	stop_await(child, SIGSTOP);
	for (size_t step = 0; !load_acquire(done); step++) {
		size_t index = random_below(&random, ARRAY_SIZE(objects));
		void *object = objects[index];

		assert_true(step < MAX_STEPS);
		must(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL));
		stop_await(child, SIGTRAP);
		assert_true(!object || stamp_holds(object, 64, ~index));
		assert_ok(slub_free(heap, object));
		objects[index] = object ? NULL : stamped_new(heap, 64, 0, ~index);
		bytes = object ? bytes - 64 : bytes + 64;
	}
	assert_int_equal(slubd_active_bytes(slubd), bytes);
}

static struct {
	struct churn *churn;
	uint64_t random;
	unsigned served;
	struct {
		void *address;
		size_t size;
	} objects[HANDLER_OBJECTS];
} handler;

static void handler_release(size_t index)
{
	void *address = handler.objects[index].address;

	assert_true(!address || stamp_holds(address, handler.objects[index].size, index));
	assert_ok(slub_free(heap, address));
}

static void on_tick(int signal)
{
	int saved_errno = errno;
	size_t index = random_below(&handler.random, HANDLER_OBJECTS);
	size_t size = random_size(&handler.random, handler.churn->max_shift);

	(void)signal;
	handler_release(index);
	handler.objects[index].size = size;
	handler.objects[index].address = slub_alloc(heap, size, SLUB_NOWAIT);
	if (handler.objects[index].address) {
		stamp_write(handler.objects[index].address, size, index);
		store_relaxed(&handler.churn->stop, ++handler.served >= 5000);
	} else {
		assert_int_equal(errno, EAGAIN);
	}
	errno = saved_errno;
}

static void churn_under_signals(void *churn)
{
	struct timeval tick = clock_timeval(100 * MICROSECOND);

	heap = client_new(slubd);
	handler.churn = churn;
	must(sigaction(SIGALRM, &(struct sigaction){ .sa_handler = on_tick }, NULL));
	must(setitimer(ITIMER_REAL, &(struct itimerval){ tick, tick }, NULL));
	churn_run(churn, heap);
	must(setitimer(ITIMER_REAL, &(struct itimerval){ 0 }, NULL));
	for (size_t index = 0; index < HANDLER_OBJECTS; index++)
		handler_release(index);
	assert_heap_all_free(slubd);
}

static void test_signal_handler_allocates_inside_refills(void)
{
	start_with_short_lists();
	child_run(churn_under_signals, churn_new(random_seed(1), 7));
}

/* The shrinking keeps the interrupted code asking the daemon for slabs. */
static void test_signal_handler_allocates_inside_calls_to_the_daemon(void)
{
	start(ARGS("--size", "128M"));

	struct churn *churn = churn_new(random_seed(1), 20);
	pid_t child = child_start(churn_under_signals, churn);

	wait_until((slubctl_json(slubd, ARGS("shrink")), child_has_ended(child)));
	child_join(child);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_stopped_clients_hold_nobody_up_and_lose_nothing),
		TEST(test_single_stepped_client_gets_through),
		TEST(test_signal_handler_allocates_inside_refills),
		TEST(test_signal_handler_allocates_inside_calls_to_the_daemon),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
