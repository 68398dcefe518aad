/* Sending to one channel. shm/ring.h has the protocol. */
#include "client/send.h"

#include "client/checker.h"
#include "client/hold.h"
#include "client/quota.h"
#include "client/waiter.h"

NOINLINE bool channel_skip_stale(struct slub_channel *channel)
{
	const struct shm_view *view = &channel->heap->view;
	struct ring_message message;

	if (ring_front(&channel->ring, &message) != RING_READY)
		return false;
	if (view_has_word(view, ref_index(message.ref)) &&
	    ref_is_queued(message.ref, load_ordered(&view->words[ref_index(message.ref)])))
		return false;
	ring_pass(&channel->ring, message.position);
	return true;
}

NOINLINE int send_refuse(const struct slub_channel *channel, int error)
{
	if (error == -EPIPE)
		return channel_refuse(channel);
	return error == -EAGAIN || error == -ETIMEDOUT ? error_note(error, "the channel is full")
						       : error;
}

NOINLINE int length_check(const struct slub_heap *heap, const struct shm_object *object,
			  size_t length)
{
	return length <= object_usable_size(heap, object)
		       ? 0
		       : error_note(-EINVAL, "the length is more than the object's size");
}

ALWAYS_INLINE bool length_plainly_fits(const struct slub_heap *heap, const struct shm_page *page,
				       size_t length)
{
	const struct shm_cache *cache = &heap->view.caches[page_cache(page)];

	return cache->kind == SHM_CACHE_SLABS && length <= cache->usable_size &&
	       !load_relaxed(&cache->debug);
}

ALWAYS_INLINE bool send_begin(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t ref = ref_make(object->index, object->word);

	do {
		enum holder_kind kind = word_kind(object->word) == HOLDER_HEAP
						? HOLDER_SENT_PERSISTENT
						: HOLDER_SENT;

		if (likely(compare_swap(
			    &heap->view.words[object->index], &object->word,
			    word_share(object->word, holder_make(kind, heap->process.holder)))))
			return true;
	} while (ref_same_generation(ref, object->word) &&
		 word_is_for(object->word, heap->process.holder));
	return false;
}

/* Returns false if someone has used the object's ref meanwhile. */
static NOINLINE bool send_undo(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t *word = &heap->view.words[object->index];
	uint64_t seen = load_ordered(word);
	uint32_t holder = word_holder(object->word);

	while (ref_same_generation(object->word, seen) && word_is_sent(seen)) {
		uint64_t restored = word_is_shared(holder) ? word_share(seen, holder)
							   : word_renew(seen, holder);

		if (compare_swap(word, &seen, restored)) {
			object->word = restored;
			return true;
		}
	}
	return false;
}

/* The word changes only when there is room, so a sender that waits still owns the object. */
ALWAYS_INLINE int send_now(struct slub_channel *channel, struct shm_object *object, size_t length)
{
	struct slub_heap *heap = channel->heap;
	struct ring_vacancy vacancy;
	int error = channel_find_room(channel, &vacancy);

	if (unlikely(error))
		return error;
	if (unlikely(heap->is_checked))
		checker_note_offer(heap, object);
	if (unlikely(!send_begin(heap, object)))
		return error_lost_object();
	while (unlikely(!ring_fill(&channel->ring, &vacancy, ref_make(object->index, object->word),
				   length))) {
		error = channel_find_room(channel, &vacancy);
		if (error)
			return send_undo(heap, object) ? error : error_lost_object();
	}
	if (unlikely(quota_applies(heap)))
		quota_pass(heap, object->index, object->word,
			   holder_make(HOLDER_CHANNEL, channel->handle.index));
	return 0;
}

static NOINLINE int send_unowned(struct slub_channel *channel, const struct shm_object *object,
				 size_t length, int timeout_ms)
{
	if (!share_is_held(channel->heap, object))
		return object_refuse_word(object->word);
	return length_check(channel->heap, object, length)
		       ?: share_send(channel, object->index, length, timeout_ms);
}

FAST_PATH int slub_send(slub_channel *channel, void *address, size_t length, int timeout_ms)
{
	struct shm_object object;
	int error = channel_enter(channel, &timeout_ms);

	if (unlikely(error))
		return error;

	struct slub_heap *heap = channel->heap;
	const struct shm_page *page = object_locate(heap, address, &object);

	if (unlikely(!page))
		return object_refuse_address(heap, address);
	/* Each CAS would otherwise wait for its line in turn. */
	prefetch_for_writing(&heap->view.words[object.index]);
	prefetch_for_writing(ring_slot(&channel->ring, load_relaxed(&channel->ring.shared->tail)));
	object.word = word_load_halves(&heap->view.words[object.index]);
	if (unlikely(word_kind(object.word) != HOLDER_CLIENT))
		object.word = load_acquire(&heap->view.words[object.index]);
	if (unlikely(!word_is_for(object.word, heap->process.holder)))
		return send_unowned(channel, &object, length, timeout_ms);
	if (unlikely(!length_plainly_fits(heap, page, length)) &&
	    (error = length_check(heap, &object, length)))
		return error;

	struct waiter waiter = { 0 };

	do
		error = send_now(channel, &object, length);
	while (unlikely(error == -EAGAIN) && timeout_ms &&
	       !(error = waiter_wait(&waiter, heap, &channel->ring.shared->departures,
				     timeout_ms)));
	return unlikely(error) ? send_refuse(channel, error) : 0;
}
