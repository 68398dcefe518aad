#include "tests/unit/served.h"

enum {
	CAPACITY = 8,
	ROUNDS = 60,
};

static void test_channels_can_be_made_and_destroyed_without_end(void)
{
	struct served *served = served_start(rig_settings());
	slub_heap *heap = served_connect(served);

	/* The messages add up to four times the heap. */
	for (int round = 0; round < SHM_MAX_CHANNELS + ROUNDS; round++) {
		slub_channel *channel = got(slub_channel_open(heap, "brief", 1));

		assert_ok(slub_send(channel, got(slub_alloc(heap, 64 * KIB, 0)), 1, 0));
		assert_ok(slub_channel_destroy(channel));
	}
	wait_until(!served_eval(served, rig_objects_out(served->heap)));
}

static void channel_fill(slub_heap *heap, slub_channel *channel, bool broadcasts)
{
	struct slub_delivery delivery = { .channel = channel };

	for (int at = 0; at < CAPACITY; at++) {
		void *object = got(slub_alloc(heap, 64, 0));

		assert_ok(broadcasts ? slub_broadcast(heap, object, 1, &delivery, 1)
				     : slub_send(channel, object, 1, 0));
	}
}

static void open_and_receive(void *heap)
{
	got(slub_receive(got(slub_channel_open(heap, "brief", 0)), NULL, 0));
}

static void test_the_last_slot_is_there_at_once_after_a_destroy(void)
{
	struct served *served = served_start(rig_settings());
	slub_heap *heap = served_connect(served);
	struct failure failure;

	served_pause(served);
	for (int at = 1; at < SHM_MAX_CHANNELS; at++) {
		const char *name = text_format("lasting-%d", at);

		assert_int_equal(
			heap_channel_open(served->heap, (struct heap_name){ name, strlen(name) },
					  &(struct heap_channel){ .capacity = 1 }, &failure),
			0);
	}
	served_resume(served);
	for (int round = 0; round < ROUNDS; round++) {
		slub_channel *channel = got(slub_channel_open(heap, "brief", CAPACITY));

		channel_fill(heap, channel, round % 2);

		pid_t opener = round % 3 ? 0 : served_child(served, open_and_receive, heap);

		assert_ok(slub_channel_destroy(channel));
		if (!opener)
			continue;
		assert_fails(slub_channel_open(heap, "brief", CAPACITY), ENOSPC, "still open");
		child_kill(opener);
	}
	wait_until(!served_eval(served, rig_objects_out(served->heap)));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_channels_can_be_made_and_destroyed_without_end),
		TEST(test_the_last_slot_is_there_at_once_after_a_destroy),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
