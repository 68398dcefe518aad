/* Who is woken on a channel, and how often. This program replaces syscall(), through which libslub
 * reaches futexes, to count the calls and to take the timeouts out of long sleeps. A wake-up that
 * is lost therefore hangs a test, where it would otherwise only come late. */
#include "base/bitmap.h"
#include "client/handle/heap.h"
#include "tests/integration/channels/scene.h"
#include "tests/support/wire.h"

#include <dirent.h>
#include <dlfcn.h>
#include <linux/futex.h>
#include <poll.h>
#include <stdarg.h>

enum {
	SIZE = 64,
	CROWD = 24,
	BURST = 8,
	ROUNDS = 100,
	TOPICS = 200,
};

struct counts {
	unsigned sleeps;
	unsigned wakes;
	unsigned done;
};

static struct counts *counts; /* shared with the children */
static bool lacks_waitv;
static bool never_polls; /* short sleeps lose their timeouts too */

static bool is_long(const struct timespec *timeout)
{
	return never_polls || timeout->tv_sec || timeout->tv_nsec > 10 * MILLISECOND;
}

__attribute__((no_sanitize("address"))) long syscall(long number, ...)
{
	static long (*real)(long number, ...);
	void *arguments[6];
	va_list list;

	if (!load_relaxed(&real))
		store_relaxed(&real, (typeof(real))dlsym(RTLD_NEXT, "syscall"));
	va_start(list, number);
	for (size_t at = 0; at < ARRAY_SIZE(arguments); at++)
		arguments[at] = va_arg(list, void *);
	va_end(list);

	int operation = number == SYS_futex && counts ? (int)(intptr_t)arguments[1] : -1;

	if (operation == FUTEX_WAKE)
		__atomic_add_fetch(&counts->wakes, 1, __ATOMIC_SEQ_CST);
	if (operation == FUTEX_WAIT && is_long(arguments[3])) {
		__atomic_add_fetch(&counts->sleeps, 1, __ATOMIC_SEQ_CST);
		arguments[3] = NULL;
	}
#ifdef SYS_futex_waitv
	if (number == SYS_futex_waitv && lacks_waitv) {
		errno = ENOSYS;
		return -1;
	}
	if (number == SYS_futex_waitv)
		arguments[3] = NULL;
#endif
	return real(number, arguments[0], arguments[1], arguments[2], arguments[3], arguments[4],
		    arguments[5]);
}

static struct scene scene;
static slub_channel *jobs;

static void counts_forget(void *unused)
{
	(void)unused;
	counts = NULL;
	lacks_waitv = false;
}

static void start(size_t capacity)
{
	counts = shared_new(sizeof(*counts));
	defer(counts_forget, NULL);
	scene = scene_new();
	jobs = channel_new(scene.heap, "jobs", capacity);
}

static void done_note(void)
{
	__atomic_add_fetch(&counts->done, 1, __ATOMIC_SEQ_CST);
}

static void done_await(unsigned count)
{
	wait_until(load_ordered(&counts->done) == count);
}

static bool is_readable(int fd, int timeout_ms)
{
	return must(poll(&(struct pollfd){ .fd = fd, .events = POLLIN }, 1, timeout_ms));
}

/* Returns once the child has begun a sleep, so the kernel wakes children in this order. */
static pid_t waiter_start(void (*body)(void *context), void *context)
{
	unsigned sleeps = load_ordered(&counts->sleeps);
	pid_t child = child_start(body, context);

	wait_until(load_ordered(&counts->sleeps) > sleeps);
	return child;
}

static void crowd_start(void (*body)(void *context), unsigned count)
{
	for (unsigned at = 0; at < count; at++) {
		pid_t child = waiter_start(body, NULL);

		wait_until(process_is_asleep(child));
	}
}

/* These four stay busy for ever afterwards, as with a slow job. */
static void receive_one(void *unused)
{
	(void)unused;
	if (!slub_receive(jobs, NULL, -1))
		assert_int_equal(errno, EPIPE);
	done_note();
	child_idle();
}

