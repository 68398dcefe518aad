#include "ctl/top-page.h"

#include "base/clock.h"

#include <assert.h>
#include <inttypes.h>

enum {
	MOST_BAR_CELLS = 30,
	BESIDE_THE_BAR = 50,
	STALE_MS = 2000,
};

struct line {
	char text[1024];
};

#define line_add(line, ...)                                                               \
	snprintf(strchr((line)->text, '\0'), sizeof((line)->text) - strlen((line)->text), \
		 __VA_ARGS__)

struct figure figure_size(uint64_t bytes)
{
	static const char units[] = "BKMGTPE";
	struct figure figure;
	double value = (double)bytes;
	size_t unit = 0;

	for (; value >= 1000; unit++)
		value /= 1024;
	snprintf(figure.text, sizeof(figure.text), "%.*f%c", unit ? 1 : 0, value, units[unit]);
	return figure;
}

struct figure figure_gain(double bytes, const char *unit)
{
	double size = MIN(bytes < 0 ? -bytes : bytes, 0x1p63);
	struct figure figure = { "0" };

	if (size >= 1)
		snprintf(figure.text, sizeof(figure.text), "%c%.8s%s", bytes < 0 ? '-' : '+',
			 figure_size((uint64_t)size).text, unit);
	return figure;
}

double figure_percent(uint64_t part, uint64_t whole)
{
	return whole ? 100 * (double)MIN(part, whole) / (double)whole : 0;
}

int page_fill(struct page *page, const struct history *history, const struct view *view, int width,
	      struct failure *failure)
{
	const struct sample *latest = history_latest(history), *base = history_base(history);
	const struct view by_growth = { .kind = VIEW_OWNERS, .sort = SORT_GROWTH };
	int error = table_fill(&page->table, history, view, failure)
			    ?: table_fill(&page->owners, history, &by_growth, failure);

	if (error)
		return error;
	page->statistics = latest->reply->statistics;
	page->view = *view;
	page->width = MIN(width, TEXT_MAX_WIDTH);
	page->growth = 0;
	if (base)
		page->growth = ((double)page->statistics->active_bytes -
				(double)base->reply->statistics->active_bytes) *
			       SECOND / (double)(latest->counted - base->counted);
	columns_arrange(page);
	return 0;
}

void page_deinit(struct page *page)
{
	table_deinit(&page->table);
	table_deinit(&page->owners);
}

bool page_is_nearly_full(const struct page *page)
{
	return figure_percent(page->statistics->slab_bytes, page->statistics->total_bytes) >=
	       PAGE_NEARLY_FULL_PERCENT;
}

static void summary_heap(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	double active = figure_percent(heap->active_bytes, heap->total_bytes);
	double in_slabs = figure_percent(heap->slab_bytes, heap->total_bytes);
	int cells = MIN(page->width - BESIDE_THE_BAR, MOST_BAR_CELLS);

	line_add(line, "Heap   ");
	for (int cell = 0; cell < cells; cell++) {
		double middle = 100 * (cell + 0.5) / cells;
		char unowned = middle < in_slabs ? ':' : ' ';

		line_add(line, "%s%c%s", cell ? "" : "[", middle < active ? '#' : unowned,
			 cell == cells - 1 ? "] " : "");
	}
	line_add(line, "%d%% of %s in slabs, %s free", (int)in_slabs,
		 figure_size(heap->total_bytes).text, figure_size(heap->free_bytes).text);
}

static void line_add_owner(struct line *line, const struct subject *owner)
{
	if (owner->kind == ROW_CLIENT)
		line_add(line, "%s (pid %d)", owner->name, owner->pid);
	else
		line_add(line, "%s (persistent)", owner->name);
}

static void line_add_time_left(struct line *line, double seconds)
{
	if (seconds < 120)
		line_add(line, ", full in %.0f s", seconds);
	else if (seconds < 120 * 60)
		line_add(line, ", full in %.0f min", seconds / 60);
	else if (seconds < 48 * 3600)
		line_add(line, ", full in %.0f h", seconds / 3600);
}

static void summary_trend(struct line *line, const struct page *page)
{
	const struct row *fastest = page->owners.rows;

	line_add(line, "Growth ");
	if (!page->owners.has_growth) {
		line_add(line, "is known after a second count");
		return;
	}
	line_add(line, "%s", figure_gain(page->growth, "/s").text);
	if (page->growth >= 1)
		line_add_time_left(line, (double)page->statistics->free_bytes / page->growth);
	if (page->owners.count && fastest->growth >= 1) {
		line_add(line, "; fastest: ");
		line_add_owner(line, &fastest->subject);
		line_add(line, " %s", figure_gain(fastest->growth, "/s").text);
	}
}

