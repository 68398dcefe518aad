/* Backs ranges of the control file and the ledger before anyone touches them, so that a shortage is
 * an error and never SIGBUS. The ranges are small, so this runs on the event loop. */
#pragma once

#include "shm/layout.h"

#include <stdbool.h>
#include <sys/mman.h>

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

enum {
	METADATA_ANY_NODE = -1,
	METADATA_MOST_RELEASES = 64, /* of idle blocks, to make room for one step */
};

struct metadata {
	uint64_t bytes;
	bool places; /* there are several nodes, so pages are placed on a given one */
	/* These are NULL until admission_start(). `make_space` returns whether it freed any
	 * space. */
	int (*admit)(void *context, uint64_t bytes);
	bool (*make_space)(void *context);
	void *context;
};

/* Returns 0, or -ENOMEM with the cause in errno (shortage.h). */
int metadata_back(struct metadata *metadata, int fd, uint64_t offset, uint64_t length, int node);

/* Does the same for the 2 MiB at `offset`, which are mapped at `address`. Tries for a huge page. */
int metadata_back_huge(struct metadata *metadata, int fd, uint64_t offset, void *address,
		       uint32_t node);

/* A table is an array in a file, of which only a growing prefix is backed. */
struct metadata_table {
	struct metadata *metadata;
	struct shm_region region;
	uint64_t backed; /* bytes */
	int fd;
	int node;
};

void metadata_table_init(struct metadata_table *table, struct metadata *metadata, int fd,
			 const struct shm_region *region);
/* Backs at least the first `count` elements. Returns 0, -ENOMEM, or -ENOSPC if there are fewer. */
int metadata_table_reach(struct metadata_table *table, uint64_t count);

/* Returns private zeroed memory that never moves and costs nothing until it is touched, or NULL. */
void *sparse_new(uint64_t count, size_t size);
void sparse_free(void *table);
