/* Owns top's recent samples of the statistics, and makes sorted rows from them. */
#pragma once

#include "ctl/session.h"
#include "shm/limits.h"

enum {
	HISTORY_WINDOW_SECONDS = 10, /* A rate is the average over this time. */
	HISTORY_SIZE = HISTORY_WINDOW_SECONDS + 4,
};

struct sample {
	Slubd__Reply *reply; /* Its body is the statistics. */
	int64_t counted;     /* when the daemon counted, on clock_now() */
};

/* The history keeps the first sample, one for about each second of the window, and the latest. */
struct history {
	struct sample samples[HISTORY_SIZE];
	size_t count;
};

/* Takes `*reply`, which arrived at `now`, and leaves NULL. */
void history_add(struct history *history, Slubd__Reply **reply, int64_t now);
void history_clear(struct history *history);

/* The history must not be empty. */
const struct sample *history_latest(const struct history *history);

enum row_kind {
	ROW_CLIENT,
	ROW_PROGRAM, /* its persistent objects */
	ROW_CACHE,
};

/* A subject identifies a row across samples: a cache by its name, and an owner by its numbers. */
struct subject {
	enum row_kind kind;
	uint32_t id;
	int32_t pid;
	char name[SHM_CACHE_NAME_SIZE];
};

enum view_kind {
	VIEW_OWNERS,
	VIEW_CACHES,
	VIEW_OWNER, /* the caches of `focus` */
	VIEW_CACHE, /* the owners in `focus` */
};

enum sort_key {
	SORT_BYTES,
	SORT_GROWTH,
	SORT_CHANGE,
	SORT_OBJECTS,
	SORT_NAME,
};

extern const char *const sort_keys[]; /* ends with NULL */

struct view {
	enum view_kind kind;
	struct subject focus;
	enum sort_key sort;
	bool reversed;
	uint64_t limit; /* on the rows, or 0 */
};

/* The pointers in a row point into the latest sample. */
struct row {
	struct subject subject;
	const char *account;
	const char *main_cache;	   /* where an owner has the most */
	const Slubd__Cache *cache; /* in VIEW_CACHES */
	uint64_t objects, bytes, quota;
	bool over_quota;
	double growth; /* bytes a second, over the window */
	double change; /* bytes, since the first sample */
};

struct table {
	struct row *rows;
	size_t count;
	bool has_growth;
	double growth; /* of the whole heap, in active bytes a second */
};

/* Replaces the rows. Returns 0 or -ENOMEM. */
int table_fill(struct table *table, const struct history *history, const struct view *view,
	       struct failure *failure);
void table_deinit(struct table *table);

int subject_compare(const struct subject *one, const struct subject *other);
