/* Lists single objects for operators. A listing gathers one page, in steps on the event loop.
 * Clients run meanwhile, so each entry was true when it was read, and the page is no snapshot.
 * Bounds come from the ledger, never from the control file. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/types.h"
#include "proto/model.h"

struct registry;

enum {
	LISTING_MAX_OBJECTS = 10000,
	LISTING_MAX_SLABS = 4096,
};

enum listed_kind {
	LISTED_FREE,
	LISTED_CPU,
	LISTED_CLIENT,
	LISTED_PERSISTENT,
	LISTED_QUEUED, /* in a channel */
	LISTED_HELD,   /* by readers, with no owner */
	LISTED_IN_MAP,
	LISTED_UNKNOWN, /* a dead client's that is not yet swept, or damaged */
	LISTED_KINDS,
};

const char *listed_kind_name(enum listed_kind kind);

struct listed_holder {
	enum listed_kind kind;
	uint32_t id; /* the CPU, the client or sender, the program's tag, or the channel or map */
	pid_t pid;
	char command[SHM_COMMAND_SIZE];
	char channel[SHM_OBJECT_NAME_SIZE]; /* once an audit has seen it there; or the map */
};

Slubd__Owner *owner_message(struct model *model, const struct listed_holder *holder);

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
	const char *program_text; /* a command, a tag or NULL; lasts as long as the listing */
	bool one_program;	  /* the text is a tag */
	uint32_t program;
	uint32_t pid;	/* of the clients, or 0 */
	uint32_t owner; /* of the client, or 0 */
};

/* `text` is a tag in decimal, a command, or NULL for every program. */
int listing_choose_program(struct listing_request *request, const char *text,
			   struct failure *failure);

struct listing;

/* The listing lives in the model. Returns NULL without memory. */
struct listing *listing_new(const struct registry *registry, struct model *model,
			    const struct listing_request *request);

/* Works until about `deadline`. Returns the page's ObjectTable or SlabMap, or NULL until that is
 * complete. */
void *listing_step(struct listing *listing, int64_t deadline);
