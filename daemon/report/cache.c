/* The reports on caches: Linux's /proc/slabinfo, and the tree of its /sys/kernel/slab. */
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

static uint64_t cache_slabs(const Slubd__Cache *cache)
{
	return cache->empty_slabs + cache->partial_slabs + cache->full_slabs;
}

void slabinfo_write_text(FILE *out, const void *message)
{
	const Slubd__Statistics *statistics = message;

	fputs("slabinfo - version: 2.1\n"
	      "# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab>"
	      " : tunables <limit> <batchcount> <sharedfactor>"
	      " : slabdata <active_slabs> <num_slabs> <sharedavail>\n",
	      out);
	for (size_t at = 0; at < statistics->n_caches; at++) {
		const Slubd__Cache *cache = statistics->caches[at];

		fprintf(out, "%-17s %6" PRIu64 " %6" PRIu64 " %6" PRIu64 " %4u %4u",
			column_of(cache->name).text, cache->active_objects, cache->objects,
			cache->stride, cache->objects_per_slab, cache->pages_per_slab);
		/* SLAB's third tunable sized what a node keeps, and so does min_partial. */
		fprintf(out, " : tunables %4u %4u %4u", cache->cpu_partial, cache->batch,
			cache->min_partial);
		fprintf(out, " : slabdata %6" PRIu64 " %6" PRIu64 "      0\n",
			cache->partial_slabs + cache->full_slabs, cache_slabs(cache));
	}
}

static void names_write_text(FILE *out, const void *message)
{
	const Slubd__Statistics *statistics = message;

	for (size_t at = 0; at < statistics->n_caches; at++)
		fprintf(out, "%s\n", column_of(statistics->caches[at]->name).text);
}

const struct report_kind report_slabinfo = {
	.path = "slabinfo",
	.census = CENSUS_OF_FRESH_COUNT,
	.write_text = slabinfo_write_text,
	.json_fields = JSON_FIELDS("age_ms", "caches"),
};

const struct report_kind report_slab = {
	.path = "slab",
	.census = CENSUS_OF_FRESH_COUNT,
	.write_text = names_write_text,
	.json_fields = JSON_FIELDS("age_ms", "caches"),
};

static uint64_t cache_order(const Slubd__Cache *cache)
{
	return log2_ceil(cache->pages_per_slab);
}

static const struct attribute {
	const char *name;
	const char *field; /* of Cache; or else it is derived */
	uint64_t (*derive)(const Slubd__Cache *cache);
	const char *pool_field; /* for one that is also given by node */
	uint32_t bit;		/* for one that says whether the field has this */
} attributes[] = {
	{ "object_size", .field = "object_size" },
	{ "slab_size", .field = "stride" },
	{ "align", .field = "align" },
	{ "hwcache_align", .field = "flags", .bit = SHM_CACHE_HWCACHE_ALIGN },
	{ "objs_per_slab", .field = "objects_per_slab" },
	{ "order", .derive = cache_order },
	{ "min_partial", .field = "min_partial" },
	{ "cpu_partial", .field = "cpu_partial" },
	{ "batchcount", .field = "batch" },
	{ "limit", .field = "limit" },
	{ "reserve", .field = "reserve" },
	{ "aliases", .field = "aliases" },
	{ "colours", .field = "colours" },
	{ "packed", .field = "packed" },
	{ "cache_dma", .field = "flags", .bit = SHM_CACHE_DMA },
	{ "unlocked_slabs", .field = "unlocked_slabs" },
	{ "quarantined", .field = "quarantined_objects" },
	{ "sanity_checks", .field = "debug", .bit = SHM_DEBUG_CHECKS },
	{ "red_zone", .field = "debug", .bit = SHM_DEBUG_RED_ZONE },
	{ "poison", .field = "debug", .bit = SHM_DEBUG_POISON },
	{ "store_user", .field = "debug", .bit = SHM_DEBUG_USERS },
	{ "trace", .field = "debug", .bit = SHM_DEBUG_TRACE },
	{ "failslab", .field = "debug", .bit = SHM_DEBUG_FAIL },
	{ "objects", .field = "active_objects", .pool_field = "active_objects" },
	{ "total_objects", .field = "objects", .pool_field = "objects" },
	{ "cpu_objects", .field = "cpu_objects", .pool_field = "cpu_objects" },
	{ "slabs", .derive = cache_slabs, .pool_field = "slabs" },
	{ "cpu_slabs", .field = "active_slabs" },
	{ "partial", .field = "partial_slabs" },
	{ "full", .field = "full_slabs" },
	{ "empty", .field = "empty_slabs" },
	{ "active_bytes", .field = "active_bytes" },
	{ "slab_bytes", .field = "slab_bytes" },
	{ "waste_bytes", .field = "waste_bytes" },
	{ "alloc_refill", .field = "refills" },
	{ "cpuslab_flush", .field = "flushes" },
	{ "alloc_slab", .field = "growths" },
	{ "free_slab", .field = "releases" },
	{ "alloc_failed", .field = "failures" },
	{ "free_remote", .field = "remote_frees" },
};

