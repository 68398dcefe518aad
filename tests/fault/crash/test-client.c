/* A client is killed, or stopped, at each instruction of a call, while another shares its CPU and
 * its slabs.
 *
 * The usual run takes each instruction of each restartable sequence, and both sides of each change
 * to the control file, which makes every state that a kill can leave. --exhaustive takes the other
 * instructions of libslub too. Of a loop, both take the first, second and last pass, and any that
 * changes the file. Calls on debugged caches are long, and have only the changes; so do
 * those on packed, merged and reserved caches. */
#include "shm/view.h"
#include "tests/fault/crash/admin.h"
#include "tests/fault/crash/calls.h"
#include "tests/fault/crash/remains.h"
#include "tests/fault/crash/tracee.h"
#include "tests/fault/crash/trail.h"

#include <sys/syscall.h>
#include <sys/sysinfo.h>

#define ROOM (128 * KIB) /* what the ballast leaves of the heap */

#ifdef __OPTIMIZE__
#define IS_OPTIMISED true
#else
#define IS_OPTIMISED false
#endif

enum {
	MAX_TRIES = 8,
	MAX_CALLS = 96,
	STOCKS_PART = 16, /* of a quota */
	MAX_SEQUENCES = 64,
};

struct stage {
	const struct call *call;
	struct slubd *slubd;
	struct victim *victim;
	uint64_t room;
	struct stock survivor;
	struct trail trail;
	const struct step *step; /* being tried */
	const char *fate;
	unsigned gifts_left, gifts_gone; /* after kills */
};

static bool exhaustive;
static unsigned total_points;
static bool commit_was_hit[MAX_SEQUENCES];

static void stage_tell_place(void *context)
{
	const struct stage *stage = context;

	if (!test_has_passed() && stage->step)
		fprintf(stderr, "the victim was %s before pass %u of libslub+%#lx\n", stage->fate,
			stage->step->pass + 1, stage->step->address - library_get()->base);
}

static void cache_undo(void *cache)
{
	if (test_has_passed())
		assert_ok(slub_cache_destroy(cache));
}

static slub_cache *cache_new(slub_heap *heap, unsigned traits)
{
	unsigned flags =
		(traits & MERGED ? SLUB_MERGE : 0) | (traits & RESERVED_FOR_DMA ? SLUB_DMA : 0);

	if (!(traits & IN_NAMED_CACHE))
		return NULL;

	slub_cache *cache = got(slub_cache_create(heap, CACHE_NAME, SMALL_SIZE, 0, flags, NULL));

	if (traits & RESERVED_FOR_DMA) {
		assert_ok(slub_cache_reserve(cache, 1));
		defer(cache_undo, cache);
	}
	return cache;
}

/* Slabs keep their words when they are retired, so those that come later lie beyond them. */
static void first_range_use_up(slub_heap *heap)
{
	void *last = NULL;

	do {
		void **object = got(slub_alloc(heap, TINY_SIZE, 0));

		*object = last;
		last = object;
	} while (!(ref_index(got(slub_ref_of(heap, last))) >> SHM_RANGE_SHIFT));
	chain_free(heap, last);
}

/* A CPU list's room depends on the heap's size for each CPU, and filling a heap takes time. So the
 * heap is as large as the lists need, and one object takes most of it. */
static struct stage *stage_new(const struct call *call)
{
	uint64_t cpus = (uint64_t)get_nprocs_conf();
	uint64_t size = MAX(cpus, 2) * 512 * KIB;
	uint64_t quota = MAX(cpus, 2) * STOCKS_PART * STOCK_LIMIT;
	bool reserved = call->traits & RESERVED_FOR_DMA;
	const char *order = reserved ? "0" : "2";
	struct stage *stage = calloc(1, sizeof(*stage));

