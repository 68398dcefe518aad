#include "shm/name.h"

#include "daemon/heap/slab/name-index.h"
#include "daemon/heap/state.h"

#include <errno.h>
#include <string.h>

enum {
	FIRST_COLLECTION = 64,
};

static struct ledger_name *name_at(const struct heap *heap, uint32_t index)
{
	return ledger_at(&heap->ledger, LEDGER_NAMES, index);
}

/* RETIRED for a made-up ref. */
static uint64_t ref_word(const struct heap *heap, uint64_t ref)
{
	return view_has_word(&heap->view, ref_index(ref))
		       ? load_acquire(&heap->view.words[ref_index(ref)])
		       : 0;
}

static void name_remove(struct heap *heap, const struct ledger_name *name)
{
	uint32_t index = (uint32_t)(name - name_at(heap, 0));

	name_index_remove(&heap->names.index, name->name);
	ledger_erase(&heap->ledger, LEDGER_NAMES, index);
	heap->names.unused[heap->names.unused_count++] = index;
}

static bool name_survives(struct heap *heap, const struct ledger_name *name)
{
	if (ref_is_good(name->ref, ref_word(heap, name->ref)))
		return true;
	name_remove(heap, name);
	return false;
}

static const struct ledger_name *name_find(struct heap *heap, const char *text)
{
	const struct ledger_name *name =
		name_index_find(&heap->names.index, text, offsetof(struct ledger_name, name));

	return name && name_survives(heap, name) ? name : NULL;
}

static void even_names_add(uint64_t *even_names, uint64_t ref)
{
	fetch_or(&even_names[ref_index(ref) % SHM_EVEN_NAME_BITS / 64], bit64(ref_index(ref)));
}

static void names_collect(struct heap *heap)
{
	struct names *names = &heap->names;
	uint32_t count = ledger_get(&heap->ledger, LEDGER_NAMES);
	uint64_t even_names[SHM_EVEN_NAME_BITS / 64] = { 0 };

	for (uint32_t index = 0; index < count; index++) {
		const struct ledger_name *name = name_at(heap, index);

		if (ledger_is_used(&heap->ledger, LEDGER_NAMES, index) &&
		    name_survives(heap, name) && !(ref_word(heap, name->ref) & HOLDER_NAME_PARITY))
			even_names_add(even_names, name->ref);
	}
	for (size_t at = 0; at < ARRAY_SIZE(even_names); at++)
		store_ordered(&heap->view.header->even_names[at], even_names[at]);
	names->collect_at =
		MIN(2 * (count - names->unused_count) + FIRST_COLLECTION, SHM_MAX_NAMES);
}

static int slot_take(struct heap *heap, uint32_t *index, struct failure *failure)
{
	struct names *names = &heap->names;

	*index = ledger_get(&heap->ledger, LEDGER_NAMES);
	if (!names->unused_count && *index >= names->collect_at)
		names_collect(heap);
	if (names->unused_count) {
		*index = names->unused[--names->unused_count];
		return 0;
	}
	if (*index == SHM_MAX_NAMES)
		return fail(failure, -ENOSPC, "the heap has its limit of %d names", SHM_MAX_NAMES);
	return ledger_reserve(&heap->ledger, LEDGER_NAMES, *index) ? fail_metadata(failure) : 0;
}

/* Leaves the word that the commit must find in `*word`. Each CAS here and there is tried only once,
 * so that no client can keep the daemon. */
static int offer_claim(struct heap *heap, struct heap_offer offer, uint64_t *word,
		       struct failure *failure)
{
	uint64_t seen = ref_word(heap, offer.ref);

	*word = seen | HOLDER_CLAIMED;
	if (!ref_is_good(offer.ref, seen))
		return fail(failure, -ESTALE, "the object was freed or taken during the call");
	if (!(seen & HOLDER_NAMING) || word_is_queued(seen) ||
	    !compare_swap(&heap->view.words[ref_index(offer.ref)], &seen, *word) ||
	    load_ordered(&view_client(&heap->view, offer.owner)->withdrawals) != offer.withdrawals)
		return fail(failure, -EINTR,
			    "the object is not waiting for this name; offer it again");
	return 0;
}

static int name_commit(struct heap *heap, uint64_t ref, uint64_t word, uint32_t program,
		       struct failure *failure)
{
	uint32_t holder = word_kind(word) == HOLDER_HEAP ? word_holder(word)
							 : holder_make(HOLDER_HEAP, program);

	if (word & HOLDER_NAME_PARITY)
		even_names_add(heap->view.header->even_names, ref);
	if (!compare_swap(&heap->view.words[ref_index(ref)], &word,
			  word_pass(word, holder) | (~word & HOLDER_NAME_PARITY)))
		return fail(failure, -EINTR, "the object changed hands while it was being named");
	return 0;
}

