/* Publishing objects under names, and looking them up. daemon/heap/registry/name.h has the
 * protocol. */
#include "client/name.h"

#include "base/clock.h"
#include "client/identity.h"
#include "client/object.h"
#include "client/ref.h"
#include "client/rpc.h"
#include "shm/name.h"

#include <linux/futex.h>
#include <string.h>
#include <sys/syscall.h>

#define RIVAL_POLL (2 * MILLISECOND)
#define FIRST_RETRY (50 * MILLISECOND)
#define LONGEST_RETRY (2 * SECOND)
#define ZERO_STEP (16 * MIB)

enum {
	/* The two counts in a client's `opening`. */
	OPENING_THREAD = 1,
	OPENING_PROGRESS = 1 << 16,
	/* Retries after all rivals have finished, and after a refusal with no rival in sight. */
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

/* Sleeps for a slice of at most `most`, while `*word` is `value`. */
static void patience_sleep(struct patience *patience, const uint32_t *word, uint32_t value,
			   int64_t most)
{
	struct slice slice = slice_begin(patience, most);
	struct timespec length = clock_timespec(slice.length);

	syscall(SYS_futex, word, FUTEX_WAIT_PRIVATE, value, &length);
	slice_end(patience, slice, true);
}

static struct shm_client *own_client(const slub_heap *heap)
{
	return view_client(&heap->view, heap->process.owner);
}

/* A process has one receipt, so its threads take turns. The lock holds the owner's number, so one
 * that the slot's last client died with counts as free. */
static int publishing_lock(slub_heap *heap, struct patience *patience)
{
	uint32_t *lock = &own_client(heap)->publisher;
	uint32_t owner = heap->process.owner;

	while (exchange(lock, owner) == owner) {
		uint64_t receipt = load_relaxed(&own_client(heap)->receipt);

		if (!patience->waits)
			return error_note(-EAGAIN, "the call needs slubd, and may not wait for it");
		if (!patience->left)
			return error_note(-ETIMEDOUT,
					  "slubd did not answer another thread in time");
		patience_sleep(patience, lock, owner, INT64_MAX);
		/* The lock is not fair, and losing it to threads that are served is no timeout. */
		if (load_relaxed(&own_client(heap)->receipt) != receipt)
			patience->left = patience->whole;
	}
	return 0;
}

static void publishing_unlock(slub_heap *heap)
{
	store_ordered(&own_client(heap)->publisher, 0);
	syscall(SYS_futex, &own_client(heap)->publisher, FUTEX_WAKE_PRIVATE, 1);
}

/* Takes back the daemon's leave to commit, and returns the word as it was then. */
static uint64_t naming_withdraw(slub_heap *heap, const struct shm_object *object)
{
	uint64_t *word = &heap->view.words[object->index];

	__atomic_add_fetch(&own_client(heap)->withdrawals, 1, __ATOMIC_SEQ_CST);

	uint64_t seen = load_ordered(word);

	while (ref_same_generation(object->word, seen) && seen & HOLDER_NAMING &&
	       !compare_swap(word, &seen, seen & ~(uint64_t)(HOLDER_NAMING | HOLDER_CLAIMED)))
		;
	return seen;
}

/* The outcome of a request for which the exchange with the daemon gave `error`. */
static int publish_settle(slub_heap *heap, const struct shm_object *object, uint32_t number,
			  int error)
{
	uint64_t word = naming_withdraw(heap, object);
	uint64_t receipt = load_ordered(&own_client(heap)->receipt);
	uint32_t other_parity = ~word & HOLDER_NAME_PARITY;

	if (receipt == receipt_make(number, RECEIPT_MADE))
		return 0;
	if (!ref_same_generation(object->word, word))
		return error_lost_object();
	return receipt == receipt_make(number, RECEIPT_PENDING | other_parity) ? 0 : error;
}

static int publish_once(slub_heap *heap, Slubd__Publish *publish, void *address,
			struct patience *patience)
{
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct shm_object object;

	publish->owner = heap->process.owner;
	publish->withdrawals =
		__atomic_add_fetch(&own_client(heap)->withdrawals, 1, __ATOMIC_SEQ_CST);

	int error = object_offer(heap, address, HOLDER_NAMING, &object);

