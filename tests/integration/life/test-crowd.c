/* Many threads, or many connections, that need the daemon at once. */
#include "client/handle/heap.h"
#include "tests/integration/life/churn.h"
#include "tests/support/wire.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>

enum {
	THREADS = 400,
	SIZE = 64,
	TIMEOUT_MS = 1000,
};

static struct slubd *slubd;
static slub_heap *heap;

static struct {
	int (*body)(void);
	pthread_t threads[THREADS];
	int results[THREADS];
} crowd;

static void start(void)
{
	slubd = slubd_start(ARGS("--size", "8M"));
	heap = client_new(slubd);
}

static void *member_run(void *result)
{
	*(int *)result = crowd.body();
	return NULL;
}

static uint32_t queued_count(void)
{
	return load_ordered(&heap->process.callers.length);
}

/* Stops the daemon first. */
static void crowd_start(int (*body)(void))
{
	child_stop(slubd->pid);
	crowd.body = body;
	for (size_t at = 0; at < THREADS; at++)
		assert_int_equal(
			pthread_create(&crowd.threads[at], NULL, member_run, &crowd.results[at]),
			0);
}

static void crowd_join(int result)
{
	for (size_t at = 0; at < THREADS; at++)
		pthread_join(crowd.threads[at], NULL);
	for (size_t at = 0; at < THREADS; at++)
		assert_int_equal(crowd.results[at], result);
}

static int allocate(void)
{
	return slub_alloc(heap, SIZE, 0) ? 0 : errno;
}

/* Returns how many requests a crowd sends that has all queued up. */
static uint64_t crowd_allocate(int result)
{
	uint64_t before = heap->process.answers.requests;

	assert_ok(slub_set_timeout(heap, -1));
	crowd_start(allocate);
	wait_until(queued_count() == THREADS - 1);
	child_continue(slubd->pid);
	crowd_join(result);
	return heap->process.answers.requests - before;
}

static void test_one_growth_serves_many_threads(void)
{
	start();
	assert_in_range(crowd_allocate(0), 1, THREADS / 10);
}

static void test_one_refusal_serves_the_threads_that_waited_for_it(void)
{
	size_t count;

	start();

	void *chain = chain_fill(heap, NULL, 4096, &count);

	while (!allocate())
		;
	assert_in_range(crowd_allocate(ENOMEM), 1, 2);
	chain_free(heap, chain);
	assert_int_equal(allocate(), 0);
}

/* The first threads ask for so many sizes beyond the heap's that every kept refusal is replaced. */
static int allocate_by_turn(void)
{
	enum {
		MODEST = 4
	};
	static uint32_t tickets;
	size_t ticket = __atomic_fetch_add(&tickets, 1, __ATOMIC_RELAXED) % THREADS;
	bool fits = ticket >= THREADS - MODEST;
	size_t size = fits ? MIB - (THREADS - ticket) * 128 * KIB : 9 * MIB + ticket * 4 * KIB;
	int error = slub_alloc(heap, size, 0) ? 0 : errno;

	return error == (fits ? 0 : ENOMEM) ? 0 : -1;
}

static void test_refusal_is_not_shared_with_another_size(void)
{
	start();
	assert_ok(slub_set_timeout(heap, -1));
	crowd_start(allocate_by_turn);
	wait_until(queued_count() == THREADS - 1);
	child_continue(slubd->pid);
	crowd_join(0);
}

static void test_silent_daemon_times_out_every_thread(void)
{
	start();
	assert_ok(slub_set_timeout(heap, 200));
	crowd_start(allocate);
	crowd_join(ETIMEDOUT);
	child_continue(slubd->pid);
	assert_ok(slub_set_timeout(heap, -1));
	assert_int_equal(allocate(), 0);
}

static void pause_for_part_of_the_timeout(void)
{
	struct timespec step = clock_timespec(TIMEOUT_MS * MILLISECOND / 5);

	nanosleep(&step, NULL);
}

