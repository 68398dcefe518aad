/* Receiving from a channel. shm/ring.h has the protocol, and shm/hold.h that of broadcasts. */
#include "client/alloc/alloc.h"
#include "client/channel/channel.h"

/* Receives a broadcast object. Returns -ESTALE if the message is stale, or another receiver won. */
static NOINLINE int share_receive(struct slub_channel *channel, const struct ring_message *message,
				  struct shm_object *object)
{
	struct slub_heap *heap = channel->heap;
	uint64_t key = share_key(object->index);
	uint64_t *entry;
	int error = hold_table_add(heap, key, &entry);

	if (error)
		return error;
	object->word = load_ordered(&heap->view.words[object->index]);
	if (!ring_pass(&channel->ring, message->position) ||
	    !ref_is_queued(message->ref, object->word)) {
		hold_drop(heap, key, entry);
		return -ESTALE;
	}
	share_count_down(heap, message->ref);
	checker_admit(heap, heap->view.base + object->offset);
	return 0;
}

ALWAYS_INLINE int message_receive(struct slub_channel *channel, const struct ring_message *message,
				  struct shm_object *object)
{
	struct slub_heap *heap = channel->heap;
	const struct shm_view *view = &heap->view;
	bool taken = false;

	object->index = ref_index(message->ref);
	if (likely(view_has_word(view, object->index))) {
		/* The word and the contents are in the sender's cache, so fetch both at once. */
		prefetch_for_writing(&view->words[object->index]);
		object->offset = view_offset_of(view, object->index);
		__builtin_prefetch(view->base + object->offset);
		object->word = load_acquire(&view->words[object->index]);
		if (likely(ref_is_good(message->ref, object->word)))
			taken = object_take(heap, message->ref, object);
		else if (ref_is_queued(message->ref, object->word))
			return share_receive(channel, message, object);
	}
	ring_pass(&channel->ring, message->position);
	return taken ? 0 : -ESTALE;
}

/* Receives the next message that is not stale. It records no cause for -EAGAIN or -EPIPE. */
ALWAYS_INLINE int receive_next(struct slub_channel *channel, struct ring_message *message,
			       struct shm_object *object)
{
	int error;

	do {
		enum ring_state state = ring_front(&channel->ring, message);

		if (state != RING_READY)
			return state == RING_EMPTY ? -EAGAIN : -EPIPE;
		error = message_receive(channel, message, object);
	} while (unlikely(error == -ESTALE));
	return error;
}

void channel_drain(struct slub_channel *channel)
{
	struct ring_message message;
	struct shm_object object;

	while (!receive_next(channel, &message, &object))
		slub_free(channel->heap, channel->heap->view.base + object.offset);
}

/* As receive_next(), but the message stays. */
static int peek_next(struct slub_channel *channel, struct ring_message *message,
		     struct shm_object *object)
{
	const struct shm_view *view = &channel->heap->view;
	enum ring_state state;

	while ((state = ring_front(&channel->ring, message)) == RING_READY) {
		object->index = ref_index(message->ref);
		if (view_has_word(view, object->index)) {
			object->offset = view_offset_of(view, object->index);
			__atomic_thread_fence(__ATOMIC_ACQUIRE);
			if (ref_is_queued(message->ref,
					  load_ordered(&view->words[object->index]))) {
				checker_admit(channel->heap, view->base + object->offset);
				return 0;
			}
		}
		ring_pass(&channel->ring, message->position);
	}
	return state == RING_EMPTY ? -EAGAIN : -EPIPE;
}

ALWAYS_INLINE void *channel_await(struct slub_channel *channel, size_t *length, int timeout_ms,
				  bool takes)
{
	struct waiter waiter = { 0 };
	struct ring_message message;
	struct shm_object object;
	int error = channel_enter(channel, &timeout_ms) ?: channel_check_receiver(channel, false);

	if (unlikely(error))
		return null_with(error);
	do {
		if (unlikely(!channel_exists(channel)))
			error = -EPIPE;
		else
			error = takes ? receive_next(channel, &message, &object)
				      : peek_next(channel, &message, &object);
		if (unlikely(load_relaxed(&channel->watch)))
			channel_watch_follow(channel, error);
	} while (error == -EAGAIN && timeout_ms &&
		 !(error = waiter_wait(&waiter, channel, &channel->ring.shared->arrivals,
				       timeout_ms)));
	waiter_finish(&waiter);
	if (error)
		return receive_refuse(channel, error);
	if (length)
		*length = message.length;
	return channel->heap->view.base + object.offset;
}

FAST_PATH void *slub_receive(slub_channel *channel, size_t *length, int timeout_ms)
{
	return channel_await(channel, length, timeout_ms, true);
}

void *slub_channel_peek(slub_channel *channel, size_t *length, int timeout_ms)
{
	return channel_await(channel, length, timeout_ms, false);
}
