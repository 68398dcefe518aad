#include "client/ctl/command.h"

#define FILTERS (OPTION(CACHE) | OPTION(CLIENT) | OPTION(PROGRAM) | OPTION(LIMIT))

const struct command commands[] = {
	{ "top", "", top_run,
	  FILTERS | OPTION(BY) | OPTION(SORT) | OPTION(DELAY) | OPTION(COUNT) | OPTION(ONCE) |
		  OPTION(COLOR),
	  "who holds the memory and who is growing, live" },
	{ "map", "CACHE", map_run, OPTION(FROM) | OPTION(LIMIT) | OPTION(FULL) | OPTION(COLOR),
	  "who has each object of a cache's slabs" },
	{ "slabinfo", "", report_run, 0, "the caches, as in /proc/slabinfo" },
	{ "aliases", "", report_run, 0, "the merged caches, as by slabinfo -a" },
	{ "meminfo", "", report_run, 0, "the heap's memory, in all and by node" },
	{ "buddyinfo", "", report_run, 0, "free blocks by order, as in /proc/buddyinfo" },
	{ "clients", "", report_run, 0, "each client and what it owns" },
	{ "metrics", "", metrics_run, 0, "the figures for Prometheus" },
	{ "names", "", object_list_run, OPTION(LIMIT), "the published objects" },
	{ "objects", "", object_list_run, FILTERS, "the persistent objects, or a client's" },
	{ "free", "REF|NAME", object_free_run, OPTION(NAME), "free a persistent object" },
	{ "check", "", heap_check_run, 0, "walk the whole heap and say what is damaged" },
	{ "errors", "", errors_run, OPTION(CACHE) | OPTION(LIMIT),
	  "the faults that debugging has found, and who did what" },
	{ "trace", "CACHE", trace_run, OPTION(LIMIT) | OPTION(STACKS),
	  "each allocation and free in a cache, live" },
	{ "shrink", "", heap_shrink_run, OPTION(RELEASE),
	  "empty the CPU lists and release empty slabs" },
	{ "resize", "SIZE", heap_resize_run, 0, "raise the heap's size, for example to 8G" },
	{ "tune", "CACHE", tune_run, OPTION(LIMIT) | OPTION(BATCHCOUNT) | OPTION(MIN_PARTIAL),
	  "show its tunables, or set each to a number or auto" },
	{ "cache create", "NAME SIZE", cache_create_run,
	  OPTION(ALIGN) | OPTION(HWCACHE_ALIGN) | OPTION(MERGE) | OPTION(NO_MERGE) | OPTION(DMA) |
		  OPTION(DEBUG),
	  "make a cache for objects of that size" },
	{ "cache destroy", "NAME", cache_destroy_run, 0,
	  "remove a cache that has no objects in use" },
	{ "cache shrink", "NAME", cache_shrink_run, OPTION(RELEASE), "shrink one cache" },
	{ "cache show", "NAME [ATTRIBUTE]", cache_show_run, 0,
	  "its figures, as in /sys/kernel/slab" },
	{ "cache limit", "NAME OBJECTS", cache_limit_run, 0,
	  "stop its growth there; none lifts the limit" },
	{ 0 },
};
