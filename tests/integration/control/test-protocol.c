/* What a real daemon does with good and bad peers. */
#include "shm/limits.h"
#include "tests/support/wire.h"

#include <sys/socket.h>

enum {
	MAX_UNREAD_FDS = 1024,
};

#define CACHE_OPEN(...) REQUEST(CACHE_OPEN, cache_open, CacheOpen, __VA_ARGS__)
#define GROW(...) REQUEST(GROW, grow, Grow, __VA_ARGS__)

static const char *daemon_socket(void)
{
	return slubd_start(ARGS(SMALL_HEAP))->socket;
}

static void test_protocol_welcomes_the_documented_hello(void)
{
	AUTO_CLOSE int socket = wire_connect(daemon_socket());

	wire_write(socket, "\x00\x00\x00\x04\x0a\x02\x08\x01", 8);

	const Slubd__Reply *reply = wire_receive(socket);

	assert_int_equal(reply->error, 0);
	assert_int_equal(reply->body_case, SLUBD__REPLY__BODY_WELCOME);
	assert_int_equal(reply->welcome->layout_version, SHM_VERSION);
	assert_string_equal(reply->welcome->daemon_version, SLUBD_VERSION);
}

static void assert_mismatch(const char *path, const Slubd__Request *hello, const char *theirs,
			    int ours)
{
	AUTO_CLOSE int socket = wire_connect(path);

	wire_send(socket, hello);

	const Slubd__Reply *reply = wire_receive(socket);

	assert_int_equal(reply->error, EPROTONOSUPPORT);
	assert_contains(reply->reason, theirs);
	assert_contains(reply->reason, text_format("version %d;", ours));
	assert_int_equal(reply->body_case, SLUBD__REPLY__BODY_WELCOME);
	wait_until(wire_has_ended(socket));
}

static void test_protocol_mismatch_names_both_versions(void)
{
	const char *path = daemon_socket();

	assert_mismatch(path, HELLO(.protocol_version = 77), "protocol version 77",
			PROTOCOL_VERSION);
	assert_mismatch(path, HELLO(.protocol_version = PROTOCOL_VERSION, .layout_version = 88),
			"layout version 88", SHM_VERSION);
}

static void test_protocol_knows_its_own_heap(void)
{
	const char *path = daemon_socket();
	AUTO_CLOSE int first = wire_connect(path);
	AUTO_CLOSE int again = wire_connect(path);
	AUTO_CLOSE int stranger = wire_connect(path);
	uint64_t id =
		wire_call(first, HELLO(.protocol_version = PROTOCOL_VERSION))->welcome->heap_id;

	wire_call(again, HELLO(.protocol_version = PROTOCOL_VERSION, .heap_id = id));
	wire_send(stranger, HELLO(.protocol_version = PROTOCOL_VERSION, .heap_id = ~id));
	assert_reply_refuses(stranger, ENOTRECOVERABLE, "another heap");
	wait_until(wire_has_ended(stranger));
}

static void test_protocol_wants_one_hello_first(void)
{
	const char *path = daemon_socket();
	AUTO_CLOSE int rude = wire_connect(path);
	AUTO_CLOSE int effusive = wire_greet(path);

	wire_send(rude, CHECK());
	assert_reply_refuses(rude, EPROTO, "must be Hello");
	wire_send(effusive, HELLO(.protocol_version = PROTOCOL_VERSION));
	assert_reply_refuses(effusive, EPROTO, "only one Hello");
	wait_until(wire_has_ended(rude) && wire_has_ended(effusive));
}

static void test_protocol_gives_memory_only_to_who_named_the_layout(void)
{
	const Slubd__Request *requests[] = { ATTACH(.want_memory = true), GROW(),
					     REQUEST(PUBLISH, publish, Publish, .ref = 1) };
	AUTO_CLOSE int socket = wire_connect(daemon_socket());

	wire_call(socket, HELLO(.protocol_version = PROTOCOL_VERSION));
	for (size_t at = 0; at < ARRAY_SIZE(requests); at++) {
		wire_send(socket, requests[at]);
		assert_reply_refuses(socket, EPROTO, "named the layout");
		assert_int_equal(wire_fds_received(), 0);
	}
	wire_call(socket, CHECK());
}

static void test_protocol_attach_brings_the_lock_and_the_memory(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int socket = wire_greet(slubd->socket);
	size_t nodes = json_object_array_length(
		json_member(slubctl_json(slubd, ARGS("meminfo")), "nodes"));

	assert_int_not_equal(wire_call(socket, ATTACH(.want_memory = true))->attached->owner, 0);
	assert_int_equal(wire_fds_received(), 2 + nodes);

	slub_owner owner = wire_call(socket, ATTACH())->attached->owner;

	/* The lock is closed here, so the identity ends unless the daemon kept a copy. */
	assert_int_equal(wire_fds_received(), 1);
	wait_until(!slubd_client(slubd, owner));
}

