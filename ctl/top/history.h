/* The samples of the statistics that top keeps, to tell how things grow. */
#pragma once

#include "ctl/session.h"

enum {
	HISTORY_WINDOW_SECONDS = 10, /* that a rate is the average over */
	HISTORY_SIZE = HISTORY_WINDOW_SECONDS + 4,
};

struct sample {
	Slubd__Reply *reply; /* has statistics */
	int64_t counted;     /* when the daemon counted, on clock_now() */
};

/* The first sample, then those of the window about a second apart, and last the latest. */
struct history {
	struct sample samples[HISTORY_SIZE];
	size_t count;
};

/* Asks the daemon. The caller frees `*reply`, also after a failure. */
int sample_fetch(struct session *session, Slubd__Reply **reply, struct failure *failure);

/* Takes `*reply`, which arrived at `now`, and leaves NULL. */
void history_add(struct history *history, Slubd__Reply **reply, int64_t now);
void history_clear(struct history *history);

/* These need a sample. */
const struct sample *history_latest(const struct history *history);
/* Where the window starts, or NULL if there has been only one count. */
const struct sample *history_base(const struct history *history);
