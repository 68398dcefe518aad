/* Clients: giving out identities, and learning when they end.
 *
 * An identity is a lock on the byte of the control file at its slot (client/connection/identity.h). The kernel
 * has one way to tell at once that a lock has gone, whether by death, exec or disconnection: it
 * wakes whoever waits for it. So each client has a thread here that does nothing else.
 *
 * A slot is reused only after a whole sweep that began after its client's end. */
#pragma once

#include "daemon/heap/sweep/sweep.h"
#include "daemon/util/thread.h"

struct client {
	struct clients *set;
	pthread_t watcher;
	bool watched; /* the watcher has not been joined */
	bool gone;    /* the watcher's report */
	bool ended;
	bool swept;
	uint32_t holds; /* the objects in its table, at the last sweep */
	uint64_t drawn; /* as the last walk began (quota.h) */
};

struct clients {
	int locks; /* a description of the control file that no client shares */
	uint32_t first_unused;
	uint32_t live;
	struct wakeup wakeup;
	struct client all[SHM_MAX_CLIENTS];
};

int clients_load(struct heap *heap, struct failure *failure);
int clients_restore(struct heap *heap);
int clients_watch(struct heap *heap, struct failure *failure);
void clients_deinit(struct heap *heap);

/* The record of the client in `slot` unless that is known to have ended, else NULL. */
const struct ledger_client *client_live(const struct heap *heap, uint32_t slot);

/* Asks the kernel whether the slot's lock has gone, and if so tells the clients. From any thread.
 */
bool client_probe(const struct heap *heap, uint32_t slot);

/* A sweep that took the client for dead is done. */
void client_swept(struct heap *heap, uint32_t slot);

/* The caches that a live client has open. */
void clients_open_caches(const struct heap *heap, uint64_t open[static SHM_MAX_CACHES / 64]);
