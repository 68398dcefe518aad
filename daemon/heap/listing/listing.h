/* Listings: single objects, for operators. A listing gathers one page, in steps on the event loop.
 * Clients run meanwhile, so each entry was true when it was read, and the page is no snapshot.
 * Bounds come from the ledger, never from the control file. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/types.h"

struct registry;

enum {
	LISTING_MAX_OBJECTS = 10000,
	LISTING_MAX_SLABS = 4096,
	/* A page of a map ends with the slab that reaches either of these. */
	LISTING_MAP_OBJECTS = 1 << 20,
	LISTING_MAP_RUNS = 1 << 16,
};

enum listed_kind {
	LISTED_FREE,
	LISTED_CPU,
	LISTED_CLIENT,
	LISTED_PERSISTENT,
	LISTED_QUEUED,	/* in a channel */
	LISTED_HELD,	/* by readers, with no owner */
	LISTED_UNKNOWN, /* a dead client's that is not yet swept, or damaged */
	LISTED_KINDS,
};

const char *listed_kind_name(enum listed_kind kind);

struct listed_holder {
	enum listed_kind kind;
	uint32_t
		id; /* the CPU, the client's or sender's owner, the program's tag, or the channel */
	pid_t pid;
	char command[SHM_COMMAND_SIZE];
	char channel[SHM_OBJECT_NAME_SIZE]; /* known once a sweep has seen it there */
	uint64_t objects;		    /* on a map's page */
};

struct listed_object {
	uint64_t ref; /* 0 if none is out */
	uint64_t offset;
	uint64_t size;
	struct listed_holder holder;
	char cache[SHM_CACHE_NAME_SIZE];
	char name[SHM_OBJECT_NAME_SIZE];
};

struct listed_slab {
	uint32_t id;
	uint32_t node;
	uint64_t offset;
	uint64_t stride;
	uint32_t objects;
	uint32_t *runs; /* pairs: an index into the listing's holders, and a count of objects */
	size_t run_count;
};

enum listing_kind {
	LISTING_OBJECTS,
	LISTING_NAMES,
	LISTING_MAP,
};

struct listing_request {
	enum listing_kind kind;
	uint64_t cursor; /* any number will do */
	uint32_t limit;	 /* from 1 to the most objects or slabs */
	bool one_cache;	 /* always so for a map */
	struct heap_cache_id cache;
	/* Objects are persistent ones, unless a client is asked for. */
	bool one_program;
	uint32_t program;
	const char *command; /* of the programs, or NULL; lasts as long as the listing */
	uint32_t pid;	     /* of the clients, or 0 */
	uint32_t owner;	     /* of the client, or 0 */
};

struct listing {
	struct listing_request request;
	uint64_t next; /* the following page's cursor, or 0 */
	struct listed_object *objects;
	size_t object_count;
	struct listed_slab *slabs;
	size_t slab_count;
	struct listed_holder *holders;
	size_t holder_count;

	struct listing_progress *progress; /* its own */
};

/* NULL without memory. */
struct listing *listing_new(const struct listing_request *request);
/* Accepts NULL. From any thread. */
void listing_free(struct listing *listing);

/* Works until about `deadline`, and returns whether the page is complete. */
bool listing_step(struct listing *listing, const struct registry *registry, int64_t deadline);

/* Frees a persistent object, and describes it. -ESTALE if `ref` is not good, and -EPERM if a client
 * owns the object. */
int object_free(const struct registry *registry, uint64_t ref, struct listed_object *freed,
		struct failure *failure);
