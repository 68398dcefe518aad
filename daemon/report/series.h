/* Decides whether one count of bytes keeps growing, and how fast. It sees only numbers and times.
 * series.c has the rule, and "Growth" in docs/monitoring.md what it means for a user. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Set `bytes` and `changed_at` from the first count, and leave the rest zero. */
struct series {
	uint64_t bytes;
	int64_t changed_at;
	struct scale *scales; /* NULL until series_start() */
};

struct growth {
	double rate;	  /* in bytes a second; negative for a steady decline, and else 0 */
	int64_t duration; /* for which that has gone on */
};

/* Allocates what the rule needs, over 1 KiB. A series that never changes can do without. Returns
 * false without memory. */
bool series_start(struct series *series);
/* Releases that, and forgets all but the latest count. */
void series_stop(struct series *series);

/* Counts must be about a second apart, or more. */
void series_add(struct series *series, int64_t now, uint64_t bytes);
struct growth series_growth(const struct series *series);
