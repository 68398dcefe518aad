/* Sends to one channel, and broadcasts to several. The protocols are in shm/: ring.h,
 * claim.h and hold.h. */
#include "base/bitmap.h"
#include "client/alloc/alloc.h"
#include "client/channel/channel.h"
#include "shm/cpu-list.h"

/* A thread can sleep on only one channel's futex, so it polls the other channels this often. */
#define POLL_INTERVAL MILLISECOND

enum {
	PENDING = 1,
};

/* Skips the message at the front if it has gone stale, and returns whether that made room. */
static NOINLINE bool channel_skip_stale(struct slub_channel *channel)
{
	struct ring_message message;

	if (ring_front(&channel->ring, &message) != RING_READY ||
	    view_has_queued(&channel->heap->view, message.ref))
		return false;
	ring_pass(&channel->ring, message.position);
	return true;
}

/* The difference is signed, as `head` may have overtaken the position. */
ALWAYS_INLINE bool channel_had_room(const struct slub_channel *channel, uint64_t position)
{
	return (int64_t)(position - load_acquire(&channel->known_head)) < channel->ring.capacity;
}

ALWAYS_INLINE bool ring_has_room(struct slub_channel *channel, uint64_t position)
{
	if (likely(channel_had_room(channel, position)))
		return true;

	uint64_t head = load_ordered(&channel->ring.shared->head);

	store_release(&channel->known_head, head);
	return (int64_t)(position - head) < channel->ring.capacity;
}

/* Returns 0, -EAGAIN if the channel is full, or -EPIPE, and records no cause. */
ALWAYS_INLINE int channel_find_room(struct slub_channel *channel, struct ring_vacancy *vacancy,
				    bool is_acked)
{
	do {
		if (unlikely(!channel_exists(channel) || !channel_back(channel, vacancy, is_acked)))
			return -EPIPE;
		if (likely(is_acked ? cells_have_room(&channel->cells, vacancy->position)
				    : ring_has_room(channel, vacancy->position)))
			return 0;
	} while (is_acked ? claim_skip_stale(channel) : channel_skip_stale(channel));
	return -EAGAIN;
}

/* Records the cause of an error from channel_find_room() or from a wait for room. */
static NOINLINE int send_refuse(const struct slub_channel *channel, int error)
{
	if (error == -EPIPE)
		return channel_refuse(channel);
	return error == -EAGAIN || error == -ETIMEDOUT ? error_note(error, "the channel is full")
						       : error;
}

