/* The registry: the clients of a heap, what each owns, and the names and channels that they share.
 * Only the event loop uses it. */
#pragma once

#include "daemon/heap/memory/admission.h"
#include "daemon/heap/registry/channel.h"
#include "daemon/heap/registry/map.h"
#include "daemon/heap/registry/name.h"
#include "daemon/heap/registry/usage.h"
#include "daemon/heap/slab/slabs.h"
#include "daemon/util/thread.h"
#include "shm/account.h"

enum {
	/* This bounds the retries of a CAS. A correct client changes only the flags or the count of
	 * a word that the daemon is changing, and does so a few times at most. */
	WORD_TRIES = 64,
	/* The kernel walks all of a file's locks to test one. So above
	 * this many clients, a probe tests only those that seem to have ended. */
	FEW_CLIENTS = 128,
};

struct client {
	struct clients *set;
	pthread_t watcher;
	int locks;    /* one of the set's */
	bool watched; /* the watcher has not been joined */

	bool ended;
	bool reclaimed; /* it has left the ledger, and the slot waits for the watcher */
	bool audited;	/* the latest audit began while it lived */
	bool counted;	/* that audit has ended, so the usage of its slot is its own */
};

struct clients {
	/* An open file description of each lock file that no client shares, or 0 until it is
	 * needed. */
	int locks[LOCK_FILES];
	uint32_t first_unused;
	uint32_t live;
	uint32_t leaving; /* the slots of ended clients that are not free yet */
	/* Each watcher sets its client's bit when it sees the lock released. */
	uint64_t gone[BITMAP_WORDS(SHM_MAX_CLIENTS)];
	/* These have ended, and await a reclaim. The reclaimer clears their bits. */
	uint64_t unreclaimed[BITMAP_WORDS(SHM_MAX_CLIENTS)];
	struct wakeup wakeup;
	struct client all[SHM_MAX_CLIENTS];
};

struct program {
	uid_t uid;
	char command[SHM_COMMAND_SIZE];
	uint32_t clients;	  /* in the ledger, that may use its tag */
	bool in_doubt;		  /* it has had a client since the last audit began */
	struct turnover turnover; /* of its account, when that audit began */
};

struct programs {
	void *index;	      /* a tsearch() tree of those in `all` that have records */
	bool needs_audit;     /* a client waits for a tag */
	uint32_t next_reused; /* the tag at which to go on looking for an unused one */
	struct program all[SHM_MAX_PROGRAMS + 1]; /* by tag */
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
	struct programs programs;
	struct heap_quotas quotas;
	struct usage usage; /* as the last audit counted it */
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
/* These note the clients that have ended. The first takes the watchers' word. The second asks the
 * kernel, since a watcher may not have run yet. */
void clients_collect(struct registry *registry);
void clients_probe(struct registry *registry);
void clients_deinit(struct registry *registry);

/* Returns -EINPROGRESS if the caller should ask again after a reclaim or an audit. */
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

/* Returns what the last audit found that the live client in `slot` owned, held or pinned. `first`
 * is USAGE_CLIENTS, USAGE_HELD or USAGE_PINNED. */
static inline struct amount client_usage(const struct registry *registry, uint32_t first,
					 uint32_t slot)
{
	return registry->clients.all[slot].counted ? registry->usage.totals[first + slot]
						   : (struct amount){ 0 };
}

/* Takes a client whose objects have been reclaimed out of the ledger. Its slot is free once its
 * watcher has been joined too. */
void client_forget(struct registry *registry, uint32_t slot);
/* Returns the first cache slot that can be given to a new cache, or SHM_MAX_CACHES. */
uint32_t clients_find_cache_slot(struct registry *registry);

/* Programs (program.c). */

int programs_load(struct registry *registry, struct failure *failure);
int programs_restore(struct registry *registry);
void programs_deinit(struct programs *programs);

/* Finds or makes the tag of a program, or stores 0 if none is left. Returns 0, or -EINPROGRESS if
 * only an audit can find an unused one. */
int program_find(struct registry *registry, uid_t uid, const char *command, uint32_t *tag);

#define fail_tag_search(failure) \
	fail(failure, -EINPROGRESS, "slubd is looking for an unused program tag")

/* Returns the holder HEAP t for a program, which keeps its tag from then on. */
uint32_t program_persist(struct registry *registry, uint32_t tag);

/* The auditor calls these before and after an audit. The second returns whether it has raised an
 * account, perhaps by a charge that was on its way anyway. */
void programs_plan(struct registry *registry);
bool programs_adopt(struct registry *registry);

/* The programs of clients (rename.c). A client here must be in the ledger, and may have ended. */

int renames_check(const struct registry *registry, struct failure *failure);
/* Returns -EINPROGRESS if the caller should ask again after an audit. */
int client_rename(struct registry *registry, struct heap_rename *rename, struct failure *failure);

uint32_t client_program(const struct registry *registry, uint32_t slot);
const char *client_command(const struct registry *registry, uint32_t slot);
/* Returns an escaped copy of that name in a model (proto/model.h). */
#define client_name(registry, model, slot) \
	model_text(model, client_command(registry, slot), SHM_COMMAND_SIZE)

/* Between these two calls, no other program gets a tag that the client may use. */
void client_enter_programs(struct registry *registry, uint32_t slot);
void client_leave_programs(struct registry *registry, uint32_t slot);

/* Quotas (quota.c). */

/* Returns the account's quota in bytes, or 0 if it has none. */
uint64_t quota_of(const struct registry *registry, uid_t uid);
/* These publish the quota of a live client, and of a program. */
void quota_show(struct registry *registry, uint32_t slot);
void quota_show_program(struct registry *registry, uint32_t tag);
/* Copies the quotas. Returns -ENOMEM, 0, or 1 if an audit must count what programs have. */
int quotas_set(struct registry *registry, const struct heap_quotas *quotas);

/* The faults that clients find in debugged caches (fault.c). */

int faults_restore(struct registry *registry);
/* Passes each posted fault to `faults.heard`. Returns how many have ever been lost. */
uint64_t faults_collect(struct registry *registry);
/* Frees the fault slots that an ended client left half written, and reports it if it ended after an
 * injected failure. This must precede the reuse of its record. */
void faults_note_end(struct registry *registry, uint32_t slot);
/* Returns the name of the client that left the track, or "" if it has been forgotten. */
const char *faults_find_command(const struct registry *registry, struct shm_track track);
