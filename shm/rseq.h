/* Restartable sequences: the few steps that must run on one CPU without interruption. Each
 * architecture supplies the same seven, and cpu-list.h has the protocol that they serve.
 *
 * A sequence returns false if a check fails or the kernel aborts it, and never retries. Its last
 * store is the commit. `area` is the offset of the thread's struct rseq from the thread pointer.
 *
 * rseq_pop:       Gives the top hint's object to the thread's holder, if its word is CPU n with the
 *                 holder's flags, and `known` is NULL or has its range's byte set (footprint.h).
 * rseq_push:      Lists an object whose word is the thread's holder, flags and all, if the list
 *                 serves `*arena`. On a heap of one arena, `arena` may be NULL.
 * rseq_list_drop: Drops the top hint if that is still `hint`, and changes a word, on `cpu` only.
 * rseq_list_add:  Adds a hint if the list has room, and changes a word, on `cpu` only.
 * rseq_word_swap: Changes a word, on `cpu` only.
 *
 * Two more do many pops or pushes in one sequence, and return how many they did. Each object's word
 * is a commit of its own, so after an abort the thread must know whether the last one happened. The
 * instruction that stores the word also changes a register, which tells. `count` is at least 1.
 *
 * rseq_pop_batch:  Stores the objects' addresses. It lowers `top` once, at the end, so an abort
 *                  leaves only stale hints. If it pops nothing it must not store `top`, as the
 *                  daemon may be setting the list up from another CPU.
 * rseq_push_batch: Takes the hints of objects of `arena` whose words have the thread's holder. */
#pragma once

#include "shm/view.h"
#include "shm/word.h"

#include <sys/rseq.h>

/* The places where rseq_pop() and rseq_push() read their thread's state. They read `*holder` after
 * `*cpu_count`, which a process sets last. They take the cache's list on CPU 0, and find their
 * own. */
struct rseq_thread {
	const struct shm_view *view;
	const ptrdiff_t *area;
	const uint32_t *cpu_count;
	const uint32_t *holder;
	const uint32_t *on_cpu; /* the holder CPU 0, with the flags that `holder` has */
};

static const uint32_t rseq_on_cpu = HOLDER_CPU << HOLDER_KIND_SHIFT;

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

/* Returns this thread's CPU, or a number above every CPU if the thread has no rseq. */
static inline uint32_t rseq_cpu(ptrdiff_t area)
{
	return load_relaxed((uint32_t *)((char *)rseq_area(area) + offsetof(struct rseq, cpu_id)));
}

/* A batch moves `cursor` by half a `step` before it stores a word, and by half after. In between,
 * `stored` says whether it has. Returns how many words have been stored. */
static inline size_t rseq_batch_done(uintptr_t start, uintptr_t cursor, size_t step, bool stored)
{
	return (cursor - start + stored * step / 2) / step;
}

/* Returns a clause that says why no process may use rseq on this kernel, or NULL if all may. */
const char *rseq_kernel_fault(void);

/* Does the same for an architecture and a release, as uname() gives them. */
const char *rseq_release_fault(const char *machine, const char *release);

#if defined(__x86_64__)
#include "shm/rseq-x86-64.h"
#elif defined(__aarch64__)
#include "shm/rseq-aarch64.h"
#else
/* Other architectures have no sequences. Each call fails, and allocation takes the direct path. */
#define RSEQ_SUPPORTED 0
#define rseq_pop(thread, list, known, index, offset) \
	rseq_fail(0, thread, list, known, *(index) = 0, *(offset) = 0)
#define rseq_push(...) rseq_fail(0, __VA_ARGS__)
#define rseq_list_drop(...) rseq_fail(0, __VA_ARGS__)
#define rseq_list_add(...) rseq_fail(0, __VA_ARGS__)
#define rseq_word_swap(...) rseq_fail(0, __VA_ARGS__)
#define rseq_pop_batch(...) rseq_fail(0, __VA_ARGS__)
#define rseq_push_batch(...) rseq_fail(0, __VA_ARGS__)

static inline bool rseq_fail(__attribute__((unused)) int first, ...)
{
	return false;
}
#endif
