/* A client is killed, or stopped, inside a call on an acknowledged channel, an inbox or a transient
 * channel, while another goes on using the channel or destroys it. Each message must be finished
 * once, each place must come back, and each channel must end.
 *
 * The usual run takes both sides of each change to the control file, which makes every state that a
 * kill can leave. --every-stop also stops it at the other instructions of libslub, except in calls
 * that ask the daemon. --exhaustive kills and stops it at all of them. */
#include "tests/fault/crash/admin.h"
#include "tests/fault/crash/remains.h"
#include "tests/fault/crash/tracee.h"
#include "tests/fault/crash/trail.h"

enum {
	SIZE = 256,
	CAPACITY = 2,
	LAPS = 3,
	MAX_TRIES = 8,
	/* Stamps, which are also each message's length. */
	IN_PLAY = 1, /* the message that the call is about */
	BYSTANDER,
	STAMPS,
};

enum fate {
	KILLED,
	STOPPED_WHILE_LISTS_LAP,
	STOPPED_WHILE_DESTROYED,
	FATES,
};

enum plot_traits {
	DECIDES_DELIVERY = 1 << 0, /* some kills lose the message in play, and some do not */
	SENDS_TO_INBOX = 1 << 1,   /* the survivor's, in place of the acknowledged channel */
	ASKS_DAEMON = 1 << 2,
};

/* In memory that the victim shares with the test. */
struct set {
	slub_heap *heap;
	slub_channel *jobs;
	slub_channel *transient; /* the survivor's handle, which it closes during the call */
	uint64_t inbox;		 /* the id of the victim's */
	slub_owner victim;
	bool is_acked;
	bool is_destroyed;
	unsigned owed[STAMPS];
	unsigned finished[STAMPS];
};

struct plot {
	const char *name;
	void (*prepare)(struct set *set); /* in the survivor */
	void (*act)(struct set *set);	  /* in the victim, with the call between two pauses */
	unsigned traits;
};

struct stage {
	const struct plot *plot;
	struct slubd *slubd;
	struct set *set;
	struct trail trail;
	const struct step *step; /* being tried */
	enum fate fate;
	unsigned outcomes; /* a bit for how often the message in play was finished after a kill */
};

static bool exhaustive;
static bool every_stop;

/* What both clients do. */

static int send_conclude(struct set *set, void *object, size_t stamp, int error)
{
	set->owed[stamp] += !error;
	if (error) {
		assert_true(error == -EAGAIN || error == -EPIPE);
		assert_true(stamp_holds(object, SIZE, stamp));
		assert_ok(slub_free(set->heap, object));
	}
	return error;
}

static int message_send(struct set *set, size_t stamp)
{
	void *object = stamped_new(set->heap, SIZE, 0, stamp);

	return send_conclude(set, object, stamp, slub_send(set->jobs, object, stamp, 0));
}

static void end_verify(const struct set *set, int error)
{
	assert_true(!error || (error == -EPIPE && set->is_destroyed));
}

static bool message_finish(struct set *set, const void *object, size_t stamp)
{
	if (!object) {
		assert_true(errno == EAGAIN || errno == EPIPE);
		return false;
	}
	assert_in_range(stamp, IN_PLAY, BYSTANDER);
	assert_true(stamp_holds(object, SIZE, stamp));
	end_verify(set, set->is_acked ? slub_ack(set->jobs, object)
				      : slub_free(set->heap, (void *)object));
	set->finished[stamp]++;
	return true;
}

static bool message_serve(struct set *set)
{
	size_t stamp = 0;
	const void *object = set->is_acked ? slub_claim(set->jobs, &stamp, NULL, 0)
					   : slub_receive(set->jobs, &stamp, 0);

	return message_finish(set, object, stamp);
}

/* The plots. */

static void nothing(struct set *set)
{
	(void)set;
}

static void queue_two(struct set *set)
{
	assert_ok(message_send(set, IN_PLAY));
	assert_ok(message_send(set, BYSTANDER));
}

