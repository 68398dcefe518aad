/* The daemon is killed after each store that changes its ledger or its control file, and after each
 * system call that changes a file, a lock or a socket: while it serves a request, while it recovers
 * from such a kill, and while it creates or destroys a heap.
 *
 * --exhaustive takes every change. The usual run thins loops out to their first, second and last
 * pass, and interrupts fewer recoveries. */
#include "daemon/heap/store/ledger.h"
#include "tests/fault/crash/admin.h"
#include "tests/fault/crash/requests.h"
#include "tests/fault/crash/tracee.h"
#include "tests/fault/crash/watch.h"

#include <pthread.h>
#include <semaphore.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>

enum {
	MAX_TRIES = 5,
	MAX_REQUESTS = 48,
	LONG_LOOP = 8,
	MAX_CPUS_FOR_RESERVE = 8,
};

/* Where one daemon is killed: at `target`, or else at the end, after listing its changes. */
struct kill {
	const struct change *target;
	struct changes *changes;
};

struct plan {
	/* One life of a heap. False if a target was never met. */
	bool (*trial)(const struct plan *plan);
	const struct request *request;
	struct kill first;
	struct kill in_recovery; /* all NULL for none */
};

/* Shared between the test and its client. */
struct cues {
	const struct slubd *slubd;
	const struct request *request;
	sem_t armed;
	sem_t killed;
	bool prepared;
	bool went_on;
	bool answered;
};

static bool exhaustive;
static unsigned total_points;
static struct world world;

/* The threads that store to the control file beside the event loop. */
static const char *const sweepers[] = { "slubd-reclaim", "slubd-sweep", "slubd-audit" };
static unsigned sweeper_points[ARRAY_SIZE(sweepers)];

static void *bystander_run(void *context)
{
	struct cues *cues = context;

	must(sem_wait(&cues->killed));
	world_go_on_alone(&world);
	store_release(&cues->went_on, true);
	return NULL;
}

static void client_run(void *context)
{
	struct cues *cues = context;
	pthread_t bystander;

	world_init(&world, cues->slubd);
	cues->request->prepare(&world);
	admin_assert_check_passes(cues->slubd); /* so that the daemon has nothing left to do */
	assert_int_equal(pthread_create(&bystander, NULL, bystander_run, cues), 0);
	store_release(&cues->prepared, true);
	tracer_wake(getppid());

	must(sem_wait(&cues->armed));
	cues->request->make(&world);
	store_release(&cues->answered, true);
	tracer_wake(getppid());

	assert_int_equal(pthread_join(bystander, NULL), 0);
	must(sem_wait(&cues->armed));
	cues->request->conclude(&world);
	world_verify(&world);
}

static void change_tell(const char *when, const struct change *change)
{
	static const char *const kinds[] = { "the ledger at", "the control file at",
					     "system call" };

	if (change)
		fprintf(stderr,
			"slubd was killed%s after %s %#jx, change %u of that page or call\n", when,
			kinds[change->kind], (uintmax_t)change->place, change->earlier + 1);
}

static void plan_tell(void *context)
{
	AUTO_FREE struct plan *plan = context;

	if (test_has_passed())
		return;
	change_tell("", plan->first.target);
	change_tell(" again in recovery", plan->in_recovery.target);
}

static struct slubd *trial_begin(const struct plan *plan)
{
	struct plan *copy = malloc(sizeof(*copy));

	assert_non_null(copy);
	*copy = *plan;
	defer(plan_tell, copy);
	/* On one CPU the daemon's changes come in one order, and a stop costs least. */
	cpu_pin(1);

	struct slubd *slubd = slubd_new();

	slubd->backing_dir = text_format("%s/heap", temp_memory_dir());
	return slubd;
}

static bool start_and_kill(const struct slubd *slubd, const char *const *arguments,
			   const struct kill *kill)
{
	struct watch *watch = watch_spawn(slubd, arguments);

	watch_arm(watch, kill->changes, kill->target);

	bool met = watch_run(watch, 0, NULL);

	watch_kill(watch);
	return met || !kill->target;
}

