/* A waker, or a waiter that has just been woken, is killed or stopped after each of its changes to
 * a channel's record or to a ready set. The work must still reach another waiter, or a descriptor.
 */
#include "base/bitmap.h"
#include "client/handle/heap.h"
#include "tests/fault/crash/tracee.h"
#include "tests/integration/channels/scene.h"

#include <poll.h>
#include <sys/wait.h>

#if defined(__x86_64__)
#define RESULT(registers) ((long)(registers).rax)
#else
#define RESULT(registers) ((long)(registers).regs[0])
#endif

enum {
	SIZE = 64,
	CAPACITY = 2,
	READY_SETS = 7, /* those of one page, which is always backed */
};

struct stage {
	struct scene scene;
	slub_channel *channel;
	void (*victim)(void *stage);
	void (*survivor)(void *stage);
	bool is_woken; /* the victim waits too, ahead of the survivor */
	bool is_full;  /* the survivor waits for room */
};

struct snapshot {
	struct shm_channel channel;
	struct shm_ready_set ready_sets[READY_SETS];
};

static void snapshot_take(struct snapshot *snapshot, const struct stage *stage)
{
	snapshot->channel = *stage->channel->ring.shared;
	memcpy(snapshot->ready_sets, stage->scene.heap->view.ready_sets,
	       sizeof(snapshot->ready_sets));
}

static void send_one(void *context)
{
	const struct stage *stage = context;

	assert_ok(slub_send(stage->channel, got(slub_alloc(stage->scene.heap, SIZE, 0)), SIZE, -1));
}

static void receive_one(void *context)
{
	const struct stage *stage = context;

	assert_ok(slub_free(stage->scene.heap, got(slub_receive(stage->channel, NULL, -1))));
}

static void watch_one(void *context)
{
	const struct stage *stage = context;
	struct pollfd watch = { must(slub_channel_fd(stage->channel)), POLLIN, 0 };

	assert_int_equal(poll(&watch, 1, -1), 1);
}

static void send_traced(void *context)
{
	const struct stage *stage = context;
	void *object = got(slub_alloc(stage->scene.heap, SIZE, 0));

	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	tracee_pause();
	slub_send(stage->channel, object, SIZE, -1);
	tracee_pause();
}

static void receive_traced(void *context)
{
	const struct stage *stage = context;

	got(slub_self(stage->scene.heap));
	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	tracee_pause();
	slub_receive(stage->channel, NULL, -1);
	tracee_pause();
}

static void work_make(struct stage *stage)
{
	(stage->is_full ? receive_one : send_one)(stage);
}

static bool channel_has_work(const struct stage *stage)
{
	struct ring_vacancy vacancy;

	assert_true(ring_back(&stage->channel->ring, &vacancy));

	uint64_t queued = vacancy.position - load_ordered(&stage->channel->ring.shared->head);

	return stage->is_full ? queued < CAPACITY : queued > 0;
}

static pid_t survivor_start(struct stage *stage)
{
	const struct shm_channel *shared = stage->channel->ring.shared;
	pid_t survivor = child_start(stage->survivor, stage);

	wait_until(event_count_is_armed(stage->is_full ? &shared->departures : &shared->arrivals) &&
		   (stage->survivor == watch_one || process_is_asleep(survivor)));
	return survivor;
}

/* Lets the victim sleep, and wakes it. Returns false if its sleep timed out first. */
static bool victim_wake(struct stage *stage, pid_t victim, pid_t *survivor)
{
	do
		tracee_run(victim, PTRACE_SYSCALL);
	while (!process_is_asleep(victim));
	must(ptrace(PTRACE_SYSCALL, victim, NULL, NULL));
	wait_until(process_is_asleep(victim));
	*survivor = survivor_start(stage);
	for (int made = 0; made < CAPACITY; made++)
		work_make(stage);
	tracee_wait(victim);
	return RESULT(tracee_registers(victim)) == 0;
}

