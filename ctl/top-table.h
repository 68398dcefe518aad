/* top's figures. Owns the recent samples of the statistics, and makes sorted rows from them. */
#pragma once

#include "ctl/session.h"
#include "shm/limits.h"

enum {
	HISTORY_WINDOW_SECONDS = 10, /* that a rate is the average over */
	HISTORY_SIZE = HISTORY_WINDOW_SECONDS + 4,
};

struct sample {
	Slubd__Reply *reply; /* has statistics */
	int64_t counted;     /* when the daemon counted, on clock_now() */
};

/* The first sample, then those of the window about a second apart, and last the latest. */
struct history {
	struct sample samples[HISTORY_SIZE];
	size_t count;
};

/* Asks the daemon. The caller frees `*reply`, also after a failure. */
int sample_fetch(struct session *session, Slubd__Reply **reply, struct failure *failure);

/* Takes `*reply`, which arrived at `now`, and leaves NULL. */
void history_add(struct history *history, Slubd__Reply **reply, int64_t now);
void history_clear(struct history *history);

/* These need a sample. */
const struct sample *history_latest(const struct history *history);
/* Where the window starts, or NULL if there has been only one count. */
const struct sample *history_base(const struct history *history);

enum row_kind {
	ROW_CLIENT,
	ROW_PROGRAM, /* its persistent objects */
	ROW_CACHE,
};

/* Which row, in any sample. A cache goes by its name alone, and the others by the numbers. */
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
};

/* The pointers are into the latest sample. */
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
};

/* Replaces the rows. Returns 0 or -ENOMEM. */
int table_fill(struct table *table, const struct history *history, const struct view *view,
	       struct failure *failure);
void table_deinit(struct table *table);

int subject_compare(const struct subject *one, const struct subject *other);