	/* By a second try, the address may be another object's. */
	if (publish->ref && (error || publish->ref != ref_make(object.index, object.word)))
		return error_lost_object();
	if (error)
		return error;
	publish->ref = ref_make(object.index, object.word);
	request.body_case = SLUBD__REQUEST__BODY_PUBLISH;
	request.publish = publish;
	error = rpc_call(heap, &request, SLUBD__REPLY__BODY__NOT_SET, &reply, patience);
	return error ? publish_settle(heap, &object, publish->withdrawals, error) : 0;
}

int slub_publish(slub_heap *heap, const char *name, void *object)
{
	Slubd__Publish publish = SLUBD__PUBLISH__INIT;
	int error = name_prepare(heap, name, &publish.name);

	if (!error)
		error = identity_ensure(heap, 0);
	if (error)
		return error;

	struct patience patience = rpc_patience(heap, 0);

	error = publishing_lock(heap, &patience);
	if (error)
		return error;
	do
		error = publish_once(heap, &publish, object, &patience);
	while (error == -EINTR && patience.left > 0);
	publishing_unlock(heap);
	if (error == -EINTR)
		return error_note(-ETIMEDOUT,
				  "other calls kept changing the object until the timeout, "
				  "so slubd could not name it; try again");
	return error;
}

int object_is_named(slub_heap *heap, const struct shm_object *object, unsigned flags)
{
	const uint64_t *even_names = heap->view.header->even_names;

	if (!word_is_shared(object->word))
		return 0;
	if (object->word & HOLDER_NAME_PARITY)
		return 1;
	if (!(load_ordered(&even_names[object->index % SHM_EVEN_NAME_BITS / 64]) &
	      bit64(object->index)))
		return 0;

	Slubd__Lookup lookup = SLUBD__LOOKUP__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct patience patience = rpc_patience(heap, flags);

	lookup.ref = ref_make(object->index, object->word);
	request.body_case = SLUBD__REQUEST__BODY_LOOKUP;
	request.lookup = &lookup;

	int error = rpc_call(heap, &request, SLUBD__REPLY__BODY_FOUND, &reply, &patience);

	return error == -ENOENT ? 0 : error ?: 1;
}

slub_ref slub_lookup(slub_heap *heap, const char *name)
{
	Slubd__Lookup lookup = SLUBD__LOOKUP__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = name_prepare(heap, name, &lookup.name);

	request.body_case = SLUBD__REQUEST__BODY_LOOKUP;
	request.lookup = &lookup;
	if (!error)
		error = rpc_call(heap, &request, SLUBD__REPLY__BODY_FOUND, &reply, NULL);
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

/* Rivals that wait for a huge object can see that it is under way. */
static void object_zero(slub_heap *heap, char *object)
{
	size_t left = slub_usable_size(heap, object);

	for (; left > ZERO_STEP; left -= ZERO_STEP, object += ZERO_STEP) {
		memset(object, 0, ZERO_STEP);
		__atomic_add_fetch(&own_client(heap)->opening, OPENING_PROGRESS, __ATOMIC_RELAXED);
	}
	memset(object, 0, left);
}

/* Returns -ESTALE if another was first. The thread counts in `opening` for as long as it may have a
 * copy that has no name. */
static int object_create(slub_heap *heap, const char *name, size_t size, void **object)
{
	int error = identity_ensure(heap, 0);

	if (error)
		return error;
	__atomic_add_fetch(&own_client(heap)->opening, OPENING_THREAD, __ATOMIC_SEQ_CST);
	*object = slub_alloc(heap, size, 0);
	error = *object ? 0 : -errno;
	if (*object) {
		object_zero(heap, *object);
		error = slub_publish(heap, name, *object);
		if (error && error != -ESTALE)
			slub_free(heap, *object);
	}
	__atomic_sub_fetch(&own_client(heap)->opening, OPENING_THREAD, __ATOMIC_SEQ_CST);
	return error == -EEXIST ? -ESTALE : error;
}

/* Whether a live client is creating an object. `*progress` changes while any of them gets on. */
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

/* What a call has left for waiting, once it has found no room. */
struct retry {
	struct patience patience;
	int64_t interval;
	int rounds;
	int blind_rounds;
};

/* The room may be taken by a rival's copy, which will soon be published or freed. This waits for
 * all rivals to finish, but only for a growing interval: one may be stopped while room appears.
 * Returns whether to try again. */
static bool retry_await(const slub_heap *heap, struct retry *retry)
{
	static const uint32_t never_woken;
	int64_t end = clock_now() + retry->interval;
	uint32_t progress, earlier;

	if (!retry->patience.left || retry->rounds == MAX_ROUNDS)
		return false;
	/* With no rival in sight there are still retries, since one may have just finished. */
	if (!rivals_exist(heap, &earlier))
		return retry->blind_rounds++ < MAX_BLIND_ROUNDS;
	for (; rivals_exist(heap, &progress); earlier = progress) {
		if (progress != earlier)
			retry->patience.left = retry->patience.whole;
		if (!retry->patience.left || clock_now() >= end) {
			retry->interval = MIN(2 * retry->interval, LONGEST_RETRY);
			return true;
		}
		patience_sleep(&retry->patience, &never_woken, 0, RIVAL_POLL);
	}
	retry->rounds++;
	return true;
}

void *slub_object_open(slub_heap *heap, const char *name, size_t size)
{
	if (!heap)
		return null_with(error_no_heap());

	struct retry retry = { .patience = rpc_patience(heap, 0), .interval = FIRST_RETRY };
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
