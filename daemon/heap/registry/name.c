#include "shm/name.h"

#include "base/bitmap.h"
#include "daemon/heap/registry/registry.h"
#include "daemon/heap/store/name-index.h"

#include <errno.h>
#include <string.h>

enum {
	FIRST_COLLECTION = 64,
	COLLECTED_PER_MISS = 256,
};

static struct ledger_name *name_at(const struct registry *registry, uint32_t index)
{
	return ledger_at(registry->ledger, LEDGER_NAMES, index);
}

/* An object may have several names, which are then in the order of their records. */
static int ref_compare(const void *left, const void *right)
{
	const struct ledger_name *a = left, *b = right;

	return COMPARE(a->ref, b->ref) ?: COMPARE(a, b);
}

struct ref_search {
	uint64_t ref;
	const struct ledger_name **first;
};

/* This never reports a match, so that tfind() goes on to the first of several. */
static int ref_search_step(const void *key, const void *record)
{
	const struct ref_search *search = key;
	const struct ledger_name *name = record;

	if (name->ref == search->ref)
		*search->first = name;
	return search->ref <= name->ref ? -1 : 1;
}

const struct ledger_name *name_of_ref(const struct registry *registry, uint64_t ref)
{
	const struct ledger_name *first = NULL;

	tfind(&(struct ref_search){ ref, &first }, &registry->names.by_ref, ref_search_step);
	return first;
}

const struct ledger_name *name_of_word(const struct registry *registry, uint64_t ref, uint64_t word)
{
	bool may_have_name = word & HOLDER_NAME_PARITY ||
			     bitmap_test_atomic(registry->view->header->even_names,
						ref_index(ref) % SHM_EVEN_NAME_BITS);

	return may_have_name ? name_of_ref(registry, ref) : NULL;
}

/* Returns false if memory is short. */
static bool name_enlist(struct names *names, const struct ledger_name *name)
{
	return name_index_add(&names->index, name->name) &&
	       tsearch(name, &names->by_ref, ref_compare);
}

static void name_remove(struct registry *registry, const struct ledger_name *name)
{
	uint32_t index = (uint32_t)(name - name_at(registry, 0));

	name_index_remove(&registry->names.index, name->name);
	tdelete(name, &registry->names.by_ref, ref_compare);
	ledger_erase(registry->ledger, LEDGER_NAMES, index);
	registry->names.unused[registry->names.unused_count++] = index;
}

static bool name_survives(struct registry *registry, const struct ledger_name *name)
{
	if (ref_is_good(name->ref, ref_word(registry->view, name->ref)))
		return true;
	name_remove(registry, name);
	return false;
}

static const struct ledger_name *name_find(struct registry *registry, const char *text)
{
	const struct ledger_name *name =
		name_index_find(&registry->names.index, text, offsetof(struct ledger_name, name));

	return name && name_survives(registry, name) ? name : NULL;
}

static void even_names_add(uint64_t *even_names, uint64_t ref)
{
	fetch_or(&even_names[ref_index(ref) % SHM_EVEN_NAME_BITS / 64], bit64(ref_index(ref)));
}

static void names_collect(struct registry *registry)
{
	struct names *names = &registry->names;
	uint32_t count = ledger_get(registry->ledger, LEDGER_NAMES);
	uint64_t even_names[SHM_EVEN_NAME_BITS / 64] = { 0 };

	for (uint32_t index = 0; index < count; index++) {
		const struct ledger_name *name = name_at(registry, index);

		if (ledger_is_used(registry->ledger, LEDGER_NAMES, index) &&
		    name_survives(registry, name) &&
		    !(ref_word(registry->view, name->ref) & HOLDER_NAME_PARITY))
			even_names_add(even_names, name->ref);
	}
	for (size_t at = 0; at < ARRAY_SIZE(even_names); at++)
		store_ordered(&registry->view->header->even_names[at], even_names[at]);
	names->collect_at = 2 * (count - names->unused_count) + FIRST_COLLECTION;
	names->misses = 0;
}

/* Removes one stale name from a full table, if it has any. The search starts at the slot that was
 * taken last, so it ends at once whether the newest or the oldest name has gone. */
static void names_collect_one(struct registry *registry)
{
	for (uint32_t step = 0; step < SHM_MAX_NAMES; step++)
		if (!name_survives(registry, name_at(registry, (registry->names.newest + step) %
								       SHM_MAX_NAMES)))
			return;
}

