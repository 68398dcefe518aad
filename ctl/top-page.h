/* Owns top's output: the summary and the table as lines that fit a width, or as JSON. */
#pragma once

#include "ctl/text.h"
#include "ctl/top-table.h"

/* The columns are shown in this order. */
enum page_column {
	COLUMN_PID,
	COLUMN_COMMAND,
	COLUMN_ACCOUNT,
	COLUMN_CACHE,
	COLUMN_BYTES,
	COLUMN_PINNED,
	COLUMN_SHARE,
	COLUMN_GROWTH,
	COLUMN_CHANGE,
	COLUMN_OBJECTS,
	COLUMN_CLAIMS,
	COLUMN_QUOTA,
	COLUMN_GROWING_CACHE,
	COLUMN_MAIN_CACHE,
	COLUMN_SIZE,
	COLUMN_SLABS,
	COLUMN_LIMIT,
	COLUMN_REFUSED,
	COLUMN_END,
};

/* A low terminal leaves out the last of these first. */
enum summary_line {
	SUMMARY_HEAP,
	SUMMARY_TREND,
	SUMMARY_USE,
	SUMMARY_KEPT,	/* empty unless readers or channels keep memory */
	SUMMARY_CLAIMS, /* empty without an acknowledged channel */
	SUMMARY_MAPS,	/* empty unless a map has entries */
	SUMMARY_VIEW,
	SUMMARY_LINES,
};

/* A page points into the history, and is valid until that changes. */
struct page {
	const Slubd__Statistics *statistics;
	struct view view;
	struct table table;
	int width;
	int widths[COLUMN_END]; /* 0 for a column that is left out */
};

/* Replaces the content. Columns are narrowed and left out until they fit `width`. */
int page_fill(struct page *page, const struct history *history, const struct view *view, int width,
	      struct failure *failure);
void page_deinit(struct page *page);

struct text page_summary(const struct page *page, enum summary_line line);
/* Returns the heading if `row` is NULL. */
struct text page_row(const struct page *page, const struct row *row);
bool page_is_nearly_full(const struct page *page);

/* Prints the summary and the rows, for batch mode. */
void page_print(const struct page *page, bool json);
