/* A client is killed, or stopped, in each state that a call on a map can leave, while another goes
 * on using that map. The key must have its old value or its new one, the map must keep its room and
 * its other key, and every object must come back.
 *
 * The usual run kills after each change to the control file, and stops before each, so that the
 * client's CAS comes late. --exhaustive takes the other instructions of libslub too. */
#include "client/handle/heap.h"
#include "tests/fault/crash/admin.h"
#include "tests/fault/crash/tracee.h"
#include "tests/fault/crash/trail.h"
#include "tests/integration/maps/scene.h"

enum {
	MAX_TRIES = 8,
	CAPACITY = 4,
};

enum key {
	STEADY,
	IN_PLAY,
	EXTRA, /* and those after it */
};

enum stamp {
	ABSENT,
	OLD,
	NEW,
	RIVAL,
};

enum fate {
	KILLED,
	STOPPED_WHILE_NODES_ARE_REUSED,
	STOPPED_WHILE_KEY_IS_REPLACED,
	FATES,
};

struct plot {
	const char *name;
	void (*act)(const struct scene *scene); /* in the victim, between two pauses */
	enum stamp before;
	enum stamp after;
	bool expires; /* the key has had an entry, which has expired */
	bool evicts;  /* the map is full of keys that were used after the one in play */
};

struct stage {
	const struct plot *plot;
	struct scene scene;
	slub_owner *victim;
	struct trail trail;
	unsigned outcomes; /* a bit for each stamp that a kill has left */
};

static bool exhaustive;

static void act_set(const struct scene *scene)
{
	struct slub_write how = { .ttl_ms = 3600000 };
	uint64_t key = IN_PLAY;
	char value[VALUE];

	stamp_write(value, VALUE, NEW);
	tracee_pause();

	int error = slub_map_set(scene->map, &key, sizeof(key), value, VALUE, &how);

	tracee_pause();
	assert_ok(error);
}

static void act_put_offered(const struct scene *scene)
{
	void *object = stamped_new(scene->heap, VALUE, 0, NEW);

	got(slub_ref_of(scene->heap, object));
	tracee_pause();

	int error = put(scene->map, IN_PLAY, object);

	tracee_pause();
	assert_ok(error);
}

static void act_delete(const struct scene *scene)
{
	tracee_pause();

	int error = drop(scene->map, IN_PLAY);

	tracee_pause();
	assert_ok(error);
}

static void act_get(const struct scene *scene)
{
	struct slub_entry entry;

	tracee_pause();

	int error = get(scene->map, IN_PLAY, &entry);

	tracee_pause();
	assert_true(error == -ENOENT || stamp_holds(entry.value, VALUE, OLD) ||
		    stamp_holds(entry.value, VALUE, RIVAL));
}

static void act_add(const struct scene *scene)
{
	uint64_t key = EXTRA + CAPACITY;

	tracee_pause();

	int error = slub_map_set(scene->map, &key, sizeof(key), NULL, 0, NULL);

	tracee_pause();
	assert_ok(error);
}

static const struct plot plots[] = {
	{ "insert", act_set, ABSENT, NEW, false, false },
	{ "replace", act_put_offered, OLD, NEW, false, false },
	{ "delete", act_delete, OLD, ABSENT, false, false },
	{ "get", act_get, OLD, OLD, false, false },
	{ "get_expired", act_get, ABSENT, ABSENT, true, false },
	{ "evict", act_add, OLD, ABSENT, false, true },
};

/* Iterating marks no key as used, which would change what is evicted. */
static enum stamp stamp_in_play(const struct scene *scene)
{
	uint64_t cursor[2] = { 0 };
	enum stamp stamp = ABSENT;
	struct slub_entry entry;

	while (!slub_map_next(scene->map, cursor, &entry)) {
		if (key_of(&entry) == IN_PLAY) {
			assert_int_equal(stamp, ABSENT);
			while (!stamp_holds(entry.value, VALUE, ++stamp))
				assert_true(stamp < RIVAL);
		}
		assert_ok(slub_map_release(scene->map, &entry));
	}
	return stamp;
}

static void victim_run(void *context)
{
	const struct stage *stage = context;

	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	*stage->victim = got(slub_self(stage->scene.heap));
	assert_true(has(stage->scene.map, STEADY, OLD));
	stage->plot->act(&stage->scene);
}

static pid_t victim_start(struct stage *stage)
{
	const struct scene *scene = &stage->scene;
	const struct plot *plot = stage->plot;
	uint64_t key = IN_PLAY;

	if (plot->before || plot->expires)
		assert_ok(slub_map_put(scene->map, &key, sizeof(key),
				       stamped_new(scene->heap, VALUE, 0, OLD), VALUE,
				       &(struct slub_write){ .ttl_ms = plot->expires }));
	for (key = EXTRA; plot->evicts && key < CAPACITY; key++) {
		assert_ok(set(scene->map, key, OLD, NULL));
		assert_true(has(scene->map, key, OLD));
	}

	int64_t written = clock_now();
	pid_t pid = child_start(victim_run, stage);

	assert_int_equal(WSTOPSIG(tracee_wait(pid)), SIGTRAP);
	wait_until(!plot->expires || clock_now() > written + MILLISECOND);
	return pid;
}

/* Nobody holds anything, so no object may be lent. */
static bool reclaim_is_complete(const struct stage *stage)
{
	const struct shm_view *view = &stage->scene.heap->view;

	for (uint32_t index = 0; view_has_word(view, index); index++) {
		uint64_t word = load_ordered(&view->words[index]);

		if (word_kind(word) == HOLDER_LENT ||
		    (word_names_client(word) && word_id(word) == word_id(*stage->victim)))
			return false;
	}
	return true;
}

