/* Copies a record that another thread or process may be changing.
 *
 * An assignment or a memcpy() will not do. The compiler assumes that the source stays the same, so
 * it may read a field once for a check of the copy, and again for its use. MIN() and MAX() also
 * evaluate an argument twice, so load a shared field into a variable before you bound it. */
#pragma once

#include "base/macros.h"

/* Reads each byte exactly once. The copy may be a mixture of several values of the record, so the
 * caller checks it. The addresses and the size are multiples of 4. */
static inline void copy_once(void *to, const void *from, size_t size)
{
	typedef uint32_t __attribute__((may_alias)) part;

	for (size_t at = 0; at < size / sizeof(part); at++)
		store_relaxed((part *)to + at, load_relaxed((const part *)from + at));
}

#define load_record(record)                                 \
	({                                                  \
		__typeof__((void)0, *(record)) copy_;       \
		copy_once(&copy_, (record), sizeof(copy_)); \
		copy_;                                      \
	})
