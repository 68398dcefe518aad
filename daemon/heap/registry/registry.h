/* The registry: the clients of a heap, what each owns, and the names and channels that they share.
 * Only the event loop uses it. Where a change needs a sweep, the function says so in its result. */
#pragma once

#include "daemon/heap/memory/admission.h"
#include "daemon/heap/registry/channel.h"
#include "daemon/heap/registry/name.h"
#include "daemon/heap/registry/usage.h"
#include "daemon/heap/slab/slabs.h"
#include "daemon/util/thread.h"

struct client {
	struct clients *set;
	pthread_t watcher;
	bool watched; /* the watcher has not been joined */
	bool gone;    /* the watcher has seen the lock released */
	bool ended;
	bool swept;
	uint32_t holds; /* the objects in its hold table, at the last sweep */
	uint64_t drawn; /* its shared `drawn` when the last sweep began */
};

struct clients {
	int locks; /* an open file description of the control file that no client shares */
	uint32_t first_unused;
	uint32_t live;
	struct wakeup wakeup;
	struct client all[SHM_MAX_CLIENTS];
};

struct faults {
	void (*heard)(void *context, const struct heap_fault *fault);
	void *context;
	struct fault_totals totals;
};

struct registry {
	struct storage *storage;
	struct ledger *ledger; /* this and `view` point into the storage */
	struct shm_view *view;
	struct admission *admission;
	struct slabs *slabs;

	struct clients clients;
	struct heap_quotas quotas;
	struct usage usage; /* as the last sweep counted it */
	struct names names;
	struct channels channels;
	struct faults faults;
};

/* Clients (client.c). */

int clients_load(struct registry *registry, struct failure *failure);
int clients_restore(struct registry *registry);
/* Starts a watcher for each recovered client. The event loop calls `woken` when clients have ended,
 * and `woken` must call clients_collect(). */
int clients_watch(struct registry *registry, struct event_base *events,
		  void (*woken)(void *context), void *context, struct failure *failure);
/* Notes the clients that have ended. Returns whether any of them needs a sweep. */
bool clients_collect(struct registry *registry);
void clients_deinit(struct registry *registry);

int client_attach(struct registry *registry, const struct heap_credentials *credentials,
		  struct heap_identity *identity, struct failure *failure);

/* Returns the record of the client in `slot`, or NULL if there is none or it has ended. */
static inline const struct ledger_client *client_live(const struct registry *registry,
						      uint32_t slot)
{
	if (!ledger_is_used(registry->ledger, LEDGER_CLIENTS, slot) ||
	    registry->clients.all[slot].ended)
		return NULL;
	return ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
}

/* Asks the kernel whether the client in `slot` has ended, and if so clears its `owner` in the
 * control file. Any thread may call this. `locks` is the member of `struct clients`. */
bool client_probe(int locks, const struct shm_view *view, uint32_t slot);
/* Notes that a sweep has reclaimed the client's objects. The slot is freed once its watcher has
 * been joined too. */
void client_swept(struct registry *registry, uint32_t slot);
/* Returns the first cache slot that can be given to a new cache, or SHM_MAX_CACHES. */
uint32_t clients_find_cache_slot(const struct registry *registry);

/* Quotas (quota.c). */

/* Returns the account's quota in bytes, or 0 if it has none. */
uint64_t quota_of(const struct registry *registry, uid_t uid);
/* Returns the bytes that counted against the client's quota at the last sweep. */
uint64_t quota_used(const struct registry *registry, uint32_t slot);
/* Publishes the quota and the starting usage of a client that has just been recorded. */
void quota_start(struct registry *registry, uint32_t slot);
/* For each live client, the sweeper calls the first before a sweep and the second after it. */
void quota_note(struct registry *registry, uint32_t slot);
void quota_correct(struct registry *registry, uint32_t slot);
/* Copies the quotas. Returns -ENOMEM, 0, or 1 if running clients need a count of their usage. */
int quotas_set(struct registry *registry, const struct heap_quotas *quotas);

/* The faults that clients find in debugged caches (fault.c). */

int faults_restore(struct registry *registry);
/* Passes each posted fault to `faults.heard`. Returns how many have ever been lost. */
uint64_t faults_collect(struct registry *registry);
/* Frees the fault slots that an ended client left half written, and reports it if it ended after an
 * injected failure. This must precede the reuse of its record. */
void faults_note_end(struct registry *registry, uint32_t slot);
/* Stores the command of the client with that PID, or an empty one if it has been forgotten. */
void faults_find_command(const struct registry *registry, uint32_t pid,
			 char command[static SHM_COMMAND_SIZE]);
