/* Requests to valgrind's memcheck. Without valgrind each is a few instructions that do nothing. */
#pragma once

#include <sys/mman.h>

#if __has_include(<valgrind/memcheck.h>)
#include <valgrind/memcheck.h>
#else
#define RUNNING_ON_VALGRIND 0
#define VALGRIND_MAKE_MEM_DEFINED(address, size) ((void)0)
#define VALGRIND_MAKE_MEM_NOACCESS(address, size) ((void)0)
#define VALGRIND_MALLOCLIKE_BLOCK(address, size, red_zone, is_zeroed) ((void)(size))
#define VALGRIND_FREELIKE_BLOCK(address, red_zone) ((void)0)
#endif

/* Returns the protection for mapping a sparse file. Memcheck's search for leaks reads every mapping
 * that is readable and writable, which would back the file. The CPU can read a write-only one. */
static inline int sparse_protection(void)
{
	return RUNNING_ON_VALGRIND ? PROT_WRITE : PROT_READ | PROT_WRITE;
}
