/* What ends a wait, and what does not: a channel's timeout in a forked child, a signal, the end of
 * the heap, a daemon that is slow but at work, and the wall clock. */
#include "client/handle/heap.h"
#include "tests/integration/life/churn.h"

#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static struct slubd *slubd;
static slub_heap *heap;
static slub_channel *channel;

static void heap_undo(void *unused)
{
	(void)unused;
	slub_disconnect(heap);
}

static void on_signal(int number)
{
	(void)number;
}

static void start(unsigned flags)
{
	slubd = slubd_start(ARGS("--size", "16M"));
	heap = got(slub_connect(slubd->socket, flags));
	defer(heap_undo, NULL);
	channel = got(slub_channel_open(heap, "jobs", 1));
	must(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = on_signal }, NULL));
}

static void channel_fill(slub_channel *to)
{
	assert_ok(slub_send(to, stamped_new(heap, 64, 0, 1), 64, 0));
}

struct call {
	int (*body)(void *object);
	void *object;
	pthread_t thread;
	pid_t id;
	int result;
	bool ended;
};

static void *call_run(void *context)
{
	struct call *call = context;

	store_release(&call->id, gettid());
	call->result = call->body(call->object);
	store_release(&call->ended, true);
	return NULL;
}

/* Returns once the call sleeps, in a thread of its own. */
static void call_start(struct call *call, int (*body)(void *object), void *object)
{
	*call = (struct call){ .body = body, .object = object };
	assert_int_equal(pthread_create(&call->thread, NULL, call_run, call), 0);
	wait_until(load_acquire(&call->id));
	sleep_await(call->id);
}

static int call_finish(struct call *call)
{
	wait_until(load_acquire(&call->ended));
	pthread_join(call->thread, NULL);
	return call->result;
}

static int call_interrupt(int (*body)(void *object), void *object)
{
	struct call call;

	call_start(&call, body, object);
	wait_until(load_acquire(&call.ended) || (pthread_kill(call.thread, SIGUSR1), false));
	return call_finish(&call);
}

static int receive_for_ever(void *unused)
{
	(void)unused;
	return slub_receive(channel, NULL, -1) ? 0 : -errno;
}

static int send_for_ever(void *object)
{
	return slub_send(channel, object, 64, -1);
}

static struct slub_delivery deliveries[2];

static int broadcast_for_ever(void *object)
{
	return slub_broadcast(heap, object, 64, deliveries, 2);
}

