/* The operator's settings for a heap, with their defaults and valid ranges. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/debug-rules.h"
#include "shm/geometry.h"

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum hugepages {
	HUGEPAGES_AUTO,
	HUGEPAGES_REQUIRE,
	HUGEPAGES_OFF,
	HUGEPAGES_TRANSPARENT,
};

/* A descriptor store is another process that holds descriptors by name for the next daemon. */
struct fd_store {
	/* Returns the inherited descriptor of this name, or -1. Each can be taken only once. */
	int (*take)(struct fd_store *store, const char *name);
	/* These return 0 or a negative errno, and take effect in order. `put` waits until it
	 * has. */
	int (*put)(struct fd_store *store, const char *name, int fd);
	int (*drop)(struct fd_store *store, const char *name);
	/* Messages use these to say where the descriptors are and which command discards them. */
	const char *place;
	const char *discard_command;
};

enum {
	MAX_MIN_PARTIAL = 1 << 20,
};

/* This marks a number that was not given. A stored heap keeps its own value, and a new heap gets
 * the default, which is noted beside each member below. */
#define SETTING_UNSET UINT64_MAX

struct heap_settings {
	uint64_t size;	       /* 4 GiB, or what the memory allows a new heap (create.c) */
	uint64_t max_size;     /* four times the size */
	uint64_t size_classes; /* an enum size_classes; fine */
	uint64_t min_objects;  /* 32 */
	uint64_t min_order;    /* 3, or max_order if that is less */
	uint64_t max_order;    /* 6, or min_order if that is more */
	/* These are not stored, and may differ from one start to the next. */
	uint64_t min_partial;	    /* empty slabs that a cache keeps on a node; by slab size */
	uint64_t cpu_partial;	    /* objects of a cache that a CPU may hold; by object size */
	uint64_t release_delay_ms;  /* before idle memory goes back to the kernel; 10,000 */
	uint64_t quarantine_ms;	    /* before a dead client's objects are reused; 1,000 */
	uint64_t dma_quarantine_ms; /* the same for DMA objects; 30,000 */
	bool merge;		    /* treat each new cache as if it had SLUB_MERGE */
	bool no_colour;		    /* new slabs all start at their first byte */
	enum hugepages hugepages;
	uint64_t hugepage_size; /* of a new heap's hugetlb pages: 2 MiB, or 1 GiB */
	struct debug_settings debug;
	const char *backing_dir; /* or NULL */
	struct fd_store *store;	 /* or NULL; keeps a heap that has no backing_dir */
	bool is_private;	 /* slub_start() runs the daemon */
};

static inline bool heap_settings_want_hugetlb(const struct heap_settings *settings)
{
	return (settings->hugepages == HUGEPAGES_AUTO ||
		settings->hugepages == HUGEPAGES_REQUIRE) &&
	       !settings->backing_dir;
}

/* A quota is the number of bytes that one client may own. 0 means no limit. */
struct heap_quotas {
	uint64_t usual;
	struct account_quota {
		uid_t uid;
		uint64_t bytes;
	} * accounts; /* the last entry for an account wins */
	size_t account_count;
};

/* Leaves every number unset. */
void heap_settings_init(struct heap_settings *settings);

/* Fills in the defaults of unset values, and checks each value and the relations between them. */
int heap_settings_complete(struct heap_settings *settings, struct failure *failure);