	assert_non_null(stage);
	defer(free, stage);
	defer(stage_tell_place, stage);
	stage->call = call;
	stage->victim = shared_new(sizeof(*stage->victim));
	stage->room = reserved ? (cpus + 2 * SHM_RESERVE_STOPPED) * SHM_PAGE_SIZE : ROOM;
	stage->slubd = expect_all_free(slubd_start_backed(ARGS(
		"--size", text_format("%ju", (uintmax_t)size), "--size-classes",
		call->traits & PACKED ? "packed" : "kernel", "--min-order", order, "--max-order",
		order, "--cpu-partial", "8", "--quarantine", "0", "--dma-quarantine", "0",
		"--debug", call->traits & DEBUGGED ? "FZPU" : "-", "--quota",
		call->traits & UNDER_QUOTA ? text_format("%ju", (uintmax_t)quota) : "none")));

	slub_heap *heap = client_new(stage->slubd);

	got(slub_alloc(heap, size - stage->room, 0));
	stock_init(&stage->survivor, heap, cache_new(heap, call->traits));
	if (call->traits & IN_SECOND_RANGE) {
		first_range_use_up(heap);
		stock_grow(&stage->survivor, 1);
	}

	const char *name = call->traits & PACKED ? "kmalloc-packed-512" : "kmalloc-256";
	json_object *cache = admin_report(
		stage->slubd, text_format("slab/%s", stage->survivor.cache ? CACHE_NAME : name));

	stage->victim->batch = MAX(json_number(cache, "batch"), 1);
	stage->victim->slab_objects = json_number(cache, "objects_per_slab");
	if (!(call->traits & (DEBUGGED | PACKED | RESERVED_FOR_DMA)))
		assert_int_equal(json_number(cache, "cpu_partial"), 2 * stage->victim->batch);
	return stage;
}

static void rseq_leave(void)
{
	must(syscall(SYS_rseq, (char *)__builtin_thread_pointer() + __rseq_offset,
		     MAX(__rseq_size, 32), RSEQ_FLAG_UNREGISTER, RSEQ_SIG));
}

static void victim_run(void *context)
{
	const struct stage *stage = context;
	struct victim *victim = stage->victim;

	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	if (stage->call->traits & WITHOUT_RSEQ)
		rseq_leave();
	stock_init(&victim->stock, stage->survivor.heap, stage->survivor.cache);
	victim->owner = got(slub_self(victim->stock.heap));
	stage->call->run(victim);
	tracee_pause();
	stock_trim(&victim->stock, 0);
}

/* Leaves the victim just before its call, and the heap the same each time. */
static pid_t victim_start(struct stage *stage)
{
	struct victim *victim = stage->victim;
	slub_heap *heap = stage->survivor.heap;

	stock_trim(&stage->survivor, 0);
	admin_shrink(stage->slubd);
	if (stage->call->traits & GIFT_IN_FULL_SLAB) {
		victim->gift = stamped_new(heap, SMALL_SIZE, SLUB_PERSIST, GIFT_STAMP);
		victim->gift_ref = got(slub_ref_of(heap, victim->gift));
		stock_grow(&stage->survivor, victim->slab_objects - 1);
	}
	stock_grow(&stage->survivor, victim->batch);
	if (stage->call->traits & IN_SECOND_RANGE)
		stock_trim(&stage->survivor, victim->batch - 1);
	victim->survivor = slub_self(heap);

	pid_t pid = child_start(victim_run, stage);

	assert_int_equal(WSTOPSIG(tracee_wait(pid)), SIGTRAP);
	return pid;
}

/* Once the victim is swept. Frees the gift, and returns whether it was still there. */
static bool gift_collect(const struct stage *stage)
{
	slub_heap *heap = stage->survivor.heap;
	void *gift = stage->victim->gift;
	slub_ref ref = gift ? slub_ref_of(heap, gift) : 0;

	if (stage->call->traits & PUBLISHES_GIFT)
		assert_int_equal(slub_lookup(heap, GIFT_NAME), ref);
	if (stage->call->traits & REMOVES_GIFT)
		assert_ptr_equal(slub_peek(heap, stage->victim->gift_ref), ref ? gift : NULL);
	if (ref) {
		assert_true(stamp_holds(gift, SMALL_SIZE, GIFT_STAMP));
		assert_ok(slub_free_ref(heap, ref));
	}
	return ref;
}

