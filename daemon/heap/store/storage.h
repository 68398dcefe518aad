/* The lowest layer of a heap: its settings, its open files and their mappings.
 *
 * Each layer above is set up in two steps. Its `load` functions derive private state from the
 * ledger, and refuse a ledger that contradicts itself with -EUCLEAN. Once every layer has loaded,
 * its `restore` functions write to the control file. Running clients see no change, because the
 * file already held the same values. */
#pragma once

#include "daemon/heap/store/files.h"
#include "daemon/heap/store/ledger.h"
#include "daemon/heap/store/migration.h"
#include "daemon/util/shortage.h"
#include "daemon/util/topology.h"
#include "shm/footprint.h"
#include "shm/view.h"

struct storage {
	struct heap_settings settings;
	struct topology topology;
	struct files files;
	struct metadata metadata;
	struct ledger ledger;
	const struct ledger_constants *constants;
	struct migration migration;
	bool recovered; /* an earlier daemon created the files */
	bool offline;	/* the files are a private copy, and no client can connect */

	struct shm_view view;
	struct metadata_table regions[SHM_REGIONS];
	struct metadata_table ready_sets;
	struct metadata_table page_maps[SHM_MAX_ARENAS];
	struct metadata_table programs;
	/* This many bytes are backed of each of the first `footprint_count` footprints. */
	uint64_t footprint_bytes;
	uint32_t footprint_count;
	/* Clients can overwrite the control file's header, so the daemon uses these copies. */
	struct shm_limits limits;
	struct shm_arena shared_arenas[SHM_MAX_ARENAS];
	uint8_t arena_of_cpu[SHM_MAX_CPUS];
	uint8_t arena_of_node[SHM_MAX_NODES];
};

/* Raises one of the limits, first in the copy that the daemon trusts. */
#define storage_raise_limit(storage, field, value)                           \
	do {                                                                 \
		store_release(&(storage)->limits.field, value);              \
		store_release(&(storage)->view.header->limits.field, value); \
	} while (0)

static inline uint64_t storage_size(const struct storage *storage)
{
	return (uint64_t)ledger_get(&storage->ledger, LEDGER_SIZE_PAGES) << SHM_PAGE_SHIFT;
}

/* Returns the number of elements that a region of the control file has room for. */
static inline uint64_t storage_capacity(const struct storage *storage, unsigned region)
{
	return storage->regions[region].region.count;
}

/* Backs a region's first `count` elements. Returns 0, -ENOMEM, or -ENOSPC if it has fewer. */
static inline int storage_back(struct storage *storage, unsigned region, uint64_t count)
{
	return metadata_table_reach(&storage->regions[region], count);
}

static inline int storage_back_range(struct storage *storage, uint64_t offset, uint64_t length,
				     int node)
{
	return metadata_back(&storage->metadata, storage->files.fds[FILE_CONTROL], offset, length,
			     node);
}

/* Backs a range of one CPU's area of the control file, on the node of that CPU's arena. */
static inline int storage_back_cpu(struct storage *storage, uint32_t cpu, uint64_t offset,
				   uint64_t length)
{
	const struct shm_region *cpus = &storage->constants->format.regions[SHM_REGION_CPUS];

	return storage_back_range(storage, cpus->offset + cpu * cpus->stride + offset, length,
				  storage->constants->nodes[storage->arena_of_cpu[cpu]]);
}

/* Backs the footprints of the strays and of `clients` slots, as far as they cover `words`. */
static inline int storage_back_footprints(struct storage *storage, uint32_t clients, uint64_t words)
{
	struct shm_region region = layout_spare(&storage->constants->format).footprints;
	uint64_t bytes =
		MAX(round_up(footprint_size(words), SHM_PAGE_SIZE), storage->footprint_bytes);
	uint32_t count = MAX(clients + 1, storage->footprint_count);

	for (uint32_t at = bytes > storage->footprint_bytes ? 0 : storage->footprint_count;
	     at < count; at++) {
		uint64_t backed = at < storage->footprint_count ? storage->footprint_bytes : 0;

		if (storage_back_range(storage, region.offset + at * region.stride + backed,
				       bytes - backed, METADATA_ANY_NODE))
			return -ENOMEM;
	}
	storage->footprint_bytes = bytes;
	storage->footprint_count = count;
	return 0;
}

/* Backs the tables of faults, traces and call sites, which most heaps never need. */
static inline int storage_back_debug(struct storage *storage)
{
	if (storage->limits.debug)
		return 0;
	if (storage_back(storage, SHM_REGION_DEBUG, 1))
		return -ENOMEM;
	ledger_set(&storage->ledger, LEDGER_HAS_DEBUG, 1);
	storage_raise_limit(storage, debug, 1);
	return 0;
}

/* The cause comes from errno, which metadata_back(), malloc() and mmap() set. */
#define fail_metadata(failure) shortage_fail(failure, -ENOMEM, errno, "the heap's metadata")

#define fail_record(failure, kind, index) \
	fail(failure, -EUCLEAN, "its record of %s %u is wrong", kind, index)
