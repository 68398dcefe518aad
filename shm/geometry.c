#include "shm/geometry.h"

#include <string.h>

/* As in SLOB, small objects have slabs of their own. Here that is because they need more words. */
static const struct {
	uint32_t size;
	struct geometry geometry;
} packed[] = {
	{ 128, { 1, GEOMETRY_MAX_PACKED_OBJECTS } },
	{ 512, { 2, 48 } },
	{ 2048, { 4, 24 } },
	{ 16384, { 16, 24 } },
};

static size_t packed_class(uint64_t size)
{
	size_t at = 0;

	while (at + 1 < ARRAY_SIZE(packed) && packed[at].size < size)
		at++;
	return at;
}

struct geometry geometry_packed(uint64_t size)
{
	return packed[packed_class(size)].geometry;
}

uint64_t geometry_packed_least(uint64_t size)
{
	size_t at = packed_class(size);

	return at ? packed[at - 1].size + 1 : 1;
}

uint32_t geometry_classes(enum size_classes classes, uint32_t sizes[static GEOMETRY_MAX_CLASSES])
{
	static const uint32_t kernel[] = { 8,	16,  32,   64,	 96,   128, 192,
					   256, 512, 1024, 2048, 4096, 8192 };
	uint32_t count = 0;

	if (classes == SIZE_CLASSES_KERNEL) {
		memcpy(sizes, kernel, sizeof(kernel));
		return ARRAY_SIZE(kernel);
	}
	if (classes == SIZE_CLASSES_PACKED) {
		for (; count < ARRAY_SIZE(packed); count++)
			sizes[count] = packed[count].size;
		return count;
	}
	/* Four classes to each doubling, in steps that keep 16-byte alignment. */
	sizes[count++] = 8;
	for (uint32_t size = 16; size <= GEOMETRY_MAX_CLASS_SIZE;
	     size += MAX(16, (UINT32_C(1) << log2_floor(size)) / 4))
		sizes[count++] = size;
	return count;
}

static uint32_t order_for(uint64_t bytes)
{
	return log2_ceil(div_round_up(bytes, SHM_PAGE_SIZE));
}

static uint64_t order_bytes(uint32_t order)
{
	return (uint64_t)SHM_PAGE_SIZE << order;
}

/* Linux's calculate_order(): the smallest order with room for min_objects that wastes at most a
 * sixteenth, else an eighth, and so on; above max_order, the smallest that holds one object. */
static uint32_t order_of(const struct geometry_rules *rules, uint64_t stride)
{
	uint64_t objects = MIN(rules->min_objects, MAX(order_bytes(rules->max_order) / stride, 1));
	uint32_t least = MAX(rules->min_order, order_for(objects * stride));

	for (uint64_t fraction = 16; fraction > 1; fraction /= 2)
		for (uint32_t order = least; order <= rules->max_order; order++)
			if (order_bytes(order) % stride <= order_bytes(order) / fraction)
				return order;
	return order_for(stride);
}

struct geometry geometry_of(const struct geometry_rules *rules, uint64_t stride)
{
	uint32_t order = order_of(rules, stride);

	while (order && order_bytes(order) / stride > SHM_MAX_SLAB_OBJECTS)
		order--;

	uint64_t objects = order_bytes(order) / stride;
	uint64_t pages = UINT64_C(1) << order;

	/* Unlike Linux's, this buddy allocator can keep the pages that no object reaches. */
	if (rules->size_classes != SIZE_CLASSES_KERNEL || order > rules->max_order)
		pages = div_round_up(objects * stride, SHM_PAGE_SIZE);
	return (struct geometry){ (uint32_t)pages, (uint32_t)objects };
}

struct geometry geometry_least(uint64_t stride)
{
	uint64_t pages = div_round_up(stride, SHM_PAGE_SIZE);

	return (struct geometry){ (uint32_t)pages, (uint32_t)(pages * SHM_PAGE_SIZE / stride) };
}
