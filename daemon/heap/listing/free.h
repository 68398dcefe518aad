/* Frees persistent objects for an operator: one by its ref, or all that a filter selects.
 *
 * Theory: nothing is listed first and freed later. The daemon decides from one reading of a state
 * word, and frees by a CAS from that reading, as a client without a CPU list would (shm/word.h). An
 * object that was taken, sent or reused in between has another word, and stays. The CAS is tried
 * only once, so that no client can keep the daemon in a loop. Names are made on the event loop
 * too, so none appears between the decision and the CAS. */
#pragma once

#include "daemon/heap/listing/listing.h"

/* Frees one object unless `dry_run`, and describes it. Returns -ESTALE if `ref` is not good, and
 * -EPERM if a client owns the object. */
int object_free(const struct registry *registry, uint64_t ref, bool dry_run, struct model *model,
		Slubd__Object *freed, struct failure *failure);

/* Frees one page of the objects that `request` selects, which takes about 2 ms at most. `filter` is
 * the request's cache and program. Refuses a filter that is empty, or that may not be what the
 * operator means. */
int objects_free(const struct registry *registry, const struct listing_request *filter,
		 const Slubd__FreeObjects *request, Slubd__Freed *freed, struct failure *failure);