static int slot_take(struct registry *registry, uint32_t *index, struct failure *failure)
{
	struct names *names = &registry->names;

	*index = ledger_get(registry->ledger, LEDGER_NAMES);
	if (!names->unused_count && *index == SHM_MAX_NAMES)
		names_collect_one(registry);
	else if (!names->unused_count && *index >= names->collect_at)
		names_collect(registry);
	if (names->unused_count)
		*index = names->unused[--names->unused_count];
	if (*index == SHM_MAX_NAMES)
		return fail(failure, -ENOSPC, "the heap has its limit of %d names", SHM_MAX_NAMES);
	names->newest = *index;
	return ledger_reserve(registry->ledger, LEDGER_NAMES, *index) ? fail_metadata(failure) : 0;
}

/* Sets CLAIMED in the object's word, and stores in `*word` the value that the commit must find.
 * This and name_commit() try their CAS only once, so that no client can keep the daemon looping. */
static int offer_claim(struct registry *registry, struct heap_offer offer, uint64_t *word,
		       struct failure *failure)
{
	uint64_t seen = ref_word(registry->view, offer.ref);

	*word = seen | HOLDER_CLAIMED;
	if (!ref_is_good(offer.ref, seen))
		return fail(failure, -ESTALE, "the object was freed or taken during the call");
	if (!(seen & HOLDER_NAMING) || word_is_queued(seen) ||
	    !compare_swap(&registry->view->words[ref_index(offer.ref)], &seen, *word) ||
	    load_ordered(&view_client(registry->view, offer.owner)->withdrawals) !=
		    offer.withdrawals)
		return fail(failure, -EINTR,
			    "the object is not waiting for this name; offer it again");
	return 0;
}

static int name_commit(struct registry *registry, uint64_t ref, uint64_t word, uint32_t program,
		       struct failure *failure)
{
	uint32_t holder = word_kind(word) == HOLDER_HEAP ? word_holder(word)
							 : program_persist(registry, program);

	if (word & HOLDER_NAME_PARITY)
		even_names_add(registry->view->header->even_names, ref);
	if (!compare_swap(&registry->view->words[ref_index(ref)], &word,
			  word_pass(word, holder) | (~word & HOLDER_NAME_PARITY)))
		return fail(failure, -EINTR, "the object changed hands while it was being named");
	if (word_kind(word) != HOLDER_HEAP) {
		uint64_t bytes = catalog_measure(&registry->slabs->catalog, ref_index(ref));

		account_release(account_of(registry->view, word), bytes);
		account_charge(account_of(registry->view, holder), bytes);
	}
	return 0;
}

static int name_add(struct registry *registry, struct ledger_name *record, struct heap_offer offer,
		    uint32_t program, struct failure *failure)
{
	uint64_t *receipt = &view_client(registry->view, offer.owner)->receipt;
	uint32_t index;
	uint64_t word;
	int error = offer_claim(registry, offer, &word, failure)
			    ?: slot_take(registry, &index, failure);

	if (error)
		return error;
	record->parity = word & HOLDER_NAME_PARITY;
	ledger_commit(registry->ledger, LEDGER_NAMES, index, record, LEDGER_PENDING);
	store_ordered(receipt, receipt_make(offer.withdrawals, RECEIPT_PENDING | record->parity));
	error = name_enlist(&registry->names, name_at(registry, index))
			? name_commit(registry, record->ref, word, program, failure)
			: fail_metadata(failure);
	store_ordered(receipt, error ? 0 : receipt_make(offer.withdrawals, RECEIPT_MADE));
	if (error)
		name_remove(registry, name_at(registry, index));
	else
		ledger_commit(registry->ledger, LEDGER_NAMES, index, record, LEDGER_LIVE);
	return error;
}

static int name_read(struct heap_name name, struct ledger_name *record, struct failure *failure)
{
	int error = name_check_object(name.bytes, name.length, failure);

	if (!error)
		memcpy(record->name, name.bytes, name.length);
	return error;
}

int name_publish(struct registry *registry, struct heap_name name, struct heap_offer offer,
		 struct failure *failure)
{
	const struct ledger_client *client = client_live(registry, offer.owner % SHM_MAX_CLIENTS);
	struct ledger_name record = { .ref = offer.ref };
	int error = name_read(name, &record, failure);

