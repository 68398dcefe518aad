#include "ctl/top-table.h"

#include "base/clock.h"
#include "shm/name.h"

#include <errno.h>

/* A busy daemon may answer twice with the same count. The times of those two samples then differ
 * only by jitter, so a rate needs samples that are at least this far apart. */
#define MIN_SPAN (50 * MILLISECOND)
#define MAX_AGE_MS UINT64_C(86400000)

static void history_drop(struct history *history, size_t at)
{
	reply_freep(&history->samples[at].reply);
	history->count--;
	memmove(&history->samples[at], &history->samples[at + 1],
		(history->count - at) * sizeof(struct sample));
}

/* Finds the newest sample that is at least one window older than the latest, or else the first. */
static size_t history_find_base(const struct history *history)
{
	int64_t start = history_latest(history)->counted - HISTORY_WINDOW_SECONDS * SECOND;
	size_t at = 0;

	while (at + 2 < history->count && history->samples[at + 1].counted <= start)
		at++;
	return at;
}

void history_add(struct history *history, Slubd__Reply **reply, int64_t now)
{
	struct sample *samples = history->samples;
	int64_t age = (int64_t)MIN((*reply)->statistics->age_ms, MAX_AGE_MS) * MILLISECOND;

	if (history->count &&
	    history_latest(history)->reply->statistics->heap_id != (*reply)->statistics->heap_id)
		history_clear(history);

	size_t count = history->count;

	if (count >= 2 && samples[count - 1].counted - samples[count - 2].counted < SECOND)
		history_drop(history, count - 1);
	if (history->count == HISTORY_SIZE)
		history_drop(history, 1);
	samples[history->count++] = (struct sample){ *reply, now - age };
	*reply = NULL;
	while (history_find_base(history) > 1)
		history_drop(history, 1);
}

void history_clear(struct history *history)
{
	while (history->count)
		history_drop(history, history->count - 1);
}

const struct sample *history_latest(const struct history *history)
{
	return &history->samples[history->count - 1];
}

const char *const sort_keys[] = { "bytes", "growth", "change", "objects", "name", NULL };

int subject_compare(const struct subject *one, const struct subject *other)
{
	if (one->kind == ROW_CACHE && other->kind == ROW_CACHE)
		return strcmp(one->name, other->name);
	return COMPARE(one->kind, other->kind) ?: COMPARE(one->pid, other->pid) ?: COMPARE(one->id, other->id);
}

static struct subject subject_of(enum row_kind kind, uint32_t id, int32_t pid, const char *name)
{
	struct subject subject = { .kind = kind, .id = id, .pid = pid };

	memcpy(subject.name, name, strnlen(name, sizeof(subject.name) - 1));
	return subject;
}

static void table_add(struct table *table, const struct row *row)
{
	if (table->rows)
		table->rows[table->count] = *row;
	table->count++;
}

static void table_add_owner(struct table *table, const struct view *view, struct row owner,
			    Slubd__Holding *const *holdings, size_t count)
{
	if (view->kind == VIEW_OWNERS) {
		owner.main_cache = count ? holdings[0]->cache : "";
		table_add(table, &owner);
		return;
	}
	if (view->kind == VIEW_OWNER && subject_compare(&owner.subject, &view->focus))
		return;
	for (size_t at = 0; at < count; at++) {
		if (view->kind == VIEW_OWNER)
			owner = (struct row){ .subject = subject_of(ROW_CACHE, 0, 0,
								    holdings[at]->cache) };
		else if (strcmp(holdings[at]->cache, view->focus.name) != 0)
			continue;
		owner.objects = holdings[at]->objects;
		owner.bytes = holdings[at]->bytes;
		table_add(table, &owner);
	}
}

static void table_add_caches(struct table *table, const Slubd__Statistics *statistics)
{
	for (size_t at = 0; at < statistics->n_caches; at++) {
		const Slubd__Cache *cache = statistics->caches[at];
		struct row row = {
			.subject = subject_of(ROW_CACHE, 0, 0, cache->name),
			.cache = cache,
			.objects = cache->active_objects,
			.bytes = cache->active_bytes,
		};

		/* The general caches always exist, and most are never used. */
		if (cache->slab_bytes || cache->failures ||
		    strncmp(cache->name, GENERAL_CACHE_PREFIX, strlen(GENERAL_CACHE_PREFIX)) != 0)
			table_add(table, &row);
	}
}