/* Fills the room that the key in play does not need, and empties it in the same order, so that the
 * nodes change places. */
static void nodes_reuse(const struct scene *scene)
{
	for (int lap = 0; lap < 3; lap++) {
		for (uint64_t key = EXTRA; key < CAPACITY; key++)
			assert_ok(set(scene->map, key, RIVAL, NULL));
		for (uint64_t key = EXTRA; key < CAPACITY; key++)
			assert_ok(drop(scene->map, key));
	}
}

/* Leaves only the steady key. */
static void aftermath_check(const struct stage *stage)
{
	const struct scene *scene = &stage->scene;

	assert_true(has(scene->map, STEADY, OLD));
	for (uint64_t key = IN_PLAY; key <= EXTRA + CAPACITY; key++)
		drop(scene->map, key);
	nodes_reuse(scene);
	admin_assert_check_passes(scene->slubd);

	json_object *statistics = admin_report(scene->slubd, "statistics");
	json_object *map = json_object_array_get_idx(json_member(statistics, "maps"), 0);

	assert_int_equal(json_number(map, "entries"), 1);
	assert_int_equal(json_number(map, "bytes"), json_number(statistics, "active_bytes"));
}

/* The victim is in its call, or past it. */
static void fate_meet(struct stage *stage, enum fate fate, pid_t pid, bool in_call)
{
	const struct scene *scene = &stage->scene;
	const struct plot *plot = stage->plot;

	if (fate == KILLED) {
		child_kill(pid);
		admin_await_reclaim(scene->slubd, *stage->victim);
		wait_until(reclaim_is_complete(stage));
	}

	enum stamp seen = stamp_in_play(scene);
	bool is_replaced = fate == STOPPED_WHILE_KEY_IS_REPLACED && !plot->evicts;

	assert_true(seen == plot->before || seen == plot->after);
	stage->outcomes |= (fate == KILLED ? 1U : 0) << seen;
	if (fate != KILLED) {
		if (is_replaced)
			assert_ok(set(scene->map, IN_PLAY, RIVAL, NULL));
		if (!plot->evicts)
			nodes_reuse(scene);
		if (in_call)
			tracee_run(pid, PTRACE_CONT);
		must(ptrace(PTRACE_DETACH, pid, NULL, NULL));
		child_join(pid);
		/* A write that had taken effect must not do so again. */
		assert_int_equal(stamp_in_play(scene),
				 is_replaced && seen == plot->after ? RIVAL : plot->after);
	}
	aftermath_check(stage);
}

/* The state of the slabs, or the daemon's expiry, can lead a call another way. */
static bool point_try(struct stage *stage, size_t at, enum fate fate)
{
	for (int tries = 0; tries < MAX_TRIES; tries++) {
		pid_t pid = victim_start(stage);
		bool reached = trail_replay(&stage->trail, pid, at);

		fate_meet(stage, fate, pid, reached);
		if (reached)
			return true;
	}
	return false;
}

static bool step_is_point(const struct trail *trail, size_t at, enum fate fate)
{
	const struct step *step = &trail->steps[at];

	return (fate == KILLED ? step->after_change
			       : at + 1 < trail->count && step[1].after_change) ||
	       (exhaustive && (step->pass < 2 || step->last_pass));
}

static void plot_test(void **state)
{
	static struct stage stage;
	const struct plot *plot = *state;
	unsigned points = 0;
	unsigned missed = 0;

	tracing_init();
	stage = (struct stage){ .plot = plot, .victim = shared_new(sizeof(slub_owner)) };
	stage.scene = scene_with(ARGS("--size", "4M", "--size-classes", "kernel"), CAPACITY, 0,
				 plot->evicts ? SLUB_EVICT : 0);
	assert_ok(set(stage.scene.map, STEADY, OLD, NULL));

	/* The first call grows the caches. */
	pid_t pid = victim_start(&stage);

	tracee_run(pid, PTRACE_CONT);
	fate_meet(&stage, KILLED, pid, false);
	pid = victim_start(&stage);
	/* The daemon would remove an expired entry while the recording crawls up to it. */
	child_stop(stage.scene.slubd->pid);
	trail_record(&stage.trail, pid,
		     text_format("%s/heap.control", stage.scene.slubd->backing_dir));
	child_continue(stage.scene.slubd->pid);
	fate_meet(&stage, KILLED, pid, false);
	for (size_t at = 0; at < stage.trail.count; at++) {
		for (enum fate fate = KILLED; fate < FATES; fate++) {
			if (!step_is_point(&stage.trail, at, fate) ||
			    (plot->evicts && fate == STOPPED_WHILE_KEY_IS_REPLACED))
				continue;
			points++;
			missed += !point_try(&stage, at, fate);
		}
	}
	printf("%s: %zu instructions; %u kills and stops, of which %u went another way\n",
	       plot->name, stage.trail.count, points, missed);
	assert_true(points > 2 && missed <= points / 2);
	assert_int_equal(stage.outcomes, 1U << plot->before | 1U << plot->after);
	support_finish();
}

int main(int argc, char **argv)
{
	struct CMUnitTest tests[ARRAY_SIZE(plots)];

	support_init(&argc, argv);
	exhaustive = argc > 1 && !strcmp(argv[1], "--exhaustive");
	for (size_t at = 0; at < ARRAY_SIZE(plots); at++)
		tests[at] = (struct CMUnitTest){ plots[at].name, plot_test, NULL, runner_teardown,
						 (void *)&plots[at] };
	return support_run(argv[1 + exhaustive], tests);
}
