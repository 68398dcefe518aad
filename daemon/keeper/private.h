/* A private daemon: one that slub_start() runs, and that no operator or service manager looks
 * after.
 *
 * Theory: the life of a private heap.
 * Invariant: the heap is served exactly while a process has a handle. Every handle maps the control
 *            file through an open file description that has a lock (files.h). So the kernel counts
 *            the handles, and a forked child has one from its first instruction.
 * Start:     the first daemon reports to its starter (proto/start.h) once its keeper exists. The
 *            report carries that description. The starter leaves the report in its socket until it
 *            has connected, so it has a handle meanwhile, and none if it dies.
 * End:       when no client has an identity, the daemon polls the locks, and ends once they have
 *            gone. It removes its home (home.h) first, while its keeper could still do that.
 * Crash:     the daemon replaces its keeper, and the keeper its daemon (keeper.h). The keeper holds
 *            the socket, so a process that connects meanwhile just waits. It also holds the home,
 *            the working directory and a copy of --config, so a restart needs none of their names.
 *            If the first daemon dies before its report, the starter runs another. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/control/socket-file.h"
#include "daemon/keeper/home.h"

#include <pthread.h>

struct keeper;
struct listener;

struct private_daemon {
	int starter;	       /* the socket that awaits the report, or -1 */
	struct keeper *keeper; /* until the caller takes it over */
	struct fd_store *store;
	struct home home;
	bool owns_home; /* this daemon has made the home or served in it, and removes it */
	int workdir;	/* what relative paths in the options start from */
	int config;	/* a copy of the file of --config, or -1 */
	char config_path[32];
	struct socket_file socket;
	gid_t group;
	pthread_t sweeper;
	bool sweeps;

	struct heap *heap;
	struct listener *listener;
	struct event *vacancy_check;
	int64_t pause; /* until the next vacancy check */
	struct event *home_check;
};

/* Finds out from standard input whether slub_start() or a keeper has started the daemon, and
 * prepares `config` for parsing `options`. Call private_deinit() also after a failure. */
int private_init(struct private_daemon *private, char *const *options, struct config *config,
		 struct failure *failure);
/* Tells the starter of `error`, if it still waits. */
void private_deinit(struct private_daemon *private, int error, const struct failure *failure);

/* Makes the home, the log and the socket, unless an earlier daemon has. */
int private_settle(struct private_daemon *private, const struct config *config,
		   struct failure *failure);

/* Copies the file of --config, if there is one, for the next daemon. */
int private_keep_config(struct private_daemon *private, const struct config *config,
			struct failure *failure);

/* Reports readiness, and breaks the loop of `events` once no process has a handle. */
int private_start(struct private_daemon *private, struct event_base *events, struct heap *heap,
		  struct listener *listener, struct failure *failure);
/* Call this before the keeper, the listener or the heap is freed. */
void private_stop(struct private_daemon *private);
