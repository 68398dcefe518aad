/* This architecture's sequences, alone: what each commits, what each refuses, and that the
 * kernel aborts each. A fault on a protected page is a signal at an exact instruction. */
#include "shm/rseq.h"
#include "tests/support/support.h"

#include <signal.h>
#include <sys/mman.h>

#define GENERATION (UINT64_C(0x89abcdef) << 32)
#define OFFSET UINT64_C(0x123456789a0)

enum {
	/* The object is in a range with known neighbours, so a wrong shift would show. */
	RANGE = 2,
	INDEX = RANGE << SHM_RANGE_SHIFT | 3,
	WORDS_SIZE = 2 * INDEX * sizeof(uint64_t),
	HINT = sizeof(struct shm_hint),
	/* A sequence may be preempted as well. */
	TRIES = 100,
};

struct scene {
	struct shm_view view;
	struct shm_list *list;
	uint64_t *word;
	uint32_t cpu;
	uint32_t holder;
	uint8_t arena;
	uint8_t known[2 * RANGE + 1];
	struct shm_hint hint;
	struct word_change change;
	uint32_t top_before, top_after;
};

static struct scene scene;
static void *volatile fault_address;

static size_t page_size(void)
{
	return (size_t)getpagesize();
}

static void page_protect(void *address, int protection)
{
	must(mprotect((char *)address - (uintptr_t)address % page_size(), page_size(), protection));
}

static void fault_note(int signal, siginfo_t *info, void *context)
{
	(void)signal, (void)context;
	fault_address = info->si_addr;
	page_protect(info->si_addr, PROT_READ | PROT_WRITE);
}

static void *pages_new(size_t size)
{
	void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	assert_true(pages != MAP_FAILED);
	return pages;
}

static size_t lists_size(void)
{
	return (size_t)scene.cpu * SHM_CPU_STRIDE + page_size();
}

static void scene_free(void *unused)
{
	(void)unused;
	munmap(scene.view.words, WORDS_SIZE);
	munmap(scene.view.cpus, lists_size());
}

static void scene_restore(void)
{
	*scene.list = (struct shm_list){ .top = scene.top_before, .end = HINT, .arena = 1 };
	(&scene.list->blank)[1] = scene.top_before ? scene.hint : (struct shm_hint){ 0 };
	*scene.word = scene.change.from;
	fault_address = NULL;
}

/* One object, which is to go from the list to a client or back. Not on CPU 0, if there is another.
 */
static void scene_init(bool listed)
{
	if (!RSEQ_SUPPORTED || !have_rseq())
		skip_because("this process has no rseq");
	scene = (struct scene){ .cpu = cpu_pin(1),
				.holder = holder_make(HOLDER_CLIENT, 77),
				.arena = 1,
				.hint = { GENERATION | INDEX, OFFSET },
				.top_before = listed ? HINT : 0,
				.top_after = listed ? 0 : HINT };
	scene.view = (struct shm_view){ .words = pages_new(WORDS_SIZE),
					.cpus = pages_new(lists_size()),
					.cpu_count = scene.cpu + 1 };
	defer(scene_free, NULL);
	memset(scene.known, 1, sizeof(scene.known));
	scene.list = view_list(&scene.view, 0, scene.cpu);
	scene.word = &scene.view.words[INDEX];

	uint64_t on_cpu = GENERATION | holder_make(HOLDER_CPU, scene.cpu);
	uint64_t owned = GENERATION | scene.holder;

	scene.change = (struct word_change){ scene.word, listed ? on_cpu : owned,
					     listed ? owned : on_cpu };
	scene_restore();
}

static struct rseq_thread scene_thread(void)
{
	return (struct rseq_thread){ &scene.view, &__rseq_offset, &scene.view.cpu_count,
				     &scene.holder, &rseq_on_cpu };
}

static bool pop(void)
{
	uint32_t index = 0;
	uint64_t offset = 0;

	if (!rseq_pop(scene_thread(), scene.view.cpus, scene.known, &index, &offset))
		return false;
	assert_int_equal(index, INDEX);
	assert_int_equal(offset, OFFSET);
	return true;
}

static bool push(void)
{
	return rseq_push(scene_thread(), scene.view.cpus, INDEX, OFFSET, NULL);
}

static bool push_to_arena(void)
{
	return rseq_push(scene_thread(), scene.view.cpus, INDEX, OFFSET, &scene.arena);
}

static bool list_drop(void)
{
	return rseq_list_drop(__rseq_offset, scene.cpu, scene.list, HINT, scene.hint, scene.change);
}

static bool list_add(void)
{
	return rseq_list_add(__rseq_offset, scene.cpu, scene.list, scene.hint, scene.change);
}