/* Returns false if the victim's call has ended first. */
static bool victim_advance(const struct stage *stage, pid_t victim, unsigned changes)
{
	while (changes) {
		struct snapshot before, after;

		if (tracee_has_breakpoint(victim, tracee_registers(victim).PROGRAM_COUNTER))
			return false;
		snapshot_take(&before, stage);
		tracee_run(victim, PTRACE_SINGLESTEP);
		snapshot_take(&after, stage);
		changes -= memcmp(&before, &after, sizeof(before)) != 0;
	}
	return true;
}

/* Returns false if the call has fewer changes. */
static bool point_try(struct stage *stage, unsigned changes, bool kills, unsigned *woken)
{
	pid_t survivor;

	stage->channel = got(slub_channel_open(stage->scene.heap, "jobs", CAPACITY));
	for (int sent = 0; stage->is_full && sent < CAPACITY; sent++)
		send_one(stage);

	pid_t victim = child_start(stage->victim, stage);

	assert_int_equal(WSTOPSIG(tracee_wait(victim)), SIGTRAP);
	if (stage->is_woken)
		*woken += victim_wake(stage, victim, &survivor);
	else
		survivor = survivor_start(stage);

	bool reached = victim_advance(stage, victim, changes);

	if (kills)
		child_kill(victim);
	if (!stage->is_woken && !changes && !channel_has_work(stage))
		work_make(stage);
	child_join(survivor);
	if (!kills)
		child_kill(victim);
	assert_ok(slub_channel_destroy(stage->channel));
	return reached;
}

static void points_try(struct stage stage)
{
	unsigned changes = 0;
	unsigned woken = 0;

	tracing_init();
	stage.scene = scene_new();
	while (point_try(&stage, changes, true, &woken) &&
	       point_try(&stage, changes, false, &woken))
		changes++;
	assert_true(changes > 2);
	assert_int_equal(woken > 0, stage.is_woken);
}

static void test_sender_fails_while_it_wakes_a_receiver(void)
{
	points_try((struct stage){ .victim = send_traced, .survivor = receive_one });
}

static void test_sender_fails_while_it_wakes_a_watcher(void)
{
	points_try((struct stage){ .victim = send_traced, .survivor = watch_one });
}

static void test_receiver_fails_while_it_wakes_a_sender(void)
{
	points_try(
		(struct stage){ .victim = receive_traced, .survivor = send_one, .is_full = true });
}

static void test_woken_receiver_fails_before_another(void)
{
	points_try((struct stage){
		.victim = receive_traced, .survivor = receive_one, .is_woken = true });
}

static void test_woken_receiver_fails_before_a_watcher(void)
{
	points_try((struct stage){
		.victim = receive_traced, .survivor = watch_one, .is_woken = true });
}

static void test_woken_sender_fails_before_another(void)
{
	points_try((struct stage){
		.victim = send_traced, .survivor = send_one, .is_woken = true, .is_full = true });
}

/* This is what a waker leaves who dies before it marks anyone, if a poll then takes its message. */
static void test_watcher_subscribes_again_while_the_channel_is_empty(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", CAPACITY);
	struct shm_channel *shared = channel->ring.shared;
	uint32_t bit = scene.heap->process.owner % SHM_MAX_CLIENTS % SHM_WATCHER_BITS;

	must(slub_channel_fd(channel));
	assert_true(event_count_disarm(&shared->arrivals));
	bitmap_clear_atomic(shared->watchers, bit);
	wait_until(event_count_is_armed(&shared->arrivals) &&
		   bitmap_test_atomic(shared->watchers, bit));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_sender_fails_while_it_wakes_a_receiver),
		TEST(test_sender_fails_while_it_wakes_a_watcher),
		TEST(test_receiver_fails_while_it_wakes_a_sender),
		TEST(test_woken_receiver_fails_before_another),
		TEST(test_woken_receiver_fails_before_a_watcher),
		TEST(test_woken_sender_fails_before_another),
		TEST(test_watcher_subscribes_again_while_the_channel_is_empty),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
