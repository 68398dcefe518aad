/* The heap, as the rest of the daemon sees it. Everything here runs on the event loop, never
 * blocks it for long, and checks its arguments, which may come straight from a socket. */
#pragma once

#include "base/line.h"
#include "daemon/heap/census.h"
#include "daemon/heap/store/files.h"
#include "daemon/heap/store/types.h"

#include <sys/queue.h>

struct event_base;
struct heap;

/* Opens the heap under `settings->backing_dir` or in the store if there is one, else creates it.
 * A stored heap is loaded and checked, but not changed. */
int heap_open(struct heap **heapp, struct event_base *events, const struct heap_settings *settings,
	      struct failure *failure);
/* Looks whether an open heap has an old format and clients of that format, and so cannot start. */
bool heap_must_wait(struct heap *heap);
/* Returns a sentence that names the clients that the last look found, or NULL if it found none. */
const char *heap_obstacle(const struct heap *heap);
/* Brings an open heap into service. Until then it takes no clients, caches or jobs. */
int heap_start(struct heap *heap, struct failure *failure);
/* Recovers a heap from private copies of its files, for inspection. The heap takes over the copies.
 * It accepts no clients and runs no jobs or sweeps, so dead clients still own their objects. */
int heap_open_offline(struct heap **heapp, struct event_base *events, struct files *copies,
		      struct failure *failure);
/* An offline heap's arenas are blank. This names the files that have its groups' records, or NULL.
 */
void heap_set_contents(struct heap *heap, const struct files *stored);
/* Accepts NULL. No job may be outstanding. */
void heap_free(struct heap *heap);

/* Listings and reports read the heap through these. Other threads may use only the catalog. */
const struct registry *heap_registry(const struct heap *heap);
const struct slab_catalog *heap_catalog(const struct heap *heap);
struct held *heap_held(struct heap *heap);

uint64_t heap_id(const struct heap *heap);

/* Restarts the timeouts of the clients that wait for the daemon. */
void heap_note_progress(const struct heap *heap);

/* Describes the heap for the start-up log: its size, the kind of pages that it got, and whether it
 * was recovered. */
struct line heap_describe(const struct heap *heap);
/* Logs where a stored heap falls short of the settings, or of what it had before. */
void heap_log_warnings(const struct heap *heap);

int heap_attach(struct heap *heap, const struct heap_credentials *credentials,
		struct heap_identity *identity, struct failure *failure);
int heap_rename(struct heap *heap, struct heap_rename *rename, struct failure *failure);

/* Stores the control file's descriptor, then each arena's, and returns their number. The heap still
 * owns them. */
size_t heap_memory_fds(const struct heap *heap, int fds[static 1 + SHM_MAX_ARENAS]);
/* Returns the daemon's own descriptor of the control file, which holds no lock (store/files.h). */
int heap_control_fd(const struct heap *heap);

/* Returns whether a living client has an identity. */
bool heap_has_clients(const struct heap *heap);
/* Returns whether a process has a handle. A forked child has that before it has an identity. */
bool heap_is_mapped(struct heap *heap);
/* Has `vacated` called after each reclaim that leaves no client. NULL ends that. */
void heap_watch_vacancy(struct heap *heap, void (*vacated)(void *context), void *context);

struct heap_cache_spec {
	struct heap_name name;
	uint64_t size;
	uint64_t align;
	uint32_t flags;
};

int heap_cache_open(struct heap *heap, const struct heap_cache_spec *spec, struct heap_cache_id *id,
		    struct failure *failure);
/* Returns -EEXIST if a cache of that name differs from `spec`. It may precede heap_start(). */
int heap_cache_check(const struct heap *heap, const struct heap_cache_spec *spec,
		     struct failure *failure);
/* Returns -ENOENT if no cache has that name. */
int heap_cache_find(const struct heap *heap, struct heap_name name, struct heap_cache_id *id,
		    struct failure *failure);
/* The cache stops growing once it has `objects`; 0 lifts the limit. */
int heap_cache_set_limit(struct heap *heap, struct heap_cache_id id, uint64_t objects,
			 struct failure *failure);

#define TUNABLE_KEPT UINT64_MAX
#define TUNABLE_AUTOMATIC (UINT64_MAX - 1)

struct heap_tunables {
	uint64_t list_objects;
	uint64_t batch;
	uint64_t min_partial;
};

int heap_cache_tune(struct heap *heap, struct heap_cache_id id,
		    const struct heap_tunables *tunables, struct failure *failure);