static void send_one(void *channel)
{
	int error = slub_send(channel ?: jobs, got(slub_alloc(scene.heap, SIZE, 0)), SIZE, -1);

	assert_true(!error || error == -EPIPE);
	done_note();
	child_idle();
}

static void peek_one(void *unused)
{
	(void)unused;
	got(slub_channel_peek(jobs, NULL, -1));
	child_idle();
}

static void watch_one(void *channel)
{
	assert_true(is_readable(must(slub_channel_fd(channel ?: jobs)), -1));
	done_note();
	child_idle();
}

static void jobs_send(unsigned count)
{
	for (unsigned at = 0; at < count; at++)
		send_stamped(scene.heap, jobs, SIZE, 1);
}

static void jobs_take(unsigned count)
{
	for (unsigned at = 0; at < count; at++)
		assert_ok(slub_free(scene.heap, got(slub_receive(jobs, NULL, 0))));
}

static void test_burst_starts_as_many_receivers_as_it_has_jobs(void)
{
	start(BURST);
	crowd_start(receive_one, CROWD);
	for (unsigned sent = BURST; sent <= CROWD; sent += BURST) {
		jobs_send(BURST);
		done_await(sent);
	}
}

static void test_room_lets_as_many_senders_go_on_as_fit(void)
{
	start(BURST);
	jobs_send(BURST);
	crowd_start(send_one, CROWD);
	for (unsigned taken = BURST; taken <= CROWD; taken += BURST) {
		jobs_take(BURST);
		done_await(taken);
	}
}

static void receive_all(void *unused)
{
	(void)unused;
	for (;; done_note())
		assert_ok(slub_free(scene.heap, got(slub_receive(jobs, NULL, -1))));
}

static void send_all(void *unused)
{
	(void)unused;
	for (;; done_note())
		jobs_send(1);
}

/* Each message is handled before the next, and whoever is woken for it must sleep again. */
static void sleeps_count(void (*body)(void *context), void (*step)(unsigned count))
{
	crowd_start(body, CROWD);
	store_ordered(&counts->sleeps, 0);
	for (unsigned round = 1; round <= ROUNDS; round++) {
		step(1);
		done_await(round);
	}
	assert_in_range(load_ordered(&counts->sleeps), 0, 4 * ROUNDS);
}

static void test_message_wakes_few_of_many_receivers(void)
{
	start(1);
	sleeps_count(receive_all, jobs_send);
}

static void test_room_wakes_few_of_many_senders(void)
{
	start(1);
	jobs_send(1);
	sleeps_count(send_all, jobs_take);
}

static void test_peekers_pass_a_wake_up_on(void)
{
	start(1);
	crowd_start(peek_one, 3);
	crowd_start(receive_one, 1);
	jobs_send(1);
	done_await(1);
}

/* Each poll would put this process behind the others in the kernel's queue. */
static void broadcast_to_two(void *second)
{
	struct slub_delivery to[] = { { jobs, -1, 0 }, { second, -1, 0 } };
	void *object = got(slub_alloc(scene.heap, SIZE, 0));

	never_polls = true;
	slub_broadcast(scene.heap, object, SIZE, to, 2);
}

static void test_broadcast_that_turns_to_another_channel_passes_a_wake_up_on(void)
{
	start(1);

	slub_channel *second = channel_new(scene.heap, "second", 1);

	jobs_send(1);
	send_stamped(scene.heap, second, SIZE, 1);

	pid_t broadcaster = waiter_start(broadcast_to_two, second);

	wait_until(process_is_asleep(broadcaster));
	crowd_start(send_one, 1);
	jobs_take(1);
	wait_until(slub_channel_peek(jobs, NULL, 0));
	jobs_take(1);
	done_await(1);
}

static void test_dead_waiters_cost_few_system_calls(void)
{
	start(1);
	jobs_send(1);
	jobs_take(1);
	child_kill(waiter_start(receive_one, NULL));
	child_kill(waiter_start(watch_one, NULL));
	store_ordered(&counts->wakes, 0);
	for (int round = 0; round < ROUNDS; round++) {
		jobs_send(1);
		jobs_take(1);
	}
	assert_in_range(load_ordered(&counts->wakes), 1, 2);
}

