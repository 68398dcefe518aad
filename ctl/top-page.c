#include "ctl/top-page.h"

#include "base/line.h"
#include "base/number.h"
#include "base/size.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <inttypes.h>

enum {
	NEARLY_FULL_PERCENT = 90,
	MAX_BAR_CELLS = 30,
	BESIDE_THE_BAR = 50,  /* the columns that the rest of the bar's line needs */
	WIDTH_FOR_RATE = 100, /* Below this, the grower's cache needs the room of its rate. */
	STALE_MS = 2000,
	MAX_NAME_WIDTH = 128,
	FAIR_NAME_WIDTH = 20, /* Names are cut to this width before a column is left out. */
	GAP = 2,
	/* These are the sets of views that show a column. */
	OWNERS = 1 << VIEW_OWNERS | 1 << VIEW_CACHE,
	CACHES = 1 << VIEW_CACHES | 1 << VIEW_OWNER,
	ALL = OWNERS | CACHES,
};

/* Unlike size_format(), this needs at most six columns. */
static struct size_text size_short(uint64_t bytes)
{
	static const char units[] = "BKMGTPE";
	struct size_text size;
	double value = (double)bytes;
	size_t unit = 0;

	for (; value >= 1000; unit++)
		value /= 1024;
	snprintf(size.text, sizeof(size.text), "%.*f%c", unit ? 1 : 0, value, units[unit]);
	return size;
}

static void line_add_gain(struct line *line, double bytes, const char *unit)
{
	double size = MIN(bytes < 0 ? -bytes : bytes, 0x1p63);

	if (size >= 1)
		line_add(line, "%c%s%s", bytes < 0 ? '-' : '+', size_short((uint64_t)size).text,
			 unit);
	else
		line_add(line, "0");
}

static double percent_of(uint64_t part, uint64_t whole)
{
	return whole ? 100 * (double)MIN(part, whole) / (double)whole : 0;
}

bool page_is_nearly_full(const struct page *page)
{
	return percent_of(page->statistics->slab_bytes, page->statistics->total_bytes) >=
	       NEARLY_FULL_PERCENT;
}

static void summary_heap(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	double active = percent_of(heap->active_bytes, heap->total_bytes);
	double in_slabs = percent_of(heap->slab_bytes, heap->total_bytes);
	int cells = MIN(page->width - BESIDE_THE_BAR, MAX_BAR_CELLS);

	line_add(line, "Heap   ");
	for (int cell = 0; cell < cells; cell++) {
		double middle = 100 * (cell + 0.5) / cells;
		char unowned = middle < in_slabs ? ':' : ' ';

		line_add(line, "%s%c%s", cell ? "" : "[", middle < active ? '#' : unowned,
			 cell == cells - 1 ? "] " : "");
	}
	line_add(line, "%d%% of %s in slabs, %s free", (int)in_slabs,
		 size_short(heap->total_bytes).text, size_short(heap->free_bytes).text);
}

static void line_add_client(struct line *line, const char *name, int32_t pid, uint32_t owner)
{
	line_add(line, "%s (%s)", name, client_id("pid", pid, owner).text);
}

static void line_add_owner(struct line *line, const struct subject *owner)
{
	if (owner->kind == ROW_CLIENT)
		line_add_client(line, owner->name, owner->pid, owner->id);
	else
		line_add(line, "%s (persistent)", owner->name);
}

static void line_add_grower(struct line *line, const Slubd__Grower *grower, bool with_rate)
{
	if (strcmp(grower->kind, "channel") == 0 || strcmp(grower->kind, "map") == 0) {
		line_add(line, "%s %s", grower->kind, grower->name);
	} else if (strcmp(grower->kind, "persistent") == 0) {
		line_add(line, "%s (persistent)", grower->name);
	} else if (strcmp(grower->kind, "clients") == 0) {
		line_add(line, "%s (ever more clients)", grower->name);
	} else {
		line_add_client(line, grower->name, grower->pid, grower->id);
		line_add(line, "%s", strcmp(grower->kind, "reader") == 0 ? " pins" : "");
	}
	if (with_rate) {
		line_add(line, " ");
		line_add_gain(line, (double)grower->growth, "/s");
	}
	if (*grower->cache)
		line_add(line, " in %s", grower->cache);
}

