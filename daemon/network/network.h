/* The network, as the daemon sees it. This owns the listening sockets, the TLS files, and the
 * gateway process that serves them (daemon/gateway). Call these from the event loop. */
#pragma once

#include "daemon/network/settings.h"

struct event_base;
struct heap;
struct network;
struct reporter;

/* Checks all that network_new() does, short of binding. */
int network_check(const struct network_settings *settings, struct failure *failure);

/* Reads the TLS files and binds. If one of the `passed` sockets listens at an address, it is used,
 * and -1 is left in its place; each must be used. Call network_free() also after a failure. */
int network_new(struct network **networkp, const struct network_settings *settings, int *passed,
		size_t passed_count, struct failure *failure);

/* Starts the gateway, and again whenever it dies. Without an address there is no gateway.
 * `reporter` may be NULL as for listener_new(). */
int network_start(struct network *network, struct event_base *events, struct heap *heap,
		  struct reporter *reporter, struct failure *failure);

/* Ends the gateway and cancels its requests. The sockets stay open for another start. */
void network_stop(struct network *network);

/* Reads the TLS files that `settings` names now; it turns TLS neither on nor off. A failure is
 * logged, and leaves the old files in use or, with revocation lists, every peer refused. */
void network_reload(struct network *network, const struct network_settings *settings);

/* Notes a reload that failed before it came to the TLS files. With revocation lists, every peer is
 * refused until a reload succeeds. */
void network_miss_reload(struct network *network, const char *cause);

/* Stops the network and closes its sockets. Accepts NULL. */
void network_free(struct network *network);
