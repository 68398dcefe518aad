/* The two sequences that move a batch must tell exactly how many objects they have moved, wherever
 * the kernel aborts them. Here they run alone, on a list and words of their own. */
#include "shm/rseq.h"
#include "tests/fault/crash/tracee.h"
#include "tests/support/support.h"

#include <sys/mman.h>
#include <sys/time.h>

#define GENERATION (UINT64_C(0x89abcdef) << 32)
#define FIRST_OFFSET UINT64_C(0x123456789a0)

enum {
	FEW = 3, /* a first pass, a later one and the last */
	MANY = 200,
	STRIDE = 64,
	HINT = sizeof(struct shm_hint),
	ARENA = 1,
	TIMER_US = 50,
	WANTED_ABORTS = 50,
	/* A sequence may be preempted as well. */
	TRIES = 100,
};

struct scene {
	struct shm_view view;
	struct shm_list *list;
	uint32_t holder;
	uint32_t on_cpu;
	uint32_t listed; /* `on_cpu` with this CPU's number */
	uint8_t known[2];
	/* The first word is the last of its range. */
	uint32_t first_index;
	struct shm_hint hints[MANY + 1];
	void *objects[MANY + 1];
};

struct batch {
	void (*prepare)(size_t count);
	size_t (*run)(size_t count);
	void (*verify)(size_t count, size_t moved);
};

static struct scene scene;

static void *pages_new(size_t size)
{
	void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	assert_true(pages != MAP_FAILED);
	return pages;
}

static void scene_init(uint32_t flags)
{
	if (!have_rseq())
		skip_because("this process has no rseq");

	uint32_t cpu = cpu_pin(1);

	if (!scene.view.words)
		scene.view = (struct shm_view){
			.words = pages_new(2 * sizeof(uint64_t) << SHM_RANGE_SHIFT),
			.cpus = pages_new((size_t)(cpu + 1) * SHM_CPU_STRIDE),
			.base = pages_new(1),
			.cpu_count = cpu + 1,
		};
	scene.list = view_list(&scene.view, 0, cpu);
	scene.holder = holder_make(HOLDER_CLIENT, 77) | flags;
	scene.on_cpu = rseq_on_cpu | flags;
	scene.listed = scene.on_cpu | cpu;
	scene.known[0] = scene.known[1] = 1;
	scene.first_index = (1 << SHM_RANGE_SHIFT) - 1;
	for (uint32_t at = 0; at <= MANY; at++)
		scene.hints[at] = (struct shm_hint){ GENERATION | (scene.first_index + at),
						     FIRST_OFFSET + (uint64_t)at * STRIDE };
}

static struct rseq_thread scene_thread(void)
{
	return (struct rseq_thread){ &scene.view, &__rseq_offset, &scene.view.cpu_count,
				     &scene.holder, &scene.on_cpu };
}

static uint64_t *word_of(size_t at)
{
	return &scene.view.words[scene.first_index + at];
}

static struct shm_hint *slot_of(size_t height)
{
	return (struct shm_hint *)((char *)scene.list + offsetof(struct shm_list, blank)) + height;
}

/* The words and the list have one object more than is asked for, which must stay. */
static void words_set(size_t count, uint32_t holder)
{
	for (size_t at = 0; at <= count; at++)
		*word_of(at) = GENERATION | holder;
}

static void words_verify(size_t count, size_t moved, uint32_t from, uint32_t to)
{
	assert_true(moved <= count);
	for (size_t at = 0; at <= count; at++)
		if (*word_of(at) != (GENERATION | (at < moved ? to : from)))
			fail_msg("it says that it moved %zu of %zu, but word %zu is %#jx", moved,
				 count, at, (uintmax_t)*word_of(at));
}

static void pop_prepare(size_t count)
{
	*scene.list = (struct shm_list){ .top = (uint32_t)(count + 1) * HINT };
	for (size_t at = 0; at <= count; at++)
		*slot_of(count + 1 - at) = scene.hints[at];
	words_set(count, scene.listed);
	memset(scene.objects, 0, sizeof(scene.objects));
}

