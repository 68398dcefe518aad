/* What a heap has taken, by its meminfo. */
#pragma once

#include "bench/support/daemon.h"

#include <err.h>
#include <string.h>

struct usage {
	uint64_t slabs;
	uint64_t metadata;
};

static inline uint64_t meminfo_bytes(const char *meminfo, const char *label)
{
	const char *line = strstr(meminfo, label);

	if (!line)
		errx(EXIT_FAILURE, "meminfo has no line '%s'", label);
	return strtoull(line + strlen(label), NULL, 10) * KIB;
}

/* A report may start a sweep, which retires slabs. */
static inline struct usage usage_of(slub_heap *heap)
{
	AUTO_FREE char *meminfo = slub_report(heap, "meminfo");

	if (!meminfo)
		library_failed("slub_report");
	return (struct usage){ meminfo_bytes(meminfo, "Slab:"),
			       meminfo_bytes(meminfo, "Metadata:") };
}

static inline uint64_t meminfo_used(slub_heap *heap)
{
	struct usage usage = usage_of(heap);

	return usage.slabs + usage.metadata;
}
