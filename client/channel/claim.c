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

/* Makes the word of a claimed message name its cell. Returns false if it has been withdrawn. */
ALWAYS_INLINE bool claim_mark(struct slub_heap *heap, const struct cell_front *front,
			      struct shm_object *object)
{
	uint32_t holder = holder_make(HOLDER_CHANNEL, HOLDER_IN_CELL | front->number);

	if (unlikely(!ref_follow(heap, front->ref, object)))
		return false;
	__builtin_prefetch(heap->view.base + object->offset);
	while (unlikely(!compare_swap(&heap->view.words[object->index], &object->word,
				      word_share(object->word, holder))))
		if (!ref_is_good(front->ref, object->word))
			return false;
	return true;
}

/* The daemon may be emptying the destroyed channel too, and leaves claimed cells alone. */
static NOINLINE void claim_discard(struct slub_heap *heap, uint64_t ref)
{
	struct shm_object object;

	while (ref_follow(heap, ref, &object) && !object_free_shared(heap, &object))
		continue;
}

/* Claims the next message that is not stale. It records no cause for -EAGAIN or -EPIPE. Returned
 * messages come first, except just after a nack, so that retries cannot starve the others. */
ALWAYS_INLINE int claim_next(struct slub_channel *channel, struct cell_front *front,
			     struct shm_object *object)
{
	enum cell_phase first = CELL_RETURNED;

	if (unlikely(load_relaxed(&channel->has_nacked))) {
		store_relaxed(&channel->has_nacked, false);
		first = CELL_FRESH;
	}
	while (channel_exists(channel)) {
		enum ring_state state = cells_front(&channel->cells, first, front);

		if (state != RING_READY)
			return state == RING_EMPTY ? -EAGAIN : -EPIPE;
		if (unlikely(!claim_commit(channel, front)))
			continue;
		if (unlikely(!channel_exists(channel)))
			claim_discard(channel->heap, front->ref);
		else if (likely(claim_mark(channel->heap, front, object)))
			return 0;
		claim_end(channel, front->number, CELL_FRESH);
	}
	return -EPIPE;
}

FAST_PATH const void *slub_claim(slub_channel *channel, size_t *length, unsigned *attempts,
				 int timeout_ms)
{
	struct waiter waiter = { 0 };
	struct cell_front front;
	struct shm_object object;
	int error = channel_enter(channel, &timeout_ms) ?: channel_check_receiver(channel, true);

	if (unlikely(error))
		return null_with(error);
	do {
		error = claim_next(channel, &front, &object);
		if (unlikely(load_relaxed(&channel->watch)))
			channel_watch_follow(channel, error);
	} while (error == -EAGAIN && timeout_ms &&
		 !(error = waiter_wait(&waiter, channel, &channel->ring.shared->arrivals,
				       timeout_ms)));
	waiter_finish(&waiter);
	if (error)
		return receive_refuse(channel, error);

	struct shm_cell *cell = &channel->cells.all[front.number];
	uint32_t attempt = MAX(load_relaxed(&cell->attempts) + 1, 1U);

	store_relaxed(&cell->attempts, attempt);
	if (attempts)
		*attempts = attempt;
	if (length)
		*length = front.length;
	return checker_admit(channel->heap, channel->heap->view.base + object.offset);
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

	while (unlikely(!object_free_shared(channel->heap, &object)))
		if (!ref_is_good(ref, object.word))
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
