/* top's text. Turns a table into lines that fit a width, for the screen and batch mode alike. */
#pragma once

#include "ctl/text.h"
#include "ctl/top-table.h"

enum {
	PAGE_MAX_COLUMNS = 16,
	PAGE_NEARLY_FULL_PERCENT = 90,
};

/* From the most important to the least. */
enum summary_line {
	SUMMARY_HEAP,
	SUMMARY_TREND,
	SUMMARY_USE,
	SUMMARY_VIEW,
	SUMMARY_LINES,
};

/* Good until the history changes. */
struct page {
	const Slubd__Statistics *statistics;
	struct view view;
	struct table table;
	struct table owners; /* by growth, whatever the view */
	double growth;	     /* of the active bytes, a second */
	int width;
	int widths[PAGE_MAX_COLUMNS]; /* 0 for a column that is left out */
};

/* Replaces the content. Columns are narrowed and left out until they fit `width`. */
int page_fill(struct page *page, const struct history *history, const struct view *view, int width,
	      struct failure *failure);
void page_deinit(struct page *page);

struct text page_summary(const struct page *page, enum summary_line line);
/* The heading for NULL. */
struct text page_row(const struct page *page, const struct row *row);
bool page_is_nearly_full(const struct page *page);

/* For the files that make the page. */
void columns_arrange(struct page *page);

struct figure {
	char text[32];
};

struct figure figure_size(uint64_t bytes);
struct figure figure_gain(double bytes, const char *unit);
double figure_percent(uint64_t part, uint64_t whole);
