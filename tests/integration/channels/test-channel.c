/* Channels, from the calls' contract to crowds of senders and receivers. */
#include "shm/layout.h"
#include "tests/integration/channels/scene.h"

#include <fcntl.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/prctl.h>

enum {
	SIZE = 128,
	CROWD = 3,
	CROWD_MESSAGES = 20000,
};

static void test_open_creates_or_finds_its_equal(void)
{
	struct scene scene = scene_new();
	char long_name[257] = { 0 };

	assert_fails(slub_channel_open(scene.heap, "jobs", 0), ENOENT, "no channel");
	channel_new(scene.heap, "jobs", 3);
	got(slub_channel_open(scene.heap, "jobs", 3));
	assert_fails(slub_channel_open(scene.heap, "jobs", 4), EEXIST, "capacity of 3");
	assert_fails(slub_channel_open(scene.heap, "", 1), EINVAL, "name");
	assert_fails(slub_channel_open(scene.heap, "a\nb", 1), EINVAL, "name");
	assert_fails(slub_channel_open(scene.heap, NULL, 1), EINVAL, "NULL");
	assert_fails(slub_channel_open(NULL, "jobs", 1), EINVAL, "NULL");
	assert_fails(slub_channel_open(scene.heap, "big", (1 << 20) + 1), EINVAL,
		     "at most 1048576");
	assert_fails(slub_channel_open(scene.heap, "big", (size_t)1 << 32 | 1), EINVAL, "at most");
	memset(long_name, 'x', 256);
	assert_fails(slub_channel_open(scene.heap, long_name, 1), EINVAL, "255");
	channel_new(scene.heap, long_name + 1, 1 << 20);
	slub_channel_close(NULL);
}

static void test_capacity_is_exact_and_order_is_kept(void)
{
	static const size_t capacities[] = { 1, 2, 3, 7, 8, 255, 256, 1000 };
	struct scene scene = scene_new();
	uint64_t sent = 0;
	uint64_t received = 0;

	for (const size_t *capacity = capacities; capacity < capacities + ARRAY_SIZE(capacities);
	     capacity++) {
		slub_channel *channel =
			channel_new(scene.heap, text_format("%zu", *capacity), *capacity);
		void *extra = got(slub_alloc(scene.heap, SIZE, 0));

		for (int lap = 0; lap < 5; lap++) {
			for (size_t at = 0; at < *capacity; at++, sent++)
				send_stamped(scene.heap, channel, 1 + sent % 300, sent);
			assert_refused(slub_send(channel, extra, 0, 0), EAGAIN, "full");
			for (; received < sent; received++)
				assert_ok(slub_free(
					scene.heap,
					receive_stamped(channel, 1 + received % 300, received)));
			assert_fails(slub_receive(channel, NULL, 0), EAGAIN, "empty");
		}
		assert_ok(slub_free(scene.heap, extra));
	}
}

static void test_bad_sends_change_nothing(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 1);
	slub_heap *other = client_new(scene.slubd);
	char *object = got(slub_alloc(scene.heap, SIZE, 0));
	void *foreign = slub_at(scene.heap, slub_offset_of(other, got(slub_alloc(other, 8, 0))));

	assert_refused(slub_send(NULL, object, 0, 0), EINVAL, "NULL");
	assert_refused(slub_send(channel, NULL, 0, 0), EINVAL, "not objects");
	assert_refused(slub_send(channel, object + 8, 0, 0), EINVAL, "inside");
	assert_refused(slub_send(channel, object, SIZE + 1, 0), EINVAL, "length");
	assert_refused(slub_send(channel, object, 0, -2), EINVAL, "timeout");
	assert_refused(slub_send(channel, foreign, 0, 0), EPERM, "another process");
	assert_fails(slub_receive(NULL, NULL, 0), EINVAL, "NULL");
	assert_fails(slub_receive(channel, NULL, -2), EINVAL, "timeout");
	assert_fails(slub_receive(channel, NULL, 1), ETIMEDOUT, "empty");
	assert_ok(slub_send(channel, object, SIZE, 0));
	assert_refused(slub_send(channel, object, 0, 0), EPERM, "channel");
	assert_refused(slub_free(scene.heap, object), EPERM, "channel");
	object = got(slub_alloc(scene.heap, SIZE, 0));
	assert_refused(slub_send(channel, object, 0, 1), ETIMEDOUT, "full");
	assert_ok(slub_free(scene.heap, object));
	assert_refused(slub_send(channel, object, 0, 0), EALREADY, "already free");
}

