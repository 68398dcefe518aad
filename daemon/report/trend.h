/* Remembers the statistics from one count to the next, and adds to them who grows and when the heap
 * will be full. The page and slubctl top only show the result, so they cannot disagree. series.h
 * judges each single figure. One thread at a time may use a trend. */
#pragma once

#include "base/clock.h"
#include "proto/model.h"

/* A count that follows the last one sooner than this is described, but not remembered. */
#define TREND_PERIOD (900 * MILLISECOND)

/* All zeros is a trend that has seen nothing. */
struct trend {
	void *tree;		/* of the figures, by key */
	struct figure *figures; /* the same, as a list */
	uint32_t started;	/* those whose series is started */
	uint64_t counts;
	int64_t first_at, counted_at;
};

void trend_deinit(struct trend *trend);

/* Fills in `trend` and every field on growth and failing, for statistics that were taken at `now`.
 * Without memory to follow a figure, that figure has no growth. */
void trend_apply(struct trend *trend, Slubd__Statistics *statistics, int64_t now,
		 struct model *model);
