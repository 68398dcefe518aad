/* Makes the caches that the configuration declares, with their limits and reserves. */
#pragma once

#include "daemon/config/config.h"

/* The reserves that are still growing. Zero is a valid start. */
struct declared_caches {
	LIST_HEAD(, declared_reserve) growing;
	bool starting; /* a failure is kept for the caller, not logged */
	int error;
	struct failure failure;
};

/* Runs `events` until every reserve is there, and fails if any cache cannot be as declared. */
int declared_caches_start(struct declared_caches *declared, struct event_base *events,
			  struct heap *heap, const struct config *config, struct failure *failure);
/* Does not wait. What cannot be done is logged, and does not hold up the rest. */
void declared_caches_reload(struct declared_caches *declared, struct heap *heap,
			    const struct config *config);
/* Must come before heap_free(). */
void declared_caches_deinit(struct declared_caches *declared);