static bool trial_request(const struct plan *plan)
{
	const char *const *arguments =
		WORLD_WITH(plan->request->traits & ON_PACKED_HEAP ? "packed" : "kernel");
	struct slubd *slubd = trial_begin(plan);
	struct watch *watch = watch_spawn(slubd, arguments);
	struct cues *cues = shared_new(sizeof(*cues));

	*cues = (struct cues){ .slubd = slubd, .request = plan->request };
	must(sem_init(&cues->armed, true, 0));
	must(sem_init(&cues->killed, true, 0));

	pid_t client = child_start(client_run, cues);

	watch_run(watch, client, &cues->prepared);
	watch_arm(watch, plan->first.changes, plan->first.target);
	must(sem_post(&cues->armed));

	bool met = watch_run(watch, client, &cues->answered) || !plan->first.target;

	watch_kill(watch);
	must(sem_post(&cues->killed));
	wait_until(load_acquire(&cues->went_on) || child_has_ended(client));
	if (plan->request->traits & GIVES_UP) {
		/* Once the door has closed with the keeper, a loop in the path ends the call as its
		 * timeout would, but without the wait. */
		must(unlink(text_format("%s.keeper", slubd->socket)));
		must(unlink(slubd->socket));
		must(symlink(slubd->socket, slubd->socket));
		wait_until(load_acquire(&cues->answered) || child_has_ended(client));
		must(unlink(slubd->socket));
	}
	if (plan->in_recovery.changes || plan->in_recovery.target)
		met &= start_and_kill(slubd, arguments, &plan->in_recovery);
	slubd_launch(slubd, arguments);
	must(sem_post(&cues->armed));
	child_join(client);
	slubd_kill(slubd);
	return met;
}

static void new_world_verify(struct slubd *slubd)
{
	world_init(&world, slubd);
	world_verify(&world);
	slubd_kill(slubd);
}

static bool trial_create(const struct plan *plan)
{
	struct slubd *slubd = trial_begin(plan);
	bool met = start_and_kill(slubd, WORLD_ARGUMENTS, &plan->first);

	slubd_launch(slubd, WORLD_ARGUMENTS);
	new_world_verify(slubd);
	return met;
}

static bool heap_make_and_destroy(struct slubd *slubd, const struct plan *plan)
{
	slubd_launch(slubd, WORLD_ARGUMENTS);

	slub_heap *heap = slubd_connect(slubd);

	assert_ok(slub_publish(heap, "old", stamped_new(heap, SMALL_SIZE, 0, 1)));
	slub_disconnect(heap);
	admin_assert_check_passes(slubd);
	slubd_stop(slubd);
	return start_and_kill(slubd, ARGS("--destroy"), &plan->first);
}

/* A daemon finds the whole old heap, or makes a new one. */
static bool trial_destroy_then_start(const struct plan *plan)
{
	struct slubd *slubd = trial_begin(plan);
	bool met = heap_make_and_destroy(slubd, plan);
	bool stands = !access(text_format("%s/ledger", slubd->backing_dir), F_OK);

	slubd_launch(slubd, WORLD_ARGUMENTS);

	slub_heap *heap = slubd_connect(slubd);
	slub_ref ref = slub_lookup(heap, "old");

	assert_int_equal(!!ref, stands);
	if (ref) {
		assert_true(stamp_holds(got(slub_peek(heap, ref)), SMALL_SIZE, 1));
		assert_ok(slub_free_ref(heap, ref));
	}
	slub_disconnect(heap);
	admin_shrink(slubd);
	new_world_verify(slubd);
	return met;
}

static bool trial_destroy_twice(const struct plan *plan)
{
	struct slubd *slubd = trial_begin(plan);
	bool met = heap_make_and_destroy(slubd, plan);

	if (directory_count_entries(slubd->backing_dir))
		assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 0);
	assert_int_equal(directory_count_entries(slubd->backing_dir), 0);
	return met;
}

static void plan_run(const struct plan *plan)
{
	for (int tries = 1;; tries++) {
		bool met = plan->trial(plan);

		if (!met && tries == MAX_TRIES)
			fail_msg("slubd never made that change again");
		support_finish();
		if (met)
			return;
	}
}

static bool same_instruction(const struct changes *changes, size_t one, size_t other)
{
	return one < changes->count && other < changes->count &&
	       changes->all[one].instruction == changes->all[other].instruction;
}

/* Of the stretches of changes that one instruction makes, the first, second and last are taken; and
 * of each of those, its ends. */
static bool change_is_point(const struct changes *changes, size_t at, bool all)
{
	const struct change *change = &changes->all[at];
	unsigned stretches_before = 0, stretches_after = 0;

	if (all || (change->kind == CHANGE_SYSCALL && change->place != SYS_fallocate))
		return true;
	if (same_instruction(changes, at, at - 1) && same_instruction(changes, at, at + 1))
		return false;
	for (size_t other = 0; other < changes->count; other++) {
		if (!same_instruction(changes, at, other))
			continue;
		stretches_before += other < at && !same_instruction(changes, at, other + 1);
		stretches_after += other > at && !same_instruction(changes, at, other - 1);
	}
	return stretches_before < 2 || !stretches_after;
}

static bool plan_is_sampled(const struct plan *plan)
{
	return plan->request && plan->request->traits & SAMPLED;
}

struct tally {
	unsigned points;
	uint32_t commits;
};

