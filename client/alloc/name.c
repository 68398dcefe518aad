/* Publishing objects under names, and looking them up. daemon/heap/registry/name.h has the
 * protocol. */
#include "shm/name.h"
#include "base/bitmap.h"
#include "client/alloc/alloc.h"

#include <string.h>

#define RIVAL_POLL (2 * MILLISECOND)
#define FIRST_RETRY (50 * MILLISECOND)
#define LONGEST_RETRY (2 * SECOND)
#define ZERO_STEP (16 * MIB)

enum {
	/* The two counts in a client's `opening`. */
	OPENING_THREAD = 1,
	OPENING_PROGRESS = 1 << 16,
	/* A rival is another caller that is creating an object. These bound the retries after all
	 * rivals have finished, and after a refusal with no rival in sight. */
	MAX_ROUNDS = 8,
	MAX_BLIND_ROUNDS = 2,
};

int name_prepare(const slub_heap *heap, const char *name, ProtobufCBinaryData *bytes)
{
	struct failure failure;

	if (!heap)
		return error_no_heap();
	if (!name)
		return error_no_name();
	*bytes = (ProtobufCBinaryData){ strnlen(name, SHM_OBJECT_NAME_SIZE), (uint8_t *)name };
	return name_check_object(name, bytes->len, &failure) ? error_copy(-EINVAL, &failure) : 0;
}

/* Withdraws the request, so that the daemon cannot commit it. Returns the word as it was. */
static uint64_t naming_withdraw(slub_heap *heap, const struct shm_object *object)
{
	uint64_t *word = &heap->view.words[object->index];

	__atomic_add_fetch(&heap_client(heap)->withdrawals, 1, __ATOMIC_SEQ_CST);

	uint64_t seen = load_ordered(word);

	while (ref_same_generation(object->word, seen) && seen & HOLDER_NAMING &&
	       !compare_swap(word, &seen, seen & ~(uint64_t)(HOLDER_NAMING | HOLDER_CLAIMED)))
		;
	return seen;
}

/* The request failed with `error`, but the daemon may have made the name. This finds out. */
static int publish_settle(slub_heap *heap, const struct shm_object *object, uint32_t number,
			  int error)
{
	uint64_t word = naming_withdraw(heap, object);
	uint64_t receipt = load_ordered(&heap_client(heap)->receipt);
	uint32_t other_parity = ~word & HOLDER_NAME_PARITY;

	if (receipt == receipt_make(number, RECEIPT_MADE))
		return 0;
	if (!ref_same_generation(object->word, word))
		return error_lost_object();
	return receipt == receipt_make(number, RECEIPT_PENDING | other_parity) ? 0 : error;
}

static int publish_once(slub_heap *heap, Slubd__Request *request, void *address,
			struct timeout *timeout)
{
	Slubd__Publish *publish = request->publish;
	struct shm_object object;

	publish->owner = heap->process.owner;
	publish->withdrawals =
		__atomic_add_fetch(&heap_client(heap)->withdrawals, 1, __ATOMIC_SEQ_CST);

	int error = object_offer(heap, address, HOLDER_NAMING, &object);

	/* By a second try, the address may be another object's. */
	if (publish->ref && (error || publish->ref != ref_make(object.index, object.word)))
		return error_lost_object();
	if (error)
		return error;
	publish->ref = ref_make(object.index, object.word);
	error = rpc_command(heap, request, timeout);
	return error ? publish_settle(heap, &object, publish->withdrawals, error) : 0;
}

int slub_publish(slub_heap *heap, const char *name, void *object)
{
	Slubd__Request *request = REQUEST(PUBLISH, publish);
	int error = name_prepare(heap, name, &request->publish->name) ?: identity_ensure(heap, 0);

	if (error)
		return error;

	struct timeout timeout = timeout_for_call(heap, 0);

	/* A process has one receipt, so its threads take turns. */
	error = queue_enter(&heap->process.publishers, &heap->process.answers, &timeout);
	if (error)
		return error;
	do
		error = publish_once(heap, request, object, &timeout);
	while (error == -EINTR && timeout.left > 0);
	queue_leave(&heap->process.publishers);
	if (error == -EINTR)
		return error_note(-ETIMEDOUT,
				  "other calls kept changing the object until the timeout, "
				  "so slubd could not name it; try again");
	return error;
}

int object_is_named(slub_heap *heap, const struct shm_object *object, unsigned flags)
{
	if (!word_is_shared(object->word))
		return 0;
	if (object->word & HOLDER_NAME_PARITY)
		return 1;
	if (!bitmap_test_atomic(heap->view.header->even_names, object->index % SHM_EVEN_NAME_BITS))
		return 0;

	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct timeout timeout = timeout_for_call(heap, flags);
	int error = rpc_call(heap,
			     REQUEST(LOOKUP, lookup, .ref = ref_make(object->index, object->word)),
			     SLUBD__REPLY__BODY_FOUND, &reply, &timeout);

	return error == -ENOENT ? 0 : error ?: 1;
}

