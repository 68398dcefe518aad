/* Backing the control file and the ledger before anyone touches them, so that a shortage is an
 * error and never SIGBUS. The steps are small, and so are taken on the event loop. */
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
	bool places; /* there are several nodes to choose from */
	/* These may be NULL (admission.c). The second returns whether it has freed any space. */
	int (*admit)(void *context, uint64_t bytes);
	bool (*make_space)(void *context);
	void *context;
};

/* Returns 0, or -ENOMEM with the cause in errno (shortage.h). */
int metadata_back(struct metadata *metadata, int fd, uint64_t offset, uint64_t length, int node);

/* The same for the 2 MiB at `offset`, mapped at `address`, as one huge page if it can. */
int metadata_back_huge(struct metadata *metadata, int fd, uint64_t offset, void *address,
		       uint32_t node);

/* An array that is backed from its start. */
struct metadata_table {
	struct metadata *metadata;
	struct shm_region region;
	uint64_t backed; /* bytes */
	int fd;
	int node;
};

void metadata_table_init(struct metadata_table *table, struct metadata *metadata, int fd,
			 const struct shm_region *region);
/* Backs at least the first `count` elements. -ENOSPC if it has fewer, or -ENOMEM. */
int metadata_table_reach(struct metadata_table *table, uint64_t count);

/* Private zeroed memory that costs nothing until it is touched, and never moves. */
void *sparse_new(uint64_t bytes);
void sparse_free(void *memory, uint64_t bytes);
