/* All that the daemon knows of a heap. Each part is its own module's to change, on the event loop.
 *
 * A part is set up in two steps. Its `load` derives the private state from the ledger, and refuses
 * a ledger that contradicts itself with -EUCLEAN. Only when every part has loaded does its
 * `restore` write to the control file, where running clients see the values that were there
 * already. */
#pragma once

#include "daemon/heap/bell.h"
#include "daemon/heap/cycle.h"
#include "daemon/heap/job.h"
#include "daemon/heap/memory/admission.h"
#include "daemon/heap/memory/arena.h"
#include "daemon/heap/memory/shortage.h"
#include "daemon/heap/registry/channel.h"
#include "daemon/heap/registry/client.h"
#include "daemon/heap/registry/fault.h"
#include "daemon/heap/registry/name.h"
#include "daemon/heap/slab/cache.h"
#include "daemon/heap/slab/lock.h"
#include "daemon/heap/slab/pool.h"
#include "daemon/heap/slab/run.h"
#include "daemon/heap/slab/side.h"
#include "daemon/heap/store/files.h"
#include "daemon/heap/store/ledger.h"
#include "daemon/util/topology.h"
#include "shm/view.h"

struct heap {
	struct event_base *events;
	struct heap_settings settings;
	struct heap_quotas quotas;
	struct topology topology;
	struct files files;
	struct metadata metadata;
	struct ledger ledger;
	const struct ledger_constants *constants;
	bool recovered;

	struct shm_view view;
	struct shm_limits limits;
	struct metadata_table regions[SHM_REGIONS];
	struct metadata_table page_maps[SHM_MAX_ARENAS];
	/* What the header's tables of nodes and CPUs should hold. */
	struct shm_arena shared_arenas[SHM_MAX_ARENAS];
	uint8_t arena_of_cpu[SHM_MAX_CPUS];
	uint8_t arena_of_node[SHM_MAX_NODES];

	struct admission admission;
	struct arenas arenas;
	struct caches caches;
	struct pools pools;
	struct runs runs;
	struct sides sides;
	struct locks locks;
	struct clients clients;
	struct names names;
	struct channels channels;
	struct jobs jobs;
	struct cycle cycle;
	struct bell bell;
	struct faults faults;
};

/* Raises one of the limits, first in the copy that the daemon trusts. */
#define heap_raise_limit(heap, field, value)                              \
	do {                                                              \
		store_release(&(heap)->limits.field, value);              \
		store_release(&(heap)->view.header->limits.field, value); \
	} while (0)

static inline uint64_t heap_size(const struct heap *heap)
{
	return (uint64_t)ledger_get(&heap->ledger, LEDGER_SIZE_PAGES) << SHM_PAGE_SHIFT;
}

static inline struct pool *heap_pool(const struct heap *heap, uint32_t cache, uint32_t arena)
{
	return &heap->pools.all[(size_t)cache * heap->arenas.count + arena];
}

/* The cause is in errno, from metadata_back(), malloc() or mmap(). */
#define fail_metadata(failure) shortage_fail(failure, -ENOMEM, errno, "the heap's metadata")

#define fail_no_cache(failure) fail(failure, -EINVAL, "the cache has been destroyed")

#define fail_record(failure, kind, index) \
	fail(failure, -EUCLEAN, "its record of %s %u is wrong", kind, index)

/* Makes the files and the ledger of a new heap (create.c). */
int heap_create(struct heap *heap, const struct heap_settings *given, struct failure *failure);
/* Opens those of a stored one, and checks them against the settings (recover.c). */
int heap_open_stored(struct heap *heap, const struct heap_settings *given, struct failure *failure);
/* For either: loads every part, then restores it (recover.c). */
int heap_recover(struct heap *heap, struct failure *failure);
