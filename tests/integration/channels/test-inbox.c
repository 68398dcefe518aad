/* Channels that end by themselves, inboxes and transient ones, and sending by an id. */
#include "client/handle/heap.h"
#include "tests/integration/channels/scene.h"

enum {
	SIZE = 128,
};

static size_t channels_listed(const struct scene *scene)
{
	assert_check_passes(scene->slubd);
	return json_object_array_length(
		json_object_object_get(slubctl_json(scene->slubd, ARGS("channels")), "channels"));
}

static int send_to(slub_heap *heap, uint64_t id)
{
	void *object = stamped_new(heap, SIZE, 0, id);
	int error = slub_send_to(heap, id, object, SIZE, 0);

	if (error)
		assert_ok(slub_free(heap, object));
	return error;
}

static void test_id_reaches_its_channel_without_the_daemon(void)
{
	struct scene scene = scene_new();
	slub_heap *sender = client_new(scene.slubd);
	slub_channel *inbox = got(slub_channel_create(scene.heap, NULL, 1, 0));
	uint64_t id = got(slub_channel_id(inbox));
	void *object = stamped_new(sender, SIZE, 0, 1);
	size_t capacity;

	slubd_kill(scene.slubd);
	assert_ok(slub_send_to(sender, id, object, SIZE, 0));
	slubd_restart(scene.slubd);
	assert_refused(send_to(sender, id), EAGAIN, "full");
	assert_int_equal(slub_channel_count(inbox, &capacity), 1);
	assert_int_equal(capacity, 1);
	assert_ok(slub_free(scene.heap, receive_stamped(inbox, SIZE, 1)));
	assert_ok(send_to(sender, id));
	assert_refused(send_to(sender, 0), EINVAL, "id");
	for (unsigned bit = 0; bit < 64; bit++)
		assert_true(send_to(sender, id ^ UINT64_C(1) << bit) != -EAGAIN);
	assert_fails(slub_channel_create(scene.heap, NULL, 0, 0), EINVAL, "at least 1");
}

static void test_closed_inbox_refuses_at_once_and_its_id_is_never_reused(void)
{
	struct scene scene = scene_new();
	uint64_t old = 0;

	for (unsigned round = 0; round < SHM_MAX_CHANNELS + 10; round++) {
		slub_channel *inbox = got(slub_channel_create(scene.heap, NULL, 2, 0));

		assert_true(!old || send_to(scene.heap, old) == -EPIPE);
		old = slub_channel_id(inbox);
		assert_ok(send_to(scene.heap, old));
		slub_channel_close(inbox);
		assert_int_equal(send_to(scene.heap, old), -EPIPE);
	}
	assert_int_equal(channels_listed(&scene), 0);
}

static void test_inbox_ends_with_its_creator_and_not_with_a_child(void)
{
	struct scene scene = scene_new();
	uint64_t *id = shared_new(sizeof(*id));
	pid_t creator = child_fork();

	if (!creator) {
		slub_channel *inbox = got(slub_channel_create(scene.heap, NULL, 4, 0));
		pid_t child = child_fork();

		if (!child) {
			send_stamped(scene.heap, inbox, SIZE, 1);
			assert_fails(slub_receive(inbox, NULL, 0), EPERM, "may only send");
			assert_refused(slub_channel_fd(inbox), EPERM, "may only send");
			assert_refused(slub_channel_shutdown(inbox), EPERM, "may only send");
			assert_refused(slub_channel_destroy(inbox), EPERM, "may only send");
			slub_channel_close(inbox);
			_exit(0);
		}
		child_join(child);
		receive_stamped(inbox, SIZE, 1);
		store_release(id, slub_channel_id(inbox));
		child_idle();
	}
	wait_until(load_acquire(id));
	slubd_restart(scene.slubd);
	assert_int_equal(channels_listed(&scene), 1);
	assert_ok(send_to(scene.heap, *id));
	child_kill(creator);
	assert_int_equal(channels_listed(&scene), 0);
	assert_refused(send_to(scene.heap, *id), EPIPE, "");
}

static void test_transient_channel_ends_with_its_last_user(void)
{
	struct scene scene = scene_new();
	slub_channel *first = got(slub_channel_create(scene.heap, "queue", 2, SLUB_TRANSIENT));
	slub_channel *second = got(slub_channel_open(client_new(scene.slubd), "queue", 0));

	send_stamped(scene.heap, first, SIZE, 1);
	slub_channel_close(first);
	slubd_restart(scene.slubd);
	assert_int_equal(channels_listed(&scene), 1);
	assert_int_equal(slub_channel_count(second, NULL), 1);
	slub_channel_close(second);
	assert_fails(slub_channel_open(scene.heap, "queue", 0), ENOENT, "no channel");
}

