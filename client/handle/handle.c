/* The lists of a process's open caches and channels, and the pins on their slots.
 *
 * Theory: the fast paths know a cache or a channel only by its slot, so the daemon must not reuse
 * the slot, or a ring's memory, while a handle could still reach it.
 * Pinning:   A client sets the slot's bit in its own record, then checks the slot's serial. The
 *            daemon clears the serial, and later reads the bits of the live clients.
 * Order:     All four accesses are sequentially consistent, so one side sees the other.
 * Forks:     One store changes the chain of `next`, so a child forked at any moment finds it whole.
 *            The child derives the links back and the counts from that chain, and pins every
 *            inherited handle before its fast paths open. */
#include "base/bitmap.h"
#include "client/handle/heap.h"

struct slub_heap *heaps_at_exit[MAX_HEAPS_AT_EXIT];

bool heaps_at_exit_add(struct slub_heap *heap)
{
	for (size_t at = 0; at < ARRAY_SIZE(heaps_at_exit); at++) {
		struct slub_heap *seen = NULL;

		if (compare_swap(&heaps_at_exit[at], &seen, heap) || seen == heap)
			return true;
	}
	return false;
}

/* A slot is counted only while a handle on the chain has it, so the other counts are 0. */
static void handles_count(struct handles *list)
{
	for (struct handle *handle = list->first; handle; handle = handle->next)
		list->counts[handle->index] = 0;
	for (struct handle **link = &list->first; *link; link = &(*link)->next) {
		(*link)->link = link;
		list->counts[(*link)->index]++;
	}
}

static void handles_lock(struct slub_heap *heap)
{
	pthread_mutex_lock(&heap->process.handles_mutex);
	if (heap->process.handles_counted)
		return;
	handles_count(&heap->caches);
	handles_count(&heap->channels);
	heap->process.handles_counted = true;
}

static void handle_link(struct handles *list, struct handle *handle)
{
	handle->next = list->first;
	handle->link = &list->first;
	if (handle->next)
		handle->next->link = &handle->next;
	store_release(&list->first, handle);
	store_release(&list->counts[handle->index], list->counts[handle->index] + 1);
}

/* The handle of a destroyed cache leads only to the slow path, which reports the error. */
static void cache_pin(struct slub_cache *cache)
{
	const struct shm_view *view = &cache->heap->view;
	const struct shm_cache *shared = &view->caches[cache->handle.index];

	bitmap_set_atomic(heap_client(cache->heap)->open_caches, cache->handle.index);

	bool exists = load_ordered(&shared->serial) == cache->handle.serial;
	bool fast = exists && shared->kind == SHM_CACHE_SLABS;
	uint32_t flags = cache->constructor ? HOLDER_CONSTRUCTED : 0;

	store_relaxed(&cache->holder,
		      holder_make(HOLDER_CLIENT, cache->heap->process.owner) | flags);
	store_relaxed(&cache->on_cpu, rseq_on_cpu | flags);
	store_relaxed(&cache->lists,
		      (char *)view_list(view, fast ? cache->handle.index : SHM_LARGE_CACHE, 0));
	store_relaxed(&cache->list_offset,
		      exists ? cache->handle.index * (uint32_t)sizeof(struct shm_list)
			     : UINT32_MAX);
}

void cache_link(struct slub_cache *cache)
{
	struct slub_heap *heap = cache->heap;

	handles_lock(heap);
	handle_link(&heap->caches, &cache->handle);
	cache_pin(cache);
	pthread_mutex_unlock(&heap->process.handles_mutex);
}

void channel_link(struct slub_channel *channel)
{
	struct slub_heap *heap = channel->heap;
	const struct shm_channel *shared = &heap->view.channels[channel->handle.index];

	handles_lock(heap);
	bitmap_set_atomic(heap_client(heap)->open_channels, channel->handle.index);
	channel->ring = ring_at(&heap->view, channel->handle.index, load_ordered(&shared->page),
				load_ordered(&shared->capacity));

	uint32_t flags = load_ordered(&shared->flags);

	channel->owner = load_ordered(&shared->owner);
	channel->salt = load_ordered(&shared->salt);
	channel->is_acked = flags & SHM_CHANNEL_ACKED;
	channel->is_transient = flags & SHM_CHANNEL_TRANSIENT;
	/* The fields may be those of a later channel in the slot. Its cells are out of bounds, and
	 * its owner would turn this handle's EPIPE into EPERM. */
	if (!channel_exists(channel))
		channel->owner = 0;
	else if (channel->is_acked)
		channel->cells = cells_of(&channel->ring);
	handle_link(&heap->channels, &channel->handle);
	pthread_mutex_unlock(&heap->process.handles_mutex);
}