/* The program knows a merged cache by another name. */
static void line_add_aliases(struct line *line, const Slubd__Statistics *heap, const char *name)
{
	for (size_t at = 0; at < heap->n_caches; at++) {
		const Slubd__Cache *cache = heap->caches[at];

		if (!cache->n_alias_names || strcmp(cache->name, name) != 0)
			continue;
		line_add(line, " (%s", cache->alias_names[0]);
		if (cache->n_alias_names > 1)
			line_add(line, " and %zu more", cache->n_alias_names - 1);
		line_add(line, ")");
	}
}

/* The units and the rounding are those of the page. */
static void line_add_time_left(struct line *line, uint64_t seconds)
{
	static const struct {
		uint64_t seconds;
		const char *name;
	} units[] = { { 86400, "days" }, { 3600, "h" }, { 60, "min" }, { 1, "s" } };
	size_t at = 0;

	while (at + 1 < ARRAY_SIZE(units) && seconds < 2 * units[at].seconds)
		at++;
	line_add(line, ", full in %" PRIu64 " %s",
		 (seconds + units[at].seconds / 2) / units[at].seconds, units[at].name);
}

static void summary_trend(struct line *line, const struct page *page)
{
	const Slubd__Trend *trend = page->statistics->trend;

	line_add(line, "Growth ");
	if (!trend || trend->measuring) {
		line_add(line, "%s", trend ? "is being measured" : "is not known to this daemon");
		return;
	}
	if (!trend->growth && !trend->n_growers) {
		line_add(line, "0: nothing keeps growing");
		return;
	}
	line_add_gain(line, (double)trend->growth, "/s");
	if (trend->full_in_seconds)
		line_add_time_left(line, trend->full_in_seconds);
	if (trend->n_growers) {
		line_add(line, "; fastest: ");
		line_add_grower(line, trend->growers[0], page->width >= WIDTH_FOR_RATE);
		line_add_aliases(line, page->statistics, trend->growers[0]->cache);
	}
	if (trend->grower_count > 1)
		line_add(line, "; %u more", trend->grower_count - 1);
}

static void summary_use(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	uint64_t failures = 0;

	for (size_t at = 0; at < heap->n_caches; at++)
		failures += heap->caches[at]->failures;
	line_add(line, "Owned  %s, %s of it persistent", size_short(heap->active_bytes).text,
		 size_short(heap->persistent_bytes).text);
	/* No row's BYTES count what is in maps, queued or held. */
	if (heap->map_bytes)
		line_add(line, ", %s in maps", size_short(heap->map_bytes).text);
	if (heap->queued_bytes || heap->lent_bytes)
		line_add(line, ", %s queued or held",
			 size_short(heap->queued_bytes + heap->lent_bytes).text);
	line_add(line, "; %zu client%s; %" PRIu64 " allocation%s refused", heap->n_clients,
		 heap->n_clients == 1 ? "" : "s", failures, failures == 1 ? "" : "s");
}

/* Names the reader and the channel that keep the most of what is queued or held. */
static void summary_kept(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	const Slubd__Client *reader = NULL;
	const Slubd__Channel *channel = NULL;
	size_t readers = 0, channels = 0;

	for (size_t at = 0; at < heap->n_clients; at++) {
		readers += heap->clients[at]->pinned_bytes > 0;
		if (heap->clients[at]->pinned_bytes > (reader ? reader->pinned_bytes : 0))
			reader = heap->clients[at];
	}
	for (size_t at = 0; at < heap->n_channels; at++) {
		channels += heap->channels[at]->memory > 0;
		if (heap->channels[at]->memory > (channel ? channel->memory : 0))
			channel = heap->channels[at];
	}
	if (reader) {
		line_add(line, "Kept   %s pinned by ", size_short(reader->pinned_bytes).text);
		line_add_client(line, reader->command, reader->pid, reader->owner);
		if (readers > 1)
			line_add(line, ", the most of %zu readers", readers);
	}
	if (channel) {
		line_add(line, "%s%s in channel %s", reader ? "; " : "Kept   ",
			 size_short(channel->memory).text, channel->name);
		if (channels > 1)
			line_add(line, ", the most of %zu channels", channels);
	}
}

