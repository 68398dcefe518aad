/* What the formats share: figures that derive from the census, worked out once for all of them. */
#pragma once

#include "daemon/report/report.h"

#include <stdio.h>

/* The sums over all nodes. */
struct census_node report_total(const struct census *census);

/* The cache as it is shown: large objects get their average size, or one page if there are none. */
struct census_cache report_cache(const struct census_cache *cache);

static inline uint64_t report_slab_bytes(const struct census_node *node)
{
	return node->total_bytes - MIN(node->free_bytes, node->total_bytes);
}

static inline const char *report_path(const struct census_client *client)
{
	return client->uses_rseq ? "rseq" : "direct";
}

void text_write(FILE *out, const struct report *report);

/* Returns false without memory. */
bool json_write(FILE *out, const struct report *report);
