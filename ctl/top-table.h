/* Owns top's samples of the statistics, and makes sorted rows from them. Growth is the daemon's
 * finding (daemon/report/trend.h), so the page shows the same. */
#pragma once

#include "ctl/session.h"
#include "shm/limits.h"

/* The body of each reply is the statistics. */
struct history {
	Slubd__Reply *first; /* NULL until there are two */
	Slubd__Reply *latest;
};

/* Takes `*reply`, and leaves NULL. */
void history_add(struct history *history, Slubd__Reply **reply);
void history_clear(struct history *history);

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
	const char *growing_cache; /* where it grows fastest, or NULL */
	const Slubd__Cache *cache; /* in VIEW_CACHES */
	uint64_t objects, bytes, quota;
	uint64_t pinned; /* bytes without an owner, that a client's holds keep */
	uint64_t claims; /* of a client, in VIEW_OWNERS */
	bool over_quota;
	double growth; /* bytes a second; this and the next include the pinned ones */
	double change; /* bytes, since the first sample */
};

struct table {
	struct row *rows;
	size_t count;
	bool has_growth, has_change;
};

/* Replaces the rows. Returns 0 or -ENOMEM. */
int table_fill(struct table *table, const struct history *history, const struct view *view,
	       struct failure *failure);
void table_deinit(struct table *table);

int subject_compare(const struct subject *one, const struct subject *other);
