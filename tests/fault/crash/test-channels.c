/* A client is killed, or stopped, at each instruction of a call on holds or channels, while another
 * goes on using them. Every message must arrive once, but for the one that a killed client had in
 * its hands, and every object must come back.
 *
 * The usual run takes both sides of each change to the control file, which makes every state that a
 * kill can leave. --exhaustive takes the other instructions of libslub too. */
#include "tests/fault/crash/admin.h"
#include "tests/fault/crash/plots.h"
#include "tests/fault/crash/remains.h"
#include "tests/fault/crash/tracee.h"
#include "tests/fault/crash/trail.h"
#include "tests/integration/channels/scene.h"

enum {
	MAX_TRIES = 8,
	MAX_PLOTS = 32,
	LAPS = 3,
	CHURN = 48,
};

enum fate {
	KILLED,
	STOPPED_WHILE_CHANNELS_EMPTY,
	STOPPED_WHILE_CHANNELS_FILL,
	FATES,
};

struct stage {
	const struct plot *plot;
	struct slubd *slubd;
	struct set *set;
	pid_t sleeper;
	struct trail trail;
	const struct step *step; /* being tried */
	enum fate fate;
	unsigned outcomes; /* a bit for each number of arrivals in play after a kill */
};

static bool exhaustive;

static void stage_tell_place(void *context)
{
	const struct stage *stage = context;

	if (!test_has_passed() && stage->step)
		fprintf(stderr, "the victim met fate %d before pass %u of libslub+%#lx\n",
			stage->fate, stage->step->pass + 1,
			stage->step->address - library_get()->base);
}

static bool channel_receive_one(struct set *set, unsigned channel, int timeout_ms)
{
	size_t length;
	void *object = slub_receive(set->channels[channel], &length, timeout_ms);

	if (object) {
		set_note_arrival(set, channel, object, length);
		assert_ok(slub_free(set->heap, object));
	}
	return object;
}

static void channel_empty(struct set *set, unsigned channel)
{
	while (channel_receive_one(set, channel, 0))
		;
}

/* Returns how many it took. */
static unsigned channel_fill(struct set *set, unsigned channel)
{
	for (unsigned count = 0;; count++) {
		void *object = stamped_new(set->heap, SIZE, 0, BYSTANDER);
		int error = slub_send(set->channels[channel], object, BYSTANDER, 0);

		if (error) {
			assert_ok(slub_free(set->heap, object));
			return error == -EPIPE ? CAPACITY : count;
		}
		set->owed[channel][BYSTANDER]++;
	}
}

/* Overwrites whatever is free. */
static void heap_churn(struct set *set)
{
	void *objects[CHURN];

	for (size_t at = 0; at < CHURN; at++)
		objects[at] = stamped_new(set->heap, SIZE, 0, STAMPS);
	for (size_t at = 0; at < CHURN; at++)
		assert_ok(slub_free(set->heap, objects[at]));
}

static void sleeper_run(void *set)
{
	while (channel_receive_one(set, 0, -1))
		;
}

static void victim_run(void *context)
{
	const struct stage *stage = context;

	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	stage->set->victim = got(slub_self(stage->set->heap));
	stage->plot->act(stage->set);
}

static pid_t victim_start(struct stage *stage)
{
	struct set *set = stage->set;

	*set = (struct set){ .heap = set->heap };
	for (unsigned at = 0; at < CHANNELS; at++)
		set->channels[at] =
			got(slub_channel_open(set->heap, at ? "second" : "first", CAPACITY));
	stage->plot->prepare(set);
	if (stage->plot->traits & HAS_SLEEPER) {
		stage->sleeper = child_start(sleeper_run, set);
		wait_until(process_is_asleep(stage->sleeper));
	}

	pid_t pid = child_start(victim_run, stage);

	assert_int_equal(WSTOPSIG(tracee_wait(pid)), SIGTRAP);
	return pid;
}

/* Nothing that the victim was doing may keep the survivor from all of each channel's capacity. */
static void survivor_go_on(struct stage *stage)
{
	struct set *set = stage->set;

	if (stage->sleeper) {
		wait_until(!slub_channel_peek(set->channels[0], NULL, 0));
		admin_assert_check_passes(stage->slubd);
		return;
	}
	admin_assert_check_passes(stage->slubd);
	if (stage->plot->traits & SURVIVOR_FREES)
		assert_ok(slub_free_ref(set->heap, set->ref));
	heap_churn(set);
	for (unsigned at = 0; at < LAPS * CHANNELS; at++) {
		channel_empty(set, at % CHANNELS);
		assert_int_equal(channel_fill(set, at % CHANNELS), CAPACITY);
	}
	for (unsigned at = 0; stage->fate != STOPPED_WHILE_CHANNELS_FILL && at < CHANNELS; at++)
		channel_empty(set, at);
	admin_assert_check_passes(stage->slubd);
	heap_churn(set);
}

