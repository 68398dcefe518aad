/* The version of the stored layout and the limits that follow from it. */
#pragma once

#include "base/macros.h"

#include <assert.h>

#define SHM_PIN(condition) static_assert(condition, "layout changed: raise SHM_VERSION")

enum {
	SHM_VERSION = 2,

	SHM_PAGE_SHIFT = 12, /* the unit of slabs, whatever the kernel's page size */
	SHM_PAGE_SIZE = 1 << SHM_PAGE_SHIFT,
	SHM_BLOCK_SIZE = 2 << 20, /* the unit of backing, and the largest alignment */
	SHM_BLOCK_PAGES = SHM_BLOCK_SIZE / SHM_PAGE_SIZE,
	SHM_LINE_SIZE = 64,

	SHM_MAX_ARENAS = 64,
	SHM_MAX_CPUS = 8192,
	SHM_MAX_CACHES = 4096, /* including the general caches */
	SHM_MAX_ALIASES = 16384,
	SHM_MAX_CLIENTS = 8192,
	SHM_MAX_PROGRAMS = 4096,
	SHM_MAX_NAMES = 65536,
	SHM_MAX_CHANNELS = 4096, /* including maps */
	SHM_MAX_CHANNEL_CAPACITY = 1 << 20,
	SHM_MAX_MAP_CAPACITY = 30000000,
	SHM_MAX_KEY_LENGTH = 1024,
	SHM_MAX_HOLDS = 16384, /* objects, for each client */
	SHM_MAX_ORDER = 10,
	SHM_MAX_SLAB_OBJECTS = 4096,
	SHM_MAX_LIST_OBJECTS = 2048,
	SHM_RESERVE_STOPPED = 8, /* threads that a reserve allows for, beside one on each CPU */

	SHM_CACHE_NAME_SIZE = 128, /* each with its NUL */
	SHM_OBJECT_NAME_SIZE = 256,
	SHM_COMMAND_SIZE = 64, /* a program's name */
};

/* The offsets that users see have this added, which keeps 0 free for NULL and keeps alignment. */
#define SHM_OFFSET_BIAS ((uint64_t)SHM_BLOCK_SIZE)

#define SHM_RINGS_SIZE GIB /* for the slots of all channels, and the tables of all maps */

#define SHM_MIN_SIZE MIB
#define SHM_MAX_SIZE (4 * TIB)

/* The flags of slub_cache_create() that the daemon sees. */
enum {
	SHM_CACHE_HWCACHE_ALIGN = 1 << 16,
	SHM_CACHE_MERGE = 1 << 17,
	SHM_CACHE_DMA = 1 << 18,
	/* These matter only if the cache has to be created, and are not kept. */
	SHM_NEVER_MERGE = 1 << 19,
	SHM_WANTS_RED_ZONE = 1 << 23, /* the library's own */
	SHM_CACHE_PREFERENCES = SHM_NEVER_MERGE | SHM_WANTS_RED_ZONE,
	SHM_DEBUG_CHECKS = 1 << 24,
	SHM_DEBUG_RED_ZONE = 1 << 25,
	SHM_DEBUG_POISON = 1 << 26,
	SHM_DEBUG_USERS = 1 << 27,
	SHM_DEBUG_TRACE = 1 << 28,
	SHM_DEBUG_FAIL = 1 << 29,
	SHM_DEBUG_ZERO = 1 << 30,
	/* These need side records, and so are fixed when a cache is created. */
	SHM_DEBUG_STORED = SHM_DEBUG_RED_ZONE | SHM_DEBUG_POISON | SHM_DEBUG_USERS,
	SHM_DEBUG_FLAGS = SHM_DEBUG_STORED | SHM_DEBUG_CHECKS | SHM_DEBUG_TRACE | SHM_DEBUG_FAIL |
			  SHM_DEBUG_ZERO,
	SHM_CACHE_FLAGS =
		SHM_CACHE_HWCACHE_ALIGN | SHM_CACHE_MERGE | SHM_CACHE_DMA | SHM_DEBUG_FLAGS,
};