/* Copies the quotas, and applies them to running clients too. Returns 0 or -ENOMEM. */
int heap_set_quotas(struct heap *heap, const struct heap_quotas *quotas);

int heap_publish(struct heap *heap, struct heap_name name, struct heap_offer offer,
		 struct failure *failure);
/* Stores the ref of the named object. With an empty name, it checks instead that the object of
 * `*ref` has a name. */
int heap_lookup(struct heap *heap, struct heap_name name, uint64_t *ref, struct failure *failure);
/* These free persistent objects for an operator, as listing/free.h describes. */
int heap_free_object(struct heap *heap, uint64_t ref, bool dry_run, struct model *model,
		     Slubd__Object *freed, struct failure *failure);
int heap_free_objects(struct heap *heap, const Slubd__FreeObjects *request, Slubd__Freed *freed,
		      struct failure *failure);

int heap_channel_open(struct heap *heap, struct heap_name name, struct heap_channel *channel,
		      struct failure *failure);
/* Opens the map of that name, or creates one as `map` says, and then describes it there. */
int heap_map_open(struct heap *heap, struct heap_name name, struct heap_map *map,
		  struct failure *failure);
/* Does nothing if the channel or map has gone already. */
void heap_channel_destroy(struct heap *heap, struct heap_channel_id id);

int heap_resize(struct heap *heap, uint64_t size, struct failure *failure);

/* `heard` is called once for each fault. Until this call, faults wait in the control file. */
void heap_watch_faults(struct heap *heap,
		       void (*heard)(void *context, const struct heap_fault *fault), void *context);
/* Passes the faults that wait to `heard`, and returns the totals. */
struct fault_totals heap_collect_faults(struct heap *heap);

/* `audited`, unless NULL, is called after each audit, when heap_census() has a new count. */
void heap_watch_audits(struct heap *heap, void (*audited)(void *context), void *context);

/* Turns tracing of a cache on or off, as the debug flag T would. Objects on its CPU lists go
 * untraced until they are drained by the sweep that this asks for. */
int heap_cache_trace(struct heap *heap, struct heap_cache_id id, bool traces,
		     struct failure *failure);

/* A job is work that may have to wait for the kernel or for a sweep. */
enum heap_job_kind {
	HEAP_JOB_GROW,
	HEAP_JOB_COUNT,	  /* makes heap_census() as fresh as the audit's budget allows */
	HEAP_JOB_RECOUNT, /* corrects the programs' accounts, for a client at its quota */
	HEAP_JOB_CHECK,
	HEAP_JOB_SHRINK,
	HEAP_JOB_CACHE_DESTROY,
};

struct heap_shrink {
	bool every_cache;
	bool release; /* also release the idle blocks that are normally kept */

	/* The job fills in the rest. */
	uint64_t slabs;		 /* released to the buddy allocator */
	uint64_t slab_bytes;	 /* their size */
	uint64_t released_bytes; /* given back to the kernel */
	uint32_t unreachable_cpus;
};

/* What has been done for a job. Each stage costs more than the one before. */
enum heap_job_stage {
	JOB_BEGUN,
	JOB_RECLAIMED, /* every client that had ended has been reclaimed */
	JOB_SWEPT,     /* the caches that it needs have been swept */
	JOB_AUDITED,
};

/* The caller zeroes a job, fills in its request, and keeps it until `done` or heap_cancel(). */
struct heap_job {
	enum heap_job_kind kind;
	void (*done)(struct heap_job *job);
	void *context;
	struct heap_cache_id cache; /* to grow, shrink or destroy */
	/* The largest member is first, because that is the one that an initializer zeroes. */
	union {
		struct findings findings; /* of a check; the caller calls findings_deinit() */
		struct heap_growth grow;
		struct heap_shrink shrink;
	};
	int error;
	struct failure failure;

	/* The rest is private to the heap. */
	TAILQ_ENTRY(heap_job) link;
	struct heap_job_queue *queue;
	enum heap_job_stage stage;
	int64_t looked_at;   /* when the daemon last looked for deaths for it, or 0 */
	bool repeats;	     /* it is a destroy that has asked for a second sweep */
	bool unattended;     /* nobody waits for it */
	int64_t gives_up_at; /* when it stops waiting for quarantines; 0 until it first waits */
};

/* `done` is called from the event loop, never from inside this call. */
void heap_submit(struct heap *heap, struct heap_job *job);
/* Withdraws a job without calling its `done`. Does nothing if the job is not outstanding. */
void heap_cancel(struct heap_job *job);

void findings_deinit(struct findings *findings);