static int name_add(struct heap *heap, struct ledger_name *record, struct heap_offer offer,
		    uint32_t program, struct failure *failure)
{
	uint64_t *receipt = &view_client(&heap->view, offer.owner)->receipt;
	uint32_t index;
	uint64_t word;
	int error = offer_claim(heap, offer, &word, failure) ?: slot_take(heap, &index, failure);

	if (error)
		return error;
	record->parity = word & HOLDER_NAME_PARITY;
	ledger_commit(&heap->ledger, LEDGER_NAMES, index, record, LEDGER_PENDING);
	store_ordered(receipt, receipt_make(offer.withdrawals, RECEIPT_PENDING | record->parity));
	error = name_index_add(&heap->names.index, name_at(heap, index)->name)
			? name_commit(heap, record->ref, word, program, failure)
			: fail_metadata(failure);
	store_ordered(receipt, error ? 0 : receipt_make(offer.withdrawals, RECEIPT_MADE));
	if (error)
		name_remove(heap, name_at(heap, index));
	else
		ledger_commit(&heap->ledger, LEDGER_NAMES, index, record, LEDGER_LIVE);
	return error;
}

static int name_read(struct heap_name name, struct ledger_name *record, struct failure *failure)
{
	int error = name_check_object(name.bytes, name.length, failure);

	if (!error)
		memcpy(record->name, name.bytes, name.length);
	return error;
}

int heap_publish(struct heap *heap, struct heap_name name, struct heap_offer offer,
		 struct failure *failure)
{
	const struct ledger_client *client = client_live(heap, offer.owner % SHM_MAX_CLIENTS);
	struct ledger_name record = { .ref = offer.ref };
	int error = name_read(name, &record, failure);

	if (error)
		return error;
	if (!client || client->owner != offer.owner)
		return fail(failure, -EINVAL, "no connected process is the owner %u", offer.owner);

	const struct ledger_name *existing = name_find(heap, record.name);

	/* A request that is repeated because its reply was lost. */
	if (existing && existing->ref == offer.ref &&
	    !(ref_word(heap, offer.ref) & HOLDER_NAMING) &&
	    load_ordered(&view_client(&heap->view, offer.owner)->receipt) ==
		    receipt_make(offer.withdrawals, RECEIPT_MADE))
		return 0;
	if (existing)
		return fail(failure, -EEXIST, "the name is in use");
	return name_add(heap, &record, offer, client->program, failure);
}

int heap_lookup(struct heap *heap, struct heap_name name, uint64_t *ref, struct failure *failure)
{
	struct ledger_name record = { 0 };
	int error = name_read(name, &record, failure);

	if (error)
		return error;

	const struct ledger_name *found = name_find(heap, record.name);

	if (!found)
		return fail(failure, -ENOENT,
			    "no object has that name; one that was freed or taken "
			    "has lost it");
	*ref = found->ref;
	return 0;
}

int heap_lookup_ref(struct heap *heap, uint64_t ref, struct failure *failure)
{
	names_collect(heap);
	for (uint32_t index = 0; index < ledger_get(&heap->ledger, LEDGER_NAMES); index++)
		if (ledger_is_used(&heap->ledger, LEDGER_NAMES, index) &&
		    name_at(heap, index)->ref == ref)
			return 0;
	return fail(failure, -ENOENT, "the object has no name");
}

int names_load(struct heap *heap, struct failure *failure)
{
	struct names *names = &heap->names;

	names->unused = sparse_new(SHM_MAX_NAMES * sizeof(*names->unused));
	if (!names->unused)
		return fail_metadata(failure);
	for (uint32_t index = ledger_get(&heap->ledger, LEDGER_NAMES); index--;) {
		struct ledger_name record;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_NAMES, index, &record);

		if (state == LEDGER_UNUSED) {
			names->unused[names->unused_count++] = index;
			continue;
		}
		if (state == LEDGER_DAMAGED || record.name[sizeof(record.name) - 1] ||
		    name_index_find(&names->index, record.name, 0))
			return fail_record(failure, "name", index);
		if (!name_index_add(&names->index, name_at(heap, index)->name))
			return fail_metadata(failure);
	}
	return 0;
}

/* Only the client of the one pending name can have a pending receipt. */
static void receipts_settle(struct heap *heap, bool made)
{
	for (uint32_t slot = 0; slot < ledger_get(&heap->ledger, LEDGER_CLIENTS); slot++) {
		uint64_t *receipt = &heap->view.clients[slot].receipt;
		uint64_t seen = client_live(heap, slot) ? load_ordered(receipt) : 0;

		if (seen & RECEIPT_PENDING)
			store_ordered(receipt,
				      made ? receipt_make((uint32_t)(seen >> 32), RECEIPT_MADE)
					   : 0);
	}
}

void names_restore(struct heap *heap)
{
	for (uint32_t index = 0; index < ledger_get(&heap->ledger, LEDGER_NAMES); index++) {
		struct ledger_name record;

		if (ledger_read(&heap->ledger, LEDGER_NAMES, index, &record) != LEDGER_PENDING)
			continue;

		uint64_t word = ref_word(heap, record.ref);
		bool made = ref_is_good(record.ref, word) &&
			    (word & HOLDER_NAME_PARITY) != record.parity;

		receipts_settle(heap, made);
		if (made)
			ledger_commit(&heap->ledger, LEDGER_NAMES, index, &record, LEDGER_LIVE);
		else
			name_remove(heap, name_at(heap, index));
	}
	names_collect(heap);
}

void names_deinit(struct names *names)
{
	name_index_free(names->index);
	sparse_free(names->unused, SHM_MAX_NAMES * sizeof(*names->unused));
}