/* Returns whether the gift was left. */
static bool aftermath_check(struct stage *stage)
{
	admin_assert_check_passes(stage->slubd);

	bool gift_left = gift_collect(stage);

	if (!(stage->call->traits & DEBUGGED)) {
		stock_assert_room(&stage->survivor, stage->room - stock_bytes(&stage->survivor));
		return gift_left;
	}

	/* Red zones make the room uneven, so a loss shows only at the end. */
	stock_grow(&stage->survivor, stage->victim->slab_objects);
	stock_trim(&stage->survivor, 0);
	admin_assert_no_faults(stage->slubd);
	return gift_left;
}

static bool victim_kill(struct stage *stage, pid_t pid)
{
	remains_kill_and_verify(&(struct remains){ .slubd = stage->slubd,
						   .heap = stage->survivor.heap,
						   .victim = stage->victim->owner },
				pid);
	return aftermath_check(stage);
}

static void fate_kill(struct stage *stage, pid_t pid)
{
	if (victim_kill(stage, pid))
		stage->gifts_left++;
	else
		stage->gifts_gone++;
}

/* The survivor takes all that it can, the gift too, and keeps those objects that the victim may
 * have had its eye on: the first, and the last, which only a drain brought back. */
static void fate_stop(struct stage *stage, pid_t pid)
{
	struct stock *survivor = &stage->survivor;
	const struct victim *victim = stage->victim;
	bool contested = stage->call->traits & REMOVES_GIFT;
	void *taken = contested ? slub_take(survivor->heap, victim->gift_ref) : NULL;
	uint64_t may_withhold = victim->slab_objects * SMALL_SIZE;

	if (taken)
		stock_add(survivor, taken);
	stock_fill(survivor, 0);
	assert_true(stage->call->traits & DEBUGGED ||
		    stock_bytes(survivor) + stock_bytes(&victim->stock) + may_withhold >=
			    stage->room);
	admin_assert_check_passes(stage->slubd);
	stock_keep_ends(survivor, victim->slab_objects + 2 * victim->batch);

	tracee_run(pid, PTRACE_CONT); /* to the end of the call */
	tracee_run(pid, PTRACE_CONT); /* until it has stamped what it got */
	assert_true(!contested || victim->won == !taken);
	stock_fill(survivor, 0);
	must(ptrace(PTRACE_DETACH, pid, NULL, NULL));
	child_join(pid);
	stock_trim(survivor, 0);
	assert_int_equal(aftermath_check(stage), !!(stage->call->traits & LEAVES_GIFT));
}

static bool point_try(struct stage *stage, size_t at, void (*fate)(struct stage *stage, pid_t pid))
{
	stage->step = &stage->trail.steps[at];
	stage->fate = fate == fate_kill ? "killed" : "stopped";
	for (int tries = 0; tries < MAX_TRIES; tries++) {
		pid_t pid = victim_start(stage);

		if (trail_replay(&stage->trail, pid, at)) {
			fate(stage, pid);
			return true;
		}
		victim_kill(stage, pid);
	}
	if (!(stage->call->traits & ASKS_DAEMON) || stage->step->sequence)
		fail_msg("the victim never reached the breakpoint");
	return false;
}

static bool step_is_point(const struct stage *stage, size_t at)
{
	const struct step *step = &stage->trail.steps[at];

	if (!at || step->after_change || (at + 1 < stage->trail.count && step[1].after_change))
		return true;
	if (stage->call->traits & (DEBUGGED | PACKED | MERGED | RESERVED_FOR_DMA))
		return false;
	return ((exhaustive && !(stage->call->traits & SAMPLED)) || step->sequence) &&
	       (step->pass < 2 || step->last_pass);
}