/* Sums up the acknowledged channels, and names the one whose message has been tried most. */
static void summary_claims(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	const Slubd__Channel *worst = NULL;
	uint64_t claimed = 0, waiting = 0, redeliveries = 0;

	for (size_t at = 0; at < heap->n_channels; at++) {
		const Slubd__Claims *claims = heap->channels[at]->claims_fields;

		if (!claims)
			continue;
		claimed += claims->claimed;
		waiting += claims->waiting;
		redeliveries += claims->redeliveries;
		if (!worst || claims->highest_attempts > worst->claims_fields->highest_attempts)
			worst = heap->channels[at];
	}
	if (!worst)
		return;
	line_add(line, "Claims %" PRIu64 " claimed, %" PRIu64 " waiting, %" PRIu64 " redelivered",
		 claimed, waiting, redeliveries);
	if (worst->claims_fields->highest_attempts > 1)
		line_add(line, "; one tried %u times in %s", worst->claims_fields->highest_attempts,
			 worst->name);
}

/* Describes the map with the most bytes, which comes first. */
static void summary_maps(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	const Slubd__Map *map = heap->n_maps ? heap->maps[0] : NULL;

	if (!map || !map->bytes)
		return;
	line_add(line, "Maps   %s in %s", size_short(map->bytes).text, map->name);
	if (heap->n_maps > 1)
		line_add(line, ", the most of %zu", heap->n_maps);
	line_add(line, ": %" PRIu64 " of %" PRIu64 " entries", map->entries, map->capacity);
	if (map->hits || map->misses)
		line_add(line, ", %d%% hits", (int)percent_of(map->hits, map->hits + map->misses));
	if (map->evicts)
		line_add(line, ", %" PRIu64 " evicted", map->evictions);
}

static void summary_view(struct line *line, const struct page *page)
{
	const struct view *view = &page->view;

	if (view->kind == VIEW_OWNER) {
		line_add(line, "Caches of ");
		line_add_owner(line, &view->focus);
	} else if (view->kind == VIEW_CACHE) {
		line_add(line, "Owners in %s", view->focus.name);
	} else {
		line_add(line, "%s", view->kind == VIEW_OWNERS ? "Owners" : "Caches");
	}
	line_add(line, ", by %s%s", sort_keys[view->sort], view->reversed ? ", reversed" : "");
	if (page->statistics->age_ms >= STALE_MS)
		line_add(line, "; counted %" PRIu64 " s ago", page->statistics->age_ms / 1000);
}

struct text page_summary(const struct page *page, enum summary_line which)
{
	static void (*const writers[])(struct line *, const struct page *) = {
		[SUMMARY_HEAP] = summary_heap,	   [SUMMARY_TREND] = summary_trend,
		[SUMMARY_USE] = summary_use,	   [SUMMARY_KEPT] = summary_kept,
		[SUMMARY_CLAIMS] = summary_claims, [SUMMARY_MAPS] = summary_maps,
		[SUMMARY_VIEW] = summary_view,
	};
	struct line line = { "" };

	writers[which](&line, page);
	return text_fit(line.text, page->width);
}

static const struct column_spec {
	const char *heading;
	unsigned views;
	int priority;  /* The column with the lowest is left out first. */
	int min_width; /* This keeps a growing figure from moving the other columns. */
	bool is_name;
} specs[COLUMN_END] = {
	[COLUMN_PID] = { "PID", OWNERS, 8, 0, false },
	[COLUMN_COMMAND] = { "COMMAND", OWNERS, 11, 0, true },
	[COLUMN_ACCOUNT] = { "ACCOUNT", OWNERS, 1, 0, true },
	[COLUMN_CACHE] = { "CACHE", CACHES, 11, 0, true },
	[COLUMN_BYTES] = { "BYTES", ALL, 9, 6, false },
	[COLUMN_PINNED] = { "PINNED", ALL, 8, 0, false },
	[COLUMN_SHARE] = { "HEAP%", ALL, 4, 0, false },
	[COLUMN_GROWTH] = { "GROWTH", ALL, 7, 9, false },
	[COLUMN_CHANGE] = { "CHANGE", ALL, 2, 7, false },
	[COLUMN_OBJECTS] = { "OBJECTS", ALL, 3, 0, false },
	[COLUMN_CLAIMS] = { "CLAIMS", 1 << VIEW_OWNERS, 6, 0, false },
	[COLUMN_QUOTA] = { "QUOTA", 1 << VIEW_OWNERS, 5, 0, false },
	[COLUMN_GROWING_CACHE] = { "GROWS IN", 1 << VIEW_OWNERS, 6, 0, true },
	[COLUMN_MAIN_CACHE] = { "MOST IN", 1 << VIEW_OWNERS, 5, 0, true },
	[COLUMN_SIZE] = { "SIZE", 1 << VIEW_CACHES, 1, 0, false },
	[COLUMN_SLABS] = { "SLABS", 1 << VIEW_CACHES, 6, 6, false },
	[COLUMN_LIMIT] = { "LIMIT", 1 << VIEW_CACHES, 5, 0, false },
	[COLUMN_REFUSED] = { "REFUSED", 1 << VIEW_CACHES, 5, 0, false },
};