static size_t pop_run(size_t count)
{
	return rseq_pop_batch(scene_thread(), scene.view.cpus, scene.known, count, scene.objects);
}

/* An abort may leave stale hints, but hides no good one. */
static void pop_verify(size_t count, size_t moved)
{
	words_verify(count, moved, scene.listed, scene.holder);
	for (size_t at = 0; at < moved; at++)
		assert_int_equal((uintptr_t)scene.objects[at],
				 (uintptr_t)scene.view.base + scene.hints[at].offset);
	assert_null(scene.objects[count]);
	assert_true(scene.list->top == (count + 1 - moved) * HINT ||
		    scene.list->top == (count + 1) * HINT);
}

static void push_prepare(size_t count)
{
	*scene.list = (struct shm_list){ .end = (uint32_t)(count + 1) * HINT, .arena = ARENA };
	memset(slot_of(1), 0, (count + 1) * HINT);
	words_set(count, scene.holder);
}

static size_t push_run(size_t count)
{
	return rseq_push_batch(scene_thread(), scene.view.cpus, ARENA, count, scene.hints);
}

/* An abort may leave one stale hint, but no object without one. */
static void push_verify(size_t count, size_t moved)
{
	size_t height = scene.list->top / HINT;

	words_verify(count, moved, scene.holder, scene.listed);
	assert_in_range(height, moved, MIN(moved + 1, count));
	assert_true(!memcmp(slot_of(1), scene.hints, height * HINT));
}

static const struct batch pop = { pop_prepare, pop_run, pop_verify };
static const struct batch push = { push_prepare, push_run, push_verify };

struct trial {
	const struct batch *batch;
	size_t moved;
};

static void trial_run(void *context)
{
	struct trial *trial = context;

	must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
	for (;;) {
		trial->batch->prepare(FEW);
		tracee_pause();
		trial->moved = trial->batch->run(FEW);
		trial->batch->verify(FEW, trial->moved);
	}
}

/* Steps the tracee into the sequence, and returns that. It is hidden from the kernel. */
static const struct rseq_cs *sequence_enter(pid_t tracee)
{
	uintptr_t sequence;

	tracee_poke(tracee, active_sequence_address(), 0);
	while (!(sequence = tracee_peek(tracee, active_sequence_address())))
		tracee_run(tracee, PTRACE_SINGLESTEP);
	tracee_poke(tracee, active_sequence_address(), 0);
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the tracee is a fork of this process */
	return (const struct rseq_cs *)sequence;
}

/* The tracee checks its own result, and a failure ends it. */
static void assert_counts_after_each_abort(const struct batch *batch)
{
	struct trial *trial = shared_new(sizeof(*trial));
	unsigned outcomes[FEW + 1] = { 0 };
	unsigned aborts = 0;

	tracing_init();
	trial->batch = batch;

	pid_t tracee = child_start(trial_run, trial);

	tracee_wait(tracee);
	for (;; aborts++) {
		const struct rseq_cs *sequence = sequence_enter(tracee);

		for (unsigned step = 0; step < aborts; step++)
			tracee_run(tracee, PTRACE_SINGLESTEP);
		if (tracee_registers(tracee).PROGRAM_COUNTER - sequence->start_ip >=
		    sequence->post_commit_offset)
			break;
		tracee_poke(tracee, active_sequence_address(), (uintptr_t)sequence);
		assert_true(tracee_run_to(tracee, sequence->abort_ip));
		tracee_run(tracee, PTRACE_CONT);
		outcomes[trial->moved]++;
	}
	tracee_run(tracee, PTRACE_CONT);
	assert_int_equal(trial->moved, FEW);
	for (size_t moved = 0; moved <= FEW; moved++)
		assert_true(outcomes[moved]);
	printf("aborted at %u instructions\n", aborts);
	child_kill(tracee);
}

static void test_pop_counts_after_an_abort_at_each_instruction(void)
{
	scene_init(0);
	assert_counts_after_each_abort(&pop);
}

static void test_push_counts_after_an_abort_at_each_instruction(void)
{
	scene_init(HOLDER_CONSTRUCTED);
	assert_counts_after_each_abort(&push);
}

