/* Compares two of the daemon's reports "leaks". */
#pragma once

#include "ctl/session.h"

/* Prints the `limit` groups that grew most. Each group of both reports must have an owner. */
int growth_print(struct session *session, const Slubd__Leaks *before, const Slubd__Leaks *after,
		 uint64_t limit, struct failure *failure);
