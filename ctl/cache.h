/* What the commands that name a cache share. */
#pragma once

#include "ctl/session.h"

/* The caller frees `*found`, whose `cache` is the id. */
int cache_look_up(struct session *session, const char *name, Slubd__Reply **found,
		  struct failure *failure);

/* Or NULL. */
const Slubd__Cache *cache_among(const Slubd__Statistics *statistics, const Slubd__CacheId *id);

/* Starts the sentence or the JSON object that says what was done to the first operand. */
void cache_print_subject(const struct session *session);
