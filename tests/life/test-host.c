/* The library in a program that has closed its standard streams, or has fork handlers. */
#include "tests/life/churn.h"

#include <fcntl.h>
#include <pthread.h>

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

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_no_descriptor_takes_the_number_of_a_closed_stream),
		TEST(test_fork_handlers_that_came_first_may_call_the_library),
	};

	/* Before any connection, so that each of these runs inside the library's own handlers. */
	pthread_atfork(handler, handler, handler);
	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