static void summary_use(struct line *line, const struct page *page)
{
	const Slubd__Statistics *heap = page->statistics;
	uint64_t failures = 0;

	for (size_t at = 0; at < heap->n_caches; at++)
		failures += heap->caches[at]->failures;
	line_add(line, "Owned  %s, %s of it persistent", figure_size(heap->active_bytes).text,
		 figure_size(heap->persistent_bytes).text);
	/* No row has these. */
	if (heap->queued_bytes || heap->lent_bytes)
		line_add(line, ", %s queued or held",
			 figure_size(heap->queued_bytes + heap->lent_bytes).text);
	line_add(line, "; %zu client%s; %" PRIu64 " allocation%s refused", heap->n_clients,
		 heap->n_clients == 1 ? "" : "s", failures, failures == 1 ? "" : "s");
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
		[SUMMARY_HEAP] = summary_heap,
		[SUMMARY_TREND] = summary_trend,
		[SUMMARY_USE] = summary_use,
		[SUMMARY_VIEW] = summary_view,
	};
	struct line line = { "" };

	writers[which](&line, page);
	return text_fit(line.text, page->width);
}

enum {
	MOST_NAME_WIDTH = 128,
	FAIR_NAME_WIDTH = 20, /* names are cut to this before a column is left out */
	GAP = 2,
	OWNERS = 1 << VIEW_OWNERS | 1 << VIEW_CACHE,
	CACHES = 1 << VIEW_CACHES | 1 << VIEW_OWNER,
	ALL = OWNERS | CACHES,
};

/* In the order in which they are shown. */
enum column {
	COLUMN_PID,
	COLUMN_COMMAND,
	COLUMN_ACCOUNT,
	COLUMN_CACHE,
	COLUMN_BYTES,
	COLUMN_SHARE,
	COLUMN_GROWTH,
	COLUMN_CHANGE,
	COLUMN_OBJECTS,
	COLUMN_QUOTA,
	COLUMN_MAIN_CACHE,
	COLUMN_SIZE,
	COLUMN_SLABS,
	COLUMN_LIMIT,
	COLUMN_REFUSED,
	COLUMN_END,
};

static_assert((int)COLUMN_END <= PAGE_MAX_COLUMNS, "raise PAGE_MAX_COLUMNS");

static const struct column_spec {
	const char *heading;
	unsigned views;
	int worth;	 /* the least is left out first */
	int least_width; /* so that a growing figure does not move the others */
	bool is_name;
} specs[COLUMN_END] = {
	[COLUMN_PID] = { "PID", OWNERS, 8, 0, false },
	[COLUMN_COMMAND] = { "COMMAND", OWNERS, 11, 0, true },
	[COLUMN_ACCOUNT] = { "ACCOUNT", OWNERS, 1, 0, true },
	[COLUMN_CACHE] = { "CACHE", CACHES, 11, 0, true },
	[COLUMN_BYTES] = { "BYTES", ALL, 9, 6, false },
	[COLUMN_SHARE] = { "HEAP%", ALL, 4, 0, false },
	[COLUMN_GROWTH] = { "GROWTH", ALL, 7, 9, false },
	[COLUMN_CHANGE] = { "CHANGE", ALL, 2, 7, false },
	[COLUMN_OBJECTS] = { "OBJECTS", ALL, 3, 0, false },
	[COLUMN_QUOTA] = { "QUOTA", 1 << VIEW_OWNERS, 5, 0, false },
	[COLUMN_MAIN_CACHE] = { "MOST IN", 1 << VIEW_OWNERS, 6, 0, true },
	[COLUMN_SIZE] = { "SIZE", 1 << VIEW_CACHES, 1, 0, false },
	[COLUMN_SLABS] = { "SLABS", 1 << VIEW_CACHES, 6, 6, false },
	[COLUMN_LIMIT] = { "LIMIT", 1 << VIEW_CACHES, 5, 0, false },
	[COLUMN_REFUSED] = { "REFUSED", 1 << VIEW_CACHES, 5, 0, false },
};

/* Gives a name, or writes a figure and gives that. A column with only "" is left out. */
static const char *cell_content(const struct page *page, const struct row *row, enum column column,
				struct figure *figure)
{
	char *text = figure->text;
	size_t size = sizeof(figure->text);

