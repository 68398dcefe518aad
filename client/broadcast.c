/* Queueing one object in several channels. shm/hold.h has the protocol. */
#include "client/hold.h"
#include "client/send.h"
#include "client/waiter.h"

/* A futex is one channel's, so a wait for several looks at the others this often. */
#define CROWDED_NAP MILLISECOND

enum {
	PENDING = 1,
};

static int share_send_now(struct slub_channel *channel, uint32_t index, size_t length)
{
	struct ring_vacancy vacancy;
	int error = channel_find_room(channel, &vacancy);

	if (error)
		return error;

	uint64_t ref = share_count_up(channel->heap, index);

	if (!ref)
		return error_note(-EOVERFLOW,
				  "the object is queued 8,388,607 times, which is the limit");
	while (!error && !ring_fill(&channel->ring, &vacancy, ref, length))
		error = channel_find_room(channel, &vacancy);
	if (error)
		share_count_down(channel->heap, ref);
	return error;
}

/* Every channel is tried before any is waited for. The timeouts count from `began`, or from the
 * first wait if that is 0. Returns 0, or -EINTR if that is any channel's result. */
static int share_deliver(const struct slub_heap *heap, uint32_t index, size_t length,
			 struct slub_delivery *deliveries, size_t count, int64_t began)
{
	struct waiter waiter = { .began = began };

	for (size_t at = 0; at < count; at++)
		deliveries[at].result = PENDING;
	for (;;) {
		int64_t nap = ALARM_LONGEST_SLEEP;
		uint32_t *alarm = NULL;

		for (struct slub_delivery *to = deliveries; to < deliveries + count; to++) {
			if (to->result != PENDING)
				continue;

			int error = share_send_now(to->channel, index, length);

			if (error == -EAGAIN)
				error = waiter_check(&waiter, to->timeout_ms, &nap) ?: PENDING;
			to->result = error < 0 ? send_refuse(to->channel, error) : error;
			if (error == PENDING && alarm)
				nap = MIN(nap, CROWDED_NAP);
			else if (error == PENDING)
				alarm = &to->channel->ring.shared->departures;
		}
		if (!alarm)
			return 0;
		if (waiter_pause(&waiter, heap, alarm, nap))
			break;
	}
	for (struct slub_delivery *to = deliveries; to < deliveries + count; to++)
		if (to->result == PENDING)
			to->result = -EINTR;
	return -EINTR;
}

int share_send(struct slub_channel *channel, uint32_t index, size_t length, int timeout_ms)
{
	struct slub_delivery delivery = { .channel = channel, .timeout_ms = timeout_ms };

	share_deliver(channel->heap, index, length, &delivery, 1, 0);
	if (!delivery.result)
		hold_drop(channel->heap, share_key(index), NULL);
	return delivery.result;
}

/* Tells the sweep to look in this cache for counts that a death has left too high. */
static void cache_note_broadcast(const struct shm_view *view, uint32_t index)
{
	uint32_t cache = load_relaxed(&view_slab_of(view, index)->cache) % SHM_MAX_CACHES;
	uint64_t *bits = &view->header->broadcast_caches[cache / 64];

	if (!(load_relaxed(bits) & bit64(cache)))
		fetch_or(bits, bit64(cache));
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
		int error = channel_check_call(deliveries[at].channel, deliveries[at].timeout_ms);

		if (error)
			return error;
		if (deliveries[at].channel->heap != heap)
			return error_note(-EINVAL,
					  "a channel was opened through another heap's handle");
	}
	return channel_check_heap(heap);
}

/* A forked child waits for its identity for as long as it would for the most patient channel. */
static int deliveries_await_identity(slub_heap *heap, struct slub_delivery *deliveries,
				     size_t count, int64_t *began)
{
	unsigned longest = 0; /* as which -1 is above any other */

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
		error = share_deliver(heap, object.index, length, deliveries, count, began);
	if (!error)
		hold_drop(heap, share_key(object.index), NULL);
	return error;
}
