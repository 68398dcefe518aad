/* The model behind every format: the messages of slub.proto, made from what the heap gave. This is
 * where names are escaped, so each string in a message is safe for a terminal. */
#pragma once

#include "daemon/heap/heap.h"
#include "daemon/heap/listing/listing.h"
#include "proto/slub.pb-c.h"

enum {
	/* The clients and programs have equal shares of this many lines by cache. */
	MODEL_MAX_HOLDINGS = 1 << 17,
};

/* The memory of some messages. All zeros is none. */
struct model {
	struct model_chunk *chunks;
	size_t used;  /* of the newest */
	bool starved; /* the messages are well formed, but incomplete */
};

void model_deinit(struct model *model);

#define AUTO_MODEL __attribute__((cleanup(model_deinit)))

/* These point into their source as well as into the model. */
Slubd__Statistics model_memory(struct model *model, const struct census *census);
Slubd__Cache model_cache(struct model *model, const struct census *census,
			 const struct census_cache *cache);
Slubd__Object model_object(struct model *model, const struct listed_object *object);
Slubd__ObjectList model_objects(struct model *model, const struct listing *listing);
Slubd__SlabMap model_map(struct model *model, const struct listing *listing, const char *cache);

void model_add_caches(struct model *model, const struct census *census,
		      Slubd__Statistics *statistics);
/* The clients and the programs, each with the most bytes first. */
void model_add_owners(struct model *model, const struct census *census,
		      Slubd__Statistics *statistics);
/* The fullest first, and so the destroyed ones last. */
void model_add_channels(struct model *model, const struct census *census,
			Slubd__Statistics *statistics);
bool channel_is_destroyed(const Slubd__Channel *channel);

char *model_text(struct model *model, const char *text, size_t size);

/* An array of `*count` pointers to as many blocks of `size` bytes. Without memory, `*count` becomes
 * 0. */
void *model_rows(struct model *model, size_t *count, size_t size);

/* Makes the repeated message field `field` of `parent` have `count` rows, which are not set up. */
#define model_repeat(model, parent, field, count) \
	((parent)->n_##field = (count),           \
	 (parent)->field = model_rows(model, &(parent)->n_##field, sizeof(**(parent)->field)))
