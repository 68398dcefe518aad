/* A cache of the names of accounts. A name service may never answer, so only a worker of its own
 * asks it, and reports wait briefly for that worker. */
#pragma once

#include <sys/types.h>

struct accounts;
struct event_base;

/* Needs accounts_free(), also after a failure. */
int accounts_new(struct accounts **accountsp, struct event_base *events);
/* Accepts NULL. It does not wait for the name service. */
void accounts_free(struct accounts *accounts);

/* Starts a lookup, unless the name is known and recent. Call this on the event loop. */
void accounts_look_up(struct accounts *accounts, uid_t uid);

struct account_name {
	char text[64];
};

/* Returns the name, or the number's digits if none is known. It may wait until 100 ms after the
 * account was first looked up, so the event loop should not call it. */
struct account_name accounts_name(struct accounts *accounts, uid_t uid);
