/* What the operator can decide about a heap. */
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
};

/* Another process, which holds descriptors by name and hands them to the next daemon. */
struct heap_store {
	/* Returns the descriptor that this daemon was handed, once, or -1. */
	int (*take)(struct heap_store *store, const char *name);
	/* These return 0 or a negative errno, and take effect in order. `put` waits for that. */
	int (*put)(struct heap_store *store, const char *name, int fd);
	int (*drop)(struct heap_store *store, const char *name);
	/* For messages: where the descriptors are, and the command that discards them. */
	const char *place;
	const char *discard_command;
};

enum {
	MAX_MIN_PARTIAL = 1 << 20,
};

/* A number that was not given: a stored heap keeps its own, and a new one gets the default. */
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
	bool merge;		    /* new caches, as if each had SLUB_MERGE */
	bool no_colour;		    /* new slabs all start at their first byte */
	enum hugepages hugepages;
	uint64_t hugepage_size; /* of a new heap's hugetlb pages: 2 MiB, or 1 GiB */
	struct debug_settings debug;
	const char *backing_dir;  /* or NULL */
	struct heap_store *store; /* or NULL; keeps a heap that has no backing_dir */
};

/* The bytes that one client may own; 0 is no limit. */
struct heap_quotas {
	uint64_t usual;
	struct account_quota {
		uid_t uid;
		uint64_t bytes;
	} * accounts; /* of two for one account, the last counts */
	size_t account_count;
};

/* Leaves every number unset. */
void heap_settings_init(struct heap_settings *settings);

/* Gives the defaults to what is unset, then checks each value and their relations. */
int heap_settings_complete(struct heap_settings *settings, struct failure *failure);
