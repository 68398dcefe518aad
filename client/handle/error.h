/* The message of the calling thread's last failure, for slub_last_error(). */
#pragma once

#include "base/failure.h"

#include <errno.h>

/* error_point_at() keeps only a pointer to a literal, so it is safe in a signal handler.
 * error_store() may call malloc(), so no free and no call with SLUB_NOWAIT may reach it. */
__attribute__((cold)) void error_point_at(const char *sentence);
__attribute__((cold)) void error_store(const struct failure *failure);

/* These record the message and return `error`, a negative errno. */
static inline int error_note(int error, const char *sentence)
{
	error_point_at(sentence);
	return error;
}

static inline int error_copy(int error, const struct failure *failure)
{
	error_store(failure);
	return error;
}

/* These set errno, for the calls that fail with NULL or 0. */
static inline void *null_with(int error)
{
	errno = -error;
	return NULL;
}

static inline uint32_t zero_with(int error)
{
	errno = -error;
	return 0;
}

#define error_no_heap() error_note(-EINVAL, "the heap's handle is NULL")
#define error_no_cache() error_note(-EINVAL, "the cache's handle is NULL")
#define error_bad_flags() error_note(-EINVAL, "a flag is unknown, or belongs to another call")
#define error_destroyed_cache() error_note(-EINVAL, "the cache has been destroyed")
#define error_no_array() error_note(-EINVAL, "the array of objects is NULL")
#define error_no_name() error_note(-EINVAL, "the name is NULL")
#define error_no_channel() error_note(-EINVAL, "the channel's handle is NULL")
#define error_bad_timeout() \
	error_note(-EINVAL, "a timeout is 0 or more milliseconds, or -1 for ever")
#define error_lost_object() error_note(-ESTALE, "the object was freed or taken during the call")