/* Whether this run of a sequence has been at the step's instruction before. */
static bool step_repeats(const struct step *step)
{
	for (const struct step *earlier = step; earlier->sequence; earlier--)
		if (earlier < step && earlier->address == step->address)
			return true;
	return false;
}

static void call_test(const struct call *call)
{
	tracing_init();
	skip_unless_one_node();
	if (!have_rseq())
		skip_because("this process has no rseq");
	cpu_pin(0);

	struct stage *stage = stage_new(call);
	pid_t pid = victim_start(stage);
	unsigned points = 0, in_sequences = 0, commits = 0, repeats = 0, missed = 0;

	trail_record(&stage->trail, pid, text_format("%s/heap.control", stage->slubd->backing_dir));
	assert_int_equal(victim_kill(stage, pid), !!(call->traits & LEAVES_GIFT));
	for (size_t at = 0; at < stage->trail.count; at++) {
		const struct step *step = &stage->trail.steps[at];

		if (!step_is_point(stage, at))
			continue;
		if (!point_try(stage, at, fate_kill) || !point_try(stage, at, fate_stop)) {
			missed++;
			continue;
		}
		points++;
		in_sequences += !!step->sequence;
		commits += step->commits;
		repeats += step->after_change && step_repeats(step);
		if (step->commits)
			commit_was_hit[step->sequence - library_get()->sequences] = true;
	}
	stage->step = NULL;
	stock_trim(&stage->survivor, 0);
	printf("%s: %zu instructions; killed and stopped at %u points, %u in sequences, %u before "
	       "a commit; %u not met again\n",
	       call->name, stage->trail.count, points, in_sequences, commits, missed);
	total_points += points;
	assert_int_equal(!!commits, !!(call->traits & COMMITS_SEQUENCE));
	assert_true(repeats || !(call->traits & MOVES_BATCH));
	assert_true(missed <= points / 4);
	if (call->traits & (LEAVES_GIFT | REMOVES_GIFT))
		assert_true(stage->gifts_left && stage->gifts_gone);
}

static void call_test_run(void **state)
{
	call_test(*state);
	support_finish();
}

static void every_sequence_was_hit_before_its_commit(void)
{
	size_t hit = 0;

	if (!total_points)
		skip_because("no call was tried");
	if (!IS_OPTIMISED)
		skip_because(
			"without optimisation, libslub keeps sequences that nothing can reach");

	const struct library *library = library_get();

	for (size_t at = 0; at < library->sequence_count; at++) {
		hit += commit_was_hit[at];
		if (!commit_was_hit[at])
			printf("no call commits the sequence at libslub+%#llx\n",
			       library->sequences[at].start_ip - library->base);
	}
	printf("%u points in all; %zu of %zu sequences\n", total_points, hit,
	       library->sequence_count);
	if (hit < library->sequence_count)
		fail_msg("find those with addr2line -i, and add calls that reach them to calls.c");
}

int main(int argc, char **argv)
{
	struct CMUnitTest tests[MAX_CALLS + 1] = { 0 };
	size_t count = 0;

	support_init(&argc, argv);
	exhaustive = argc > 1 && !strcmp(argv[1], "--exhaustive");
	assert_true(library_get()->sequence_count <= MAX_SEQUENCES);
	for (const struct call *call = calls; call->name; call++) {
		if (exhaustive && call->traits & DEBUGGED)
			continue;
		assert_true(count < MAX_CALLS);
		tests[count++] = (struct CMUnitTest){ call->name, call_test_run, NULL,
						      runner_teardown, (void *)call };
	}
	tests[count] = (struct CMUnitTest)TEST(every_sequence_was_hit_before_its_commit);
	return support_run(argv[1 + exhaustive], tests);
}