static void test_protocol_ends_with_a_reason_after_a_bad_frame(void)
{
	static const struct {
		ProtobufCBinaryData bytes;
		uint32_t error;
		const char *reason;
	} cases[] = {
		{ BYTES("\0\0"), EBADMSG, "cut short after 2 bytes" },
		{ BYTES("\0\0\0\x09xyz"), EBADMSG, "cut short after 7 bytes" },
		{ BYTES("\0\0\x10\x01"), EMSGSIZE, "4097 bytes is above the limit of 4096" },
		{ BYTES("\xff\xff\xff\xff"), EMSGSIZE, "4294967295 bytes" },
		{ BYTES("GET / HTTP/1.1\r\n\r\n"), EMSGSIZE, "above the limit" },
		{ BYTES("\0\0\0\x03\xff\xff\xff\0\0\0\0"), EBADMSG, "not a Request" },
	};
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));

	for (size_t at = 0; at < 2 * ARRAY_SIZE(cases); at++) {
		AUTO_CLOSE int socket = (at % 2 ? wire_greet : wire_connect)(slubd->socket);
		char more;

		wire_write(socket, cases[at / 2].bytes.data, cases[at / 2].bytes.len);
		must(shutdown(socket, SHUT_WR));
		assert_reply_refuses(socket, cases[at / 2].error, cases[at / 2].reason);
		wait_until(wire_has_ended(socket));
		assert_true(read(socket, &more, 1) <= 0);
	}
	assert_heap_all_free(slubd);
}

static void test_protocol_goes_on_after_a_bad_request(void)
{
	const struct {
		const Slubd__Request *request;
		uint32_t error;
		const char *reason;
	} cases[] = {
		{ &(Slubd__Request)SLUBD__REQUEST__INIT, EOPNOTSUPP, "empty" },
		{ REPORT(""), ENOENT, "no report ''" },
		{ REPORT("slabinfo\0\x1b\xff"), ENOENT, "'slabinfo\\x00\\x1b\\xff'" },
		{ REPORT("meminfo", .format = 7), EINVAL, "no format 7" },
		{ CHECK(.format = 7), EINVAL, "no format 7" },
		{ REQUEST(SHRINK, shrink, Shrink, .format = 7), EINVAL, "no format 7" },
		{ REQUEST(RESIZE, resize, Resize, .size = 128 * MIB, .format = 7), EINVAL,
		  "format" },
		{ GROW(), EINVAL, "no cache" },
		{ REQUEST(CACHE_DESTROY, cache_destroy, CacheDestroy), EINVAL, "no cache" },
		{ CACHE_OPEN(.size = 64), EINVAL, "name" },
		{ REQUEST(LOOKUP, lookup, Lookup, .name = BYTES("none")), ENOENT, "name" },
	};
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int socket = wire_greet(slubd->socket);

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		wire_send(socket, cases[at].request);
		assert_reply_refuses(socket, cases[at].error, cases[at].reason);
	}
	wire_write(socket, "\0\0\0\x03\xfa\x07\0", 7); /* field 127 */
	assert_reply_refuses(socket, EOPNOTSUPP, "unknown");
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 64 * MIB);
	assert_heap_all_free(slubd);
}

static void test_protocol_serves_a_cache_from_open_to_destroy(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int socket = wire_greet(slubd->socket);
	Slubd__CacheId id =
		*wire_call(socket, CACHE_OPEN(.name = BYTES("raw"), .size = 100, .align = 128))
			 ->cache;

	assert_int_not_equal(wire_call(socket, GROW(.cache = &id))->grown->slab, 0);
	assert_int_equal(json_number(slubd_cache(slubd, "raw"), "stride"), 128);
	assert_int_not_equal(json_number(slubd_cache(slubd, "raw"), "objects"), 0);
	wire_call(socket, REQUEST(SHRINK, shrink, Shrink, .cache = &id));
	assert_int_equal(json_number(slubd_cache(slubd, "raw"), "objects"), 0);
	wire_call(socket, REQUEST(CACHE_DESTROY, cache_destroy, CacheDestroy, .cache = &id));
	assert_null(slubd_cache(slubd, "raw"));
}

/* One request of a random kind, whose body is a few random small fields. */
static void write_random_request(int socket, uint64_t *state)
{
	uint8_t length = (uint8_t)(2 * random_below(state, 5));
	uint8_t frame[16] = {
		0, 0, 0, length + 2, (uint8_t)((2 + random_below(state, 12)) << 3 | 2), length
	};

	for (size_t at = 6; at < 6U + length; at += 2) {
		frame[at] = (uint8_t)((1 + random_below(state, 8)) << 3 | (random_next(state) & 2));
		frame[at + 1] = (uint8_t)(random_size(state, 8) - 1);
	}
	wire_write(socket, frame, 6U + length);
}