static void test_message_reaches_every_watcher_that_runs(void)
{
	start(1);
	child_kill(waiter_start(watch_one, NULL));
	waiter_start(watch_one, NULL);
	child_stop(waiter_start(watch_one, NULL));
	waiter_start(watch_one, NULL);
	waiter_start(watch_one, NULL);
	crowd_start(peek_one, 1);
	jobs_send(1);
	done_await(3);
}

static void test_watcher_takes_no_wake_up_from_a_receiver(void)
{
	start(1);
	must(slub_channel_fd(jobs));
	wait_until(load_ordered(&counts->sleeps));
	crowd_start(receive_one, BURST);
	for (unsigned sent = 1; sent <= BURST; sent++) {
		jobs_send(1);
		done_await(sent);
	}
}

/* Has this process serve a mark for `jobs`, which it does not watch. A sender makes such a mark if
 * the client shares its bit with one that does. Closing the last watch serves all marks. */
static void stray_mark_serve(slub_channel *watched)
{
	uint32_t slot = scene.heap->process.owner % SHM_MAX_CLIENTS;

	must(slub_channel_fd(watched));
	bitmap_set_atomic(scene.heap->view.ready_sets[slot].channels, jobs->handle.index);
	slub_channel_close(watched);
}

static void test_stray_mark_is_relayed_only_if_a_message_waits(void)
{
	start(1);
	crowd_start(receive_one, 1);

	uint32_t *arrivals = &jobs->ring.shared->arrivals;
	uint32_t armed = load_ordered(arrivals);

	stray_mark_serve(got(slub_channel_open(scene.heap, "other", 1)));
	assert_int_equal(load_ordered(arrivals), armed);
	assert_true(event_count_disarm(arrivals));
	jobs_send(1);
	stray_mark_serve(got(slub_channel_open(scene.heap, "other", 1)));
	done_await(1);
}

static void *channel_close(void *channel)
{
	slub_channel_close(channel);
	return NULL;
}

static void disconnect(void *unused)
{
	(void)unused;
	slub_disconnect(scene.heap);
}

/* The mutex stops the closing thread after it has freed the watch, with the handle still listed. */
static void test_child_forked_during_a_close_can_disconnect(void)
{
	start(1);

	pthread_mutex_t *mutex = &scene.heap->process.handles_mutex;
	slub_channel *channel = got(slub_channel_open(scene.heap, "jobs", 0));
	pthread_t closer;

	must(slub_channel_fd(channel));
	pthread_mutex_lock(mutex);
	assert_int_equal(pthread_create(&closer, NULL, channel_close, channel), 0);
	wait_until(load_ordered(&mutex->__data.__lock) > 1);

	/* Only AddressSanitizer would be sure to notice a second free in the child. */
	bool dangles = load_ordered(&channel->watch);
	pid_t child = child_start(disconnect, NULL);

	pthread_mutex_unlock(mutex);
	pthread_join(closer, NULL);
	child_join(child);
	assert_false(dangles);
}

static void everyone_hears_of(int (*end)(slub_channel *channel))
{
	start(1);

	slub_channel *full = channel_new(scene.heap, "full", 1);

	send_stamped(scene.heap, full, SIZE, 1);
	for (int round = 0; round < 3; round++) {
		waiter_start(receive_one, NULL);
		waiter_start(watch_one, NULL);
		waiter_start(send_one, full);
	}
	assert_ok(end(got(slub_channel_open(scene.heap, "jobs", 0))));
	assert_ok(end(got(slub_channel_open(scene.heap, "full", 0))));
	done_await(9);
}

static void test_shutdown_wakes_everyone(void)
{
	everyone_hears_of(slub_channel_shutdown);
}

static void test_destroy_wakes_everyone(void)
{
	everyone_hears_of(slub_channel_destroy);
}

