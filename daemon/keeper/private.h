/* A private daemon: one that slub_start() runs, and that no operator or service manager looks
 * after.
 *
 * Theory: the life of a private heap.
 * Invariant: the heap is served exactly while a process has a handle. A handle is a reference to
 *            an open file description that has a lock on the control file (files.h), so a forked
 *            child has one from its first instruction, and the kernel counts them.
 * Start:     the first daemon reports to its starter (proto/start.h) once its keeper exists. The
 *            report carries such a reference. The starter leaves that in its socket until it has
 *            connected, so it has a handle meanwhile, and none if it dies.
 * End:       when no client has an identity, the daemon polls the locks, and ends once they have
 *            gone. It removes its home (home.h) first, while its keeper could still do that.
 * Crash:     the daemon replaces its keeper, and the keeper its daemon (keeper.h). The control
 *            socket is kept with the heap, so a process that connects meanwhile just waits. A
 *            keeper that has neither a daemon nor a handle left removes the home. If the
 *            first daemon dies before its report, the starter runs another, which sweeps. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/control/socket-file.h"
#include "daemon/keeper/home.h"

#include <pthread.h>

struct private_daemon {
	int starter; /* the socket that awaits the report, or -1 */
	struct home home;
	int workdir; /* what relative paths in the options start from */
	char socket_path[sizeof(((struct sockaddr_un *)0)->sun_path)];
	pthread_t sweeper;
	bool sweeps;
	struct event_base *events;
	struct heap *heap;
	struct event *timer;
	int64_t pause;
};

/* Finds out from standard input who has started the daemon: slub_start(), or a keeper. Call
 * private_deinit() also after a failure. */
int private_init(struct private_daemon *private, struct failure *failure);
/* Tells the starter of `error`, if it still waits. */
void private_deinit(struct private_daemon *private, int error, const struct failure *failure);

/* Makes the home if there is none, and sends the log there. */
int private_settle(struct private_daemon *private, const struct config *config,
		   struct failure *failure);

/* Takes the control socket from the keeper's store, or makes it. Puts all into the store that the
 * keeper needs to start the next daemon. */
int private_open_socket(struct private_daemon *private, struct fd_store *store,
			struct socket_file *socket, gid_t group, struct failure *failure);

/* Reports readiness, and breaks the loop of `events` once no process has a handle. */
int private_start(struct private_daemon *private, struct event_base *events, struct heap *heap,
		  struct failure *failure);
/* Removes the home, if the daemon has started. Call it before the keeper or the heap is freed. */
void private_stop(struct private_daemon *private);