static void test_protocol_answers_every_random_request(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int socket = wire_greet(slubd->socket);
	uint64_t state = random_seed(4);

	for (int round = 0; round < 2000; round++) {
		write_random_request(socket, &state);

		const Slubd__Reply *reply = wire_receive(socket);

		assert_int_equal(!reply->error, !*reply->reason);
		if (reply->error == EBADMSG) {
			close(socket);
			socket = wire_greet(slubd->socket);
		}
	}
	assert_heap_all_free(slubd);
}

static void test_protocol_discards_descriptors_from_a_peer(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int socket = wire_greet(slubd->socket);
	struct frame frame;
	int pair[2];

	must(socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
	assert_int_equal(frame_pack(&frame, &CHECK()->base, FRAME_MAX_REQUEST), 0);
	assert_int_equal(frame_send(&frame, socket, &(struct frame_fds){ { pair[1] }, 1 }), 0);
	frame_deinit(&frame);
	close(pair[1]);
	assert_int_equal(wire_receive(socket)->error, 0);
	wait_until(wire_has_ended(pair[0]));
	close(pair[0]);
}

static void test_protocol_forgets_peers_that_leave_in_mid_request(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	const Slubd__Request *requests[] = { CHECK(), REPORT("clients"), ATTACH(),
					     REQUEST(SHRINK, shrink, Shrink) };

	for (size_t round = 0; round < 200; round++) {
		AUTO_CLOSE int socket = wire_greet(slubd->socket);

		wire_send(socket, requests[round % ARRAY_SIZE(requests)]);
	}
	wait_until(process_socket_count(slubd->pid) == IDLE_SOCKETS);
	assert_heap_all_free(slubd);
}

/* Until the daemon hangs up. */
static void flood_without_reading(void *socket)
{
	struct failure failure;

	while (!wire_has_ended(*(int *)socket))
		call_send(*(int *)socket, REPORT("slabinfo"), clock_now() + 10 * MILLISECOND,
			  &failure);
}

/* One test, as each of these has to wait out the daemon's real deadline. */
static void test_protocol_drops_stalled_peers_and_keeps_idle_ones(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int idle = wire_greet(slubd->socket);
	AUTO_CLOSE int deaf = wire_greet(slubd->socket);
	AUTO_CLOSE int halting = wire_greet(slubd->socket);
	AUTO_CLOSE int silent = wire_connect(slubd->socket);
	pid_t flooder = child_start(flood_without_reading, &deaf);

	wire_write(halting, "\0\0\0\x09x", 5);
	assert_check_passes(slubd);
	assert_false(wire_has_ended(deaf) || wire_has_ended(halting) || wire_has_ended(silent));
	assert_reply_refuses(silent, ETIMEDOUT, "Hello did not arrive within 5 s");
	assert_reply_refuses(halting, ETIMEDOUT, "rest of the frame");
	wait_until(wire_has_ended(deaf) && wire_has_ended(halting) && wire_has_ended(silent));
	child_join(flooder);
	wire_call(idle, CHECK());
}

static uint32_t attach_error(int socket)
{
	wire_send(socket, ATTACH(.want_memory = true));
	return wire_receive(socket)->error;
}

static void attach_once(void *path)
{
	assert_int_equal(attach_error(wire_greet(path)), 0);
}

static void test_protocol_bounds_the_descriptors_that_a_process_leaves_unread(void)
{
	const char *path = daemon_socket();
	AUTO_CLOSE int probe = wire_greet(path);
	int deaf[MAX_UNREAD_FDS / 3 + 1];
	size_t count = 0;
	uint32_t error;

	/* The daemon hangs up on each, which must not wipe the slate. */
	while (!(error = attach_error(probe))) {
		assert_true(count < ARRAY_SIZE(deaf));
		deaf[count] = wire_greet(path);
		wire_send(deaf[count], ATTACH(.want_memory = true));
		wire_write(deaf[count], "\xff\xff\xff\xff", 4);
		wait_until(wire_has_ended(deaf[count]));
		count++;
	}
	assert_int_equal(error, ETOOMANYREFS);
	child_run(attach_once, (void *)path);
	while (count)
		close(deaf[--count]);
	wait_until(!attach_error(probe));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_protocol_welcomes_the_documented_hello),
		TEST(test_protocol_mismatch_names_both_versions),
		TEST(test_protocol_knows_its_own_heap),
		TEST(test_protocol_wants_one_hello_first),
		TEST(test_protocol_gives_memory_only_to_who_named_the_layout),
		TEST(test_protocol_attach_brings_the_lock_and_the_memory),
		TEST(test_protocol_ends_with_a_reason_after_a_bad_frame),
		TEST(test_protocol_goes_on_after_a_bad_request),
		TEST(test_protocol_serves_a_cache_from_open_to_destroy),
		TEST(test_protocol_answers_every_random_request),
		TEST(test_protocol_discards_descriptors_from_a_peer),
		TEST(test_protocol_forgets_peers_that_leave_in_mid_request),
		TEST(test_protocol_drops_stalled_peers_and_keeps_idle_ones),
		TEST(test_protocol_bounds_the_descriptors_that_a_process_leaves_unread),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