slub_ref slub_lookup(slub_heap *heap, const char *name)
{
	Slubd__Request *request = REQUEST(LOOKUP, lookup);
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = name_prepare(heap, name, &request->lookup->name)
			    ?: rpc_call(heap, request, SLUBD__REPLY__BODY_FOUND, &reply, NULL);

	return error ? zero_with(error) : reply->found->ref;
}

/* Returns -ESTALE if the object went during the call. */
static int object_open(slub_heap *heap, const char *name, size_t size, void **object)
{
	slub_ref ref = slub_lookup(heap, name);

	*object = ref ? slub_peek(heap, ref) : NULL;
	if (!*object)
		return -errno;

	size_t usable = slub_usable_size(heap, *object);

	if (!slub_peek(heap, ref))
		return -ESTALE;
	return usable < size ? error_note(-EEXIST, "a smaller object has that name") : 0;
}

/* Zeroes in steps and counts them, so that rivals who wait for a huge object see progress. */
static void object_zero(slub_heap *heap, char *object)
{
	size_t left = slub_usable_size(heap, object);

	for (; left > ZERO_STEP; left -= ZERO_STEP, object += ZERO_STEP) {
		memset(object, 0, ZERO_STEP);
		__atomic_add_fetch(&heap_client(heap)->opening, OPENING_PROGRESS, __ATOMIC_RELAXED);
	}
	memset(object, 0, left);
}

/* Returns -ESTALE if a rival published first. The thread is counted in `opening` for as long as it
 * may own a copy that has no name. */
static int object_create(slub_heap *heap, const char *name, size_t size, void **object)
{
	int error = identity_ensure(heap, 0);

	if (error)
		return error;
	__atomic_add_fetch(&heap_client(heap)->opening, OPENING_THREAD, __ATOMIC_SEQ_CST);
	*object = slub_alloc(heap, size, 0);
	error = *object ? 0 : -errno;
	if (*object) {
		object_zero(heap, *object);
		error = slub_publish(heap, name, *object);
		if (error && error != -ESTALE)
			slub_free(heap, *object);
	}
	__atomic_sub_fetch(&heap_client(heap)->opening, OPENING_THREAD, __ATOMIC_SEQ_CST);
	return error == -EEXIST ? -ESTALE : error;
}

/* Whether a live client is creating an object. `*progress` changes while any makes progress. */
static bool rivals_exist(const slub_heap *heap, uint32_t *progress)
{
	bool exist = false;

	*progress = 0;
	for (uint32_t slot = 0; slot < load_acquire(&heap->view.limits->clients); slot++) {
		const struct shm_client *client = &heap->view.clients[slot];
		uint32_t opening = load_ordered(&client->opening);

		exist |= opening % OPENING_PROGRESS && load_ordered(&client->owner);
		*progress += opening / OPENING_PROGRESS;
	}
	return exist;
}

/* The state of slub_object_open()'s retries after it has found no room. */
struct retry {
	struct timeout timeout;
	int64_t interval;
	int rounds;
	int blind_rounds;
};

/* The room may be taken by a rival's copy, which will soon be published or freed. This waits for
 * all rivals to finish, but only for a growing interval: one may be stopped while room appears.
 * Returns whether to try again. */
static bool retry_await(const slub_heap *heap, struct retry *retry)
{
	int64_t end = clock_now() + retry->interval;
	uint32_t progress, earlier;

	if (!retry->timeout.left || retry->rounds == MAX_ROUNDS)
		return false;
	/* With no rival in sight there are still retries, since one may have just finished. */
	if (!rivals_exist(heap, &earlier))
		return retry->blind_rounds++ < MAX_BLIND_ROUNDS;
	for (; rivals_exist(heap, &progress); earlier = progress) {
		if (progress != earlier)
			retry->timeout.left = retry->timeout.whole;
		if (!retry->timeout.left || clock_now() >= end) {
			retry->interval = MIN(2 * retry->interval, LONGEST_RETRY);
			return true;
		}
		timeout_sleep(&retry->timeout, &(uint32_t){ 0 }, 0, RIVAL_POLL);
	}
	retry->rounds++;
	return true;
}

void *slub_object_open(slub_heap *heap, const char *name, size_t size)
{
	if (!heap)
		return null_with(error_no_heap());

	struct retry retry = { .timeout = timeout_for_call(heap, 0), .interval = FIRST_RETRY };
	void *object;
	int error;

	do {
		error = object_open(heap, name, size, &object);
		if (error != -ENOENT || !size)
			continue;
		error = object_create(heap, name, size, &object);
		if ((error == -ENOMEM || error == -EDQUOT) && retry_await(heap, &retry))
			error = -ESTALE;
	} while (error == -ESTALE);
	return error ? null_with(error) : object;
}
