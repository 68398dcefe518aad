/* CPU lists. Each cache has a stack of free objects on each CPU, which all processes share. An
 * entry is a hint: an object's ref and offset. The calls here cope with flags, stale hints and
 * aborts. The fast paths handle only the plain case, and call rseq.h themselves.
 *
 * Theory: a list belongs to its CPU, and restartable sequences make each change to it atomic there.
 * Invariant: Only a sequence that runs on CPU n writes a word that says CPU n, so it needs no
 *            atomic instruction, whichever process runs it. A hint is good if its word says CPU n
 *            and has the hint's generation.
 * Writers:   Sequences on the list's CPU write `top` and the hints. The daemon sets a list up by
 *            storing `top`, then `end`. It never reads hints. To drain a list, it runs on that CPU
 *            and sets the words FREE, which leaves the hints stale.
 * Empty:     Below the lowest hint lies a blank one, which names word 0 and so is never good. The
 *            fast path therefore needs no test for a list that is empty or was never set up.
 * Crash:     A sequence changes the list first and the word last. An abort or a death in between
 *            leaves either a stale hint or a stray, which is a CPU n word without a hint. The next
 *            pop drops a stale hint, and the next drain frees a stray. */
#pragma once

#include "shm/rseq.h"

/* One thread's access to one cache's lists. */
struct cpu_lists {
	const struct shm_view *view;
	ptrdiff_t area; /* as in rseq.h */
	uint32_t cache;
};

/* Returns the offset of a list's blank hint within the pages that its cache has on each CPU. The
 * offset keeps a quarter of a page away from the list's own offset in its page. An empty or newly
 * refilled list works near its blank hint, and a load stalls behind a store to an address with the
 * same low 12 bits. */
static inline uint32_t cpu_list_colour(uint32_t cache)
{
	uint32_t lines = SHM_PAGE_SIZE / SHM_LINE_SIZE;
	uint32_t own_line = cache * (uint32_t)sizeof(struct shm_list) / SHM_LINE_SIZE;

	return (own_line + lines / 4 + cache * 11 % (lines / 2)) % lines * SHM_LINE_SIZE;
}

/* Returns the `top` of a list that is set up and empty. */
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

/* Returns how many pages of hints a list with a valid `top` reaches. */
static inline uint32_t cpu_list_pages(uint32_t cache, uint32_t top)
{
	return (cpu_list_colour(cache) + top - cpu_list_bottom(cache)) / SHM_PAGE_SIZE + 1;
}

static inline struct shm_hint *cpu_list_hint(struct shm_list *list, uint32_t top)
{
	return (struct shm_hint *)((char *)list + offsetof(struct shm_list, blank) + top);
}

/* Gives the top object of this CPU's list to `holder`. Returns false if the list is empty, or if
 * the thread cannot finish a sequence. */
bool cpu_list_pop(const struct cpu_lists *lists, uint32_t holder, struct shm_object *object);

enum cpu_list_outcome {
	CPU_LIST_PUSHED,
	CPU_LIST_FULL,
	CPU_LIST_UNUSABLE, /* not set up, of another arena, or the sequence cannot finish */
};

/* Puts an object whose word only the caller may write on this CPU's list. */
enum cpu_list_outcome cpu_list_push(const struct cpu_lists *lists, const struct shm_object *object);

/* Pushes the objects of a frozen slab that `numbers` lists, from the last to the first. Returns how
 * many did not fit. */
uint32_t cpu_list_fill(const struct cpu_lists *lists, const struct shm_slab *slab,
		       const uint16_t *numbers, uint32_t count);

/* Moves up to `count` objects from this CPU's list to their slabs, and returns how many. */
uint32_t cpu_list_flush(const struct cpu_lists *lists, uint32_t count);