static struct text cell_text(const struct page *page, const struct row *row,
			     enum page_column column, int width)
{
	struct line cell = { "" };

	if (!row)
		line_add(&cell, "%s", specs[column].heading);
	else if (column == COLUMN_PID && row->subject.kind == ROW_PROGRAM)
		line_add(&cell, "persistent");
	else if (column == COLUMN_PID && !row->subject.pid)
		line_add(&cell, "owner %u", row->subject.id);
	else if (column == COLUMN_PID)
		line_add(&cell, "%d", row->subject.pid);
	else if (column == COLUMN_COMMAND || column == COLUMN_CACHE)
		line_add(&cell, "%s", *row->subject.name ? row->subject.name : "-");
	else if (column == COLUMN_ACCOUNT)
		line_add(&cell, "%s", row->account);
	else if (column == COLUMN_BYTES)
		line_add(&cell, "%s", size_short(row->bytes).text);
	else if (column == COLUMN_PINNED && row->pinned)
		line_add(&cell, "%s", size_short(row->pinned).text);
	else if (column == COLUMN_SHARE)
		line_add(&cell, "%.1f", percent_of(row->bytes, page->statistics->total_bytes));
	else if ((column == COLUMN_GROWTH && !page->table.has_growth) ||
		 (column == COLUMN_CHANGE && !page->table.has_change))
		line_add(&cell, "-");
	else if (column == COLUMN_GROWTH)
		line_add_gain(&cell, row->growth, "/s");
	else if (column == COLUMN_CHANGE)
		line_add_gain(&cell, row->change, "");
	else if (column == COLUMN_OBJECTS)
		line_add(&cell, "%" PRIu64, row->objects);
	else if (column == COLUMN_CLAIMS && row->claims)
		line_add(&cell, "%" PRIu64, row->claims);
	else if (column == COLUMN_QUOTA && row->quota)
		line_add(&cell, "%s%s", row->over_quota ? "at " : "", size_short(row->quota).text);
	else if (column == COLUMN_GROWING_CACHE && row->growing_cache)
		line_add(&cell, "%s", row->growing_cache);
	else if (column == COLUMN_MAIN_CACHE)
		line_add(&cell, "%s", row->main_cache);
	else if (column == COLUMN_SIZE)
		line_add(&cell, "%s", size_short(row->cache->object_size).text);
	else if (column == COLUMN_SLABS)
		line_add(&cell, "%s", size_short(row->cache->slab_bytes).text);
	else if (column == COLUMN_LIMIT && row->cache->limit)
		line_add(&cell, "%" PRIu64, row->cache->limit);
	else if (column == COLUMN_REFUSED && row->cache->failures)
		line_add(&cell, "%" PRIu64, row->cache->failures);
	return text_fit(cell.text, width);
}

/* Returns 0 for a column that the view does not have, or whose cells are all empty. */
static int column_measure(const struct page *page, enum page_column column)
{
	int width = 0;

	if (!(specs[column].views & 1U << page->view.kind))
		return 0;
	for (size_t at = 0; at < page->table.count; at++) {
		int needed = cell_text(page, &page->table.rows[at], column, MAX_NAME_WIDTH).width;

		width = MAX(width, needed);
	}
	if (!width && page->table.count)
		return 0;
	return MAX(MAX(width, specs[column].min_width), (int)strlen(specs[column].heading));
}

static int columns_excess(const struct page *page)
{
	int width = -GAP;

	for (enum page_column column = 0; column < COLUMN_END; column++)
		width += page->widths[column] ? page->widths[column] + GAP : 0;
	return width - page->width;
}

static void columns_cut_names(struct page *page, int least)
{
	for (enum page_column column = COLUMN_END; column--;) {
		int *width = &page->widths[column];
		int excess = columns_excess(page);

		if (specs[column].is_name && *width > least && excess > 0)
			*width = MAX(*width - excess, least);
	}
}

