/* The state that top's batch mode and its screen share. */
#pragma once

#include "ctl/top-page.h"

struct top {
	struct session *session;
	struct history history; /* has a sample when either mode starts */
	struct view view;
	int64_t delay;
	uint64_t count; /* of tables in batch mode; 0 is for ever */
	uint64_t limit; /* on the rows */
	bool color;
};

/* Returns -ENOTTY, and has shown nothing, if the terminal cannot do it. */
int top_screen(struct top *top, struct failure *failure);