static void test_child_that_inherits_holds_keeps_a_transient_channel(void)
{
	struct scene scene = scene_new();
	slub_heap *heap = got(slub_connect(scene.slubd->socket, SLUB_INHERIT_HOLDS));
	slub_channel *queue = got(slub_channel_create(heap, "queue", 2, SLUB_TRANSIENT));

	send_stamped(heap, queue, SIZE, 1);

	pid_t child = child_fork();

	if (!child)
		child_idle();
	slub_disconnect(heap);
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);
	child_kill(child);
	assert_int_equal(channels_listed(&scene), 0);
}

/* The child's inbox takes the slot of the one whose handle it has inherited. */
static void test_handle_that_was_inherited_too_late_keeps_no_later_channel(void)
{
	struct scene scene = scene_new();
	slub_channel *old = got(slub_channel_create(scene.heap, NULL, 1, 0));
	uint64_t old_id = slub_channel_id(old);
	bool *has_gone = shared_new(sizeof(bool));
	bool *has_closed = shared_new(sizeof(bool));
	pid_t child = child_fork();

	if (!child) {
		wait_until(load_acquire(has_gone));

		slub_channel *inbox = got(slub_channel_create(scene.heap, NULL, 1, 0));

		assert_int_equal((slub_channel_id(inbox) ^ old_id) % SHM_MAX_CHANNELS, 0);
		send_stamped(scene.heap, inbox, SIZE, 1);
		slub_channel_close(inbox);
		store_release(has_closed, true);
		child_idle();
	}
	slub_channel_close(old);
	assert_int_equal(channels_listed(&scene), 0);
	store_release(has_gone, true);
	wait_until(load_acquire(has_closed));
	assert_int_equal(channels_listed(&scene), 0);
	child_kill(child);
}

/* Otherwise the slot, and whatever the sender has left in it, would wait for an audit. */
static void test_sender_tells_the_daemon_when_it_leaves_a_destroyed_inbox(void)
{
	struct scene scene = scene_new();
	slub_heap *sender = client_new(scene.slubd);
	slub_channel *inbox = got(slub_channel_create(scene.heap, NULL, 1, 0));
	const uint32_t *rings = &scene.heap->view.header->doorbell.rings;
	uint64_t id = slub_channel_id(inbox);

	assert_ok(send_to(scene.heap, id));

	pid_t child = child_fork();

	if (!child) {
		void *object = got(slub_alloc(sender, SIZE, 0));

		assert_int_equal(slub_send_to(sender, id, object, 0, -1), -EPIPE);
		_exit(0);
	}
	wait_until(event_count_is_armed(&inbox->ring.shared->departures));
	child_stop(child);
	slub_channel_close(inbox);
	wait_until(!load_ordered(&scene.heap->view.channels[id % SHM_MAX_CHANNELS].serial));

	uint32_t before = load_ordered(rings);

	must(kill(child, SIGCONT));
	child_join(child);
	assert_int_not_equal(load_ordered(rings), before);
}

/* Each open races with the daemon's finding that the others have just closed the channel. */
static void test_transient_channel_never_ends_under_an_opener(void)
{
	struct scene scene = scene_new();
	pid_t children[3];

	for (size_t at = 0; at < ARRAY_SIZE(children); at++) {
		if ((children[at] = child_fork()))
			continue;
		for (int round = 0; round < 500; round++) {
			slub_channel *queue =
				got(slub_channel_create(scene.heap, "queue", 4, SLUB_TRANSIENT));

			send_stamped(scene.heap, queue, SIZE, 1);
			assert_ok(slub_free(scene.heap, receive_stamped(queue, SIZE, 1)));
			slub_channel_close(queue);
		}
		_exit(0);
	}
	for (size_t at = 0; at < ARRAY_SIZE(children); at++)
		child_join(children[at]);
	assert_int_equal(channels_listed(&scene), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_id_reaches_its_channel_without_the_daemon),
		TEST(test_closed_inbox_refuses_at_once_and_its_id_is_never_reused),
		TEST(test_inbox_ends_with_its_creator_and_not_with_a_child),
		TEST(test_transient_channel_ends_with_its_last_user),
		TEST(test_child_that_inherits_holds_keeps_a_transient_channel),
		TEST(test_handle_that_was_inherited_too_late_keeps_no_later_channel),
		TEST(test_sender_tells_the_daemon_when_it_leaves_a_destroyed_inbox),
		TEST(test_transient_channel_never_ends_under_an_opener),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