static bool word_swap(void)
{
	return rseq_word_swap(__rseq_offset, scene.cpu, scene.change);
}

/* Without an abort, the sequence would go on after the handler, and succeed. */
static void assert_aborts_at(bool (*sequence)(void), void *address, int protection)
{
	struct sigaction action = { .sa_sigaction = fault_note, .sa_flags = SA_SIGINFO };
	struct sigaction usual;
	int tries = 0;

	must(sigaction(SIGSEGV, &action, &usual));
	do {
		scene_restore();
		page_protect(address, protection);
		assert_false(sequence());
		page_protect(address, PROT_READ | PROT_WRITE);
	} while (!fault_address && ++tries < TRIES);
	must(sigaction(SIGSEGV, &usual, NULL));
	assert_ptr_equal(fault_address, address);
	assert_int_equal(*scene.word, scene.change.from);
}

static void assert_list_has_changed(void)
{
	assert_int_equal(scene.list->top, scene.top_after);
	assert_memory_equal(&scene.list->blank + 1, &scene.hint, HINT);
}

static void assert_commits_last(bool (*sequence)(void))
{
	int tries = 0;

	assert_aborts_at(sequence, scene.word, PROT_READ);
	assert_list_has_changed();
	do
		scene_restore();
	while (!sequence() && ++tries < TRIES);
	assert_int_equal(*scene.word, scene.change.to);
	assert_list_has_changed();
}

/* With `field` changed by `bits`, the sequence fails and stores nothing. */
#define assert_refuses(sequence, field, bits)                 \
	do {                                                  \
		scene_restore();                              \
		__typeof__(field) kept = (field);             \
		(field) = (__typeof__(field))(kept ^ (bits)); \
		assert_changes_nothing(sequence);             \
		(field) = kept;                               \
	} while (0)

static void assert_changes_nothing(bool (*sequence)(void))
{
	uint64_t word = *scene.word;
	uint32_t top = scene.list->top;

	assert_false(sequence());
	assert_int_equal(*scene.word, word);
	assert_int_equal(scene.list->top, top);
}

static void test_pop(void)
{
	scene_init(true);
	assert_commits_last(pop);
	assert_refuses(pop, scene.view.cpu_count, scene.cpu ^ (scene.cpu + 1));
	assert_refuses(pop, *scene.word, 1);
	assert_refuses(pop, *scene.word, HOLDER_CONSTRUCTED);
	assert_refuses(pop, *scene.word, WORD_GENERATION_ONE);
	assert_refuses(pop, scene.list->top, HINT);
}

static void test_pop_fails_in_an_unknown_range(void)
{
	scene_init(true);
	assert_refuses(pop, scene.known[RANGE], 1);
	memset(scene.known, 0, sizeof(scene.known));
	scene.known[RANGE] = 1;
	assert_commits_last(pop);
}

static void push_test(bool (*sequence)(void))
{
	scene_init(false);
	assert_commits_last(sequence);
	assert_refuses(sequence, scene.view.cpu_count, scene.cpu ^ (scene.cpu + 1));
	assert_refuses(sequence, *scene.word, 1);
	assert_refuses(sequence, *scene.word, HOLDER_CONSTRUCTED);
	assert_refuses(sequence, scene.list->top, HINT);
	assert_refuses(sequence, scene.list->end, HINT);
	/* The daemon may be making the list, and stores `end` last. */
	assert_aborts_at(sequence, &scene.list->end, PROT_NONE);
}

static void test_push(void)
{
	push_test(push);
}

static void test_push_to_an_arena(void)
{
	push_test(push_to_arena);
	assert_refuses(push_to_arena, scene.arena, 2);
}

static void change_test(bool (*sequence)(void))
{
	assert_commits_last(sequence);
	assert_refuses(sequence, scene.cpu, 1);
	assert_refuses(sequence, *scene.word, 1);
	assert_refuses(sequence, *scene.word, WORD_GENERATION_ONE);
}

static void test_list_drop(void)
{
	scene_init(true);
	change_test(list_drop);
	assert_refuses(list_drop, scene.list->top, HINT);
	assert_refuses(list_drop, scene.hint.ref, WORD_GENERATION_ONE);
	assert_refuses(list_drop, scene.hint.offset, TIB);
}

static void test_list_add(void)
{
	scene_init(false);
	change_test(list_add);
	assert_refuses(list_add, scene.list->top, HINT);
}

static void test_word_swap(void)
{
	scene_init(true);
	scene.top_after = scene.top_before;
	change_test(word_swap);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_pop),	      TEST(test_pop_fails_in_an_unknown_range),
		TEST(test_push),      TEST(test_push_to_an_arena),
		TEST(test_list_drop), TEST(test_list_add),
		TEST(test_word_swap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