static void test_ref_lasts_until_the_object_is_received(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 2);
	void *named = stamped_new(scene.heap, SIZE, 0, 1);
	void *withdrawn = got(slub_alloc(scene.heap, SIZE, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, withdrawn));

	assert_ok(slub_publish(scene.heap, "named", named));
	assert_ok(slub_send(channel, withdrawn, 0, 0));
	assert_ok(slub_send(channel, named, SIZE, 0));
	assert_refused(slub_free(scene.heap, named), EPERM, "channel");
	assert_check_passes(scene.slubd);
	assert_ptr_equal(slub_peek(scene.heap, got(slub_lookup(scene.heap, "named"))), named);
	assert_ptr_equal(slub_take(scene.heap, ref), withdrawn);
	assert_ok(slub_send(channel, withdrawn, 0, 0));
	assert_ptr_equal(receive_stamped(channel, SIZE, 1), named);
	assert_fails(slub_lookup(scene.heap, "named"), ENOENT, "no object");
	assert_ptr_equal(slub_receive(channel, NULL, 0), withdrawn);
	assert_fails(slub_receive(channel, NULL, 0), EAGAIN, "empty");
}

static void test_queue_outlives_its_sender_and_the_daemon(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 100);
	pid_t sender = child_fork();

	if (!sender) {
		for (uint64_t stamp = 0; stamp < 100; stamp++)
			send_stamped(scene.heap, channel, SIZE, stamp);
		got(slub_alloc(scene.heap, SIZE, 0));
		_exit(0);
	}
	child_join(sender);
	slubd_kill(scene.slubd);
	assert_ok(slub_free(scene.heap, receive_stamped(channel, SIZE, 0)));
	slubd_restart(scene.slubd);
	assert_int_equal(slubd_active_bytes(scene.slubd), 99 * SIZE);
	channel = got(slub_channel_open(scene.heap, "jobs", 100));
	for (uint64_t stamp = 1; stamp < 100; stamp++)
		assert_ok(slub_free(scene.heap, receive_stamped(channel, SIZE, stamp)));
}

static void test_peek_leaves_the_message_for_a_successor(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to = { .channel = channel_new(scene.heap, "jobs", 3) };
	void *withdrawn = got(slub_alloc(scene.heap, SIZE, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, withdrawn));
	size_t length;

	assert_fails(slub_channel_peek(to.channel, NULL, 1), ETIMEDOUT, "empty");
	assert_ok(slub_send(to.channel, withdrawn, 0, 0));
	assert_refused(slub_give_ref(scene.heap, ref, SLUB_HEAP), EPERM, "channel");
	send_stamped(scene.heap, to.channel, SIZE, 1);
	assert_ok(slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 2), SIZE, &to, 1));
	assert_ok(slub_channel_shutdown(to.channel));
	assert_ok(slub_free_ref(scene.heap, ref));
	for (uint64_t stamp = 1; stamp <= 2; stamp++) {
		pid_t reader = child_fork();

		if (!reader)
			_exit(!stamp_holds(got(slub_channel_peek(to.channel, NULL, 0)), SIZE,
					   stamp));
		child_join(reader);
		assert_check_passes(scene.slubd);

		void *object = got(slub_channel_peek(to.channel, &length, 0));

		assert_int_equal(length, SIZE);
		assert_ptr_equal(receive_stamped(to.channel, SIZE, stamp), object);
		assert_ok(slub_free(scene.heap, object));
	}
	assert_fails(slub_channel_peek(to.channel, NULL, -1), EPIPE, "shut down");
}

