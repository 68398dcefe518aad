#include "ctl/top-table.h"

#include "shm/name.h"

#include <errno.h>

void history_add(struct history *history, Slubd__Reply **reply)
{
	if (history->latest &&
	    history->latest->statistics->heap_id != (*reply)->statistics->heap_id)
		history_clear(history);
	if (history->first)
		reply_freep(&history->latest);
	else
		history->first = history->latest;
	history->latest = *reply;
	*reply = NULL;
}

void history_clear(struct history *history)
{
	reply_freep(&history->first);
	reply_freep(&history->latest);
	*history = (struct history){ 0 };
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

/* What a client or a program has in each cache. */
struct holdings {
	Slubd__Holding *const *all;
	size_t count;
	bool pinned;
};

/* Adds a row for each holding that the view shows. */
static void table_add_holdings(struct table *table, const struct view *view,
			       const struct row *owner, struct holdings holdings)
{
	if (view->kind == VIEW_OWNER && subject_compare(&owner->subject, &view->focus))
		return;
	for (size_t at = 0; at < holdings.count; at++) {
		const Slubd__Holding *holding = holdings.all[at];
		struct row row = { .subject = owner->subject,
				   .account = owner->account,
				   .over_quota = view->kind == VIEW_CACHE && owner->over_quota,
				   .objects = holdings.pinned ? 0 : holding->objects,
				   .bytes = holdings.pinned ? 0 : holding->bytes,
				   .pinned = holdings.pinned ? holding->bytes : 0,
				   .growth = (double)holding->growth };

		if (view->kind == VIEW_OWNER)
			row.subject = subject_of(ROW_CACHE, 0, 0, holding->cache);
		else if (strcmp(holding->cache, view->focus.name) != 0)
			continue;
		table_add(table, &row);
	}
}

/* Returns the holding that grows fastest, if one grows faster than `fastest`, which may be NULL. */
static const Slubd__Holding *holdings_fastest(struct holdings holdings,
					      const Slubd__Holding *fastest)
{
	for (size_t at = 0; at < holdings.count; at++)
		if (holdings.all[at]->growth > (fastest ? fastest->growth : 0))
			fastest = holdings.all[at];
	return fastest;
}

static void table_add_owner(struct table *table, const struct view *view, struct row owner,
			    struct holdings owned, struct holdings pinned)
{
	if (view->kind != VIEW_OWNERS) {
		table_add_holdings(table, view, &owner, owned);
		table_add_holdings(table, view, &owner, pinned);
		return;
	}

	const Slubd__Holding *fastest = holdings_fastest(pinned, holdings_fastest(owned, NULL));
	struct holdings most = owner.pinned > owner.bytes ? pinned : owned;

	owner.main_cache = most.count ? most.all[0]->cache : "";
	owner.growing_cache = fastest && owner.growth > 0 ? fastest->cache : NULL;
	table_add(table, &owner);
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
			.growth = (double)cache->growth,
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
			.pinned = client->pinned_bytes,
			.claims = client->claims,
			.growth = (double)client->growth + (double)client->pinned_growth,
			.quota = client->quota,
			.over_quota = client->over_quota,
		};

		table_add_owner(table, view, row,
				(struct holdings){ client->caches, client->n_caches, false },
				(struct holdings){ client->pinned, client->n_pinned, true });
	}
	for (size_t at = 0; at < statistics->n_programs; at++) {
		const Slubd__Program *program = statistics->programs[at];
		struct row row = {
			.subject = subject_of(ROW_PROGRAM, program->program, 0, program->command),
			.account = program->account,
			.objects = program->objects,
			.bytes = program->bytes,
			.growth = (double)program->growth,
		};

		if (program->objects)
			table_add_owner(
				table, view, row,
				(struct holdings){ program->caches, program->n_caches, false },
				(struct holdings){ 0 });
	}
}

static int row_compare_subject(const void *one, const void *other)
{
	return subject_compare(&((const struct row *)one)->subject,
			       &((const struct row *)other)->subject);
}

/* A client that both owns and pins objects of one cache has two rows in a row, which become one. */
static void table_merge(struct table *table)
{
	size_t kept = 0;

	for (const struct row *row = table->rows; row < table->rows + table->count; row++) {
		if (!kept || row_compare_subject(&table->rows[kept - 1], row)) {
			table->rows[kept++] = *row;
			continue;
		}
		table->rows[kept - 1].objects += row->objects;
		table->rows[kept - 1].bytes += row->bytes;
		table->rows[kept - 1].pinned += row->pinned;
		table->rows[kept - 1].growth += row->growth;
	}
	table->count = kept;
}

/* Collects the rows of one sample, in the order of their subjects. */
static bool table_collect(struct table *table, const Slubd__Reply *sample, const struct view *view)
{
	table_deinit(table);
	/* The first pass only counts the rows. */
	table_add_all(table, sample->statistics, view);
	table->rows = calloc(table->count + 1, sizeof(*table->rows));
	table->count = 0;
	if (!table->rows)
		return false;
	table_add_all(table, sample->statistics, view);
	qsort(table->rows, table->count, sizeof(*table->rows), row_compare_subject);
	table_merge(table);
	return true;
}

static double row_weight(const struct row *row)
{
	return (double)row->bytes + (double)row->pinned;
}

static double row_gain(const struct row *row, const struct table *earlier)
{
	const struct row *old =
		bsearch(row, earlier->rows, earlier->count, sizeof(*row), row_compare_subject);

	return row_weight(row) - (old ? row_weight(old) : 0);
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

	return orders[view->sort] ?: COMPARE(row_weight(other), row_weight(one)) ?: row_compare_subject(one, other);
}

int table_fill(struct table *table, const struct history *history, const struct view *view,
	       struct failure *failure)
{
	const Slubd__Trend *trend = history->latest->statistics->trend;
	__attribute__((cleanup(table_deinit))) struct table first = { 0 };

	if (!table_collect(table, history->latest, view) ||
	    (history->first && !table_collect(&first, history->first, view)))
		return fail(failure, -ENOMEM, "no memory for the table");
	table->has_growth = trend && !trend->measuring;
	table->has_change = history->first;
	for (size_t at = 0; table->has_change && at < table->count; at++)
		table->rows[at].change = row_gain(&table->rows[at], &first);
	qsort_r(table->rows, table->count, sizeof(*table->rows), row_compare, (void *)view);
	return 0;
}

void table_deinit(struct table *table)
{
	free(table->rows);
	*table = (struct table){ 0 };
}