static NOINLINE int length_check(const struct slub_heap *heap, const struct shm_object *object,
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

/* Makes a shared object SENT. Returns false if someone else was first. */
static bool send_begin(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t ref = ref_make(object->index, object->word);

	heap_enter_range(heap, object->index);
	do {
		enum holder_kind kind = word_kind(object->word) == HOLDER_HEAP
						? HOLDER_SENT_PERSISTENT
						: HOLDER_SENT;

		if (likely(compare_swap(
			    &heap->view.words[object->index], &object->word,
			    word_share(object->word, holder_make(kind, heap->process.holder))))) {
			quota_pass(heap, object->index, object->word, holder_make(kind, 0));
			return true;
		}
	} while (ref_same_generation(ref, object->word) &&
		 word_is_for(object->word, heap->process.holder));
	return false;
}

/* Takes back an object that found no room. Returns false if someone has used its ref meanwhile. */
static NOINLINE bool send_undo(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t *word = &heap->view.words[object->index];
	uint64_t seen = load_ordered(word);
	uint32_t holder = word_holder(object->word);

	while (ref_same_generation(object->word, seen) && word_is_sent(seen)) {
		uint64_t restored = word_is_shared(holder) ? word_share(seen, holder)
							   : word_renew(seen, holder);

		if (compare_swap(word, &seen, restored)) {
			quota_pass(heap, object->index, seen, restored);
			object->word = restored;
			return true;
		}
	}
	return false;
}

ALWAYS_INLINE void send_note(const struct slub_channel *channel, uint32_t number, uint64_t ref)
{
	footprint_note_send(channel->heap->process.footprint, ref, channel->handle.index, number);
}

/* Makes SENT an object that nobody else may write. The note comes first, so that no death can fall
 * between the two. For a shared object that would not be safe: another thread may have sent it
 * first, and the note would then make the daemon look in the wrong slot. */
ALWAYS_INLINE void send_begin_private(const struct slub_channel *channel,
				      const struct shm_object *object, uint32_t number)
{
	struct slub_heap *heap = channel->heap;
	uint64_t sent = word_pass(object->word, holder_make(HOLDER_SENT, heap->process.holder));

	send_note(channel, number, ref_make(object->index, object->word));
	store_release(&heap->view.words[object->index], sent);
	quota_pass(heap, object->index, object->word, sent);
}

/* The word changes only when there seems to be room, so a sender that waits still owns the object.
 * A private word changes before the slot is read, as the receiver soon takes its cache line away.
 */
ALWAYS_INLINE int send_now(struct slub_channel *channel, struct shm_object *object, size_t length,
			   bool is_acked)
{
	struct slub_heap *heap = channel->heap;
	uint64_t ref = ref_make(object->index, object->word);
	bool is_private = word_kind(object->word) == HOLDER_CLIENT;
	uint64_t tail = load_relaxed(&channel->ring.shared->tail);
	struct ring_vacancy vacancy = { .number = (uint32_t)(ring_slot(&channel->ring, tail) -
							     channel->ring.slots) };
	int error = likely(!is_acked && is_private && channel_had_room(channel, tail))
			    ? 0
			    : channel_find_room(channel, &vacancy, is_acked);

	if (unlikely(error))
		return error;
	if (unlikely(heap->is_checked))
		checker_note_offer(heap, object);
	if (likely(is_private))
		send_begin_private(channel, object, vacancy.number);
	else if (!send_begin(heap, object))
		return error_lost_object();
	while (likely(!(error = channel_find_room(channel, &vacancy, is_acked)))) {
		send_note(channel, vacancy.number, ref);
		if (likely(channel_fill(channel, &vacancy, ref, length, is_acked))) {
			/* The next allocation probably has its word in this line. */
			prefetch_for_writing(&heap->view.words[object->index]);
			return 0;
		}
	}
	return send_undo(heap, object) ? error : error_lost_object();
}

static NOINLINE int send_acked_now(struct slub_channel *channel, struct shm_object *object,
				   size_t length)
{
	return send_now(channel, object, length, true);
}

/* A broadcast object's word counts its rings, and so cannot name a cell. */
static int channel_check_broadcast(const struct slub_channel *channel)
{
	return channel->is_acked && channel_exists(channel)
		       ? error_note(-EINVAL, "an acknowledged channel takes no broadcast object")
		       : 0;
}

/* Counts one more ring that has the object, of which the caller has a share. Returns the ref to
 * queue there, or 0 if the count is at its limit. */
static uint64_t share_count_up(struct slub_heap *heap, uint32_t index)
{
	uint64_t *word = &heap->view.words[index];
	uint64_t seen = load_ordered(word);

	do {
		if (word_kind(seen) != HOLDER_LENT || word_id(seen) == HOLDER_ID_MASK)
			return 0;
	} while (!compare_swap(word, &seen, word_pass(seen, word_holder(seen) + 1)));
	return ref_make(index, seen);
}

void share_count_down(struct slub_heap *heap, uint64_t ref)
{
	uint64_t *word = &heap->view.words[ref_index(ref)];
	uint64_t seen = load_ordered(word);

	while (ref_same_generation(ref, seen) && word_kind(seen) == HOLDER_LENT &&
	       !compare_swap(word, &seen, word_count_down(seen)))
		;
}

static int share_send_now(struct slub_channel *channel, uint32_t index, size_t length)
{
	struct ring_vacancy vacancy;
	int error = channel_find_room(channel, &vacancy, false);

	if (error)
		return error;

	uint64_t ref = share_count_up(channel->heap, index);

	if (!ref)
		return error_note(-EOVERFLOW,
				  "the object is queued 8,388,607 times, which is the limit");
	while (!error && !ring_fill(&channel->ring, &vacancy, ref, length))
		error = channel_find_room(channel, &vacancy, false);
	if (error)
		share_count_down(channel->heap, ref);
	return error;
}

/* Every channel is tried before any is waited for. The timeouts count from `began`, or from the
 * first wait if that is 0. Returns 0, or -EINTR if that is any channel's result. */
static int share_deliver(uint32_t index, size_t length, struct slub_delivery *deliveries,
			 size_t count, int64_t began)
{
	struct waiter waiter = { .began = began };

	for (size_t at = 0; at < count; at++)
		deliveries[at].result = PENDING;
	for (;;) {
		int64_t nap = WAKE_LONGEST_SLEEP;
		const struct slub_channel *full = NULL;

		for (struct slub_delivery *to = deliveries; to < deliveries + count; to++) {
			if (to->result != PENDING)
				continue;

			int error = share_send_now(to->channel, index, length);

			if (error == -EAGAIN)
				error = waiter_check(&waiter, to->timeout_ms, &nap) ?: PENDING;
			to->result = error < 0 ? send_refuse(to->channel, error) : error;
			if (error == PENDING && full)
				nap = MIN(nap, POLL_INTERVAL);
			else if (error == PENDING)
				full = to->channel;
		}
		if (!full) {
			waiter_finish(&waiter);
			return 0;
		}
		if (waiter_pause(&waiter, full, &full->ring.shared->departures, nap))
			break;
	}
	waiter_finish(&waiter);
	for (struct slub_delivery *to = deliveries; to < deliveries + count; to++)
		if (to->result == PENDING)
			to->result = -EINTR;
	return -EINTR;
}

/* A process may also send on an object of which it has only a share. */
static NOINLINE int send_unowned(struct slub_channel *channel, const struct shm_object *object,
				 size_t length, int timeout_ms)
{
	if (!share_is_held(channel->heap, object))
		return object_refuse_word(object->word);

	struct slub_delivery delivery = { .channel = channel, .timeout_ms = timeout_ms };
	int error = channel_check_broadcast(channel) ?: length_check(channel->heap, object, length);

	if (error)
		return error;
	share_deliver(object->index, length, &delivery, 1, 0);
	if (!delivery.result)
		hold_drop(channel->heap, share_key(object->index), NULL);
	return delivery.result;
}

/* A sender's next objects were last read by a receiver, whose CPU even fetches their neighbours
 * ahead. The slot's CAS would wait for the stores to such an object, so each send fetches the one
 * after the next. */
ALWAYS_INLINE void next_object_prefetch(const struct slub_heap *heap, const struct shm_page *page)
{
	uint32_t cpu = rseq_cpu(heap->rseq_area);

	if (unlikely(cpu >= heap->view.cpu_count))
		return;

	struct shm_list *list = view_list(&heap->view, page_cache(page), cpu);
	const struct shm_hint *next = cpu_list_hint(list, load_acquire(&list->top));

	if (ref_index(load_relaxed(&next->ref)))
		prefetch_for_writing(heap->view.base + load_relaxed(&next[-1].offset));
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
	/* Without the prefetches, the word and the slot would take their cache misses in turn. */
	prefetch_for_writing(&heap->view.words[object.index]);
	prefetch_for_writing(ring_slot(&channel->ring, load_relaxed(&channel->ring.shared->tail)));
	next_object_prefetch(heap, page);
	object.word = word_load_halves(&heap->view.words[object.index]);
	if (unlikely(word_kind(object.word) != HOLDER_CLIENT))
		object.word = load_acquire(&heap->view.words[object.index]);
	if (unlikely(!word_is_for(object.word, heap->process.holder)))
		return send_unowned(channel, &object, length, timeout_ms);
	if (unlikely(!length_plainly_fits(heap, page, length) || word_is_root(object.word)) &&
	    (error = length_check(heap, &object, length)))
		return error;

	struct waiter waiter = { 0 };

	do
		error = unlikely(channel->is_acked) ? send_acked_now(channel, &object, length)
						    : send_now(channel, &object, length, false);
	while (unlikely(error == -EAGAIN) && timeout_ms &&
	       !(error = waiter_wait(&waiter, channel, &channel->ring.shared->departures,
				     timeout_ms)));
	waiter_finish(&waiter);
	return unlikely(error) ? send_refuse(channel, error) : 0;
}

/* Tells the audit to look in this cache for counts that a death has left too high. */
static void cache_note_broadcast(const struct shm_view *view, uint32_t index)
{
	uint32_t cache = load_relaxed(&view_slab_of(view, index)->cache) % SHM_MAX_CACHES;

	if (!bitmap_test_atomic(view->header->broadcast_caches, cache))
		bitmap_set_atomic(view->header->broadcast_caches, cache);
}

/* Trades the ownership of an object for a share of it. */
static int share_begin(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t ref = ref_make(object->index, object->word);
	uint64_t key = share_key(object->index);
	uint64_t *entry;
	int error = hold_table_add(heap, key, &entry);

	if (error)
		return error;
	cache_note_broadcast(&heap->view, object->index);
	while (!object_lend(heap, object)) {
		if (!ref_same_generation(ref, object->word) ||
		    !word_is_for(object->word, heap->process.holder)) {
			hold_drop(heap, key, entry);
			return error_lost_object();
		}
	}
	return 0;
}

static int deliveries_check(const slub_heap *heap, const struct slub_delivery *deliveries,
			    size_t count)
{
	if (count && !deliveries)
		return error_note(-EINVAL, "the array of deliveries is NULL");
	for (size_t at = 0; at < count; at++) {
		int error = channel_check_call(deliveries[at].channel, deliveries[at].timeout_ms)
				    ?: channel_check_broadcast(deliveries[at].channel);

		if (error)
			return error;
		if (deliveries[at].channel->heap != heap)
			return error_note(-EINVAL,
					  "a channel was opened through another heap's handle");
	}
	return channel_check_heap(heap);
}

/* A forked child waits for its identity for the longest of the deliveries' timeouts. */
static int deliveries_await_identity(slub_heap *heap, struct slub_delivery *deliveries,
				     size_t count, int64_t *began)
{
	unsigned longest = 0; /* unsigned, so that -1 is the longest */

	if (likely(identity_holder(heap)))
		return 0;
	for (size_t at = 0; at < count; at++)
		longest = MAX(longest, (unsigned)deliveries[at].timeout_ms);
	*began = clock_now();

	int error = channel_await_identity(heap, &(int){ (int)longest });

	/* After -EINTR the caller goes by the results. */
	for (size_t at = 0; at < count; at++)
		deliveries[at].result = error;
	return error;
}

int slub_broadcast(slub_heap *heap, void *address, size_t length, struct slub_delivery *deliveries,
		   size_t count)
{
	struct shm_object object;
	int64_t began = 0;
	int error = object_find(heap, address, &object) ?: deliveries_check(heap, deliveries, count)
			    ?: deliveries_await_identity(heap, deliveries, count, &began);

	if (error)
		return error;

	bool owns = word_is_for(object.word, heap->process.holder);

	if (!owns && !share_is_held(heap, &object))
		return object_refuse_word(object.word);
	error = length_check(heap, &object, length);
	if (!error && owns)
		error = share_begin(heap, &object);
	if (!error && count)
		error = share_deliver(object.index, length, deliveries, count, began);
	if (!error)
		hold_drop(heap, share_key(object.index), NULL);
	return error;
}
