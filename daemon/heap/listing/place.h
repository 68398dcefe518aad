/* Finds where an object lies and who has it, according to the ledger. */
#pragma once

#include "daemon/heap/listing/listing.h"
#include "daemon/heap/registry/registry.h"
#include "shm/guard.h"

/* A walk counts its work in words, and looks at the clock after each WORK_AT_ONCE. */
enum {
	WORK_AT_ONCE = 8192,
	WORK_OF_A_SLAB = 16, /* for finding it, besides its words */
};

/* A place is a granted slab. It is valid until the event loop goes on. */
struct place {
	const struct ledger_slab *slab;
	const struct ledger_run *run;
	uint32_t id;
	uint64_t *words;
	uint64_t offset; /* as from slub_offset_of() */
};

bool place_of_slab(const struct registry *registry, uint64_t id, struct place *place);
/* Finds the slab of the word `index`, and the number of the word's object in it. */
bool place_of_word(const struct registry *registry, uint32_t index, struct place *place,
		   uint32_t *number);

/* Returns the offset of the slab's first page. */
static inline uint64_t place_start(const struct place *place)
{
	return place->offset - place->slab->lead;
}

static inline uint32_t place_node(const struct registry *registry, const struct place *place)
{
	return registry->slabs->arenas->all[place->run->arena].node;
}

static inline bool place_covers(const struct place *place, uint64_t offset)
{
	return offset - place_start(place) < (uint64_t)place->slab->pages << SHM_PAGE_SHIFT;
}

/* Finds the object that has the byte at `offset` in itself or in its padding. */
bool place_find(const struct registry *registry, const struct place *place, uint64_t offset,
		uint32_t *number);

/* Returns an object's bounds, and its side record if it has one. The offset lacks SHM_OFFSET_BIAS.
 */
struct guarded place_object(const struct registry *registry, const struct place *place,
			    uint32_t number);

/* Returns the side records of the slab's objects if they say who used each last, else NULL. */
const struct shm_side *place_tracks(const struct registry *registry, const struct place *place);

/* Tells whether the slab is of the cache that was asked for, if one was. */
bool place_is_wanted(const struct registry *registry, const struct place *place,
		     const struct listing_request *request);

char *place_cache_name(const struct registry *registry, struct model *model,
		       const struct place *place);

/* Returns what the object is to its group, as reports say it, or "". */
const char *group_role(uint64_t word);

/* The word of a message that has been claimed names its cell, so its channel has to be searched
 * for. Start with zeros, and keep the struct for a neighbouring object. */
struct claim {
	uint32_t channel; /* its index; the next search starts there */
	uint32_t claimer; /* the id of the client that has it, or 0 if it has come back */
	uint32_t attempts;
	uint32_t work; /* the channels that the searches have looked at */
};

/* `word` is the one at `index`. Returns whether the object, or its root, is such a message. */
bool claim_find(const struct registry *registry, uint32_t index, uint64_t word,
		struct claim *claim);
/* As group_owner(), but a claimed message gets the holder of one that waits in its channel. */
uint64_t owner_find(const struct registry *registry, uint32_t index, uint64_t word,
		    struct claim *claim);

/* A member has the holder of its root, here and in holder_is_wanted(). A claimed message is unknown
 * to the first of these, which lacks the word's index. */
struct listed_holder holder_describe(const struct registry *registry, uint64_t word);
struct listed_holder object_holder(const struct registry *registry, uint32_t index, uint64_t word);
/* `tag` may be any number. An unknown program has no id and no command. */
struct listed_holder program_describe(const struct registry *registry, uint32_t tag);
/* Describes the client with that id, also between its end and its reclaim. */
struct listed_holder client_recall(const struct registry *registry, uint32_t id);
/* Tells whether the word names the client that was asked for, or else a program that suits. */
bool holder_is_wanted(const struct registry *registry, const struct listing_request *request,
		      uint64_t word);

/* Describes the live client in `slot` as a reader that holds nothing yet. */
Slubd__Reader *reader_message(const struct registry *registry, struct model *model, uint32_t slot);

/* Returns NULL if the ledger has no client with that id or identity. */
Slubd__Opener *opener_message(const struct registry *registry, struct model *model, uint32_t id);
Slubd__Claims *claims_message(const struct registry *registry, struct model *model,
			      const struct channel_counts *counts);

/* Leaves the object's name empty. */
Slubd__Object object_describe(const struct registry *registry, struct model *model,
			      const struct place *place, uint32_t number, uint64_t word);

/* Returns the record of a name, or NULL if the record is unused. */
static inline const struct ledger_name *name_record(const struct registry *registry, uint32_t index)
{
	return ledger_is_used(registry->ledger, LEDGER_NAMES, index)
		       ? ledger_at(registry->ledger, LEDGER_NAMES, index)
		       : NULL;
}
