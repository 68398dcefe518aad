/* How a Python value lies in an object of the heap.
 *
 * A bytes value is stored as it is, so that C programs can read and write such messages. Any other
 * value is stored as below, and so are bytes that have a label or that begin with FORMAT_PREFIX:
 *
 *   struct format_header, the length of each buffer, the stream, and each buffer at BUFFER_ALIGN
 *
 * The stream is a pickle of protocol 5, and the buffers are its out-of-band ones.
 *
 * An array of slub.empty() is the root of a group, and begins with room for a struct format_splice.
 * To splice it is to send that root, with the rest of the message as a member. The two then change
 * hands and die as one. */
#pragma once

#include "core.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#define FORMAT_PREFIX "\x93SLUBPY"
/* This stands in place of the length of the buffer that is in the root. */
#define FORMAT_SPLICED_BUFFER UINT64_MAX

enum format_kind {
	FORMAT_BYTES = 'B',
	FORMAT_PICKLE = 'P',
	FORMAT_SPLICE = 'S',
};

struct format_tag {
	char prefix[sizeof(FORMAT_PREFIX) - 1];
	char kind;
};

/* What a job or a reply says beside its value. Each field may be 0. */
struct label {
	uint64_t inbox;	 /* where the caller waits */
	uint64_t serial; /* of the call */
	uint64_t attempt_limit;
};

struct format_header {
	struct format_tag tag;
	uint64_t checksum; /* see format_checksum() */
	uint64_t buffer_count;
	uint64_t stream_length;
	struct label label;
};

struct format_splice {
	struct format_tag tag;
	uint64_t member_offset;
	uint64_t member_length;
	uint64_t seal; /* see format_seal() */
};

_Static_assert(sizeof(struct format_header) == 56, "stored values need a new FORMAT_PREFIX");
_Static_assert(sizeof(struct format_splice) <= BUFFER_ALIGN, "the array follows at BUFFER_ALIGN");

static inline bool format_is_tagged(const char *bytes, size_t length)
{
	return length >= sizeof(struct format_tag) &&
	       memcmp(bytes, FORMAT_PREFIX, sizeof(FORMAT_PREFIX) - 1) == 0;
}

static inline size_t format_align(size_t offset)
{
	return (offset + BUFFER_ALIGN - 1) & ~(size_t)(BUFFER_ALIGN - 1);
}

static inline size_t format_stream_offset(size_t buffer_count)
{
	return sizeof(struct format_header) + buffer_count * sizeof(uint64_t);
}

/* A damaged pickle can crash the interpreter, so this covers all that is not plain data. */
static inline uint64_t format_checksum(const struct format_header *header, const char *message)
{
	size_t start = offsetof(struct format_header, buffer_count);
	size_t end = format_stream_offset(header->buffer_count) +
		     (header->tag.kind == FORMAT_PICKLE ? header->stream_length : 0);

	return XXH3_64bits(message + start, end - start) + (uint8_t)header->tag.kind;
}

/* Only its own root keeps a member from being freed. This tells that root from a copy of it. */
static inline uint64_t format_seal(const struct format_splice *splice, uint64_t root_offset)
{
	return XXH3_64bits_withSeed(splice, offsetof(struct format_splice, seal), root_offset);
}