static void test_persistent_object_is_sent_only_once(void)
{
	struct scene scene = scene_new();
	slub_channel *full = channel_new(scene.heap, "full", 1);
	slub_channel *empty = channel_new(scene.heap, "empty", 1);
	void *object = got(slub_alloc(scene.heap, SIZE, SLUB_PERSIST));
	bool *ready = shared_new(sizeof(*ready));

	send_stamped(scene.heap, full, SIZE, 1);

	pid_t sender = child_fork();

	if (!sender) {
		store_release(ready, slub_self(scene.heap));
		_exit(-slub_send(full, object, 0, -1));
	}
	wait_until(load_acquire(ready) && process_is_asleep(sender));
	assert_ok(slub_send(empty, object, 0, 0));
	assert_ok(slub_free(scene.heap, receive_stamped(full, SIZE, 1)));
	assert_int_equal(child_wait(sender), ESTALE);
	assert_fails(slub_receive(full, NULL, 0), EAGAIN, "empty");
}

static pid_t sleeper_start(slub_heap *heap, slub_channel *channel, bool sends)
{
	bool *ready = shared_new(sizeof(*ready));
	pid_t child = child_fork();

	if (!child) {
		void *object = got(slub_alloc(heap, SIZE, 0));

		store_release(ready, true);
		_exit(sends				? -slub_send(channel, object, 0, -1)
		      : slub_receive(channel, NULL, -1) ? 0
							: errno);
	}
	wait_until(load_acquire(ready) && process_is_asleep(child));
	return child;
}

static void test_shutdown_ends_the_stream_after_its_last_message(void)
{
	struct scene scene = scene_new();
	slub_channel *full = channel_new(scene.heap, "full", 1);
	slub_channel *empty = channel_new(scene.heap, "empty", 1);

	send_stamped(scene.heap, full, SIZE, 1);

	pid_t sender = sleeper_start(scene.heap, full, true);
	pid_t receiver = sleeper_start(scene.heap, empty, false);

	assert_ok(slub_channel_shutdown(full));
	assert_ok(slub_channel_shutdown(full));
	assert_ok(slub_channel_shutdown(empty));
	assert_int_equal(child_wait(sender), EPIPE);
	assert_int_equal(child_wait(receiver), EPIPE);
	slubd_restart(scene.slubd);

	void *last = receive_stamped(full, SIZE, 1);

	assert_refused(slub_send(full, last, 0, -1), EPIPE, "shut down");
	assert_fails(slub_receive(full, NULL, -1), EPIPE, "shut down");
	assert_ok(slub_free(scene.heap, last));
}

static void test_destroy_frees_the_queue_and_the_name(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = got(slub_channel_open(scene.heap, "jobs", 1));
	slub_channel *other = got(slub_channel_open(client_new(scene.slubd), "jobs", 0));
	void *object = got(slub_alloc(scene.heap, SIZE, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, object));

	assert_ok(slub_send(channel, object, 0, 0));

	pid_t sender = sleeper_start(scene.heap, channel, true);

	assert_ok(slub_channel_destroy(channel));
	assert_fails(slub_peek(scene.heap, ref), ESTALE, "stale");
	assert_int_equal(child_wait(sender), EPIPE);
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
	slubd_restart(scene.slubd);
	channel = channel_new(scene.heap, "jobs", 2);
	send_stamped(scene.heap, channel, SIZE, 1);
	assert_fails(slub_receive(other, NULL, -1), EPIPE, "destroyed");
	assert_ok(slub_channel_destroy(other));
	assert_ok(slub_free(scene.heap, receive_stamped(channel, SIZE, 1)));
}

static void test_ring_of_a_destroyed_channel_goes_when_nobody_has_it_open(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = got(slub_channel_open(scene.heap, "jobs", 100000));
	slub_channel *other = got(slub_channel_open(scene.heap, "jobs", 0));
	uint64_t with_ring = slubd_meminfo(scene.slubd, "metadata_bytes");

	assert_ok(slub_channel_destroy(channel));
	assert_check_passes(scene.slubd);
	assert_true(slubd_meminfo(scene.slubd, "metadata_bytes") >= with_ring);
	slub_channel_close(other);
	assert_check_passes(scene.slubd);
	assert_true(slubd_meminfo(scene.slubd, "metadata_bytes") < with_ring - MIB);
}

static void test_limit_of_channels(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "8M"));
	slub_heap *heap = client_new(slubd);

	for (int at = 0; at < SHM_MAX_CHANNELS; at++)
		slub_channel_close(got(slub_channel_open(heap, text_format("%d", at), 1)));
	assert_fails(slub_channel_open(heap, "more", 1), ENOSPC, "limit of 4096");
	assert_ok(slub_channel_destroy(got(slub_channel_open(heap, "7", 0))));
	assert_check_passes(slubd);
	got(slub_channel_open(heap, "more", 1));
}