static void signal_ignore(int signal)
{
	(void)signal;
}

/* Unlike a stop, a signal takes the registers and the flags through a frame on the stack. */
static void signals_endure(void *context)
{
	const struct batch *batch = context;
	struct timeval period = { .tv_usec = getenv("TEST_EMULATED") ? 20 * TIMER_US : TIMER_US };
	int64_t start = clock_now();

	must(sigaction(SIGALRM, &(struct sigaction){ .sa_handler = signal_ignore }, NULL));
	must(setitimer(ITIMER_REAL, &(struct itimerval){ period, period }, NULL));
	for (unsigned aborts = 0; aborts < WANTED_ABORTS;) {
		batch->prepare(MANY);

		size_t moved = batch->run(MANY);

		batch->verify(MANY, moved);
		aborts += moved && moved < MANY;
		assert_true(clock_now() - start < runner_patience);
	}
}

static void test_both_count_under_a_fast_timer(void)
{
	scene_init(HOLDER_CONSTRUCTED);
	child_run(signals_endure, (void *)&pop);
	scene_init(0);
	child_run(signals_endure, (void *)&push);
}

/* With `field` set to `value`, the batch moves exactly `expected` objects. */
#define assert_moves(batch, field, value, expected)               \
	do {                                                      \
		__typeof__(field) kept = (field);                 \
		size_t moved;                                     \
		int tries = 0;                                    \
		do {                                              \
			(batch).prepare(FEW);                     \
			(field) = (value);                        \
			moved = (batch).run(FEW);                 \
		} while (moved != (expected) && ++tries < TRIES); \
		(field) = kept;                                   \
		assert_int_equal(moved, expected);                \
	} while (0)

static void test_pop_ends_at_the_first_hint_that_it_cannot_use(void)
{
	scene_init(0);
	assert_moves(pop, *word_of(2), GENERATION | (scene.listed ^ 1), 2);
	assert_moves(pop, *word_of(2), GENERATION | scene.listed | HOLDER_CONSTRUCTED, 2);
	assert_moves(pop, *word_of(2), (GENERATION | scene.listed) + WORD_GENERATION_ONE, 2);
	assert_moves(pop, scene.known[1], 0, 1);
	assert_moves(pop, scene.list->top, 2 * HINT, 2);
	assert_moves(pop, scene.view.cpu_count, 0, 0);
	scene_init(HOLDER_CONSTRUCTED);
	assert_moves(pop, *word_of(1), GENERATION | (scene.listed ^ HOLDER_CONSTRUCTED), 1);
}

static void test_push_ends_when_the_list_is_full(void)
{
	scene_init(0);
	assert_moves(push, scene.list->end, 2 * HINT, 2);
	assert_moves(push, scene.list->end, 0, 0);
	assert_moves(push, scene.list->top, (FEW + 2) * HINT, 0);
	assert_moves(push, scene.list->arena, ARENA + 1, 0);
	assert_moves(push, scene.view.cpu_count, 0, 0);
}

static void absent_list_use(void *unused)
{
	(void)unused;
	*scene.list = (struct shm_list){ .arena = ARENA };
	words_set(FEW, scene.holder);
	must(mprotect(scene.list, sizeof(*scene.list), PROT_READ));
	for (int tries = 0; tries < TRIES; tries++)
		assert_int_equal(pop_run(FEW) + push_run(FEW), 0);
}

/* The daemon may be setting it up from another CPU, which a store of the old `top` would undo. */
static void test_neither_writes_to_a_list_that_is_not_set_up(void)
{
	scene_init(0);
	child_run(absent_list_use, NULL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_pop_counts_after_an_abort_at_each_instruction),
		TEST(test_push_counts_after_an_abort_at_each_instruction),
		TEST(test_both_count_under_a_fast_timer),
		TEST(test_pop_ends_at_the_first_hint_that_it_cannot_use),
		TEST(test_push_ends_when_the_list_is_full),
		TEST(test_neither_writes_to_a_list_that_is_not_set_up),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
