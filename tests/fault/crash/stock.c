#include "tests/fault/crash/stock.h"

enum {
	STAMP_SIZE = 16,
};

void skip_unless_one_node(void)
{
	const char *path = "/sys/devices/system/node/has_memory";
	char *nodes = access(path, R_OK) ? NULL : file_read(path);
	bool several = nodes && strpbrk(nodes, ",-");

	free(nodes);
	if (several)
		skip_because("the heap would be split over several NUMA nodes");
}

void stock_init(struct stock *stock, slub_heap *heap, slub_cache *cache)
{
	static uint16_t stocks;

	stock->heap = heap;
	stock->cache = cache;
	stock->first_stamp = (uint64_t)getpid() << 32 | (uint64_t)++stocks << 16;
	stock->count = 0;
}

void *stock_add(struct stock *stock, void *object)
{
	assert_true(stock->count < STOCK_MAX_OBJECTS);
	stamp_write(got(object), STAMP_SIZE, stock->first_stamp + stock->count);
	return stock->objects[stock->count++] = object;
}

static void *small_new(const struct stock *stock, unsigned flags)
{
	return stock->cache ? slub_cache_alloc(stock->cache, flags)
			    : slub_alloc(stock->heap, SMALL_SIZE, flags);
}

void stock_grow(struct stock *stock, size_t count)
{
	while (count--)
		stock_add(stock, small_new(stock, 0));
}

void stock_fill(struct stock *stock, unsigned flags)
{
	for (void *object; (object = small_new(stock, flags));)
		stock_add(stock, object);
	if (errno != ENOMEM && !(flags & SLUB_NOWAIT && errno == EAGAIN))
		fail_msg("object %zu: %m: %s", stock->count, slub_last_error());
}

static void object_assert_intact(const struct stock *stock, size_t at)
{
	if (!stamp_holds(stock->objects[at], STAMP_SIZE, stock->first_stamp + at))
		fail_msg("object %zu of %zu, at %p, has a second owner", at, stock->count,
			 stock->objects[at]);
}

void *stock_pop(struct stock *stock)
{
	assert_true(stock->count);
	object_assert_intact(stock, stock->count - 1);
	return stock->objects[--stock->count];
}

void stock_trim(struct stock *stock, size_t count)
{
	while (stock->count > count)
		assert_ok(slub_free(stock->heap, stock_pop(stock)));
}

void stock_keep_ends(struct stock *stock, size_t count)
{
	size_t end = stock->count;

	assert_true(end >= 2 * count);
	for (size_t kept = 0; kept < count; kept++)
		stock_pop(stock);
	stock_trim(stock, count);
	for (size_t at = end - count; at < end; at++)
		stock_add(stock, stock->objects[at]);
}

uint64_t stock_bytes(const struct stock *stock)
{
	uint64_t bytes = 0;

	for (size_t at = 0; at < stock->count; at++)
		bytes += got(slub_usable_size(stock->heap, stock->objects[at]));
	return bytes;
}

void stock_assert_intact(const struct stock *stock)
{
	for (size_t at = 0; at < stock->count; at++)
		object_assert_intact(stock, at);
}

void stock_assert_room(struct stock *stock, uint64_t bytes)
{
	size_t before = stock->count;

	stock_fill(stock, 0);
	stock_assert_intact(stock);
	if ((stock->count - before) * SMALL_SIZE != bytes)
		fail_msg("%zu objects could be allocated, not %ju", stock->count - before,
			 (uintmax_t)bytes / SMALL_SIZE);
	stock_trim(stock, before);
}
