/* For tests that link libslub: a connected handle, assertions on calls, and stamped objects. */
#pragma once

#include "tests/support/support.h"

/* Yields the result of a call that returns a pointer, a ref, an owner or a size. */
#define got(call) ({ (__typeof__(call))client_got(__FILE__, __LINE__, #call, (uintptr_t)(call)); })

/* For a call that returns int. */
#define assert_ok(call) client_got(__FILE__, __LINE__, #call, !(call))

/* The call fails with `error`, and slub_last_error() has the words `cause`. The first is for calls
 * that set errno, the second for those that return int. */
#define assert_fails(call, error, cause)                                                       \
	client_assert_error(__FILE__, __LINE__, #call, (errno = 0, (call) ? 0 : errno), error, \
			    cause)
#define assert_refused(call, error, cause) \
	client_assert_error(__FILE__, __LINE__, #call, -(call), error, cause)

/* A handle that is disconnected when the test ends. */
slub_heap *client_new(const struct slubd *slubd);

/* Asserts when the test ends, after its later handles and children, that the heap is all free. */
struct slubd *expect_all_free(struct slubd *slubd);

/* Allocates from `cache`, or else `size` bytes, until ENOMEM, and touches each object. Stores their
 * number, and returns the last; each begins with a pointer to the one before. */
void *chain_fill(slub_heap *heap, slub_cache *cache, size_t size, size_t *count);
void chain_free(slub_heap *heap, void *last);

/* A pattern over the first 256 bytes, and a sample of the rest. It holds for any prefix. */
void stamp_write(void *object, size_t size, uint64_t stamp);
bool stamp_holds(const void *object, size_t size, uint64_t stamp);

/* Allocates and stamps. */
void *stamped_new(slub_heap *heap, size_t size, unsigned flags, uint64_t stamp);

bool bytes_are(const void *bytes, size_t size, uint8_t value);

/* With rseq, returns once this thread frees `cache_name`'s objects of `size` bytes to a CPU list.
 * The thread must be pinned. */
void cpu_list_await(const struct slubd *slubd, slub_heap *heap, const char *cache_name,
		    size_t size);

void client_assert_error(const char *file, int line, const char *call, int error, int expected,
			 const char *cause);

static inline uintptr_t client_got(const char *file, int line, const char *call, uintptr_t result)
{
	if (!result)
		runner_fail(file, line, "%s failed: %s", call, slub_last_error());
	return result;
}
