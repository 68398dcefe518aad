/* What the adapters for slubd have in common: a fresh daemon with default settings, and refs.
 */
#pragma once

#include "bench/support/meminfo.h"

#define ADAPTER_SHARED true
#define ADAPTER_GROWS true
#define ADAPTER_HAS_LAST_ERROR
#define ADAPTER_HAS_TOKENS
#define ADAPTER_HAS_USAGE

#ifndef SLUBD_OPTION
#define SLUBD_OPTION NULL
#endif

static struct daemon adapter_daemon = { .size = "4G", .option = SLUBD_OPTION };
static slub_heap *adapter_heap;

static inline void adapter_create(unsigned workers, unsigned live_objects)
{
	(void)workers, (void)live_objects;
	daemon_start(&adapter_daemon);
}

static inline slub_cache *adapter_cache_open(void (*constructor)(void *object))
{
	adapter_heap = daemon_connect(&adapter_daemon);

	slub_cache *cache =
		slub_cache_create(adapter_heap, "bench", OBJECT_SIZE, 0, 0, constructor);

	if (!cache)
		library_failed("slub_cache_create");
	return cache;
}

static inline void adapter_ask_small_heap(void)
{
	adapter_daemon.size = "16M";
}

static inline uint64_t adapter_usage(uint64_t span)
{
	(void)span;
	return meminfo_used(adapter_heap);
}

static inline const char *adapter_last_error(void)
{
	return slub_last_error();
}

ALWAYS_INLINE uint64_t adapter_send(void *object)
{
	return slub_ref_of(adapter_heap, object);
}

ALWAYS_INLINE void *adapter_receive(uint64_t token)
{
	return slub_take(adapter_heap, token);
}