static void columns_arrange(struct page *page)
{
	static const enum page_column sorted[] = {
		[SORT_BYTES] = COLUMN_BYTES,   [SORT_GROWTH] = COLUMN_GROWTH,
		[SORT_CHANGE] = COLUMN_CHANGE, [SORT_OBJECTS] = COLUMN_OBJECTS,
		[SORT_NAME] = COLUMN_BYTES,
	};

	for (enum page_column column = 0; column < COLUMN_END; column++)
		page->widths[column] = column_measure(page, column);
	columns_cut_names(page, FAIR_NAME_WIDTH);
	for (int priority = 0; priority < specs[COLUMN_COMMAND].priority; priority++)
		for (enum page_column column = 0; column < COLUMN_END; column++)
			if (specs[column].priority == priority &&
			    column != sorted[page->view.sort] && columns_excess(page) > 0)
				page->widths[column] = 0;
	columns_cut_names(page, 1);
}

struct text page_row(const struct page *page, const struct row *row)
{
	char line[COLUMN_END * (4 * MAX_NAME_WIDTH + GAP) + 1] = "";
	size_t length = 0;
	int blanks = 0; /* Blanks are written before the next cell, so that no line ends in them. */

	for (enum page_column column = 0; column < COLUMN_END; column++) {
		if (!page->widths[column])
			continue;

		struct text cell = cell_text(page, row, column, page->widths[column]);
		int spare = page->widths[column] - cell.width;

		blanks += specs[column].is_name ? 0 : spare;
		if (cell.width) {
			length += (size_t)snprintf(line + length, sizeof(line) - length, "%*s%s",
						   blanks, "", cell.bytes);
			blanks = 0;
		}
		blanks += GAP + (specs[column].is_name ? spare : 0);
	}
	return text_fit(line, page->width);
}

int page_fill(struct page *page, const struct history *history, const struct view *view, int width,
	      struct failure *failure)
{
	int error = table_fill(&page->table, history, view, failure);

	if (error)
		return error;
	page->statistics = history->latest->statistics;
	page->view = *view;
	page->width = MIN(width, TEXT_MAX_WIDTH);
	columns_arrange(page);
	page->table.count = MIN(page->table.count, view->limit ?: SIZE_MAX);
	return 0;
}

void page_deinit(struct page *page)
{
	table_deinit(&page->table);
}

static void gain_print_json(const char *key, bool known, double bytes)
{
	if (known)
		printf(",\"%s\":%.0f", key, bytes);
	else
		printf(",\"%s\":null", key);
}

static void page_print_json(const struct page *page)
{
	static const char *const kinds[] = { "client", "persistent", "cache" };
	const Slubd__Trend *trend = page->statistics->trend;

	json_begin(stdout, &page->statistics->base,
		   CHOICES("age_ms", "total_bytes", "free_bytes", "active_bytes", "trend"));
	gain_print_json("growth", page->table.has_growth, trend ? (double)trend->growth : 0);
	fputs(",\"rows\":[", stdout);
	for (size_t at = 0; at < page->table.count; at++) {
		const struct row *row = &page->table.rows[at];

		printf("%s{\"kind\":\"%s\",\"id\":%u,\"pid\":%d,\"name\":", at ? "," : "",
		       kinds[row->subject.kind], row->subject.id, row->subject.pid);
		json_write_string(stdout, row->subject.name);
		printf(",\"objects\":%" PRIu64 ",\"bytes\":%" PRIu64 ",\"pinned_bytes\":%" PRIu64,
		       row->objects, row->bytes, row->pinned);
		gain_print_json("growth", page->table.has_growth, row->growth);
		gain_print_json("change", page->table.has_change, row->change);
		printf(",\"claims\":%" PRIu64 "}", row->claims);
	}
	puts("]}");
}

void page_print(const struct page *page, bool json)
{
	if (json) {
		page_print_json(page);
		return;
	}
	for (enum summary_line line = 0; line < SUMMARY_LINES; line++) {
		struct text text = page_summary(page, line);

		if (text.width)
			puts(text.bytes);
	}
	puts(page_row(page, NULL).bytes);
	for (size_t at = 0; at < page->table.count; at++)
		puts(page_row(page, &page->table.rows[at]).bytes);
}
