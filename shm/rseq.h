/* Restartable sequences: the few steps that must run on one CPU without interruption. Each
 * architecture supplies the same five; cpu-list.h has the protocol that they serve.
 *
 * Each returns false if a check fails or the kernel aborts it, and never retries. Its last store
 * is the commit. `area` is the offset of the thread's struct rseq from the thread pointer.
 *
 * rseq_pop        takes the top hint of this CPU's list, if its word is exactly CPU n
 * rseq_push       adds a hint to this CPU's list, if its word is exactly `*holder`
 * rseq_list_drop  on `cpu`: if the list's top is still `hint`, drops it and changes a word
 * rseq_list_add   on `cpu`: if the list has room, adds a hint and changes a word
 * rseq_word_swap  on `cpu`: changes a word */
#pragma once

#include "shm/view.h"

#include <sys/rseq.h>

/* A word that a sequence is to change, if it still has the value `from`. */
struct word_change {
	uint64_t *word;
	uint64_t from;
	uint64_t to;
};

/* The CPU that this thread runs on, or a number above every CPU if it has no rseq. */
static inline uint32_t rseq_cpu(ptrdiff_t area)
{
	return load_relaxed(&((struct rseq *)((char *)__builtin_thread_pointer() + area))->cpu_id);
}

#if defined(__x86_64__)
#include "shm/rseq-x86-64.h"
#else
#include "shm/rseq-none.h"
#endif
