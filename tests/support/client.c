#include "tests/support/client.h"

enum {
	STAMP_DENSE = 256,
	STAMP_STRIDE = 1021,
};

static void client_undo(void *heap)
{
	slub_disconnect(heap);
}

slub_heap *client_new(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);

	defer(client_undo, heap);
	return heap;
}

static void all_free_undo(void *slubd)
{
	if (test_has_passed())
		assert_heap_all_free(slubd);
}

struct slubd *expect_all_free(struct slubd *slubd)
{
	defer(all_free_undo, slubd);
	return slubd;
}

static const char *error_name(int error)
{
	const char *name = error ? strerrorname_np(error) : "success";

	return name ? name : "no errno";
}

void client_assert_error(const char *file, int line, const char *call, int error, int expected,
			 const char *cause)
{
	if (error != expected)
		runner_fail(file, line, "%s gave %s, not %s; the last error is \"%s\"", call,
			    error_name(error), error_name(expected), slub_last_error());
	runner_assert_contains(file, line, slub_last_error(), cause);
}

void *chain_fill(slub_heap *heap, slub_cache *cache, size_t size, size_t *count)
{
	void *last = NULL;

	for (*count = 0;; ++*count) {
		char *object = cache ? slub_cache_alloc(cache, 0) : slub_alloc(heap, size, 0);

		if (!object)
			break;
		object[size - 1] = 1;
		memcpy(object, &last, sizeof(last));
		last = object;
	}
	if (errno != ENOMEM)
		fail_msg("object %zu of %zu bytes: %m: %s", *count, size, slub_last_error());
	return last;
}

void chain_free(slub_heap *heap, void *last)
{
	while (last) {
		void *object = last;

		memcpy(&last, object, sizeof(last));
		assert_ok(slub_free(heap, object));
	}
}

static size_t stamp_next(size_t at)
{
	return at + (at < STAMP_DENSE ? 1 : STAMP_STRIDE);
}

static uint8_t stamp_byte(uint64_t stamp, size_t at)
{
	return (uint8_t)((stamp >> (at % 8 * 8)) + stamp + at + 1);
}

void stamp_write(void *object, size_t size, uint64_t stamp)
{
	for (size_t at = 0; at < size; at = stamp_next(at))
		((uint8_t *)object)[at] = stamp_byte(stamp, at);
}

bool stamp_holds(const void *object, size_t size, uint64_t stamp)
{
	for (size_t at = 0; at < size; at = stamp_next(at))
		if (((const uint8_t *)object)[at] != stamp_byte(stamp, at))
			return false;
	return true;
}

void *stamped_new(slub_heap *heap, size_t size, unsigned flags, uint64_t stamp)
{
	void *object = got(slub_alloc(heap, size, flags));

	stamp_write(object, size, stamp);
	return object;
}

bool bytes_are(const void *bytes, size_t size, uint8_t value)
{
	const uint8_t *first = bytes;

	return !size || (*first == value && !memcmp(first, first + 1, size - 1));
}

static bool frees_to_cpu_list(const struct slubd *slubd, slub_heap *heap, const char *cache_name,
			      size_t size)
{
	assert_ok(slub_free(heap, got(slub_alloc(heap, size, 0))));
	return !have_rseq() || json_number(slubd_cache(slubd, cache_name), "cpu_objects");
}

void cpu_list_await(const struct slubd *slubd, slub_heap *heap, const char *cache_name, size_t size)
{
	wait_until(frees_to_cpu_list(slubd, heap, cache_name, size));
}