static void arrivals_check(struct stage *stage)
{
	struct set *set = stage->set;
	unsigned in_play = 0;

	for (unsigned at = 0; at < CHANNELS; at++) {
		assert_int_equal(set->arrived[at][BYSTANDER], set->owed[at][BYSTANDER]);
		assert_in_range(set->arrived[at][IN_PLAY], 0, 1);
		/* A killed receiver can take only the first channel's message along. */
		if (stage->fate != KILLED ||
		    (set->owed[at][IN_PLAY] && (at || !(stage->plot->traits & DECIDES_DELIVERY))))
			assert_int_equal(set->arrived[at][IN_PLAY], set->owed[at][IN_PLAY]);
		in_play += set->arrived[at][IN_PLAY];
	}
	if (stage->fate != KILLED)
		return;
	stage->outcomes |= 1U << in_play;
	if (stage->plot->traits & STAYS_PERSISTENT && !in_play) {
		assert_true(stamp_holds(got(slub_peek(set->heap, set->ref)), SIZE, IN_PLAY));
		assert_ok(slub_free(set->heap, slub_peek(set->heap, set->ref)));
	}
}

/* The channels go only after the count, since destroying them would free what was lost in them. */
static void aftermath_check(struct stage *stage)
{
	struct set *set = stage->set;

	if (stage->sleeper) {
		wait_until(!slub_channel_peek(set->channels[0], NULL, 0));
		assert_ok(slub_channel_shutdown(set->channels[0]));
		child_join(stage->sleeper);
		stage->sleeper = 0;
	}
	for (unsigned at = 0; at < CHANNELS; at++)
		channel_empty(set, at);
	arrivals_check(stage);
	if (set->held) {
		assert_true(stamp_holds(set->held, SIZE, IN_PLAY));
		assert_ok(slub_release(set->heap, set->ref));
	}
	admin_assert_check_passes(stage->slubd);
	assert_int_equal(json_number(admin_report(stage->slubd, "meminfo"), "active_bytes"), 0);
	for (unsigned at = 0; at < CHANNELS; at++)
		assert_ok(slub_channel_destroy(set->channels[at]));
}

/* The victim is in its call, or past it. */
static void fate_meet(struct stage *stage, pid_t pid, bool in_call)
{
	if (stage->fate == KILLED)
		remains_kill_and_verify(&(struct remains){ stage->slubd, stage->set->heap,
							   stage->set->victim, stage->set->channels,
							   CHANNELS, stage->sleeper },
					pid);
	survivor_go_on(stage);
	if (stage->fate != KILLED) {
		if (in_call)
			tracee_run(pid, PTRACE_CONT);
		heap_churn(stage->set);
		must(ptrace(PTRACE_DETACH, pid, NULL, NULL));
		child_join(pid);
	}
	aftermath_check(stage);
}

/* The state of the slabs can lead a free another way. */
static bool point_try(struct stage *stage, size_t at)
{
	stage->step = &stage->trail.steps[at];
	for (int tries = 0; tries < MAX_TRIES; tries++) {
		pid_t pid = victim_start(stage);
		bool reached = trail_replay(&stage->trail, pid, at);

		fate_meet(stage, pid, reached);
		if (reached)
			return true;
	}
	return false;
}

static void plot_test(void **state)
{
	static struct stage stage;
	unsigned points = 0;
	unsigned missed = 0;

	tracing_init();
	stage = (struct stage){ .plot = *state, .set = shared_new(sizeof(struct set)) };
	stage.slubd = expect_all_free(
		slubd_start_backed(ARGS("--size", "4M", "--size-classes", "kernel")));
	stage.set->heap = client_new(stage.slubd);
	defer(stage_tell_place, &stage);

	/* A heap's first broadcast takes a way of its own. */
	pid_t pid = victim_start(&stage);

	tracee_run(pid, PTRACE_CONT);
	fate_meet(&stage, pid, false);
	pid = victim_start(&stage);
	trail_record(&stage.trail, pid, text_format("%s/heap.control", stage.slubd->backing_dir));
	fate_meet(&stage, pid, false);
	for (size_t at = 0; at < stage.trail.count; at++) {
		if (!trail_has_point(&stage.trail, at, exhaustive))
			continue;
		points++;
		for (stage.fate = KILLED; stage.fate < FATES; stage.fate++)
			missed += !point_try(&stage, at);
	}
	stage.step = NULL;
	printf("%s: %zu instructions; killed and stopped at %u points; %u tries went another way\n",
	       stage.plot->name, stage.trail.count, points, missed);
	assert_true(points > 2 && missed <= points);
	assert_int_equal(!is_power_of_two(stage.outcomes),
			 !!(stage.plot->traits & DECIDES_DELIVERY));
	support_finish();
}

int main(int argc, char **argv)
{
	struct CMUnitTest tests[MAX_PLOTS] = { 0 };

	support_init(&argc, argv);
	exhaustive = argc > 1 && !strcmp(argv[1], "--exhaustive");
	for (size_t at = 0; plots[at].name; at++)
		tests[at] = (struct CMUnitTest){ plots[at].name, plot_test, NULL, runner_teardown,
						 (void *)&plots[at] };
	return support_run(argv[1 + exhaustive], tests);
}