static void test_signal_ends_a_wait_and_nothing_is_lost(void)
{
	start(SLUB_INTERRUPTIBLE);
	assert_int_equal(call_interrupt(receive_for_ever, NULL), -EINTR);
	channel_fill(channel);

	slub_channel *roomy = got(slub_channel_open(heap, "roomy", 1));
	void *object = stamped_new(heap, 64, 0, 2);

	assert_int_equal(call_interrupt(send_for_ever, object), -EINTR);
	deliveries[0] = (struct slub_delivery){ channel, -1, 0 };
	deliveries[1] = (struct slub_delivery){ roomy, -1, 0 };
	assert_int_equal(call_interrupt(broadcast_for_ever, object), -EINTR);
	assert_int_equal(deliveries[0].result, -EINTR);
	assert_int_equal(deliveries[1].result, 0);

	assert_ok(slub_free(heap, got(slub_receive(roomy, NULL, 0))));
	assert_ok(slub_free(heap, got(slub_receive(channel, NULL, 0))));
	assert_ok(slub_broadcast(heap, object, 64, deliveries, 1));
	assert_ptr_equal(slub_receive(channel, NULL, 0), object);
	assert_true(stamp_holds(object, 64, 2));
	assert_ok(slub_free(heap, object));
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_signal_ends_no_wait_by_default(void)
{
	struct call call;

	start(0);
	call_start(&call, receive_for_ever, NULL);
	for (int round = 0; round < 20; round++) {
		pthread_kill(call.thread, SIGUSR1);
		sleep_await(call.id);
	}
	channel_fill(channel);
	assert_int_equal(call_finish(&call), 0);
}

static void wait_for_an_identity_until_a_signal(void *persistent)
{
	assert_int_equal(call_interrupt(receive_for_ever, NULL), -EINTR);
	deliveries[0] = deliveries[1] = (struct slub_delivery){ channel, -1, 0 };
	assert_int_equal(call_interrupt(broadcast_for_ever, persistent), -EINTR);
	assert_int_equal(deliveries[1].result, -EINTR);
}

static void test_signal_ends_a_forked_childs_wait_for_the_daemon(void)
{
	start(SLUB_INTERRUPTIBLE);

	void *persistent = got(slub_alloc(heap, 64, SLUB_PERSIST));

	child_stop(slubd->pid);
	child_run(wait_for_an_identity_until_a_signal, persistent);
	child_continue(slubd->pid);
}

static void poll_while_the_daemon_is_stopped(void *unused)
{
	(void)unused;
	/* Were each to wait for the daemon, these would outlast the test. */
	for (int round = 0; round < 2000; round++)
		assert_fails(slub_receive(channel, NULL, 0), EAGAIN, "identity");
	assert_fails(slub_receive(channel, NULL, 20), ETIMEDOUT, "slubd");
	must(kill(slubd->pid, SIGCONT));
	wait_until(slub_receive(channel, NULL, 0));
}

static void test_forked_child_keeps_to_a_timeout_of_0(void)
{
	start(0);
	assert_ok(slub_set_timeout(heap, -1));
	channel_fill(channel);
	child_stop(slubd->pid);
	child_run(poll_while_the_daemon_is_stopped, NULL);
}

static void wait_past_the_heaps_timeout(void *unused)
{
	struct call call;

	(void)unused;
	call_start(&call, receive_for_ever, NULL);
	for (int round = 0; round < 5; round++)
		assert_fails(slub_lookup(heap, "any"), ETIMEDOUT, "slubd");
	must(kill(slubd->pid, SIGCONT));
	assert_int_equal(call_finish(&call), 0);
}

static void test_forked_child_keeps_to_a_timeout_of_for_ever(void)
{
	start(0);
	channel_fill(channel);
	assert_ok(slub_set_timeout(heap, 20));
	child_stop(slubd->pid);
	child_run(wait_past_the_heaps_timeout, NULL);
}

static void test_channels_end_with_their_heap(void)
{
	struct call receiver, sender;

	start(0);

	slub_channel *empty = channel;
	struct pollfd watch = { slub_channel_fd(empty), POLLIN, 0 };
	void *object = stamped_new(heap, 64, 0, 2);
	slub_channel *full = got(slub_channel_open(heap, "full", 1));

	channel_fill(full);
	call_start(&receiver, receive_for_ever, NULL);
	channel = full;
	call_start(&sender, send_for_ever, object);
	slubd_stop(slubd);
	slubd_restart(slubd);
	assert_fails(slub_lookup(heap, "any"), ENOTRECOVERABLE, "another heap");
	assert_int_equal(call_finish(&receiver), -ENOTRECOVERABLE);
	assert_int_equal(call_finish(&sender), -ENOTRECOVERABLE);
	wait_until(poll(&watch, 1, 0) == 1);
	assert_refused(slub_send(empty, object, 64, 0), ENOTRECOVERABLE, "another heap");
	assert_fails(slub_channel_peek(full, NULL, 0), ENOTRECOVERABLE, "another heap");
	assert_refused(slub_channel_shutdown(full), ENOTRECOVERABLE, "another heap");
	deliveries[0] = (struct slub_delivery){ empty, 0, 0 };
	assert_refused(slub_broadcast(heap, object, 64, deliveries, 1), ENOTRECOVERABLE, "heap");
	assert_ok(slub_free(heap, object));
}

static int allocate_much(void *unused)
{
	(void)unused;
	return slub_alloc(heap, GIB, 0) ? 0 : -errno;
}

/* The daemon is held back in steps that are each well within the timeout, and together beyond it.
 * Each time it is let go until it has backed more. */
static void test_timeout_restarts_while_the_daemon_is_at_work(void)
{
	enum {
		TIMEOUT_MS = 1000,
		STEPS = 8
	};
	struct timespec step = clock_timespec(TIMEOUT_MS * MILLISECOND / 5);
	struct call call;

	slubd = slubd_start(ARGS("--size", "1100M", "--hugepages", "off"));
	heap = client_new(slubd);
	assert_ok(slub_set_timeout(heap, TIMEOUT_MS));

	const uint32_t *progress = &heap->view.header->progress;

	call_start(&call, allocate_much, NULL);
	for (int round = 0; round < STEPS && !load_acquire(&call.ended); round++) {
		uint32_t seen = load_relaxed(progress);

		wait_until(load_relaxed(progress) != seen || load_acquire(&call.ended));
		child_stop(slubd->pid);
		nanosleep(&step, NULL);
		child_continue(slubd->pid);
	}
	assert_int_equal(call_finish(&call), 0);
}

static int look_up(void *unused)
{
	(void)unused;
	return slub_lookup(heap, "any") ? 0 : -errno;
}

/* A futex is the only one of the library's waits that could name the wall clock. */
static void wall_clock_forbid(void)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 5),
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
		BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, FUTEX_CLOCK_REALTIME, 0, 3),
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[3])),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 0, 1, 0),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};

	must(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	must(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
		   &(struct sock_fprog){ ARRAY_SIZE(code), code }));
}

static void wait_behind_another_thread(void *unused)
{
	struct call call;

	(void)unused;
	wall_clock_forbid();
	assert_ok(slub_set_timeout(heap, -1));
	call_start(&call, look_up, NULL);
	assert_ok(slub_set_timeout(heap, 20));
	assert_fails(slub_lookup(heap, "any"), ETIMEDOUT, "another thread");
	must(kill(slubd->pid, SIGCONT));
	assert_int_equal(call_finish(&call), -ENOENT);
}

static void test_no_timeout_follows_the_wall_clock(void)
{
	start(0);
	child_stop(slubd->pid);
	child_run(wait_behind_another_thread, NULL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_signal_ends_a_wait_and_nothing_is_lost),
		TEST(test_signal_ends_no_wait_by_default),
		TEST(test_signal_ends_a_forked_childs_wait_for_the_daemon),
		TEST(test_forked_child_keeps_to_a_timeout_of_0),
		TEST(test_forked_child_keeps_to_a_timeout_of_for_ever),
		TEST(test_channels_end_with_their_heap),
		TEST(test_timeout_restarts_while_the_daemon_is_at_work),
		TEST(test_no_timeout_follows_the_wall_clock),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