bool channel_keep(const struct slub_channel *channel)
{
	uint32_t *pins = &channel->ring.shared->pins;

	return channel_exists(channel) &&
	       !(__atomic_fetch_add(pins, SHM_PINS_ONE, __ATOMIC_SEQ_CST) & SHM_PINS_CLOSED);
}

/* An inbox is kept by its creator alone. */
static bool channel_needs_keeping(const struct slub_channel *channel)
{
	return channel->is_transient && !channel->owner && channel_exists(channel);
}

bool channels_need_keeping(const struct slub_heap *heap)
{
	for (const struct handle *handle = heap->channels.first; handle; handle = handle->next)
		if (channel_needs_keeping((const struct slub_channel *)handle))
			return true;
	return false;
}

/* The slot of a channel that has been destroyed may be another's by now, so the child must not use
 * the cells that its parent had pinned. */
static void channel_pin_again(struct slub_channel *channel)
{
	if (channel_exists(channel))
		bitmap_set_atomic(heap_client(channel->heap)->open_channels, channel->handle.index);
	if (!channel_exists(channel)) {
		channel->cells.count = 0;
		channel->is_unpinned = channel->heap->process.has_unpinned = true;
	} else if (channel_needs_keeping(channel)) {
		channel_keep(channel);
	}
}

/* A handle that was inherited too late must not keep a later channel in its slot open. */
static bool channel_slot_is_needed(const struct slub_heap *heap, uint32_t index)
{
	if (!heap->process.has_unpinned)
		return true;
	for (const struct handle *handle = heap->channels.first; handle; handle = handle->next)
		if (handle->index == index && !((const struct slub_channel *)handle)->is_unpinned)
			return true;
	return false;
}

/* The last handle may be left over from an earlier channel in the slot, so its cells are no use. */
static void claims_give_back(struct slub_heap *heap, uint32_t index)
{
	const struct shm_channel *shared = &heap->view.channels[index];
	struct ring ring = ring_at(&heap->view, index, load_ordered(&shared->page),
				   load_ordered(&shared->capacity));
	struct cells cells = cells_of(&ring);

	for (uint32_t first = 0; (first = row_next(&cells, first)) < cells.count;
	     first += ROW_CELLS)
		for (uint32_t number = first; number < MIN(first + ROW_CELLS, cells.count);
		     number++)
			cell_give_back(&cells, number, heap->process.holder,
				       &(int64_t){ INT64_MAX });
	bitmap_clear_atomic(heap->process.claimed_channels, index);
}

void handles_pin_again(struct slub_heap *heap)
{
	pthread_mutex_lock(&heap->process.handles_mutex);
	for (struct handle *handle = heap->caches.first; handle; handle = handle->next)
		cache_pin((struct slub_cache *)handle);
	for (struct handle *handle = heap->channels.first; handle; handle = handle->next)
		channel_pin_again((struct slub_channel *)handle);
	pthread_mutex_unlock(&heap->process.handles_mutex);
}

void handle_unlink(struct slub_heap *heap, struct handles *list, const struct handle *handle)
{
	handles_lock(heap);

	bool was_last = !--list->counts[handle->index];

	store_release(handle->link, handle->next);
	if (handle->next)
		handle->next->link = handle->link;
	if (!was_last && list == &heap->channels)
		was_last = !channel_slot_is_needed(heap, handle->index);
	if (was_last && list == &heap->channels &&
	    bitmap_test_atomic(heap->process.claimed_channels, handle->index))
		claims_give_back(heap, handle->index);
	if (was_last && identity_holder(heap))
		bitmap_clear_atomic(list == &heap->caches ? heap_client(heap)->open_caches
							  : heap_client(heap)->open_channels,
				    handle->index);
	pthread_mutex_unlock(&heap->process.handles_mutex);
}
