/* Owns the terminal while top runs: what is drawn, and what the keys do. Only this uses ncurses. */
#pragma once

#include "base/line.h"
#include "ctl/top-page.h"

struct display {
	/* The caller sets these. */
	const struct history *history;
	struct view view;
	bool color;
	struct line notice; /* why the figures are old, or "" */

	struct screen *screen; /* ncurses' own, or NULL */
	struct page page;
	bool chosen; /* The cursor follows `choice`. Otherwise it stays on the first row. */
	struct subject choice;
	size_t cursor, first_row;
	bool finished;
};

/* Takes over the terminal. Returns -ENOTTY, and has shown nothing, if it cannot move its cursor. */
int display_init(struct display *display, struct failure *failure);
/* Leaves the terminal as it was found. */
void display_deinit(struct display *display);

int display_draw(struct display *display, struct failure *failure);
/* Acts on the keys that are waiting. Call display_draw() first if the history has changed. */
int display_read_keys(struct display *display, struct failure *failure);
void display_resize(void);
