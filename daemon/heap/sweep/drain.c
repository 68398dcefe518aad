/* Drains CPU lists: sets FREE the words whose holder is a CPU, whether or not its list has them.
 * Only a restartable sequence on that CPU may write such a word, and no barrier can stop another
 * process's sequence, so the drain starts a thread on each CPU. */
#include "base/clock.h"
#include "daemon/heap/sweep/sweep.h"
#include "shm/partial.h"
#include "shm/rseq.h"

#include <sched.h>
#include <sys/syscall.h>

#define DEADLINE SECOND

enum {
	MAX_WORDS = 1 << 25,
	MAX_ABORTS = 16,
};

struct drain_word {
	uint32_t cpu;
	uint32_t index;
	uint32_t mark;
};

/* A drainer is the thread that drains the words of one CPU. */
struct drainer {
	const struct shm_view *view;
	const struct drain_word *first;
	const struct drain_word *end;
	pthread_t thread;
	bool started;
	bool finished;
};

void drain_add(struct drain *drain, uint32_t cpu, uint32_t index, uint32_t mark)
{
	struct drain_word *words =
		drain->count < MAX_WORDS ? array_extend(drain->words, drain->count, sizeof(*words))
					 : NULL;

	if (!words)
		return;
	drain->words = words;
	drain->words[drain->count++] = (struct drain_word){ cpu, index, mark };
}

/* Returns false if the thread is not, or no longer, on the word's CPU. */
static bool word_drain(const struct shm_view *view, ptrdiff_t area, const struct drain_word *entry)
{
	uint64_t *word = &view->words[entry->index];

	for (int aborts = 0; aborts < MAX_ABORTS && rseq_cpu(area) == entry->cpu; aborts++) {
		uint64_t seen = load_relaxed(word);
		struct word_change change = { word, seen,
					      word_pass(seen, holder_make(HOLDER_FREE, 0)) };

		if (word_holder(seen) != holder_make(HOLDER_CPU, entry->cpu) ||
		    rseq_word_swap(area, entry->cpu, change))
			return true;
	}
	return false;
}

/* Returns the offset of this thread's rseq area. If libc has rseq turned off in the daemon, this
 * registers an area, since clients may still use rseq. */
static ptrdiff_t area_find(void)
{
	static __thread struct rseq own = { .cpu_id = UINT32_MAX };

	if (__rseq_size)
		return __rseq_offset;
#if RSEQ_SUPPORTED
	syscall(SYS_rseq, &own, sizeof(own), 0, RSEQ_SIG);
#endif
	return (intptr_t)&own - (intptr_t)__builtin_thread_pointer();
}

static void *drainer_run(void *context)
{
	struct drainer *drainer = context;
	const struct drain_word *entry = drainer->first;
	ptrdiff_t area = area_find();
	uint32_t owed = 0;

	for (; entry < drainer->end && word_drain(drainer->view, area, entry); entry++) {
		if (entry->mark != owed)
			partial_mark(drainer->view, owed);
		owed = entry->mark;
	}
	partial_mark(drainer->view, owed);
	drainer->finished = entry == drainer->end;
	return NULL;
}

static bool drainer_finish(struct drainer *drainer, const struct timespec *deadline)
{
	cpu_set_t others[SHM_MAX_CPUS / CPU_SETSIZE];

	if (!drainer->started)
		return false;
	if (pthread_clockjoin_np(drainer->thread, NULL, CLOCK_MONOTONIC, deadline) == 0)
		return drainer->finished;
	/* Another task hogs the thread's CPU. On any other CPU the thread can run, sees that it has
	 * moved, and ends. */
	sched_getaffinity(0, sizeof(others), others);
	CPU_CLR_S(drainer->first->cpu, sizeof(others), others);
	pthread_setaffinity_np(drainer->thread, sizeof(others), others);
	pthread_join(drainer->thread, NULL);
	return drainer->finished;
}

/* A heap from a bigger machine may name a CPU that does not exist here. No sequence can run on it,
 * so a CAS is enough. */
static void orphan_free(const struct shm_view *view, const struct drain_word *entry)
{
	uint64_t seen = load_relaxed(&view->words[entry->index]);

	if (word_holder(seen) == holder_make(HOLDER_CPU, entry->cpu) &&
	    compare_swap(&view->words[entry->index], &seen, word_reset(seen, HOLDER_FREE)))
		partial_mark(view, entry->mark);
}

static int word_compare(const void *left, const void *right)
{
	const struct drain_word *a = left;
	const struct drain_word *b = right;

	return COMPARE(a->cpu, b->cpu) ?: COMPARE(a->index, b->index);
}

static void drain_on_cpus(struct drain *drain, struct drainer *drainers)
{
	qsort(drain->words, drain->count, sizeof(*drain->words), word_compare);
	for (struct drain_word *entry = drain->words; entry < drain->words + drain->count;
	     entry++) {
		if (entry->cpu >= drain->possible_cpus) {
			orphan_free(drain->view, entry);
			continue;
		}
		drainers[entry->cpu].first = drainers[entry->cpu].first ?: entry;
		drainers[entry->cpu].end = entry + 1;
	}
	for (uint32_t cpu = 0; cpu < drain->possible_cpus; cpu++) {
		struct drainer *drainer = &drainers[cpu];

		drainer->view = drain->view;
		drainer->started = drainer->first && !thread_start(&drainer->thread, NULL, (int)cpu,
								   drainer_run, drainer);
	}

	struct timespec deadline = clock_timespec(clock_now() + DEADLINE);

	for (uint32_t cpu = 0; cpu < drain->possible_cpus; cpu++)
		if (drainers[cpu].first && !drainer_finish(&drainers[cpu], &deadline))
			drain->unreachable_cpus++;
}

void drain_run(struct drain *drain)
{
	struct drainer *drainers =
		drain->count ? calloc(drain->possible_cpus, sizeof(*drainers)) : NULL;

	drain->had_work = drainers;
	drain->unreachable_cpus = 0;
	if (drainers)
		drain_on_cpus(drain, drainers);
	free(drainers);
	free(drain->words);
	drain->words = NULL;
	drain->count = 0;
}
