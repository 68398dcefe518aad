/* What the commands for one cache share. Its name is their first operand. */
#pragma once

#include "client/ctl/session.h"

/* The caller frees `*found`, whose `cache` is the id. */
int cache_look_up(struct session *session, Slubd__Reply **found, struct failure *failure);

/* Starts the sentence or the JSON object that says what was done. */
void cache_print_subject(const struct session *session);