static void queue_and_return(struct set *set)
{
	queue_two(set);
	assert_ok(slub_nack(set->jobs, got(slub_claim(set->jobs, NULL, NULL, 0))));
	assert_true(message_serve(set));
}

static void queue_and_shut(struct set *set)
{
	assert_ok(message_send(set, IN_PLAY));
	assert_ok(slub_channel_shutdown(set->jobs));
}

static void queue_and_withdraw(struct set *set)
{
	void *object = got(slub_alloc(set->heap, SIZE, 0));
	slub_ref ref = got(slub_ref_of(set->heap, object));

	assert_ok(slub_send(set->jobs, object, 0, 0));
	assert_ok(message_send(set, BYSTANDER));
	assert_ok(slub_free_ref(set->heap, ref));
}

static slub_channel *transient_open(struct set *set)
{
	return slub_channel_create(set->heap, "transient", CAPACITY, SLUB_TRANSIENT);
}

static void transient_keep(struct set *set)
{
	set->transient = got(transient_open(set));
}

static void act_send(struct set *set)
{
	void *object = stamped_new(set->heap, SIZE, 0, IN_PLAY);

	send_conclude(set, object, IN_PLAY, PAUSED(slub_send(set->jobs, object, IN_PLAY, 0)));
}

/* Without the inherited handle, only the call pins the slot. */
static void act_send_to(struct set *set)
{
	void *object = stamped_new(set->heap, SIZE, 0, IN_PLAY);
	uint64_t id = slub_channel_id(set->jobs);

	slub_channel_close(set->jobs);
	send_conclude(set, object, IN_PLAY,
		      PAUSED(slub_send_to(set->heap, id, object, IN_PLAY, 0)));
}

static void act_claim(struct set *set)
{
	size_t stamp = 0;
	const void *object = PAUSED(slub_claim(set->jobs, &stamp, NULL, 0));

	message_finish(set, object, stamp);
}

static void act_ack(struct set *set)
{
	const void *object = got(slub_claim(set->jobs, NULL, NULL, 0));

	end_verify(set, PAUSED(slub_ack(set->jobs, object)));
	set->finished[IN_PLAY]++;
}

static void act_nack(struct set *set)
{
	const void *object = got(slub_claim(set->jobs, NULL, NULL, 0));

	end_verify(set, PAUSED(slub_nack(set->jobs, object)));
}

static void close_paused(slub_channel *channel)
{
	tracee_pause();
	slub_channel_close(channel);
	tracee_pause();
}

static void act_close(struct set *set)
{
	got(slub_claim(set->jobs, NULL, NULL, 0));
	close_paused(set->jobs);
}

static void act_shutdown(struct set *set)
{
	assert_ok(PAUSED(slub_channel_shutdown(set->jobs)));
}

/* Leaves a message that only the channel's end frees. */
static slub_channel *channel_use(struct set *set, slub_channel *channel)
{
	assert_ok(slub_send(got(channel), got(slub_alloc(set->heap, SIZE, 0)), 0, 0));
	return channel;
}

static void act_create_inbox(struct set *set)
{
	channel_use(set, PAUSED(slub_channel_create(set->heap, NULL, CAPACITY, 0)));
}

static void act_close_inbox(struct set *set)
{
	slub_channel *inbox = channel_use(set, slub_channel_create(set->heap, NULL, CAPACITY, 0));

	set->inbox = slub_channel_id(inbox);
	close_paused(inbox);
}

static void act_open_transient(struct set *set)
{
	slub_channel_close(set->transient);
	channel_use(set, PAUSED(transient_open(set)));
}

