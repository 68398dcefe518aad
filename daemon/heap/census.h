/* The one model of the statistics. Objects are counted by the last sweep; pages are current. */
#pragma once

#include "daemon/heap/store/ledger.h"

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

enum {
	CENSUS_ORDERS = SHM_MAX_ORDER + 1,
	FINDINGS_KEPT = 100,
};

/* "small", "transparent" or "hugetlb". */
const char *page_kind_name(enum page_kind kind);

struct census_node {
	uint32_t node; /* the kernel's number */
	enum page_kind page_kind;
	uint64_t page_size;
	bool lacks_hugetlb; /* huge pages were wanted, and other pages serve instead */
	uint64_t total_bytes;
	uint64_t free_bytes;   /* in no slab */
	uint64_t backed_bytes; /* held from the kernel */
	uint64_t huge_bytes;   /* of those, in huge pages */
	uint64_t active_bytes; /* in objects that someone owns */
	uint64_t free_blocks[CENSUS_ORDERS];
};

/* Slow-path events since the cache was created. Clients count some, so they may be any numbers. */
struct census_events {
	uint64_t refills;      /* of a CPU list, from a slab */
	uint64_t flushes;      /* of a CPU list, to slabs */
	uint64_t growths;      /* slabs granted */
	uint64_t releases;     /* slabs retired */
	uint64_t failures;     /* allocations refused for any cause but EAGAIN and bad arguments */
	uint64_t remote_frees; /* of an object, on a CPU of another node */
};

/* A cache on one node. */
struct census_pool {
	uint64_t slabs;
	uint64_t objects;
	uint64_t active_objects;
	uint64_t cpu_objects;
};

struct census_cache {
	char name[SHM_CACHE_NAME_SIZE];
	uint32_t index; /* these two make its heap_cache_id */
	uint32_t serial;
	uint32_t flags; /* of slub_cache_create() */
	uint32_t debug; /* SHM_DEBUG_FLAGS, from those or from the settings */
	bool packed; /* `object_size` is the largest, and `stride` a slab's bytes for each word */
	uint32_t aliases;
	uint32_t colours;
	uint32_t unlocked_slabs; /* of a DMA cache */
	uint64_t reserve;	 /* in objects */
	uint64_t quarantined_objects;
	uint64_t damaged_objects;	 /* set aside */
	uint64_t limit;			 /* on its objects, or 0 */
	const struct census_pool *pools; /* as the census's nodes */
	struct census_events events;
	uint64_t active_slabs; /* that a CPU refills from; each is also empty, partial or full */
	uint64_t waste_bytes;  /* in slabs, that no object of the size asked for can use */
	bool large;	       /* slabs of one object, each of its own size */
	uint64_t object_size;  /* as asked for */
	uint64_t stride;       /* as slabinfo's objsize */
	uint64_t align;
	uint32_t objects_per_slab;
	uint32_t pages_per_slab;
	uint32_t min_partial;
	uint32_t cpu_partial;
	uint32_t batch;
	uint64_t objects;
	uint64_t active_objects; /* owned by a client or by the heap */
	uint64_t cpu_objects;	 /* free, on CPU lists */
	uint64_t active_bytes;
	uint64_t slab_bytes;
	uint64_t empty_slabs; /* with none, some and all of their objects active */
	uint64_t partial_slabs;
	uint64_t full_slabs;
};

/* A merged cache, as it was asked for. */
struct census_alias {
	char name[SHM_CACHE_NAME_SIZE];
	const struct census_cache *cache;
	uint64_t object_size;
};

/* What one owner has in one cache. */
struct census_holding {
	const struct census_cache *cache;
	uint64_t objects;
	uint64_t bytes;
};

struct census_holdings {
	const struct census_holding *all; /* the most bytes first */
	size_t count;
};

/* A command and account that has made persistent objects, or still has a client. */
struct census_program {
	uint32_t tag; /* 0, with no command, for those that came when the table was full */
	uid_t uid;
	char command[SHM_COMMAND_SIZE];
	uint32_t clients;
	uint64_t objects;
	uint64_t bytes;
	struct census_holdings holdings;
};

struct census_client {
	uint32_t owner;
	pid_t pid; /* 0 if it is in a namespace that the daemon cannot see */
	uid_t uid;
	char command[SHM_COMMAND_SIZE]; /* any bytes that the client chose */
	bool uses_rseq;
	uint32_t program; /* its tag */
	uint64_t quota;	  /* on its bytes and its program's together, or 0 */
	bool over_quota;
	uint64_t objects;
	uint64_t bytes;
	struct census_holdings holdings;
	uint32_t holds;		       /* the objects that it holds, or has from a broadcast */
	const uint64_t *open_channels; /* a bit for each channel's index */
};

struct census_channel {
	char name[SHM_OBJECT_NAME_SIZE]; /* any bytes that a client chose */
	uint32_t index;
	bool shut_down;
	bool destroyed;
	uint64_t capacity;
	uint64_t depth;
	uint64_t bytes;	 /* the sum of the lengths */
	uint64_t memory; /* what the objects take in their slabs */
	uint64_t sent;
};

struct census {
	uint64_t age_ms; /* of the count */
	uint64_t max_bytes;
	uint64_t persistent_objects;
	uint64_t persistent_bytes;
	uint64_t queued_objects; /* each in one channel */
	uint64_t queued_bytes;
	uint64_t lent_objects; /* broadcast, or freed and still held */
	uint64_t lent_bytes;
	uint64_t cpu_bytes;	   /* free, on CPU lists */
	uint64_t metadata_bytes;   /* backed in the control file and the ledger */
	uint32_t unreachable_cpus; /* whose lists the last drain could not empty */
	size_t node_count;
	size_t cache_count;
	size_t client_count;
	struct census_node *nodes;
	struct census_cache *caches;
	struct census_client *clients;
	size_t alias_count;
	struct census_alias *aliases;
	size_t program_count;
	struct census_program *programs;
	size_t channel_count;
	struct census_channel *channels;
	/* What the caches and the owners point into. */
	struct census_pool *pools;
	struct census_holding *holdings;
	uint64_t *open_channels;
};

void census_free(struct census *census);

/* What a check found. */
struct findings {
	uint64_t slabs;
	uint64_t objects;
	uint64_t problems;
	char *sentences[FINDINGS_KEPT]; /* the first problems; NULL where there are no more */
};

void findings_deinit(struct findings *findings);
