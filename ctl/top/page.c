/* The page as a whole, and its summary of the heap. */
#include "ctl/top/page.h"

#include "base/clock.h"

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
