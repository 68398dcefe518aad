/* Makes the caches that the configuration declares, with their limits and reserves. */
#pragma once

#include "daemon/config/config.h"

/* This tracks the reserves that are still being filled. It starts as all zeros. */
struct declared_caches {
	LIST_HEAD(, declared_reserve) growing;
	bool starting; /* While this is set, a failure is kept for the caller and not logged. */
	int error;
	struct failure failure;
};

/* Fails if a stored cache differs from its declaration. It changes nothing. */
int declared_caches_check(const struct heap *heap, const struct config *config,
			  struct failure *failure);
/* Runs `events` until every reserve is filled. Fails if any cache cannot be made as declared. */
int declared_caches_start(struct declared_caches *declared, struct event_base *events,
			  struct heap *heap, const struct config *config, struct failure *failure);
/* Does not wait for the reserves. A cache that fails is logged, and the others are still made. */
void declared_caches_reload(struct declared_caches *declared, struct heap *heap,
			    const struct config *config);
/* Call this before heap_free(), because it cancels jobs of the heap. */
void declared_caches_deinit(struct declared_caches *declared);