static void table_add_all(struct table *table, const Slubd__Statistics *statistics,
			  const struct view *view)
{
	if (view->kind == VIEW_CACHES) {
		table_add_caches(table, statistics);
		return;
	}
	for (size_t at = 0; at < statistics->n_clients; at++) {
		const Slubd__Client *client = statistics->clients[at];
		struct row row = {
			.subject =
				subject_of(ROW_CLIENT, client->owner, client->pid, client->command),
			.account = client->account,
			.objects = client->objects,
			.bytes = client->bytes,
			.quota = client->quota,
			.over_quota = client->over_quota,
		};

		table_add_owner(table, view, row, client->caches, client->n_caches);
	}
	for (size_t at = 0; at < statistics->n_programs; at++) {
		const Slubd__Program *program = statistics->programs[at];
		struct row row = {
			.subject = subject_of(ROW_PROGRAM, program->program, 0, program->command),
			.account = program->account,
			.objects = program->objects,
			.bytes = program->bytes,
		};

		if (program->objects)
			table_add_owner(table, view, row, program->caches, program->n_caches);
	}
}

static int row_compare_subject(const void *one, const void *other)
{
	return subject_compare(&((const struct row *)one)->subject,
			       &((const struct row *)other)->subject);
}

/* Collects the rows of one sample, in the order of their subjects. */
static bool table_collect(struct table *table, const struct sample *sample, const struct view *view)
{
	table_deinit(table);
	/* The first pass only counts the rows. */
	table_add_all(table, sample->reply->statistics, view);
	table->rows = calloc(table->count + 1, sizeof(*table->rows));
	table->count = 0;
	if (!table->rows)
		return false;
	table_add_all(table, sample->reply->statistics, view);
	qsort(table->rows, table->count, sizeof(*table->rows), row_compare_subject);
	return true;
}

static double row_gain(const struct row *row, const struct table *earlier)
{
	const struct row *old =
		bsearch(row, earlier->rows, earlier->count, sizeof(*row), row_compare_subject);

	return (double)row->bytes - (old ? (double)old->bytes : 0);
}

static int row_compare(const void *left, const void *right, void *context)
{
	const struct view *view = context;
	const struct row *one = view->reversed ? right : left,
			 *other = view->reversed ? left : right;
	const int orders[] = {
		[SORT_BYTES] = 0,
		[SORT_GROWTH] = COMPARE(other->growth, one->growth),
		[SORT_CHANGE] = COMPARE(other->change, one->change),
		[SORT_OBJECTS] = COMPARE(other->objects, one->objects),
		[SORT_NAME] = strverscmp(one->subject.name, other->subject.name),
	};

	return orders[view->sort] ?: COMPARE(other->bytes, one->bytes) ?: row_compare_subject(one, other);
}

int table_fill(struct table *table, const struct history *history, const struct view *view,
	       struct failure *failure)
{
	const struct sample *latest = history_latest(history);
	const struct sample *base = &history->samples[history_find_base(history)];
	int64_t span = latest->counted - base->counted;
	__attribute__((cleanup(table_deinit))) struct table first = { 0 }, earlier = { 0 };

	if (!table_collect(table, latest, view) ||
	    (span >= MIN_SPAN && (!table_collect(&first, &history->samples[0], view) ||
				  !table_collect(&earlier, base, view))))
		return fail(failure, -ENOMEM, "no memory for the table");
	if (span >= MIN_SPAN) {
		double seconds = (double)span / SECOND;

		table->has_growth = true;
		table->growth = ((double)latest->reply->statistics->active_bytes -
				 (double)base->reply->statistics->active_bytes) /
				seconds;
		for (struct row *row = table->rows; row < table->rows + table->count; row++) {
			row->growth = row_gain(row, &earlier) / seconds;
			row->change = row_gain(row, &first);
		}
	}
	qsort_r(table->rows, table->count, sizeof(*table->rows), row_compare, (void *)view);
	return 0;
}

void table_deinit(struct table *table)
{
	free(table->rows);
	*table = (struct table){ 0 };
}
