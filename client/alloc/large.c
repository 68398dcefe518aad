/* Resizes a large object where it is, by moving the start of its tail (shm/slab.h). */
#include "client/alloc/alloc.h"

#include <string.h>

enum {
	FREEZE_TRIES = 4,
};

/* Others freeze the slab only for a moment, but may be stopped meanwhile. */
static bool large_freeze(struct slub_heap *heap, const struct shm_object *object)
{
	heap_enter_range(heap, object->index);
	for (int tries = 0; tries < FREEZE_TRIES; tries++) {
		if (slab_freeze(view_slab_of(&heap->view, object->index), heap->process.holder))
			return true;
		sched_yield();
	}
	return false;
}

/* Returns false if the object keeps its old length. Another process may take, free, publish or hold
 * a shared object at any time. That process changes the word and then reads the length, while this
 * one does the reverse. So either the other sees the shorter length, or this one sees the new word
 * and restores the length. A growth is never undone, since the other may be using the new pages. */
static bool length_change(const struct shm_view *view, struct shm_slab *slab,
			  const struct shm_object *object, uint32_t length)
{
	uint32_t before = slab->length;

	store_relaxed(&slab->takes, slab->takes + 1);
	if (length < before)
		store_relaxed(&slab->old_length, before);
	if (length >= before || !word_is_shared(object->word)) {
		store_release(&slab->length, length);
		return true;
	}
	store_ordered(&slab->length, length);
	if (load_ordered(&view->words[object->index]) == object->word)
		return true;
	store_ordered(&slab->length, before);
	return false;
}

static uint64_t bytes_for(const struct slub_heap *heap, size_t size)
{
	return round_up(size + heap->view.caches[SHM_LARGE_CACHE].right_pad, SHM_PAGE_SIZE);
}

/* Adds `bytes`, which may have wrapped below 0, to the count of the object's group if it has one.
 */
static void member_count(const struct slub_heap *heap, const struct shm_object *object,
			 uint64_t bytes)
{
	if (word_is_member(object->word))
		__atomic_add_fetch(&group_record(heap, word_root(object->word))->bytes, bytes,
				   __ATOMIC_RELAXED);
}

/* The account is credited before the object shrinks, and charged after it has grown. That is the
 * order of a free and of an allocation, so a kill in between never leaves it too high. */
static bool frozen_resize(struct slub_heap *heap, const struct shm_object *object, size_t size)
{
	const struct shm_view *view = &heap->view;
	struct shm_slab *slab = view_slab_of(view, object->index);
	struct shm_account *account = account_of(view, group_owner(view, object->word));
	uint64_t before = slab_extent(view, slab, 0).size;
	uint64_t after = bytes_for(heap, size);
	uint64_t kept = MIN(before, after);
	uint32_t debug = cache_debug(heap, SHM_LARGE_CACHE);

	if (load_acquire(&view->words[object->index]) != object->word || after > slab->stride)
		return false;
	if (unlikely(debug))
		debug_suspend(heap, object);
	account_release(account, before - kept);
	member_count(heap, object, kept - before);

	bool changed = length_change(view, slab, object, (uint32_t)(after >> SHM_PAGE_SHIFT));

	member_count(heap, object, (changed ? after : before) - kept);
	account_charge(account, (changed ? after : before) - kept);
	if (changed && unlikely(debug & SHM_DEBUG_ZERO))
		memset(view->base + object->offset + kept, 0, before - kept);
	store_release(&slab->old_length, 0);
	if (changed && unlikely(debug))
		debug_acquire(heap, object, size);
	return changed;
}

/* Fails if what the object would gain takes the process over its quota. */
static int gain_check(struct slub_heap *heap, const struct shm_object *object, size_t size,
		      unsigned flags)
{
	uint64_t before = view_extent_of(&heap->view, object->index).size;
	uint64_t after = bytes_for(heap, size);
	int error = identity_ensure(heap, flags);

	if (error)
		return error;
	quota_follow(heap);
	if (likely(!quota_is_counted(heap)) || after <= before)
		return 0;

	struct timeout timeout = timeout_for_call(heap, flags);

	error = quota_admit(heap, after - before, &timeout);
	if (!error)
		quota_settle(heap, after - before, 0);
	return error;
}

int large_resize(struct slub_heap *heap, const struct shm_object *object, size_t size,
		 unsigned flags)
{
	const struct shm_view *view = &heap->view;
	struct shm_slab *slab = view_slab_of(view, object->index);
	uint64_t stride = load_relaxed(&slab->stride);
	bool shrinks = bytes_for(heap, size) < slab_extent(view, slab, 0).size;

	if (size > stride || bytes_for(heap, size) > stride)
		return -ENOSPC;

	int error = gain_check(heap, object, size, flags);

	if (error || !large_freeze(heap, object))
		return error ?: -ENOSPC;
	error = frozen_resize(heap, object, size) ? 0 : -ENOSPC;
	slab_thaw(slab);
	if (shrinks) {
		__atomic_thread_fence(__ATOMIC_SEQ_CST);
		view_unsettle(view, SHM_LARGE_CACHE,
			      (uint32_t)(object->offset >> view->arena_shift));
	}
	return error;
}

int large_extend(struct slub_heap *heap, const struct shm_object *object, size_t size,
		 unsigned flags)
{
	const struct shm_view *view = &heap->view;
	Slubd__CacheId *cache = MESSAGE(Slubd__CacheId, cache_id, .index = SHM_LARGE_CACHE,
					.serial = view->caches[SHM_LARGE_CACHE].serial);
	const Slubd__Request *request = REQUEST(
		GROW, grow, .cache = cache, .size = bytes_for(heap, size), .align = SHM_PAGE_SIZE,
		.arena = (uint32_t)(object->offset >> view->arena_shift),
		.extends = (uint32_t)(view_slab_of(view, object->index) - view->slabs));
	struct timeout timeout = timeout_for_call(heap, flags);
	AUTO_REPLY Slubd__Reply *reply = NULL;

	if (!timeout.waits || size > UINT64_C(1) << view->arena_shift)
		return -ENOSPC;
	return gain_check(heap, object, size, flags)
		?: rpc_call(heap, request, SLUBD__REPLY__BODY_GROWN, &reply, &timeout)
		?: large_resize(heap, object, size, flags);
}