static void test_sleepers_wake_though_others_die_or_stop(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 1);
	pid_t stopped = sleeper_start(scene.heap, channel, false);
	pid_t killed = sleeper_start(scene.heap, channel, false);
	pid_t receiver = sleeper_start(scene.heap, channel, false);

	child_stop(stopped);
	child_kill(killed);
	send_stamped(scene.heap, channel, SIZE, 1);
	child_join(receiver);
	send_stamped(scene.heap, channel, SIZE, 2);

	pid_t sender = sleeper_start(scene.heap, channel, true);

	child_continue(stopped);
	child_join(stopped);
	child_join(sender);
}

static bool is_readable(int fd, int timeout_ms)
{
	return must(poll(&(struct pollfd){ .fd = fd, .events = POLLIN }, 1, timeout_ms));
}

static void test_descriptor_is_readable_while_a_receive_may_succeed(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 4);
	slub_channel *outbox = got(slub_channel_open(scene.heap, "jobs", 0));
	int timeout = PATIENCE / MILLISECOND;

	send_stamped(scene.heap, outbox, SIZE, 0);

	int fd = must(slub_channel_fd(channel));

	assert_int_equal(slub_channel_fd(channel), fd);
	assert_true(must(fcntl(fd, F_GETFD)) & FD_CLOEXEC);
	assert_true(is_readable(fd, 0));
	for (uint64_t stamp = 0; stamp < 200; stamp += 2) {
		send_stamped(scene.heap, outbox, SIZE, stamp + 1);
		assert_ok(slub_free(scene.heap, receive_stamped(channel, SIZE, stamp)));
		assert_true(is_readable(fd, timeout));
		assert_ok(slub_free(scene.heap, receive_stamped(channel, SIZE, stamp + 1)));
		assert_false(is_readable(fd, 0));
		send_stamped(scene.heap, outbox, SIZE, stamp + 2);
		assert_true(is_readable(fd, timeout));
	}
	assert_ok(slub_free(scene.heap, receive_stamped(outbox, SIZE, 200)));
	assert_fails(slub_receive(channel, NULL, 0), EAGAIN, "empty");
	assert_false(is_readable(fd, 0));
	assert_ok(slub_channel_shutdown(outbox));
	assert_true(is_readable(fd, timeout));
	assert_fails(slub_receive(channel, NULL, 0), EPIPE, "shut down");
	assert_true(is_readable(fd, 0));
	slub_channel_close(channel);
	assert_int_equal(fcntl(fd, F_GETFD), -1);
}

struct crowd {
	slub_heap *heap;
	slub_channel *channel;
	uint32_t senders;
	uint8_t arrivals[CROWD][CROWD_MESSAGES];
};

struct letter {
	uint32_t sender;
	uint32_t number;
};

static void crowd_send(void *context)
{
	struct crowd *crowd = context;
	uint32_t sender = __atomic_fetch_add(&crowd->senders, 1, __ATOMIC_RELAXED);
	struct slub_delivery to = { .channel = crowd->channel, .timeout_ms = -1 };

	for (uint32_t number = 0; number < CROWD_MESSAGES; number++) {
		struct letter *letter = got(
			slub_alloc(crowd->heap, sizeof(*letter), number % 7 ? 0 : SLUB_PERSIST));

		*letter = (struct letter){ sender, number };
		assert_ok(number % 5
				  ? slub_send(crowd->channel, letter, sizeof(*letter), -1)
				  : slub_broadcast(crowd->heap, letter, sizeof(*letter), &to, 1) ||
					    to.result);
	}
}

/* Receives until it fails, and returns why. */
static int crowd_take(struct crowd *crowd, uint32_t next[static CROWD], int timeout_ms)
{
	for (struct letter *letter; (letter = slub_receive(crowd->channel, NULL, timeout_ms));) {
		assert_true(letter->number >= next[letter->sender]);
		next[letter->sender] = letter->number + 1;
		__atomic_add_fetch(&crowd->arrivals[letter->sender][letter->number], 1,
				   __ATOMIC_RELAXED);
		assert_ok(slub_free(crowd->heap, letter));
	}
	return errno;
}