	*text = '\0';
	switch (column) {
	case COLUMN_PID:
		if (row->subject.kind == ROW_PROGRAM)
			return "persistent";
		snprintf(text, size, "%d", row->subject.pid);
		break;
	case COLUMN_COMMAND:
	case COLUMN_CACHE:
		return *row->subject.name ? row->subject.name : "-";
	case COLUMN_ACCOUNT:
		return row->account;
	case COLUMN_MAIN_CACHE:
		return row->main_cache;
	case COLUMN_BYTES:
		*figure = figure_size(row->bytes);
		break;
	case COLUMN_SHARE:
		snprintf(text, size, "%.1f",
			 figure_percent(row->bytes, page->statistics->total_bytes));
		break;
	case COLUMN_GROWTH:
		*figure = figure_gain(row->growth, "/s");
		return page->table.has_growth ? text : "-";
	case COLUMN_CHANGE:
		*figure = figure_gain(row->change, "");
		return page->table.has_growth ? text : "-";
	case COLUMN_OBJECTS:
		snprintf(text, size, "%" PRIu64, row->objects);
		break;
	case COLUMN_QUOTA:
		if (row->quota)
			snprintf(text, size, "%s%.8s", row->over_quota ? "at " : "",
				 figure_size(row->quota).text);
		break;
	case COLUMN_SIZE:
		*figure = figure_size(row->cache->object_size);
		break;
	case COLUMN_SLABS:
		*figure = figure_size(row->cache->slab_bytes);
		break;
	case COLUMN_LIMIT:
		if (row->cache->limit)
			snprintf(text, size, "%" PRIu64, row->cache->limit);
		break;
	case COLUMN_REFUSED:
		if (row->cache->failures)
			snprintf(text, size, "%" PRIu64, row->cache->failures);
		break;
	case COLUMN_END:
		break;
	}
	return text;
}

static struct text cell_text(const struct page *page, const struct row *row, enum column column,
			     int width)
{
	struct figure figure;

	return text_fit(row ? cell_content(page, row, column, &figure) : specs[column].heading,
			width);
}

static int column_measure(const struct page *page, enum column column)
{
	int width = 0;

	if (!(specs[column].views & 1U << page->view.kind))
		return 0;
	for (size_t at = 0; at < page->table.count; at++) {
		int needed = cell_text(page, &page->table.rows[at], column, MOST_NAME_WIDTH).width;

		width = MAX(width, needed);
	}
	if (!width && page->table.count)
		return 0;
	return MAX(MAX(width, specs[column].least_width), (int)strlen(specs[column].heading));
}

static int columns_excess(const struct page *page)
{
	int width = -GAP;

	for (enum column column = 0; column < COLUMN_END; column++)
		width += page->widths[column] ? page->widths[column] + GAP : 0;
	return width - page->width;
}

static void columns_cut_names(struct page *page, int least)
{
	for (enum column column = COLUMN_END; column--;) {
		int *width = &page->widths[column];
		int excess = columns_excess(page);

		if (specs[column].is_name && *width > least && excess > 0)
			*width = MAX(*width - excess, least);
	}
}

void columns_arrange(struct page *page)
{
	static const enum column sorted[] = {
		[SORT_BYTES] = COLUMN_BYTES,   [SORT_GROWTH] = COLUMN_GROWTH,
		[SORT_CHANGE] = COLUMN_CHANGE, [SORT_OBJECTS] = COLUMN_OBJECTS,
		[SORT_NAME] = COLUMN_BYTES,
	};

	for (enum column column = 0; column < COLUMN_END; column++)
		page->widths[column] = column_measure(page, column);
	columns_cut_names(page, FAIR_NAME_WIDTH);
	for (int worth = 0; worth < specs[COLUMN_COMMAND].worth; worth++)
		for (enum column column = 0; column < COLUMN_END; column++)
			if (specs[column].worth == worth && column != sorted[page->view.sort] &&
			    columns_excess(page) > 0)
				page->widths[column] = 0;
	columns_cut_names(page, 1);
}

struct text page_row(const struct page *page, const struct row *row)
{
	char line[COLUMN_END * (4 * MOST_NAME_WIDTH + GAP) + 1] = "";
	size_t length = 0;
	int blanks = 0; /* owed before the next text, so that no line ends in some */

	for (enum column column = 0; column < COLUMN_END; column++) {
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