static const struct plot plots[] = {
	{ "send", nothing, act_send, DECIDES_DELIVERY },
	{ "send_past_withdrawn", queue_and_withdraw, act_send, DECIDES_DELIVERY },
	{ "send_to", nothing, act_send_to, DECIDES_DELIVERY | SENDS_TO_INBOX },
	{ "claim", queue_two, act_claim, 0 },
	{ "claim_returned", queue_and_return, act_claim, 0 },
	{ "ack", queue_two, act_ack, DECIDES_DELIVERY },
	{ "ack_last", queue_and_shut, act_ack, DECIDES_DELIVERY },
	{ "nack", queue_two, act_nack, 0 },
	{ "close_with_claim", queue_two, act_close, 0 },
	{ "shutdown", queue_two, act_shutdown, 0 },
	{ "create_inbox", nothing, act_create_inbox, ASKS_DAEMON },
	{ "close_inbox", nothing, act_close_inbox, 0 },
	{ "open_transient", transient_keep, act_open_transient, ASKS_DAEMON },
};

/* The survivor. */

static void stage_tell_place(void *context)
{
	const struct stage *stage = context;

	if (!test_has_passed() && stage->step)
		fprintf(stderr, "the victim met fate %d before pass %u of libslub+%#lx\n",
			stage->fate, stage->step->pass + 1,
			stage->step->address - library_get()->base);
}

static slub_channel *jobs_new(const struct set *set)
{
	return got(set->is_acked ? slub_channel_create(set->heap, "jobs", CAPACITY, SLUB_ACKED)
				 : slub_channel_create(set->heap, NULL, CAPACITY, 0));
}

static void jobs_empty(struct set *set)
{
	while (message_serve(set))
		;
}

/* The channel must take just as many messages as it has room for, unless it is shut. */
static void jobs_fill(struct set *set, int least)
{
	int room = CAPACITY - slub_channel_count(set->jobs, NULL);
	int error = 0;

	for (int at = 0; !error && at < room; at++)
		error = message_send(set, BYSTANDER);
	assert_true(error != -EAGAIN && room >= least);
	assert_true(message_send(set, BYSTANDER) < 0);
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

	*set = (struct set){ .heap = set->heap,
			     .is_acked = !(stage->plot->traits & SENDS_TO_INBOX) };
	set->jobs = jobs_new(set);
	stage->plot->prepare(set);

	pid_t pid = child_start(victim_run, stage);

	assert_int_equal(WSTOPSIG(tracee_wait(pid)), SIGTRAP);
	return pid;
}

/* A stopped victim may keep one place. The check comes before anyone has moved a head for it. */
static void survivor_go_on(struct stage *stage)
{
	struct set *set = stage->set;

	message_serve(set);
	message_send(set, BYSTANDER);
	admin_assert_check_passes(stage->slubd);
	for (int lap = 0; lap < LAPS; lap++) {
		jobs_empty(set);
		jobs_fill(set, CAPACITY - (stage->fate != KILLED));
		for (int at = 0; set->is_acked && at < CAPACITY; at++) {
			const void *object = slub_claim(set->jobs, NULL, NULL, 0);

			assert_true(!object || !slub_nack(set->jobs, object));
		}
	}
	message_serve(set);
}

/* Returns a later channel, which has the same slot unless the victim has that pinned. */
static slub_channel *survivor_destroy(struct stage *stage)
{
	struct set *set = stage->set;

	set->is_destroyed = true;
	assert_ok(slub_channel_destroy(set->jobs));
	admin_assert_check_passes(stage->slubd);
	return jobs_new(set);
}

static void survivor_leave_others(struct set *set)
{
	slub_channel_close(set->transient);
	if (!set->inbox)
		return;

	void *object = got(slub_alloc(set->heap, SIZE, 0));
	int error = slub_send_to(set->heap, set->inbox, object, 0, 0);

	assert_true(!error || (error == -EPIPE && !slub_free(set->heap, object)));
}

