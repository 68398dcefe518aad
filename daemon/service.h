/* Running under systemd: the sockets and the heap that it hands over, readiness, the status line
 * and the watchdog. Without systemd's variables in the environment, all of this does nothing. */
#pragma once

#include "daemon/heap/store/settings.h"

struct event;
struct event_base;
struct heap;

struct service {
	struct fd_store store; /* first: its functions find the rest from it */
	int socket;	       /* listening, or -1; for the caller to take */
	int tcp_sockets[2];    /* likewise */
	size_t tcp_count;
	int passed_count;
	char **passed_names; /* a name is emptied once its descriptor is taken */
	struct event *watchdog;
	const struct heap *heap;
};

/* Call it before the process opens anything, and service_deinit() also after a failure. */
int service_init(struct service *service, struct failure *failure);
void service_deinit(struct service *service);

/* Returns NULL if no service manager would keep descriptors. */
struct fd_store *service_store(struct service *service);

/* Reports readiness, and feeds the watchdog from `events` from now on. If the heap has an
 * obstacle, this leaves the store alone, and must be called again once the heap has started. */
int service_start(struct service *service, struct event_base *events, const struct heap *heap,
		  struct failure *failure);

/* Sends `state`, such as "READY=1", with the status line. */
void service_notify(const struct service *service, const char *state);
