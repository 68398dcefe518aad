// A C++ user of slub.h, for test-cxx.c.
#include "client/include/slub.h"

#include <memory>
#include <new>

namespace
{
struct point {
	int x = 3;
	int y = 4;
};
} // namespace

// Returns the sum of a constructed point's coordinates, or -1.
extern "C" int cxx_use_heap(const char *socket)
{
	std::unique_ptr<slub_heap, decltype(&slub_disconnect)> heap(slub_connect(socket, 0),
								    slub_disconnect);

	if (!heap || slub_alloc(heap.get(), 0, SLUB_ZERO | SLUB_THISNODE) != SLUB_ZERO_SIZE_PTR)
		return -1;

	slub_cache *cache =
		slub_cache_create(heap.get(), "point", sizeof(point), alignof(point),
				  SLUB_HWCACHE_ALIGN, [](void *object) { new (object) point; });
	slub_ref ref = cache ? slub_give(heap.get(), slub_cache_alloc(cache, 0), SLUB_HEAP) : 0;
	auto *taken = static_cast<point *>(slub_take(heap.get(), ref));

	return taken ? taken->x + taken->y : -1;
}
