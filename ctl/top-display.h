/* top on a terminal. Owns what is drawn and what the keys do, and is the only user of ncurses. */
#pragma once

#include "ctl/top.h"

struct display {
	struct top *top;
	struct screen *screen; /* ncurses' own, or NULL */
	struct page page;
	char notice[sizeof(struct failure) + 64]; /* why the figures are old, or "" */
	bool chosen; /* the cursor follows `choice`; until then it is on the first row */
	struct subject choice;
	size_t cursor, first_row;
	bool finished;
};

/* Returns -ENOTTY for a terminal that cannot move its cursor. */
int display_init(struct display *display, struct top *top, struct failure *failure);
/* Leaves the terminal as it was found. */
void display_deinit(struct display *display);

int display_draw(struct display *display, struct failure *failure);
/* Acts on the keys that are waiting. Needs a display_draw() since the history last changed. */
int display_read_keys(struct display *display, struct failure *failure);
void display_resize(void);