static void deliveries_check(struct stage *stage)
{
	const struct set *set = stage->set;

	assert_int_equal(set->finished[BYSTANDER], set->owed[BYSTANDER]);
	if (stage->fate != KILLED || !(stage->plot->traits & DECIDES_DELIVERY))
		assert_int_equal(set->finished[IN_PLAY], set->owed[IN_PLAY]);
	assert_in_range(set->finished[IN_PLAY], 0, 1);
	if (stage->fate == KILLED)
		stage->outcomes |= 1U << set->finished[IN_PLAY];
}

/* The channel goes only after the count, since destroying it would free what was lost in it. */
static void aftermath_check(struct stage *stage)
{
	struct set *set = stage->set;

	if (set->is_destroyed)
		assert_int_equal(slub_channel_count(set->jobs, NULL), 0);
	jobs_empty(set);
	jobs_fill(set, CAPACITY);
	assert_ok(slub_channel_shutdown(set->jobs));
	jobs_empty(set);
	assert_int_equal(errno, EPIPE);
	if (!set->is_destroyed)
		deliveries_check(stage);
	admin_assert_check_passes(stage->slubd);
	assert_int_equal(json_number(admin_report(stage->slubd, "meminfo"), "active_bytes"), 0);
	assert_int_equal(json_object_array_length(
				 json_member(admin_report(stage->slubd, "channels"), "channels")),
			 1);
	assert_ok(slub_channel_destroy(set->jobs));
}

/* The victim is in its call, or past it. */
static void fate_meet(struct stage *stage, pid_t pid, bool in_call)
{
	struct set *set = stage->set;
	slub_channel *jobs = set->jobs;

	if (stage->fate == KILLED)
		remains_kill_and_verify(
			&(struct remains){ stage->slubd, set->heap, set->victim, &jobs, 1, false },
			pid);
	survivor_leave_others(set);
	if (stage->fate == STOPPED_WHILE_DESTROYED)
		jobs = survivor_destroy(stage);
	else
		survivor_go_on(stage);
	if (stage->fate != KILLED) {
		if (in_call)
			tracee_run(pid, PTRACE_CONT);
		must(ptrace(PTRACE_DETACH, pid, NULL, NULL));
		child_join(pid);
	}
	set->jobs = jobs;
	aftermath_check(stage);
}

/* The state of the slabs can lead a free another way, and the daemon's speed a request. */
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

	/* A heap's first calls take a way of their own. */
	pid_t pid = victim_start(&stage);

	tracee_run(pid, PTRACE_CONT);
	fate_meet(&stage, pid, false);
	pid = victim_start(&stage);
	trail_record(&stage.trail, pid, text_format("%s/heap.control", stage.slubd->backing_dir));
	fate_meet(&stage, pid, false);
	for (size_t at = 0; at < stage.trail.count; at++) {
		bool kills = trail_has_point(&stage.trail, at, exhaustive);

		if (!kills && !trail_has_point(&stage.trail, at,
					       every_stop && !(stage.plot->traits & ASKS_DAEMON)))
			continue;
		points++;
		for (stage.fate = kills ? KILLED : KILLED + 1; stage.fate < FATES; stage.fate++)
			missed += !point_try(&stage, at);
	}
	stage.step = NULL;
	printf("%s: %zu instructions; tried at %u points; %u tries went another way\n",
	       stage.plot->name, stage.trail.count, points, missed);
	assert_true(points > 2 && missed <= points);
	assert_int_equal(!is_power_of_two(stage.outcomes),
			 !!(stage.plot->traits & DECIDES_DELIVERY));
	support_finish();
}

int main(int argc, char **argv)
{
	struct CMUnitTest tests[ARRAY_SIZE(plots)];

	support_init(&argc, argv);
	exhaustive = argc > 1 && !strcmp(argv[1], "--exhaustive");
	every_stop = argc > 1 && !strcmp(argv[1], "--every-stop");
	for (size_t at = 0; at < ARRAY_SIZE(plots); at++)
		tests[at] = (struct CMUnitTest){ plots[at].name, plot_test, NULL, runner_teardown,
						 (void *)&plots[at] };
	return support_run(argv[1 + (exhaustive || every_stop)], tests);
}