static void test_watcher_sleeps_through_other_channels_messages(void)
{
	start(1);

	slub_channel *silent = channel_new(scene.heap, "silent", 1);
	pid_t watcher = waiter_start(watch_one, silent);
	int fd = must(slub_channel_fd(jobs));
	DIR *tasks = got(opendir(text_format("/proc/%d/task", watcher)));
	pid_t thread = watcher;

	for (struct dirent *task; (task = readdir(tasks));)
		if (task->d_name[0] != '.' && strtol(task->d_name, NULL, 10) != watcher)
			thread = (pid_t)strtol(task->d_name, NULL, 10);
	closedir(tasks);

	uint64_t sleeps = process_sleeps(thread);

	for (int round = 0; round < ROUNDS; round++) {
		jobs_send(1);
		assert_true(is_readable(fd, PATIENCE / MILLISECOND));
		jobs_take(1);
	}
	assert_in_range(process_sleeps(thread) - sleeps, 0, 3);
}

static unsigned thread_count(void)
{
	AUTO_FREE char *status = file_read("/proc/self/status");

	return (unsigned)strtoul(strstr(status, "Threads:") + strlen("Threads:"), NULL, 10);
}

struct topic {
	slub_heap *heap;
	slub_channel *channel;
};

static void topic_try(const struct topic *topic)
{
	int fd = must(slub_channel_fd(topic->channel));

	assert_false(is_readable(fd, 0));
	send_stamped(topic->heap, topic->channel, SIZE, 1);
	assert_true(is_readable(fd, PATIENCE / MILLISECOND));
	assert_ok(slub_free(topic->heap, receive_stamped(topic->channel, SIZE, 1)));
}

static void topic_try_in_child(void *context)
{
	const struct topic *topic = context;

	topic_try(topic);
	slub_disconnect(topic->heap);
}

/* There are two heaps with two handles each, and the first handle of each goes first. */
static void handles_share_a_thread(void)
{
	const struct slubd *daemons[] = { scene.slubd, scene_new().slubd };
	unsigned threads = thread_count();
	struct topic topics[TOPICS];
	slub_heap *heaps[4];

	for (size_t at = 0; at < ARRAY_SIZE(heaps); at++)
		heaps[at] = got(slub_connect(daemons[at % 2]->socket, 0));
	for (size_t at = 0; at < TOPICS; at++) {
		slub_heap *heap = heaps[at % ARRAY_SIZE(heaps)];

		topics[at] =
			(struct topic){ heap,
					got(slub_channel_open(heap, text_format("%zu", at), 1)) };
		must(slub_channel_fd(topics[at].channel));
	}
	child_run(topic_try_in_child, &topics[2]);
	for (size_t gone = 0; gone < ARRAY_SIZE(heaps); gone++) {
		assert_int_equal(thread_count(), threads + 1);
		for (size_t at = 0; at < TOPICS; at += 7)
			if (at % ARRAY_SIZE(heaps) >= gone)
				topic_try(&topics[at]);
		slub_disconnect(heaps[gone]);
	}
	wait_until(thread_count() == threads);
}

static void test_one_thread_serves_all_handles_and_heaps(void)
{
	start(1);
	handles_share_a_thread();
}

static void test_one_thread_serves_them_without_futex_waitv(void)
{
	start(1);
	lacks_waitv = true;
	handles_share_a_thread();
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_burst_starts_as_many_receivers_as_it_has_jobs),
		TEST(test_room_lets_as_many_senders_go_on_as_fit),
		TEST(test_message_wakes_few_of_many_receivers),
		TEST(test_room_wakes_few_of_many_senders),
		TEST(test_peekers_pass_a_wake_up_on),
		TEST(test_broadcast_that_turns_to_another_channel_passes_a_wake_up_on),
		TEST(test_dead_waiters_cost_few_system_calls),
		TEST(test_message_reaches_every_watcher_that_runs),
		TEST(test_watcher_takes_no_wake_up_from_a_receiver),
		TEST(test_stray_mark_is_relayed_only_if_a_message_waits),
		TEST(test_child_forked_during_a_close_can_disconnect),
		TEST(test_shutdown_wakes_everyone),
		TEST(test_destroy_wakes_everyone),
		TEST(test_watcher_sleeps_through_other_channels_messages),
		TEST(test_one_thread_serves_all_handles_and_heaps),
		TEST(test_one_thread_serves_them_without_futex_waitv),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
