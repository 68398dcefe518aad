/* Where an object lies and who has it, according to the ledger. */
#pragma once

#include "daemon/heap/listing/listing.h"
#include "daemon/heap/registry/registry.h"
#include "shm/guard.h"

/* A granted slab. Good until the event loop goes on. */
struct place {
	const struct ledger_slab *slab;
	const struct ledger_run *run;
	uint32_t id;
	uint64_t *words;
	uint64_t offset; /* as from slub_offset_of() */
};

bool place_of_slab(const struct registry *registry, uint64_t id, struct place *place);
/* Of the word `index`, which is the slab's object `*number`. */
bool place_of_word(const struct registry *registry, uint32_t index, struct place *place,
		   uint32_t *number);

/* The offset of the slab's first page. */
static inline uint64_t place_start(const struct place *place)
{
	return place->offset - place->slab->lead;
}

static inline bool place_covers(const struct place *place, uint64_t offset)
{
	return offset - place_start(place) < (uint64_t)place->slab->pages << SHM_PAGE_SHIFT;
}

/* The object that has the byte at `offset` in itself or in its padding. */
bool place_find(const struct registry *registry, const struct place *place, uint64_t offset,
		uint32_t *number);

/* An object's bounds, and its side record if it has one. Its offset lacks SHM_OFFSET_BIAS. */
struct guarded place_object(const struct registry *registry, const struct place *place,
			    uint32_t number);

/* The side records of the slab's objects if they say who used each last, else NULL. */
const struct shm_side *place_tracks(const struct registry *registry, const struct place *place);

/* Whether the slab is of the cache that was asked for, if one was. */
bool place_is_wanted(const struct registry *registry, const struct place *place,
		     const struct listing_request *request);

/* A word's kind, for programs and for people. */
struct state_names {
	const char *name;
	const char *meaning;
};

struct state_names state_describe(uint64_t word);

struct listed_holder holder_describe(const struct registry *registry, uint64_t word);
/* The client with that id, also between its end and its sweep. */
struct listed_holder client_recall(const struct registry *registry, uint32_t id);
/* Whether it is the client that was asked for, or else a program that suits the request. */
bool holder_is_wanted(const struct registry *registry, const struct listing_request *request,
		      uint64_t word);

/* All but its name. */
void object_describe(const struct registry *registry, const struct place *place, uint32_t number,
		     uint64_t word, struct listed_object *object);
