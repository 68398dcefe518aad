/* The hooks of debugging: debugged caches (debug.c), call stacks (track.c) and checkers
 * (checker.c). */
#pragma once

#include "client/handle/object.h"

/* Returns -ENOMEM if this allocation is to fail on purpose. */
int debug_inject(struct slub_heap *heap, uint32_t cache, uint64_t size);
/* Tells the daemon that the process has survived its last injected failure. */
void debug_clear_failure(struct slub_heap *heap);

/* debug_acquire() checks an object that was just allocated for `size` bytes, or for all if that is
 * 0. debug_release() checks one that is being freed, whose word only this thread may write. Both
 * return false if the object was damaged, and have then set it aside. debug_release() also tells
 * a checker of the free, and also returns false if it has left the free to the daemon. */
bool debug_acquire(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
bool debug_release(struct slub_heap *heap, struct shm_object *object);
/* Checks an object that is about to change its size in place. debug_acquire() must follow. */
void debug_suspend(struct slub_heap *heap, const struct shm_object *object);

/* Reports a free that is refused with `error`, if the address is in a debugged cache. Returns
 * `error`. */
__attribute__((cold)) int debug_refuse_free(struct slub_heap *heap, const void *address, int error);

/* Runs the unwinder once, because its first use is not safe in a signal handler. Every client needs
 * this, since a trace or a debugged cache may appear at any time. */
void track_prepare(void);

/* Describes the caller: process, thread, time and, if asked, call stack. The heap must have its
 * tables for debugging. Keeps errno. */
struct shm_track track_now(struct slub_heap *heap, bool with_stack);

enum {
	CHECKER_RED_ZONE = 16,
};

bool checker_is_present(void);

/* If there is no memory for the bitmaps, the heap goes unchecked. */
void checker_start(struct slub_heap *heap);
/* Forgets all objects, since a fork, a disconnection or the exit has ended their ownership. */
void checker_forget(struct slub_heap *heap);
void checker_stop(struct slub_heap *heap);

/* The calls below need a handle that `is_checked`. This allows an object and its red zones. */
void checker_allow(const struct slub_heap *heap, const struct shm_object *object);
/* The caller has allocated the object, and asked for `size` bytes, or for all if that is 0. */
void checker_note_alloc(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
/* The caller's new object of `size` bytes is about to become a member of that root. */
void checker_note_join(struct slub_heap *heap, uint32_t root, const struct shm_object *object,
		       uint64_t size);
/* The caller is leaving the members of this root for the daemon to free. */
void checker_note_ending(const struct slub_heap *heap, uint32_t root);
/* Allows bytes that only the library uses. */
void checker_allow_bytes(const struct slub_heap *heap, const void *bytes, uint64_t size);
/* The caller has become the object's only owner. */
void checker_note_take(struct slub_heap *heap, const struct shm_object *object);
/* Other processes may act on the object from now on. This call accepts any handle. */
void checker_note_offer(struct slub_heap *heap, const struct shm_object *object);
/* The caller is freeing the object, and has not yet stored the word that lets others reuse it. */
void checker_note_free(struct slub_heap *heap, const struct shm_object *object);
/* Allows the object around `address`, unless this process already owns it. Returns `address`. */
void *checker_note_arrival(const struct slub_heap *heap, void *address);

static inline void *checker_admit(const struct slub_heap *heap, void *address)
{
	return unlikely(heap->is_checked) ? checker_note_arrival(heap, address) : address;
}

/* Another process may have put a group's record or node where this one has freed an object. So the
 * library reaches them through these, which tell a checker. */
ALWAYS_INLINE struct shm_group *group_record(const struct slub_heap *heap, uint32_t root)
{
	struct shm_group *group = group_of(&heap->view, root);

	if (unlikely(heap->is_checked))
		checker_allow_bytes(heap, group, sizeof(*group));
	return group;
}

/* Returns NULL unless word `index` is a node of that root's index. */
static inline struct shm_group_node *group_node(const struct slub_heap *heap, uint32_t root,
						uint32_t index)
{
	const struct shm_view *view = &heap->view;

	if (!view_has_word(view, index) ||
	    !word_is_node_of(load_acquire(&view->words[index]), root))
		return NULL;

	struct shm_group_node *node = (void *)(view->base + view_offset_of(view, index));

	if (unlikely(heap->is_checked))
		checker_allow_bytes(heap, node, sizeof(*node));
	return node;
}

/* Returns the bytes that count for an object with this word: for a root, its members' too. */
static inline uint64_t object_measure(const struct slub_heap *heap, uint32_t index, uint64_t word)
{
	const struct shm_group *group = group_locate(&heap->view, index, word);

	if (unlikely(group && heap->is_checked))
		checker_allow_bytes(heap, group, sizeof(*group));
	return view_extent_of(&heap->view, index).size +
	       (group ? group_read_bytes(&heap->view, group, index) : 0);
}
