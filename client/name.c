/* Publishing objects under names, and looking them up. daemon/heap/name.h has the protocol. */
#include "client/name.h"

#include "client/identity.h"
#include "client/object.h"
#include "client/ref.h"
#include "client/rpc.h"
#include "shm/name.h"

#include <string.h>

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

/* Takes back the daemon's leave to commit. Returns false if it has used it already. */
static bool naming_withdraw(slub_heap *heap, const struct shm_object *object)
{
	uint64_t *word = &heap->view.words[object->index];
	uint64_t seen = load_ordered(word);

	while (ref_same_generation(object->word, seen) && seen & HOLDER_NAMING)
		if (compare_swap(word, &seen, seen & ~(uint64_t)(HOLDER_NAMING | HOLDER_CLAIMED)))
			return true;
	return !ref_same_generation(object->word, seen) ||
	       !((seen ^ object->word) & HOLDER_NAME_PARITY);
}

static int publish_once(slub_heap *heap, Slubd__Publish *publish, void *address,
			struct patience *patience)
{
	uint32_t *withdrawals = &view_client(&heap->view, heap->process.owner)->withdrawals;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct shm_object object;

	publish->owner = heap->process.owner;
	publish->withdrawals = load_ordered(withdrawals);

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
	if (!error)
		return 0;
	if (!reply)
		__atomic_add_fetch(withdrawals, 1, __ATOMIC_SEQ_CST);

	bool withdrawn = naming_withdraw(heap, &object);

	/* Without a reply, the word tells what the daemon did. */
	return reply || withdrawn ? error : 0;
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

	do
		error = publish_once(heap, &publish, object, &patience);
	while (error == -EINTR && patience.left > 0);
	return error == -EINTR ? -ETIMEDOUT : error;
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

/* Returns -ESTALE if another was first. */
static int object_create(slub_heap *heap, const char *name, size_t size, void **object)
{
	*object = slub_alloc(heap, size, SLUB_ZERO);
	if (!*object)
		return -errno;

	int error = slub_publish(heap, name, *object);

	if (error && error != -ESTALE)
		slub_free(heap, *object);
	return error == -EEXIST ? -ESTALE : error;
}

void *slub_object_open(slub_heap *heap, const char *name, size_t size)
{
	void *object;
	int error;

	do {
		error = object_open(heap, name, size, &object);
		if (error == -ENOENT && size)
			error = object_create(heap, name, size, &object);
	} while (error == -ESTALE);
	return error ? null_with(error) : object;
}
