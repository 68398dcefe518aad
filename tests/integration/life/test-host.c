/* The library in a program that has closed its standard streams, or has fork handlers. */
#include "tests/integration/life/churn.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/wait.h>

static struct slubd *slubd;
static slub_heap *heap;
static bool stopping;

static void start(void)
{
	slubd = slubd_start(ARGS("--size", "16M"));
	heap = client_new(slubd);
}

/* Any write that does not fail as it would on a closed stream has reached the library. */
static void *streams_write(void *strays)
{
	while (!load_acquire(&stopping))
		for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
			if (write(fd, "still working\n", 14) >= 0 || errno != EBADF)
				store_release((bool *)strays, true);
	return NULL;
}

static void *connect_often(void *failed)
{
	for (int round = 0; round < 300; round++) {
		slub_heap *own = slub_connect(slubd->socket, 0);
		slub_channel *channel = own ? slub_channel_open(own, "jobs", 4) : NULL;

		if (!channel || slub_channel_fd(channel) <= STDERR_FILENO)
			store_release((bool *)failed, true);
		slub_disconnect(own);
	}
	return NULL;
}

static void work_with_closed_streams(void *unused)
{
	int log = must(fcntl(STDERR_FILENO, F_DUPFD, 100));
	bool strays = false, failed = false;
	pthread_t writer, other;

	(void)unused;
	must(close_range(STDIN_FILENO, STDERR_FILENO, 0));
	pthread_create(&writer, NULL, streams_write, &strays);
	pthread_create(&other, NULL, connect_often, &failed);
	failed |= !slub_alloc(heap, 64, 0);
	connect_often(&failed);
	pthread_join(other, NULL);
	store_release(&stopping, true);
	pthread_join(writer, NULL);

	/* A program that becomes a daemon counts on getting these numbers. */
	int first = open("/dev/null", O_RDWR), second = dup(first), third = dup(log);

	assert_int_equal(first + second + third, 0 + 1 + 2);
	assert_false(strays);
	assert_false(failed);
}

static void test_no_descriptor_takes_the_number_of_a_closed_stream(void)
{
	start();

	void *object = stamped_new(heap, MIB, 0, 1);

	child_run(work_with_closed_streams, NULL);
	assert_true(stamp_holds(object, MIB, 1));
	assert_check_passes(slubd);
}

static bool handlers_call;
static bool raises_in_fork;
static unsigned handler_calls;

/* It needs an identity in a child, and new descriptors in any process. */
static void handler(void)
{
	if (!handlers_call)
		return;

	slub_heap *other = slubd_connect(slubd);

	assert_true(slub_channel_fd(got(slub_channel_open(other, "jobs", 4))) > 0);
	slub_disconnect(other);
	got(slub_self(heap));
	handler_calls++;
}

static void fork_with_handlers(void *unused)
{
	pthread_t thread;
	bool failed = false;

	(void)unused;
	handlers_call = true;
	pthread_create(&thread, NULL, connect_often, &failed);
	for (unsigned round = 0; round < 10; round++) {
		pid_t child = child_fork();

		if (!child)
			_exit(handler_calls == 2 * round + 2 ? 0 : 1);
		child_join(child);
	}
	pthread_join(thread, NULL);
	assert_int_equal(handler_calls, 20);
	assert_false(failed);
}

static void test_fork_handlers_that_came_first_may_call_the_library(void)
{
	start();
	child_run(fork_with_handlers, NULL);
}

static pthread_mutex_t program_mutex = PTHREAD_MUTEX_INITIALIZER;
static bool fork_waits;

static void program_lock(void)
{
	store_release(&fork_waits, true);
	pthread_mutex_lock(&program_mutex);
}

static void program_unlock(void)
{
	pthread_mutex_unlock(&program_mutex);
}

static void *fork_once(void *unused)
{
	pid_t child = fork();

	if (!child)
		_exit(0);
	waitpid(child, NULL, 0);
	return unused;
}

static void connect_under_a_lock_that_a_fork_wants(void *unused)
{
	pthread_t thread;

	(void)unused;
	pthread_mutex_lock(&program_mutex);
	store_release(&fork_waits, false);
	pthread_create(&thread, NULL, fork_once, NULL);
	wait_until(load_acquire(&fork_waits));
	slub_disconnect(slubd_connect(slubd));
	pthread_mutex_unlock(&program_mutex);
	pthread_join(thread, NULL);
}

static void test_call_does_not_wait_for_a_fork_that_waits_for_it(void)
{
	start();
	child_run(connect_under_a_lock_that_a_fork_wants, NULL);
}

static void on_signal(int number)
{
	(void)number;
	fork_once(NULL);
	handler_calls++;
}

static void fork_with_a_handler_that_forks(void *unused)
{
	(void)unused;
	must(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = on_signal }, NULL));
	raises_in_fork = true;
	fork_once(NULL);
	assert_int_equal(handler_calls, 1);
}

static void test_signal_handler_may_fork_during_a_fork(void)
{
	start();
	child_run(fork_with_a_handler_that_forks, NULL);
}

static void signal_raise_once(void)
{
	if (exchange(&raises_in_fork, false))
		raise(SIGUSR1);
}

/* As in a program that loads libslub late, these come before the library's handlers, and so run
 * inside them. */
static void handlers_register(void)
{
	pthread_atfork(program_lock, program_unlock, program_unlock);
	pthread_atfork(handler, handler, handler);
	pthread_atfork(NULL, signal_raise_once, NULL);
}

__attribute__((section(".preinit_array"),
	       used)) static void (*const early)(void) = handlers_register;

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_no_descriptor_takes_the_number_of_a_closed_stream),
		TEST(test_fork_handlers_that_came_first_may_call_the_library),
		TEST(test_call_does_not_wait_for_a_fork_that_waits_for_it),
		TEST(test_signal_handler_may_fork_during_a_fork),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
