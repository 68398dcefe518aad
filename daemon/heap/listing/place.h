/* Where an object lies and who has it, according to the ledger. */
#pragma once

#include "daemon/heap/listing/listing.h"
#include "daemon/heap/state.h"

/* A granted slab. Good until the event loop goes on. */
struct place {
	const struct ledger_slab *slab;
	const struct ledger_run *run;
	uint64_t *words;
	uint64_t offset; /* as from slub_offset_of() */
};

bool place_of_slab(const struct heap *heap, uint64_t id, struct place *place);
/* Of the word `index`, which is the slab's object `*number`. */
bool place_of_word(const struct heap *heap, uint32_t index, struct place *place, uint32_t *number);

/* Whether the slab is of the cache that was asked for, if one was. */
bool place_is_wanted(const struct heap *heap, const struct place *place,
		     const struct listing_request *request);

struct listed_holder holder_describe(const struct heap *heap, uint64_t word);

/* All but its name. */
void object_describe(const struct heap *heap, const struct place *place, uint32_t number,
		     uint64_t word, struct listed_object *object);
