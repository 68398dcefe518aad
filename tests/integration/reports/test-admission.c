/* Who may make which request. Every request of slub.proto is tried, so a new one must be placed. */
#include "daemon/control/request.h"
#include "tests/integration/reports/ask.h"

#include <event2/event.h>

#define READING " report census map_slabs cache_find lookup "
#define MANAGING                                                                              \
	" cache_open cache_destroy cache_limit cache_reserve cache_tune shrink check resize " \
	"free_object free_object_dry_run free_objects channel_open channel_destroy "          \
	"map_open map_destroy "

static void on_answered(void *done)
{
	*(bool *)done = true;
}

static bool may_get_fds(void *context)
{
	(void)context;
	return true;
}

static Slubd__Reply *request_answer(struct local *local, struct requester *requester,
				    const uint8_t *bytes, size_t length)
{
	bool done = false;

	requester->context = &done;
	if (!request_handle(requester, bytes, length))
		while (!done)
			event_base_loop(local->events, EVLOOP_ONCE);
	requester->context = NULL;

	struct frame *frame = &requester->answer.frame;
	Slubd__Reply *reply = slubd__reply__unpack(NULL, frame->length, frame->body);

	assert_non_null(reply);
	assert_true(!requester->remote || !requester->answer.fds.count);
	answer_deinit(&requester->answer);
	return reply;
}

static uint32_t request_run(struct local *local, struct requester *requester, const uint8_t *bytes,
			    size_t length)
{
	AUTO_REPLY Slubd__Reply *reply = request_answer(local, requester, bytes, length);

	return reply->error;
}

/* `admitted` is NULL for every request. */
static void assert_admits(bool remote, bool read_only, const char *admitted)
{
	struct local *local = local_start();
	struct requester requester = { .heap = local->heap,
				       .reporter = local->reporter,
				       .remote = remote,
				       .read_only = read_only,
				       .may_get_fds = may_get_fds,
				       .answered = on_answered };
	uint8_t bytes[64];
	size_t length = slubd__request__pack(
		HELLO(.protocol_version = PROTOCOL_VERSION, .layout_version = SHM_VERSION), bytes);

	assert_int_equal(request_run(local, &requester, bytes, length), 0);
	for (unsigned at = 1; at < slubd__request__descriptor.n_fields; at++) {
		const ProtobufCFieldDescriptor *field = &slubd__request__descriptor.fields[at];
		uint32_t tag = field->id << 3 | PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED;
		uint8_t empty[] = { (uint8_t)(tag | 0x80), (uint8_t)(tag >> 7), 0 };
		uint32_t error = request_run(local, &requester, empty, sizeof(empty));
		bool expected = !admitted || strstr(admitted, text_format(" %s ", field->name));

		if (error == EOPNOTSUPP || error == EBADMSG || (error != EPERM) != expected)
			fail_msg("%s gave error %u", field->name, error);
	}
}

static void test_a_local_peer_may_ask_anything(void)
{
	assert_admits(false, false, NULL);
}

static void test_a_remote_peer_gets_no_memory(void)
{
	assert_admits(true, false, READING MANAGING);
}

static void test_a_read_only_remote_peer_only_reads(void)
{
	assert_admits(true, true, READING);
}

static void test_a_read_only_local_peer_only_reads(void)
{
	assert_admits(false, true, READING);
}

static uint64_t seed_given_to(struct local *local, bool remote, bool maps_heap)
{
	struct requester requester = {
		.heap = local->heap, .greeted = true, .remote = remote, .maps_heap = maps_heap
	};
	uint8_t bytes[64];
	size_t length = slubd__request__pack(
		REQUEST(MAP_OPEN, map_open, MapOpen, .name = BYTES("m"), .capacity = 5), bytes);
	AUTO_REPLY Slubd__Reply *reply = request_answer(local, &requester, bytes, length);

	assert_int_equal(reply->error, 0);
	assert_int_equal(reply->map->capacity, 5);
	return reply->map->seed;
}

static void test_only_a_client_learns_a_map_s_seed(void)
{
	struct local *local = local_start();

	assert_int_not_equal(seed_given_to(local, false, true), 0);
	assert_int_equal(seed_given_to(local, false, false), 0);
	assert_int_equal(seed_given_to(local, true, false), 0);
	assert_int_equal(seed_given_to(local, true, true), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_local_peer_may_ask_anything),
		TEST(test_a_remote_peer_gets_no_memory),
		TEST(test_a_read_only_remote_peer_only_reads),
		TEST(test_a_read_only_local_peer_only_reads),
		TEST(test_only_a_client_learns_a_map_s_seed),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
