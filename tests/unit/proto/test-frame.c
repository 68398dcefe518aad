#include "tests/support/wire.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/socket.h>

/* The example of docs/protocol.md. */
static const uint8_t hello_frame[] = { 0, 0, 0, 4, 0x0a, 0x02, 0x08, 0x01 };

static int near = -1;
static int far = -1;
static struct frame out;
static struct frame in;

static void pair_close(void *context)
{
	(void)context;
	fd_closep(&near);
	fd_closep(&far);
	frame_deinit(&out);
	frame_deinit(&in);
}

/* The sockets block, so a call that waited would hang. */
static void pair_open(void)
{
	int fds[2];

	must(socketpair(AF_UNIX, SOCK_STREAM, 0, fds));
	near = fds[0];
	far = fds[1];
	defer(pair_close, NULL);
	assert_int_equal(frame_pack(&out, &HELLO(.protocol_version = 1)->base, 4), 0);
}

static void test_frame_is_a_big_endian_length_and_the_message(void)
{
	uint8_t bytes[16];

	pair_open();
	assert_int_equal(frame_send(&out, near, NULL), 0);
	assert_int_equal(read(far, bytes, sizeof(bytes)), sizeof(hello_frame));
	assert_memory_equal(bytes, hello_frame, sizeof(hello_frame));
}

static void test_frame_arrives_byte_by_byte(void)
{
	pair_open();
	for (size_t at = 0; at < sizeof(hello_frame); at++) {
		assert_int_equal(frame_receive(&in, far, 4, NULL), -EAGAIN);
		wire_write(near, hello_frame + at, 1);
	}
	assert_int_equal(frame_receive(&in, far, 4, NULL), 0);
	assert_int_equal(in.length, 4);
	assert_memory_equal(in.body, hello_frame + FRAME_HEADER_SIZE, 4);
}

static void test_frame_receive_leaves_the_next_frame(void)
{
	pair_open();
	wire_write(near, "\0\0\0\0\0\0\0\1x\0\0\0\1y", 14);
	for (const char *const *body = ARGS("", "x", "y"); *body; body++) {
		assert_int_equal(frame_receive(&in, far, 4, NULL), 0);
		assert_int_equal(in.length, strlen(*body));
		assert_memory_equal(in.body, *body, in.length);
		frame_deinit(&in);
	}
}

static void test_frame_keeps_to_its_limit(void)
{
	pair_open();
	assert_int_equal(frame_pack(&in, &HELLO(.protocol_version = 1)->base, 3), -EMSGSIZE);
	wire_write(near, hello_frame, sizeof(hello_frame));
	assert_int_equal(frame_receive(&in, far, 3, NULL), -EMSGSIZE);
	assert_null(in.body);
}

static void test_frame_reports_the_end_of_the_stream(void)
{
	pair_open();
	wire_write(near, hello_frame, 6);
	fd_closep(&near);
	assert_int_equal(frame_receive(&in, far, 4, NULL), -ECONNRESET);
	assert_int_equal(frame_send(&out, far, NULL), -EPIPE);
}

static void test_frame_larger_than_the_socket_brings_its_descriptors_once(void)
{
	static uint8_t name[2 * MIB];
	struct frame_fds sent = { .count = FRAME_MAX_FDS - 1 };
	struct frame_fds received = { 0 };
	uint64_t state = random_seed(3);
	int turns = 0;

	pair_open();
	for (size_t at = 0; at < sizeof(name); at++)
		name[at] = (uint8_t)random_next(&state);
	for (size_t at = 0; at < sent.count; at++)
		sent.fds[at] = STDERR_FILENO;
	frame_deinit(&out);
	assert_int_equal(
		frame_pack(&out,
			   &REQUEST(LOOKUP, lookup, Lookup, .name = { sizeof(name), name })->base,
			   FRAME_MAX_REPLY),
		0);
	for (; frame_send(&out, near, &sent) == -EAGAIN; turns++)
		assert_int_equal(frame_receive(&in, far, FRAME_MAX_REPLY, &received), -EAGAIN);
	assert_int_equal(frame_receive(&in, far, FRAME_MAX_REPLY, &received), 0);
	assert_true(turns > 0);
	assert_int_equal(in.length, out.length);
	assert_memory_equal(in.body, out.body, out.length);
	assert_int_equal(received.count, sent.count);
	assert_int_equal(fcntl(received.fds[0], F_GETFD), FD_CLOEXEC);
	frame_fds_close(&received);
}

static void receive_without_descriptors(void *context)
{
	struct frame_fds received = { 0 };

	(void)context;
	must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 0 }));
	assert_int_equal(frame_receive(&in, far, 4, &received), -EMFILE);
}

static void test_frame_reports_lost_descriptors(void)
{
	pair_open();
	assert_int_equal(frame_send(&out, near, &(struct frame_fds){ { STDERR_FILENO }, 1 }), 0);
	child_run(receive_without_descriptors, NULL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_frame_is_a_big_endian_length_and_the_message),
		TEST(test_frame_arrives_byte_by_byte),
		TEST(test_frame_receive_leaves_the_next_frame),
		TEST(test_frame_keeps_to_its_limit),
		TEST(test_frame_reports_the_end_of_the_stream),
		TEST(test_frame_larger_than_the_socket_brings_its_descriptors_once),
		TEST(test_frame_reports_lost_descriptors),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