static int look_up(void)
{
	return slub_lookup(heap, "any") ? 0 : errno;
}

/* Holding the queue's mutex keeps the turn from passing on, after the daemon has answered. */
static void test_queued_threads_count_only_the_daemons_silence(void)
{
	start();
	assert_ok(slub_set_timeout(heap, 2 * TIMEOUT_MS));
	crowd_start(look_up);
	wait_until(queued_count() == THREADS - 1);
	pthread_mutex_lock(&heap->process.callers.mutex);
	child_continue(slubd->pid);
	for (int step = 0; step < 12; step++)
		pause_for_part_of_the_timeout();
	pthread_mutex_unlock(&heap->process.callers.mutex);
	crowd_join(ENOENT);
}

static int cancel_state;

static void cancel_state_note(int signal)
{
	int state;

	(void)signal;
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state);
	pthread_setcancelstate(state, NULL);
	store_ordered(&cancel_state, state);
}

static int look_up_cancellably(void)
{
	int error = look_up();
	int state;

	pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, &state);
	return state == PTHREAD_CANCEL_ENABLE ? error : -1;
}

/* A thread's place in the queue is on its stack, so it must not end there. The test only asks each
 * thread for its state, as AddressSanitizer cannot follow a real cancellation. */
static void test_queued_threads_put_off_cancellation(void)
{
	start();
	assert_ok(slub_set_timeout(heap, -1));
	crowd_start(look_up_cancellably);
	wait_until(queued_count() == THREADS - 1);
	must(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = cancel_state_note }, NULL));
	for (size_t at = 0; at < 2; at++) {
		store_ordered(&cancel_state, -1);
		pthread_kill(crowd.threads[at], SIGUSR1);
		wait_until(load_ordered(&cancel_state) != -1);
		assert_int_equal(cancel_state, PTHREAD_CANCEL_DISABLE);
	}
	signal(SIGUSR1, SIG_DFL);
	child_continue(slubd->pid);
	crowd_join(ENOENT);
}

static int64_t socket_time(void)
{
	struct stat status;

	must(stat(slubd->socket, &status));
	return status.st_mtim.tv_sec;
}

static void test_daemon_shows_progress_to_a_crowd_that_connects(void)
{
	start();

	uint32_t progress = load_ordered(&heap->view.header->progress);

	child_stop(slubd->pid);
	must(utimensat(AT_FDCWD, slubd->socket, (struct timespec[2]){ { 1, 0 }, { 1, 0 } }, 0));
	for (int count = 0; count < 100; count++)
		wire_connect(slubd->socket);
	child_continue(slubd->pid);
	wait_until(socket_time() > 1 && load_ordered(&heap->view.header->progress) != progress);
}

static void connect_once(void *unused)
{
	(void)unused;
	got(slub_connect(slubd->socket, 0));
}

/* The test stands in for a daemon that is admitting others, for longer than the default timeout. */
static void test_connecting_waits_while_the_daemon_admits_others(void)
{
	start();
	child_stop(slubd->pid);

	pid_t child = child_start(connect_once, NULL);

	for (int step = 0; step < 28; step++) {
		pause_for_part_of_the_timeout();
		must(utimensat(AT_FDCWD, slubd->socket, NULL, 0));
	}
	child_continue(slubd->pid);
	child_join(child);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_one_growth_serves_many_threads),
		TEST(test_one_refusal_serves_the_threads_that_waited_for_it),
		TEST(test_refusal_is_not_shared_with_another_size),
		TEST(test_silent_daemon_times_out_every_thread),
		TEST(test_queued_threads_count_only_the_daemons_silence),
		TEST(test_queued_threads_put_off_cancellation),
		TEST(test_daemon_shows_progress_to_a_crowd_that_connects),
		TEST(test_connecting_waits_while_the_daemon_admits_others),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