	if (error)
		return error;
	if (!client || client->owner != offer.owner)
		return fail(failure, -EINVAL, "no connected process is the owner %u", offer.owner);

	const struct ledger_name *existing = name_find(registry, record.name);

	/* The client may be repeating a request that succeeded, because the reply was lost. */
	if (existing && existing->ref == offer.ref &&
	    !(ref_word(registry->view, offer.ref) & HOLDER_NAMING) &&
	    load_ordered(&view_client(registry->view, offer.owner)->receipt) ==
		    receipt_make(offer.withdrawals, RECEIPT_MADE))
		return 0;
	if (existing)
		return fail(failure, -EEXIST, "the name is in use");
	return name_add(registry, &record, offer,
			client_program(registry, offer.owner % SHM_MAX_CLIENTS), failure);
}

int name_lookup(struct registry *registry, struct heap_name name, uint64_t *ref,
		struct failure *failure)
{
	struct ledger_name record = { 0 };
	int error = name_read(name, &record, failure);

	if (error)
		return error;

	const struct ledger_name *found = name_find(registry, record.name);

	if (!found)
		return fail(failure, -ENOENT,
			    "no object has that name; one that was freed or taken "
			    "has lost it");
	*ref = found->ref;
	return 0;
}

int name_lookup_ref(struct registry *registry, uint64_t ref, struct failure *failure)
{
	if (name_of_ref(registry, ref) && ref_is_good(ref, ref_word(registry->view, ref)))
		return 0;
	/* A bit of `even_names` has misled the client. Enough misses pay for renewing them all. */
	if (++registry->names.misses * COLLECTED_PER_MISS >=
	    ledger_get(registry->ledger, LEDGER_NAMES))
		names_collect(registry);
	return fail(failure, -ENOENT, "the object has no name");
}

int names_load(struct registry *registry, struct failure *failure)
{
	struct names *names = &registry->names;

	names->unused = sparse_new(SHM_MAX_NAMES, sizeof(*names->unused));
	if (!names->unused)
		return fail_metadata(failure);
	for (uint32_t index = ledger_get(registry->ledger, LEDGER_NAMES); index--;) {
		struct ledger_name record;
		enum ledger_state state =
			ledger_read(registry->ledger, LEDGER_NAMES, index, &record);

		if (state == LEDGER_UNUSED) {
			names->unused[names->unused_count++] = index;
			continue;
		}
		if (state == LEDGER_DAMAGED || record.name[sizeof(record.name) - 1] ||
		    name_index_find(&names->index, record.name, 0))
			return fail_record(failure, "name", index);
		if (!name_enlist(names, name_at(registry, index)))
			return fail_metadata(failure);
	}
	return 0;
}

/* Settles the receipt that a crash left pending. At most one name is pending at a time, so any
 * pending receipt belongs to it. */
static void receipts_settle(struct registry *registry, bool made)
{
	for (uint32_t slot = 0; slot < ledger_get(registry->ledger, LEDGER_CLIENTS); slot++) {
		uint64_t *receipt = &registry->view->clients[slot].receipt;
		uint64_t seen = client_live(registry, slot) ? load_ordered(receipt) : 0;

		if (seen & RECEIPT_PENDING)
			store_ordered(receipt,
				      made ? receipt_make((uint32_t)(seen >> 32), RECEIPT_MADE)
					   : 0);
	}
}

void names_restore(struct registry *registry)
{
	for (uint32_t index = 0; index < ledger_get(registry->ledger, LEDGER_NAMES); index++) {
		struct ledger_name record;

		if (ledger_read(registry->ledger, LEDGER_NAMES, index, &record) != LEDGER_PENDING)
			continue;

		uint64_t word = ref_word(registry->view, record.ref);
		bool made = ref_is_good(record.ref, word) &&
			    (word & HOLDER_NAME_PARITY) != record.parity;

		receipts_settle(registry, made);
		if (made)
			ledger_commit(registry->ledger, LEDGER_NAMES, index, &record, LEDGER_LIVE);
		else
			name_remove(registry, name_at(registry, index));
	}
	names_collect(registry);
}

void names_deinit(struct names *names)
{
	name_index_free(names->index);
	name_index_free(names->by_ref);
	sparse_free(names->unused);
}
