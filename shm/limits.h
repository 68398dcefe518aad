/* The version of the stored layout and the limits that follow from it. */
#pragma once

#include "base/macros.h"

enum {
	SHM_VERSION = 1,

	SHM_PAGE_SHIFT = 12, /* the unit of slabs, whatever the kernel's page size */
	SHM_PAGE_SIZE = 1 << SHM_PAGE_SHIFT,
	SHM_BLOCK_SIZE = 2 << 20, /* the unit of backing, and the largest alignment */
	SHM_BLOCK_PAGES = SHM_BLOCK_SIZE / SHM_PAGE_SIZE,
	SHM_LINE_SIZE = 64,

	SHM_MAX_ARENAS = 64,
	SHM_MAX_CPUS = 8192,
	SHM_MAX_CACHES = 4096, /* the general ones among them */
	SHM_MAX_CLIENTS = 8192,
	SHM_MAX_PROGRAMS = 4096,
	SHM_MAX_NAMES = 65536,
	SHM_MAX_ORDER = 10,
	SHM_MAX_SLAB_OBJECTS = 4096,
	SHM_MAX_LIST_OBJECTS = 2048,

	SHM_CACHE_NAME_SIZE = 128, /* each with its NUL */
	SHM_OBJECT_NAME_SIZE = 256,
	SHM_COMMAND_SIZE = 16,
};

#define SHM_MIN_SIZE MIB
#define SHM_MAX_SIZE (4 * TIB)

/* The flags of slub_cache_create() that the daemon sees. */
enum {
	SHM_CACHE_HWCACHE_ALIGN = 1 << 16,
	SHM_CACHE_FLAGS = SHM_CACHE_HWCACHE_ALIGN,
};