/* Lists the changes, then tries each as `*kill`, which is a part of `*plan`. */
static struct tally plan_explore(struct plan *plan, struct kill *kill, struct changes *changes,
				 bool stores_only)
{
	struct tally tally = { 0 };

	*kill = (struct kill){ .changes = changes };
	plan_run(plan);
	for (size_t at = 0; at < changes->count; at++) {
		const struct change *change = &changes->all[at];

		if (!change_is_point(changes, at, exhaustive && !plan_is_sampled(plan)) ||
		    (stores_only && change->kind == CHANGE_SYSCALL))
			continue;
		*kill = (struct kill){ .target = change };
		plan_run(plan);
		for (size_t sweeper = 0; sweeper < ARRAY_SIZE(sweepers); sweeper++)
			sweeper_points[sweeper] += !strcmp(change->thread, sweepers[sweeper]);
		tally.points++;
		tally.commits |= change->commits;
	}
	total_points += tally.points;
	return tally;
}

/* Recovery has work of its own after a seal, and in the midst of setting a slab's words. */
static bool change_leaves_work(const struct changes *changes, size_t at)
{
	const struct change *change = &changes->all[at];

	if (change->kind == CHANGE_CONTROL)
		return same_instruction(changes, at, at - LONG_LOOP) &&
		       !same_instruction(changes, at, at - LONG_LOOP - 1);
	return change->commits & (exhaustive ? UINT32_MAX : UINT32_C(1) << LEDGER_NAMES);
}

static void request_test(void **state)
{
	static struct changes changes, in_recovery;
	struct plan plan = { trial_request, *state, { 0 }, { 0 } };
	unsigned recoveries = 0, recovery_points = 0;

	tracing_init();
	skip_unless_one_node();
	if (plan.request->traits & NEEDS_RESERVE && get_nprocs_conf() > MAX_CPUS_FOR_RESERVE)
		skip_because("a reserve for this many CPUs does not fit the small heap");

	struct tally tally = plan_explore(&plan, &plan.first, &changes, false);

	assert_int_equal(tally.commits & plan.request->commits, plan.request->commits);
	for (size_t at = 0; at < changes.count; at++) {
		if (plan_is_sampled(&plan) || !change_leaves_work(&changes, at))
			continue;
		plan.first = (struct kill){ .target = &changes.all[at] };
		recovery_points +=
			plan_explore(&plan, &plan.in_recovery, &in_recovery, true).points;
		recoveries++;
	}
	printf("%s: %zu changes; killed at %u points, and at %u more in %u recoveries\n",
	       plan.request->name, changes.count, tally.points, recovery_points, recoveries);
}

static void plan_test(struct plan *plan, struct kill *kill, const char *name)
{
	static struct changes changes;

	tracing_init();
	skip_unless_one_node();

	unsigned points = plan_explore(plan, kill, &changes, false).points;

	printf("%s: %zu changes; killed at %u points\n", name, changes.count, points);
	assert_true(points);
}

static void test_recover(void)
{
	static struct changes unused;
	struct plan plan = { trial_request, &requests[0], { .changes = &unused }, { 0 } };

	plan_test(&plan, &plan.in_recovery, "recover");
}

static void test_create(void)
{
	struct plan plan = { .trial = trial_create };

	plan_test(&plan, &plan.first, "create");
}

static void test_destroy_then_start(void)
{
	struct plan plan = { .trial = trial_destroy_then_start };

	plan_test(&plan, &plan.first, "destroy, then start");
}

static void test_destroy_twice(void)
{
	struct plan plan = { .trial = trial_destroy_twice };

	plan_test(&plan, &plan.first, "destroy twice");
}

static void every_kind_of_sweep_was_hit(void)
{
	if (!total_points)
		skip_because("no request was tried");
	for (size_t at = 0; at < ARRAY_SIZE(sweepers); at++) {
		printf("%u points in %s\n", sweeper_points[at], sweepers[at]);
		assert_true(sweeper_points[at]);
	}
}

int main(int argc, char **argv)
{
	struct CMUnitTest tests[MAX_REQUESTS + 2] = {
		TEST(test_create),
		TEST(test_recover),
		TEST(test_destroy_then_start),
		TEST(test_destroy_twice),
	};
	size_t count = 0;

	support_init(&argc, argv);
	exhaustive = argc > 1 && !strcmp(argv[1], "--exhaustive");
	while (tests[count].name)
		count++;
	for (const struct request *request = requests; request->name; request++) {
		assert_true(count < MAX_REQUESTS);
		tests[count++] = (struct CMUnitTest){ request->name, request_test, NULL,
						      runner_teardown, (void *)request };
	}
	tests[count] = (struct CMUnitTest)TEST(every_kind_of_sweep_was_hit);

	int failures = support_run(argv[1 + exhaustive], tests);

	printf("%u points in all\n", total_points);
	return failures;
}
