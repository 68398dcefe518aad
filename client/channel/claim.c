/* Claiming, acknowledging and giving back. shm/claim.h has the protocol. */
#include "client/alloc/alloc.h"
#include "client/channel/channel.h"

ALWAYS_INLINE void claim_end(const struct slub_channel *channel, uint32_t number,
			     enum cell_phase list)
{
	cell_append(&channel->cells, number, list, channel->heap->process.holder,
		    &(int64_t){ INT64_MAX });
}

/* Closing the channel looks for claims only in a process that has made some. */
ALWAYS_INLINE bool claim_commit(const struct slub_channel *channel, const struct cell_front *front)
{
	struct heap_process *process = &channel->heap->process;

	if (unlikely(!bitmap_test_atomic(process->claimed_channels, channel->handle.index)))
		bitmap_set_atomic(process->claimed_channels, channel->handle.index);
	return cell_claim(&channel->cells, *front, process->holder);
}

bool claim_skip_stale(struct slub_channel *channel)
{
	struct cell_front front;

	if (list_front(&channel->cells, CELL_FRESH, &front) != RING_READY ||
	    view_has_queued(&channel->heap->view, front.ref))
		return false;
	if (claim_commit(channel, &front))
		claim_end(channel, front.number, CELL_FRESH);
	return true;
}

/* Makes the word of a claimed message name its cell, and finds the object's offset. Returns false
 * if it has been withdrawn. */
ALWAYS_INLINE bool claim_mark(struct slub_heap *heap, const struct cell_front *front,
			      uint64_t *offset)
{
	uint32_t holder = holder_make(HOLDER_CHANNEL, HOLDER_IN_CELL | front->number);
	struct shm_object object;

	if (unlikely(!ref_follow(heap, front->ref, &object)))
		return false;
	*offset = object.offset;
	__builtin_prefetch(heap->view.base + object.offset);
	for (uint64_t seen = object.word; unlikely(!compare_swap(&heap->view.words[object.index],
								 &seen, word_share(seen, holder)));)
		if (!ref_is_good(front->ref, seen))
			return false;
	return true;
}

/* Frees a claimed object. Returns false if another thread or the daemon was first. */
static NOINLINE bool claim_free(struct slub_heap *heap, uint64_t ref)
{
	struct shm_object object;

	while (ref_follow(heap, ref, &object))
		if (object_free_shared(heap, &object))
			return true;
	return false;
}

/* Claims the next message that is not stale. It records no cause for -EAGAIN or -EPIPE. Returned
 * messages come first, except just after a nack, so that retries cannot starve the others. */
ALWAYS_INLINE int claim_next(struct slub_channel *channel, size_t *length, unsigned *attempts,
			     uint64_t *offset)
{
	enum cell_phase first = CELL_RETURNED;
	struct cell_front front;

	if (unlikely(load_relaxed(&channel->has_nacked))) {
		store_relaxed(&channel->has_nacked, false);
		first = CELL_FRESH;
	}
	for (;;) {
		enum ring_state state = channel_exists(channel)
						? cells_front(&channel->cells, first, &front)
						: RING_ENDED;

		if (unlikely(state != RING_READY))
			return state == RING_EMPTY ? -EAGAIN : -EPIPE;
		if (unlikely(!claim_commit(channel, &front)))
			continue;
		if (unlikely(!channel_exists(channel)))
			claim_free(channel->heap, front.ref);
		else if (likely(claim_mark(channel->heap, &front, offset)))
			break;
		claim_end(channel, front.number, CELL_FRESH);
	}

	uint32_t *count = &channel->cells.all[front.number].attempts;
	uint32_t attempt = load_relaxed(count) + 1 ?: UINT32_MAX;

	store_relaxed(count, attempt);
	if (attempts)
		*attempts = attempt;
	if (length)
		*length = front.length;
	return 0;
}

static NOINLINE const void *claim_await(slub_channel *channel, size_t *length, unsigned *attempts,
					int timeout_ms)
{
	struct waiter waiter = { 0 };
	uint64_t offset = 0;
	int error = channel_enter(channel, &timeout_ms) ?: channel_check_receiver(channel, true);

	if (error)
		return null_with(error);
	do {
		error = claim_next(channel, length, attempts, &offset);
		if (load_relaxed(&channel->watch))
			channel_watch_follow(channel, error);
	} while (error == -EAGAIN && timeout_ms &&
		 !(error = waiter_wait(&waiter, channel, &channel->ring.shared->arrivals,
				       timeout_ms)));
	waiter_finish(&waiter);
	return error ? receive_refuse(channel, error)
		     : checker_admit(channel->heap, channel->heap->view.base + offset);
}

/* A CAS waits for all earlier stores, so the first try keeps no waiter on the stack. */
FAST_PATH const void *slub_claim(slub_channel *channel, size_t *length, unsigned *attempts,
				 int timeout_ms)
{
	uint64_t offset;

	if (unlikely(!channel || timeout_ms < -1 || !identity_holder(channel->heap) ||
		     !channel->is_acked || channel->owner || load_relaxed(&channel->watch) ||
		     claim_next(channel, length, attempts, &offset)))
		return claim_await(channel, length, attempts, timeout_ms);
	return checker_admit(channel->heap, channel->heap->view.base + offset);
}

static NOINLINE int claim_refuse(uint64_t word)
{
	if (!word_is_allocated(word))
		return error_note(-EALREADY, "the object has been acknowledged or freed already");
	return error_note(-EPERM, "this process has no claim of that object in this channel");
}

/* Finds the cell in which this process has claimed the object. Returns its number, or an error. */
ALWAYS_INLINE int claim_find(const struct slub_channel *channel, const void *address,
			     struct shm_object *object)
{
	if (unlikely(!channel))
		return error_no_channel();
	if (unlikely(!channel->is_acked))
		return channel_refuse_receiver(channel, true);

	const struct slub_heap *heap = channel->heap;
	uint32_t holder = identity_holder(heap);

	if (unlikely(!object_locate(heap, address, object)))
		return object_refuse_address(heap, address);
	object->word = load_acquire(&heap->view.words[object->index]);

	uint32_t number = word_id(object->word) - HOLDER_IN_CELL;

	if (unlikely(!word_is_claimed(object->word) || number >= channel->cells.count || !holder))
		return claim_refuse(object->word);

	const struct shm_cell *cell = &channel->cells.all[number];

	if (unlikely(load_acquire(&cell->state) != cell_state(CELL_CLAIMED, 0, holder) ||
		     load_relaxed(&cell->slot.ref) != ref_make(object->index, object->word)))
		return claim_refuse(object->word);
	return (int)number;
}

FAST_PATH int slub_ack(slub_channel *channel, const void *address)
{
	struct shm_object object;
	int number = claim_find(channel, address, &object);

	if (unlikely(number < 0))
		return number;

	uint64_t ref = ref_make(object.index, object.word);

	if (unlikely(object.word & HOLDER_HELD ||
		     !object_free_unheld(channel->heap, &object, channel->heap->process.holder)) &&
	    !claim_free(channel->heap, ref))
		return claim_refuse(0);
	claim_end(channel, (uint32_t)number, CELL_FRESH);
	return likely(channel_exists(channel)) ? 0 : channel_refuse(channel);
}

int slub_nack(slub_channel *channel, const void *address)
{
	struct shm_object object;
	int number = claim_find(channel, address, &object);

	if (number < 0)
		return number;
	if (!channel_exists(channel))
		return slub_ack(channel, address);
	store_relaxed(&channel->has_nacked, true);
	claim_end(channel, (uint32_t)number, CELL_RETURNED);
	return 0;
}
