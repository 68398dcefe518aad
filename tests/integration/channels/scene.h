/* What the tests of holds and channels share. */
#pragma once

#include "tests/support/client.h"

#include <sys/syscall.h>

struct scene {
	struct slubd *slubd;
	slub_heap *heap;
};

/* A daemon whose heap must be all free in the end, and a handle. */
static inline struct scene scene_new(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "64M")));

	return (struct scene){ slubd, client_new(slubd) };
}

static inline void channel_finish(void *context)
{
	if (test_has_passed())
		assert_ok(slub_channel_destroy(context));
}

/* It is destroyed when the test ends. */
static inline slub_channel *channel_new(slub_heap *heap, const char *name, size_t capacity)
{
	defer(channel_finish, got(slub_channel_open(heap, name, capacity)));
	return got(slub_channel_open(heap, name, 0));
}

static inline void send_stamped(slub_heap *heap, slub_channel *channel, size_t size, uint64_t stamp)
{
	assert_ok(slub_send(channel, stamped_new(heap, size, 0, stamp), size, -1));
}

static inline void *receive_stamped(slub_channel *channel, size_t size, uint64_t stamp)
{
	size_t length;
	void *object = got(slub_receive(channel, &length, PATIENCE / MILLISECOND));

	assert_int_equal(length, size);
	assert_true(stamp_holds(object, size, stamp));
	return object;
}

/* Whether the process's first thread is asleep in a futex. */
static inline bool process_is_asleep(pid_t pid)
{
	AUTO_FREE char *call = file_read(text_format("/proc/%d/syscall", pid));

	return strtol(call, NULL, 10) == SYS_futex;
}
