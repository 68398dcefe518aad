/* A heap whose cache, command and object have the worst names that each can have. */
#pragma once

#include "tests/integration/reports/ask.h"

#define ODD_CACHE "<b>\"c'\\n}{,=&%s"
#define ODD_COMMAND "<i>\" \n\x1b[2J\xff\\"
#define ODD_COMMAND_SHOWN "<i>\" \\x0a\\x1b[2J\\xff\\"
/* A C1 escape, a line separator, half a character, and a whole one. */
#define ODD_NAME "<a>\" \xc2\x9b\xe2\x80\xa8\xc3 \xc3\xa9"
#define ODD_NAME_SHOWN "<a>\" \\xc2\\x9b\\xe2\\x80\\xa8\\xc3 \xc3\xa9"

static inline void odd_disconnect(void *heap)
{
	slub_disconnect(heap);
}

static inline slub_heap *odd_scene_start(void)
{
	ask_start(ARGS(SMALL_HEAP));

	slub_heap *heap = ask_connect_as(ODD_COMMAND);
	slub_cache *cache = slub_cache_create(heap, ODD_CACHE, 64, 0, 0, NULL);

	defer(odd_disconnect, heap);
	assert_non_null(slub_cache_alloc(cache, 0));
	assert_int_equal(slub_publish(heap, ODD_NAME, slub_cache_alloc(cache, 0)), 0);
	ask_count();
	return heap;
}
