#include "daemon/debug/lookup.h"

#include "base/clock.h"
#include "daemon/debug/reader.h"
#include "shm/debug.h"

#include <pthread.h>
#include <string.h>

#define LOOKUP_TIMEOUT (3 * SECOND)
/* An answer without a line is asked for again, as its debug file may have been installed. */
#define RETRY_AFTER (10 * SECOND)

enum {
	MEMO_SETS = 1024,
	MEMO_WAYS = 4,
};

struct memo {
	uint64_t key;
	int64_t expires;
	struct source *source;
};

/* The cache is set-associative, and each set has its newest entry first. */
static struct memo memos[MEMO_SETS][MEMO_WAYS];
static pthread_mutex_t memos_lock = PTHREAD_MUTEX_INITIALIZER;

static struct source *source_copy(const struct source *source)
{
	struct source *copy = malloc(source_size(source));

	return copy ? memcpy(copy, source, source_size(source)) : NULL;
}

static struct source *memo_recall(uint64_t key)
{
	const struct memo *set = memos[key % MEMO_SETS];
	struct source *source = NULL;

	pthread_mutex_lock(&memos_lock);
	for (const struct memo *memo = set; !source && memo < set + MEMO_WAYS; memo++)
		if (memo->source && memo->key == key && clock_now() < memo->expires)
			source = source_copy(memo->source);
	pthread_mutex_unlock(&memos_lock);
	return source;
}

static void memo_keep(uint64_t key, const struct source *source)
{
	bool has_line = source->depth && source->lines[0].line;
	struct memo *set = memos[key % MEMO_SETS];
	size_t way = 0;

	pthread_mutex_lock(&memos_lock);
	while (way < MEMO_WAYS - 1 && set[way].key != key)
		way++;
	free(set[way].source);
	memmove(set + 1, set, way * sizeof(*set));
	*set = (struct memo){ key, has_line ? INT64_MAX : clock_now() + RETRY_AFTER,
			      source_copy(source) };
	pthread_mutex_unlock(&memos_lock);
}

/* A module that fails or is late is remembered as unknown, so the next call gets to the others. */
static void module_look_up(const struct shm_module *module, struct lookup *lookups, size_t count,
			   int64_t deadline)
{
	bool has_time = clock_now() < deadline;
	struct reader reader = { .socket = -1 };
	bool started = false;

	for (struct lookup *lookup = lookups; lookup < lookups + count; lookup++) {
		uint64_t key = mix64(module->entry.hash ^ mix64(lookup->frame));
		struct source source;

		lookup->source = memo_recall(key);
		if (lookup->source || !has_time)
			continue;
		if (!started)
			reader = reader_start(module);
		started = true;
		if (!reader_ask(&reader, frame_offset(lookup->frame), deadline, &source)) {
			reader_stop(&reader);
			source.depth = 0;
		}
		memo_keep(key, &source);
		lookup->source = source_copy(&source);
	}
	reader_stop(&reader);
}

/* Looks up the modules whose innermost frame is at `depth`. */
static void modules_look_up(const struct shm_view *view, struct lookup *lookups, size_t count,
			    uint32_t depth, int64_t deadline)
{
	for (size_t first = 0, end = 0; first < count; first = end) {
		uint32_t number = frame_module(lookups[first].frame);
		uint32_t innermost = UINT32_MAX;
		struct shm_module module;

		for (; end < count && frame_module(lookups[end].frame) == number; end++)
			innermost = MIN(innermost, lookups[end].depth);
		if (innermost == depth && module_read(view, number, &module))
			module_look_up(&module, lookups + first, end - first, deadline);
	}
}

/* The innermost frames go first, so that libc's large debug file cannot use up the time that the
 * program's own file needs. */
void lookups_run(const struct shm_view *view, struct lookup *lookups, size_t count)
{
	int64_t deadline = clock_now() + LOOKUP_TIMEOUT;

	for (uint32_t depth = 0; depth < SHM_SITE_FRAMES; depth++)
		modules_look_up(view, lookups, count, depth, deadline);
}
