/* Peers on a real heap in this process, where a test can lower the limits and turn the loop. The
 * heap has a loop of its own, so that a job waits until the test lets it finish. */
#include "daemon/control/peer.h"
#include "daemon/report/query.h"
#include "tests/support/wire.h"

#include <event2/event.h>
#include <sys/ioctl.h>

static struct event_base *heap_events;
static struct peers peers;

static void peers_stop(void *context)
{
	(void)context;
	peers_deinit(&peers);
	reporter_free(peers.reporter);
	heap_free(peers.heap);
	event_base_free(peers.events);
	event_base_free(heap_events);
}

static void peers_start(void)
{
	struct heap_settings settings;
	struct failure failure;
	struct heap *heap;

	heap_events = event_base_new();
	heap_settings_init(&settings);
	settings.size = 16 * MIB;
	settings.hugepages = HUGEPAGES_OFF;
	if (heap_open(&heap, heap_events, &settings, &failure) || heap_start(heap, &failure))
		fail_msg("%s", failure.text);
	peers_init(&peers, event_base_new(), heap);
	if (reporter_new(&peers.reporter, heap_events, heap, &failure))
		fail_msg("%s", failure.text);
	peers.limits.timeout = 2 * PATIENCE;
	defer(peers_stop, NULL);
}

static void peers_turn(void)
{
	event_base_loop(peers.events, EVLOOP_ONCE | EVLOOP_NONBLOCK);
}

#define turn_until(condition) \
	wait_until((peers_turn(), event_base_loop(heap_events, EVLOOP_NONBLOCK), (condition)))

static int bytes_waiting(int socket)
{
	int bytes;

	must(ioctl(socket, FIONREAD, &bytes));
	return bytes;
}

static const Slubd__Reply *ask(int socket, const Slubd__Request *request)
{
	wire_send(socket, request);
	turn_until(bytes_waiting(socket));
	return wire_receive(socket);
}

/* `room` is the daemon's send buffer; the kernel raises 0 to its least. */
static int connection_new(int room)
{
	struct ucred credentials = { getpid(), getuid(), getgid() };
	struct failure failure;
	int fds[2];

	must(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds));
	must(setsockopt(fds[1], SOL_SOCKET, SO_SNDBUF, &room, sizeof(room)));
	assert_int_equal(peers_add(&peers, fds[1], &credentials, &failure), 0);
	assert_int_equal(ask(fds[0], HELLO(.protocol_version = PROTOCOL_VERSION))->error, 0);
	return fds[0];
}

#define ROOMY (128 << 10)
#define LONG_REPORT REPORT("slabinfo", .format = SLUBD__FORMAT__FORMAT_JSON)

static void test_peer_limit_on_connections(void)
{
	struct failure failure;

	peers_start();
	assert_true(peers.limits.connections > SHM_MAX_CLIENTS);
	peers.limits.connections = 1;

	int first = connection_new(ROOMY);

	assert_int_equal(peers_add(&peers, first, &(struct ucred){ 0 }, &failure), -EUSERS);
	assert_contains(failure.text, "limit of 1 ");
	close(first);
	turn_until(!peers.count);
	close(connection_new(ROOMY));
}

static void test_peer_gets_one_request_a_turn(void)
{
	peers_start();

	AUTO_CLOSE int greedy = connection_new(ROOMY);
	AUTO_CLOSE int modest = connection_new(ROOMY);

	assert_true(wire_flood(greedy, REPORT("none")) > 1);
	wire_send(modest, REPORT("none"));
	peers_turn();
	assert_true(bytes_waiting(modest) > 0);
	assert_int_equal(bytes_waiting(greedy), bytes_waiting(modest));
}

static void test_peer_that_hangs_up_loses_its_job(void)
{
	peers_start();

	AUTO_CLOSE int staying = connection_new(ROOMY);
	int leaving = connection_new(ROOMY);

	/* An unread reply makes the close a reset, which the event loop reports in another way. */
	int resetting = connection_new(ROOMY);

	wire_send(resetting, REPORT("none"));
	peers_turn();
	wire_send(resetting, CHECK());
	wire_send(leaving, CHECK());
	peers_turn();
	close(resetting);
	close(leaving);
	peers_turn();
	assert_int_equal(peers.count, 1);
	assert_int_equal(ask(staying, CHECK())->error, 0);
}

static void test_peer_is_not_read_or_watched_while_its_job_runs(void)
{
	peers_start();

	AUTO_CLOSE int socket = connection_new(ROOMY);
	int watched = event_base_get_num_events(peers.events, EVENT_BASE_COUNT_ADDED);

	wire_send(socket, CHECK());
	wire_send(socket, REPORT("none"));
	must(shutdown(socket, SHUT_WR));
	peers_turn();
	peers_turn();
	assert_int_equal(bytes_waiting(socket), 0);
	assert_int_equal(event_base_get_num_events(peers.events, EVENT_BASE_COUNT_ADDED),
			 watched - 1);
	turn_until(wire_has_ended(socket));
	assert_int_equal(wire_receive(socket)->body_case, SLUBD__REPLY__BODY_OUTPUT);
	assert_reply_refuses(socket, ENOENT, "none");
}

static void test_peer_gets_a_reply_larger_than_its_socket(void)
{
	struct frame frame = { 0 };

	peers_start();

	AUTO_CLOSE int socket = connection_new(0);

	wire_send(socket, LONG_REPORT);
	turn_until(peers.reply_bytes);
	turn_until(frame_receive(&frame, socket, FRAME_MAX_REPLY, NULL) == 0);

	AUTO_REPLY Slubd__Reply *reply = slubd__reply__unpack(NULL, frame.length, frame.body);

	frame_deinit(&frame);
	assert_non_null(reply);
	assert_memory_equal(reply->output->text.data + reply->output->text.len - 3, "]}\n", 3);
	assert_int_equal(peers.reply_bytes, 0);
	assert_int_equal(ask(socket, CHECK())->error, 0);
}

static void test_peer_limit_on_unread_replies_spares_small_ones(void)
{
	peers_start();

	AUTO_CLOSE int other = connection_new(ROOMY);
	int deaf = connection_new(0);

	wire_send(deaf, LONG_REPORT);
	turn_until(peers.reply_bytes);
	peers.limits.reply_bytes = peers.reply_bytes;
	assert_int_equal(ask(other, LONG_REPORT)->error, ENOBUFS);
	assert_int_equal(ask(other, CHECK())->error, 0);
	peers.limits.reply_bytes += KIB;
	close(deaf);
	turn_until(!peers.reply_bytes);
	assert_int_equal(ask(other, LONG_REPORT)->error, 0);
}

static void test_peer_gains_no_time_by_trickling(void)
{
	peers_start();

	AUTO_CLOSE int socket = connection_new(ROOMY);

	/* The pauses of the wait are far shorter than this, and too few to complete the frame. */
	peers.limits.timeout = 100 * MILLISECOND;
	wire_write(socket, "\0\0\x10\0", 4);
	turn_until(send(socket, "x", 1, MSG_NOSIGNAL) < 0);
	assert_reply_refuses(socket, ETIMEDOUT, "the rest of the frame");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_peer_limit_on_connections),
		TEST(test_peer_gets_one_request_a_turn),
		TEST(test_peer_that_hangs_up_loses_its_job),
		TEST(test_peer_is_not_read_or_watched_while_its_job_runs),
		TEST(test_peer_gets_a_reply_larger_than_its_socket),
		TEST(test_peer_limit_on_unread_replies_spares_small_ones),
		TEST(test_peer_gains_no_time_by_trickling),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
