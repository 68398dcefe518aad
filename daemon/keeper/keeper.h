/* The keeper: a small process that holds the heap's descriptors where systemd does not, so that the
 * heap outlives a daemon that is killed.
 *
 * Theory: handing the heap over.
 * Invariant: the current keeper is the one that listens on SOCKET.keeper. It holds one growing set
 *            of descriptors, and serves at most one daemon: the one whose connection is open.
 * Start:     a new daemon connects there and is sent the set. Before it serves anyone, it starts a
 *            keeper of its own, renames that keeper's socket over the old one, and disconnects.
 * End:       a keeper without a daemon exits once the file is no longer its socket, or nobody has a
 *            lock on the control file (files.h). A daemon that stops cleanly kills its keeper.
 * Crash:     at each step, one of the two keepers has both the file and the whole set. A daemon
 *            replaces a keeper that dies, so the heap is lost only if both die together.
 *
 * A private daemon's keeper (private.h) needs none of this, and has no socket. It starts the next
 * daemon itself, sends it the set on its standard input, and stays on as that daemon's keeper. */
#pragma once

#include "daemon/heap/store/settings.h"

struct event_base;
struct keeper;

/* Call this first in main(). It does not return in a process that was started as a keeper. */
void keeper_enter(int argc, char **argv);

/* Takes the descriptors that an earlier daemon of `socket_path` left, if that heap has clients. */
int keeper_new(struct keeper **keeperp, const char *socket_path, struct failure *failure);

/* Does the same for a private daemon, whose `options` end with NULL. It takes over `connection`,
 * which leads to the keeper that has started this daemon, or is -1. Call keeper_free() also after a
 * failure. */
int keeper_new_private(struct keeper **keeperp, char *const *options, int connection,
		       struct failure *failure);

/* What is taken from the store or put into it goes to this daemon's keeper. A descriptor replaces
 * an earlier one of its name. Nothing can be taken after keeper_start(). */
struct fd_store *keeper_store(struct keeper *keeper);

/* Starts that keeper, and again whenever it dies. `control_fd` is an open file description of the
 * control file that has no lock, and stays the caller's. A keeper that cannot start is logged,
 * and tried again. */
int keeper_start(struct keeper *keeper, struct event_base *events, int control_fd,
		 struct failure *failure);

/* Ends this daemon's keeper, and with it the heap. Before keeper_start(), the earlier daemon's
 * keeper is left running. Accepts NULL. */
void keeper_free(struct keeper *keeper);
