/* Restartable sequences: the few steps that must run on one CPU without interruption. Each
 * architecture supplies the same five; cpu-list.h has the protocol that they serve.
 *
 * Each returns false if a check fails or the kernel aborts it, and never retries. Its last store
 * is the commit. `area` is the offset of the thread's struct rseq from the thread pointer.
 *
 * rseq_pop        gives the top hint's word to the thread's holder, if it is exactly CPU n
 * rseq_push       lists a word that is exactly the thread's holder, if the list is of `*arena`;
 *                 on a heap of one arena, that may be NULL
 * rseq_list_drop  on `cpu`: if the list's top is still `hint`, drops it and changes a word
 * rseq_list_add   on `cpu`: if the list has room, adds a hint and changes a word
 * rseq_word_swap  on `cpu`: changes a word */
#pragma once

#include "shm/view.h"

#include <sys/rseq.h>

/* Where the two fast sequences read who runs them. `*holder` is read after `*cpu_count`, which a
 * process sets last. They are given the cache's list on CPU 0, and find their own. */
struct rseq_thread {
	const struct shm_view *view;
	const ptrdiff_t *area;
	const uint32_t *cpu_count;
	const uint32_t *holder;
};

/* A word that a sequence is to change, if it still has the value `from`. */
struct word_change {
	uint64_t *word;
	uint64_t from;
	uint64_t to;
};

static inline void *rseq_area(ptrdiff_t area)
{
	return (char *)__builtin_thread_pointer() + area;
}

/* The CPU that this thread runs on, or a number above every CPU if it has no rseq. */
static inline uint32_t rseq_cpu(ptrdiff_t area)
{
	return load_relaxed((uint32_t *)((char *)rseq_area(area) + offsetof(struct rseq, cpu_id)));
}

#if defined(__x86_64__)
#include "shm/rseq-x86-64.h"
#elif defined(__aarch64__)
#include "shm/rseq-aarch64.h"
#else
#include "shm/rseq-none.h"
#endif
