/* CPU lists: a stack of hints for each cache on each CPU. This is the general way to work them,
 * which copes with flags, stale hints and aborts; the fast paths call rseq.h themselves.
 *
 * Theory.
 * Invariant: a word that says CPU n is written only by a sequence that runs on CPU n, so those
 *            need no atomic instruction, whatever process runs them. A hint is good if its word
 *            says CPU n and has the hint's generation.
 * Writers:   `top` and the hints belong to sequences on that CPU. The daemon makes a list by
 *            storing `top`, then `end`. It never reads hints: to drain a list it sets the words
 *            FREE from that CPU, which leaves the hints stale.
 * Ends:      below the lowest hint lies a blank one, whose word 0 is never good. So the fast path
 *            needs no test for an empty list, nor for one that was never made.
 * Crash:     the list changes first and the word last. An abort or a death between the two leaves
 *            a stale hint, which the next pop drops, or a stray: a CPU n word without a hint,
 *            which a drain frees. */
#pragma once

#include "shm/rseq.h"

/* One thread's access to one cache's lists. */
struct cpu_lists {
	const struct shm_view *view;
	ptrdiff_t area; /* as in rseq.h */
	uint32_t cache;
};

/* Where a list's lowest, blank hint lies in the pages that its cache has on each CPU. It keeps a
 * quarter of a page from where the list itself lies in its page: an empty or a just refilled list
 * works there, and a load waits for a store whose address has the same low 12 bits. */
static inline uint32_t cpu_list_colour(uint32_t cache)
{
	uint32_t lines = SHM_PAGE_SIZE / SHM_LINE_SIZE;
	uint32_t own_line = cache * (uint32_t)sizeof(struct shm_list) / SHM_LINE_SIZE;

	return (own_line + lines / 4 + cache * 11 % (lines / 2)) % lines * SHM_LINE_SIZE;
}

/* The `top` of a list that is made and empty. */
static inline uint32_t cpu_list_bottom(uint32_t cache)
{
	return SHM_LISTS_SIZE + cache * SHM_HINTS_SIZE + cpu_list_colour(cache) -
	       cache * (uint32_t)sizeof(struct shm_list) -
	       (uint32_t)offsetof(struct shm_list, blank);
}

static inline bool cpu_list_top_is_sound(uint32_t cache, uint32_t top)
{
	uint32_t height = top - cpu_list_bottom(cache);

	return height % sizeof(struct shm_hint) == 0 &&
	       height / sizeof(struct shm_hint) <= SHM_MAX_LIST_OBJECTS;
}

/* How many of those pages a list with a sound `top` reaches. */
static inline uint32_t cpu_list_pages(uint32_t cache, uint32_t top)
{
	return (cpu_list_colour(cache) + top - cpu_list_bottom(cache)) / SHM_PAGE_SIZE + 1;
}

static inline struct shm_hint *cpu_list_hint(struct shm_list *list, uint32_t top)
{
	return (struct shm_hint *)((char *)list + offsetof(struct shm_list, blank) + top);
}

/* Gives the top object of this CPU's list to `holder`. False if the list is empty, or the thread
 * cannot finish a sequence. */
bool cpu_list_pop(const struct cpu_lists *lists, uint32_t holder, struct shm_object *object);

enum cpu_list_outcome {
	CPU_LIST_PUSHED,
	CPU_LIST_FULL,
	CPU_LIST_UNUSABLE, /* not made, of another arena, or the sequence cannot finish */
};

/* Puts an object whose word only the caller may write on this CPU's list. */
enum cpu_list_outcome cpu_list_push(const struct cpu_lists *lists, const struct shm_object *object);

/* Does so for the objects of a frozen slab that `numbers` names, from the last to the first.
 * Returns how many are left over. */
uint32_t cpu_list_fill(const struct cpu_lists *lists, const struct shm_slab *slab,
		       const uint16_t *numbers, uint32_t count);

/* Returns up to `count` objects of this CPU's list to their slabs, and says how many. */
uint32_t cpu_list_flush(const struct cpu_lists *lists, uint32_t count);
