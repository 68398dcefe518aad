/* Small compiler and arithmetic helpers that every part uses. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <unistd.h>

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define PRINTF_LIKE(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) \
	((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* Compares two numbers for qsort(). A subtraction could overflow. */
#define COMPARE(one, other) (((one) > (other)) - ((one) < (other)))

#if defined(__powerpc64__) && !defined(__clang__)
/* GCC 12 lacks this builtin here. */
#define __builtin_thread_pointer()                     \
	({                                             \
		void *pointer_;                        \
		__asm__("mr %0, 13" : "=r"(pointer_)); \
		pointer_;                              \
	})
#endif

#define KIB (UINT64_C(1) << 10)
#define MIB (UINT64_C(1) << 20)
#define GIB (UINT64_C(1) << 30)
#define TIB (UINT64_C(1) << 40)

/* Each of these is one untorn access to a field that another thread or process may change. */
#define load_relaxed(field) __atomic_load_n(field, __ATOMIC_RELAXED)
#define load_acquire(field) __atomic_load_n(field, __ATOMIC_ACQUIRE)
#define store_relaxed(field, value) __atomic_store_n(field, value, __ATOMIC_RELAXED)
#define store_release(field, value) __atomic_store_n(field, value, __ATOMIC_RELEASE)
/* These and the read-modify-writes below are sequentially consistent. */
#define load_ordered(field) __atomic_load_n(field, __ATOMIC_SEQ_CST)
#define store_ordered(field, value) __atomic_store_n(field, value, __ATOMIC_SEQ_CST)
/* This also keeps later plain stores after the CAS, which aarch64's exclusive stores alone do not.
 * slub_peek() relies on it: a reader that sees an object rewritten must see the new generation. */
#define compare_swap(field, expected, value)                                      \
	fence_later_stores(__atomic_compare_exchange_n(field, expected, value, 0, \
						       __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
#define exchange(field, value) __atomic_exchange_n(field, value, __ATOMIC_SEQ_CST)
#define fetch_or(field, bits) __atomic_fetch_or(field, bits, __ATOMIC_SEQ_CST)
#define fetch_and(field, bits) __atomic_fetch_and(field, bits, __ATOMIC_SEQ_CST)

ALWAYS_INLINE _Bool fence_later_stores(_Bool result)
{
#if !defined(__x86_64__)
	__atomic_thread_fence(__ATOMIC_RELEASE);
#endif
	return result;
}

static inline uint64_t div_round_up(uint64_t value, uint64_t unit)
{
	return value / unit + (value % unit != 0);
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
	return div_round_up(value, unit) * unit;
}

static inline _Bool is_power_of_two(uint64_t value)
{
	return value && !(value & (value - 1));
}

/* `value` is not 0. */
static inline uint32_t log2_floor(uint64_t value)
{
	return 63 - (uint32_t)__builtin_clzll(value);
}

static inline uint32_t log2_ceil(uint64_t value)
{
	return value <= 1 ? 0 : log2_floor(value - 1) + 1;
}

/* `bits` is not 0. */
static inline uint32_t lowest_bit(uint64_t bits)
{
	return (uint32_t)__builtin_ctzll(bits);
}

static inline uint64_t bit64(uint32_t index)
{
	return UINT64_C(1) << (index % 64);
}

/* Scrambles a number, for hashes and for random numbers that follow from a seed. This is a
 * bijection, and each bit of the result depends on every bit of `value`. */
static inline uint64_t mix64(uint64_t value)
{
	const uint64_t odd = UINT64_C(0x9e3779b97f4a7c15);

	for (int round = 0; round < 2; round++) {
		value = (value + 1) * odd;
		value ^= value >> 32;
	}
	return value;
}

static inline void prefetch_for_writing(const void *address)
{
#if defined(__x86_64__)
	/* Without -march the builtin would only fetch for reading. */
	__asm__("prefetchw (%0)" : : "r"(address));
#else
	__builtin_prefetch(address, 1);
#endif
}

static inline void fd_closep(int *fd)
{
	if (*fd >= 0)
		close(*fd);
	*fd = -1;
}

/* Leaves -1 behind, so that a cleanup does nothing. */
static inline int fd_take(int *fd)
{
	int taken = *fd;

	*fd = -1;
	return taken;
}

static inline void memory_freep(void *pointer)
{
	free(*(void **)pointer);
}

#define AUTO_CLOSE __attribute__((cleanup(fd_closep)))
#define AUTO_FREE __attribute__((cleanup(memory_freep)))

/* Makes room for one more element in an array that only this function has grown, by doubling it.
 * Returns the array, which may have moved, or NULL and keeps it. */
static inline void *array_extend(void *array, size_t count, size_t size)
{
	return !count || is_power_of_two(count) ? reallocarray(array, MAX(2 * count, 1), size)
						: array;
}

static inline uint64_t soft_limit(__rlimit_resource_t resource)
{
	struct rlimit limit = { RLIM_INFINITY, RLIM_INFINITY };

	getrlimit(resource, &limit);
	return limit.rlim_cur;
}
