/* The keeper: a small process that holds the heap's descriptors where systemd does not, so that the
 * heap outlives a daemon that is killed.
 *
 * Theory.
 * Invariant: the keeper that counts is the one that listens on SOCKET.keeper. It has one fixed set
 *            of descriptors, and belongs to at most one daemon: the one whose connection is open.
 * Start:     a daemon connects there and is sent the set. Before it serves anyone, it starts a
 *            keeper of its own, renames that one's socket over the old, and closes the connection.
 * End:       a keeper without a daemon ends once the file is no longer its socket, or nobody has a
 *            lock on the control file (files.h). A daemon that stops cleanly kills its keeper.
 * Crash:     at each step one of the two keepers has the file and the whole set. A daemon replaces
 *            a keeper that dies, so the heap is lost only if both die together. */
#pragma once

#include "daemon/heap/store/settings.h"

struct event_base;
struct keeper;

/* First in main(). Does not return in a process that was started as a keeper. */
void keeper_enter(int argc, char **argv);

/* Gets what an earlier daemon of `socket_path` left, unless that heap has no client any more. */
int keeper_new(struct keeper **keeperp, const char *socket_path, struct failure *failure);

/* What is taken from the store or put into it goes to this daemon's keeper. */
struct heap_store *keeper_store(struct keeper *keeper);

/* Starts that keeper, and again whenever it dies. `control_fd` is an open file description of the
 * control file that has no lock, and stays the caller's. A keeper that cannot start is logged,
 * and tried again. */
int keeper_start(struct keeper *keeper, struct event_base *events, int control_fd,
		 struct failure *failure);

/* Ends this daemon's keeper, and so the heap; before keeper_start() the earlier daemon's stays.
 * Accepts NULL. */
void keeper_free(struct keeper *keeper);