static const struct attribute *attribute_find(const char *name)
{
	for (size_t at = 0; at < ARRAY_SIZE(attributes); at++)
		if (strcmp(attributes[at].name, name) == 0)
			return &attributes[at];
	return NULL;
}

static uint64_t attribute_value(const struct attribute *attribute, const Slubd__Cache *cache)
{
	if (attribute->bit)
		return (message_number(&cache->base, attribute->field) & attribute->bit) != 0;
	return attribute->field ? message_number(&cache->base, attribute->field)
				: attribute->derive(cache);
}

static void attribute_write(FILE *out, const struct attribute *attribute, const Slubd__Cache *cache)
{
	fprintf(out, "%" PRIu64, attribute_value(attribute, cache));
	for (size_t at = 0; attribute->pool_field && at < cache->n_nodes; at++)
		fprintf(out, " N%u=%" PRIu64, cache->nodes[at]->node,
			message_number(&cache->nodes[at]->base, attribute->pool_field));
	fputc('\n', out);
}

static int cache_gather(struct report *report, struct failure *failure)
{
	struct heap_cache_id id;
	int error = report_find_cache(report, report->wildcards[0], &id, failure);

	if (error || !report->census)
		return error;
	for (size_t at = 0; at < report->census->statistics.n_caches; at++)
		if (report->census->statistics.caches[at]->index == id.index)
			report->message = report->census->statistics.caches[at];
	return 0;
}

static void cache_write_text(FILE *out, const void *cache)
{
	for (size_t at = 0; at < ARRAY_SIZE(attributes); at++) {
		fprintf(out, "%-14s ", attributes[at].name);
		attribute_write(out, &attributes[at], cache);
	}
}

const struct report_kind report_cache = {
	.path = "slab/*",
	.census = CENSUS_OF_FRESH_COUNT,
	.gather = cache_gather,
	.write_text = cache_write_text,
};

static int attribute_gather(struct report *report, struct failure *failure)
{
	if (!attribute_find(report->wildcards[1]))
		return fail(failure, -ENOENT, "a cache has no attribute '%s'; slab/%s lists them",
			    report->wildcards[1], report->wildcards[0]);
	return cache_gather(report, failure);
}

static void attribute_finish(struct report *report)
{
	char *name = report->wildcards[1];
	Slubd__Cache *cache = report->message;

	report->message =
		MESSAGE(&report->model, Attribute, attribute, .key = name,
			.value = attribute_value(attribute_find(name), cache), .cache = cache);
}

static void attribute_write_text(FILE *out, const void *message)
{
	const Slubd__Attribute *attribute = message;

	attribute_write(out, attribute_find(attribute->key), attribute->cache);
}

const struct report_kind report_attribute = {
	.path = "slab/*/*",
	.census = CENSUS_OF_FRESH_COUNT,
	.gather = attribute_gather,
	.finish = attribute_finish,
	.write_text = attribute_write_text,
};