static void crowd_receive(void *context)
{
	assert_int_equal(crowd_take(context, (uint32_t[CROWD]){ 0 }, -1), EPIPE);
}

static void crowd_receive_on_edges(void *context)
{
	struct crowd *crowd = context;
	struct epoll_event event = { .events = EPOLLIN | EPOLLET };
	int epoll = must(epoll_create1(EPOLL_CLOEXEC));
	uint32_t next[CROWD] = { 0 };

	must(epoll_ctl(epoll, EPOLL_CTL_ADD, must(slub_channel_fd(crowd->channel)), &event));
	do
		assert_int_equal(epoll_wait(epoll, &event, 1, PATIENCE / MILLISECOND), 1);
	while (crowd_take(crowd, next, 0) == EAGAIN);
	assert_int_equal(errno, EPIPE);
}

static void crowd_run(void (*receive)(void *context), unsigned receiver_count)
{
	struct scene scene = scene_new();
	struct crowd *crowd = shared_new(sizeof(*crowd));
	pid_t senders[CROWD];
	pid_t receivers[CROWD];

	crowd->heap = scene.heap;
	crowd->channel = channel_new(scene.heap, "jobs", 100);
	for (unsigned at = 0; at < receiver_count; at++)
		receivers[at] = child_start(receive, crowd);
	for (unsigned at = 0; at < CROWD; at++)
		senders[at] = child_start(crowd_send, crowd);
	for (unsigned at = 0; at < CROWD; at++) {
		while (!child_has_ended(senders[at]))
			assert_check_passes(scene.slubd);
		child_join(senders[at]);
	}
	assert_ok(slub_channel_shutdown(crowd->channel));
	for (unsigned at = 0; at < receiver_count; at++)
		child_join(receivers[at]);
	assert_true(bytes_are(crowd->arrivals, sizeof(crowd->arrivals), 1));
}

static void test_crowd_gets_each_message_once_and_in_order(void)
{
	crowd_run(crowd_receive, CROWD);
}

static void test_edge_triggered_receiver_misses_nothing(void)
{
	crowd_run(crowd_receive_on_edges, 1);
}

/* Strict seccomp kills for any system call but read, write and exit. */
static void test_no_system_call_unless_someone_sleeps(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to = { .channel = channel_new(scene.heap, "jobs", 8) };
	pid_t child = child_fork();

	if (!child) {
		void *object = got(slub_alloc(scene.heap, SIZE, 0));
		slub_ref ref = got(slub_ref_of(scene.heap, object));
		bool failed =
			!slub_hold(scene.heap, ref) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT);

		for (int round = 0; !failed && round < 1000; round++)
			failed = (round < 500 ? slub_send(to.channel, object, SIZE, -1)
					      : slub_broadcast(scene.heap, object, SIZE, &to, 1)) ||
				 slub_receive(to.channel, NULL, -1) != object ||
				 slub_receive(to.channel, NULL, 0);
		syscall(SYS_exit, failed || slub_release(scene.heap, ref));
	}
	child_join(child);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_open_creates_or_finds_its_equal),
		TEST(test_capacity_is_exact_and_order_is_kept),
		TEST(test_bad_sends_change_nothing),
		TEST(test_ref_lasts_until_the_object_is_received),
		TEST(test_queue_outlives_its_sender_and_the_daemon),
		TEST(test_peek_leaves_the_message_for_a_successor),
		TEST(test_persistent_object_is_sent_only_once),
		TEST(test_shutdown_ends_the_stream_after_its_last_message),
		TEST(test_destroy_frees_the_queue_and_the_name),
		TEST(test_ring_of_a_destroyed_channel_goes_when_nobody_has_it_open),
		TEST(test_limit_of_channels),
		TEST(test_sleepers_wake_though_others_die_or_stop),
		TEST(test_descriptor_is_readable_while_a_receive_may_succeed),
		TEST(test_crowd_gets_each_message_once_and_in_order),
		TEST(test_edge_triggered_receiver_misses_nothing),
		TEST(test_no_system_call_unless_someone_sleeps),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
