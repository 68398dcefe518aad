/* The network, as the rest of the daemon sees it: its sockets, its certificates and its thread.
 * relay.h says how that thread and the event loop share the work. Call these from the loop. */
#pragma once

#include "daemon/network/settings.h"

#include <stddef.h>

struct event_base;
struct heap;
struct network;
struct reporter;

/* All that network_new() checks, short of binding. */
int network_check(const struct network_settings *settings, struct failure *failure);

/* Reads the certificates and binds. An address at which one of the `passed` sockets listens takes
 * that one, and leaves -1; each must be taken. Call network_free() also after a failure. */
int network_new(struct network **networkp, const struct network_settings *settings, int *passed,
		size_t passed_count, struct failure *failure);

/* Serves from now on, and logs where. Without an address there is no thread. */
int network_start(struct network *network, struct event_base *loop, struct heap *heap,
		  struct reporter *reporter, struct failure *failure);

/* Reads the TLS files that `settings` names now; it turns TLS neither on nor off. A failure is
 * logged, and leaves the old ones in use or, with revocation lists, every peer refused. */
void network_reload(struct network *network, const struct network_settings *settings);

/* For a reload that failed before it came to the TLS files. With revocation lists, every peer is
 * refused until one succeeds. */
void network_miss_reload(struct network *network, const char *cause);

/* Closes every connection and cancels their work. Accepts NULL. */
void network_free(struct network *network);
