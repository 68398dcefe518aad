/* Theory: a leak raises the floor.
 *
 * Load comes and goes on top of a floor, and what is never freed lifts the floor itself. So time is
 * cut into parts, and the lowest count of a part is its floor. A scale follows the floors for one
 * length of part. The shortest finds a plain leak in seconds, and each longer one sees through
 * slower noise. A run is a stretch in which a scale's floor rises and never falls.
 *
 * Each condition on a run keeps out one thing that is not a leak:
 *
 * - It has MIN_RISES rises. A burst or a step has one or two.
 * - It has further rises for each recent fall, and more again if its rises are uneven. Among
 *   thousands of noisy series, some always have a few rises in a row by chance.
 * - It has gained more than the series gives back at once. Counts that beat against a periodic load
 *   show a slow drift, but only within the load's own swing.
 * - It lies above the ceiling, which is where the last run that passed for growth ended. Only the
 *   first tooth of a sawtooth is taken for a leak.
 * - It keeps its pace. A ramp that levels off ends its run.
 *
 * One more scale follows the series upside down, to find a steady decline. Memory that only moves
 * from one place to another then adds up to no growth. */
#include "daemon/report/series.h"

#include "base/clock.h"
#include "base/macros.h"

#include <stdlib.h>

/* Counts come about once a second, so the last of a part is up to this long before its end. */
#define PART_SLACK (1500 * MILLISECOND)
#define AGREEMENT 1.25F /* the factor within which two paces are the same */
#define MAX_BYTES (UINT64_C(1) << 62)

enum {
	SCALES = 7, /* with parts of 1 s, 4 s, 16 s and so on, up to 68 minutes */
	DECLINE = SCALES,
	MIN_RISES = 7,
	RISES_PER_DOUBT = 3,
	UNEVEN_FACTOR = 2,
	KEPT_RISES = MIN_RISES - 1, /* The first rise only starts the clock. */
	STALL_FACTOR = 4,	    /* A wait of this many times the longest ends a run. */
	STEP_FACTOR = 8,	    /* A rise of this many times the usual pace is a step. */
};

struct rise {
	float bytes, seconds;
};

/* In bytes a second, over some rises. */
struct pace {
	float average, slowest, fastest;
};

struct run {
	uint32_t rises;
	struct pace pace;    /* all 0 unless the run passes for growth */
	float longest_pause; /* in seconds, between two changes of the count */
	uint64_t base;	     /* the floor after the first rise */
	uint64_t gain;	     /* since then, without steps */
	int64_t began_at, rose_at;
	struct rise kept[KEPT_RISES]; /* the latest */
};

struct scale {
	bool in_part;
	uint32_t falls; /* a bit for each of the floor's last 32 changes, set if it fell */
	int64_t part_began_at;
	uint64_t floor, last_floor; /* of this part so far, and of the one before */
	float swing, last_swing;    /* likewise, the largest fall between two counts */
	uint64_t ceiling;
	uint64_t trough; /* A floor below this has shed other memory, and voids the ceiling. */
	struct run run;
};

struct count {
	int64_t time;
	uint64_t bytes, before;
	float pause; /* the seconds since the last change before this count */
};

static float seconds_of(int64_t duration)
{
	return (float)duration / SECOND;
}

static float rise_pace(struct rise rise)
{
	return rise.bytes / rise.seconds;
}

static int rise_compare(const void *left, const void *right)
{
	return COMPARE(rise_pace(*(const struct rise *)left),
		       rise_pace(*(const struct rise *)right));
}

/* Returns the pace of the kept rises. Up to half of them may be steps, which are left out. */
static struct pace run_pace(struct run run)
{
	struct rise sum = { 0 };
	size_t count = 0;

	qsort(run.kept, KEPT_RISES, sizeof(*run.kept), rise_compare);

	float limit = STEP_FACTOR * rise_pace(run.kept[KEPT_RISES / 2 - 1]);

	for (; count < KEPT_RISES && rise_pace(run.kept[count]) <= limit; count++) {
		sum.bytes += run.kept[count].bytes;
		sum.seconds += run.kept[count].seconds;
	}
	return (struct pace){ rise_pace(sum), rise_pace(run.kept[0]),
			      rise_pace(run.kept[count - 1]) };
}

static bool run_grows(const struct run *run)
{
	return run->pace.average > 0;
}

static bool run_has_stalled(const struct run *run, int64_t now)
{
	float longest = 0;

	for (size_t at = 0; at < KEPT_RISES; at++)
		longest = MAX(longest, run->kept[at].seconds);
	return run->rises > 1 && seconds_of(now - run->rose_at) > STALL_FACTOR * longest;
}

static void scale_end_run(struct scale *scale)
{
	const struct run *run = &scale->run;

	if (run_grows(run)) {
		scale->ceiling = run->base + run->gain;
		scale->trough = run->base - MIN(run->gain, run->base);
	}
	scale->run = (struct run){ 0 };
}

/* A rise is timed by the start of its part, where a growing series has its floor. */
static void scale_add_rise(struct scale *scale)
{
	struct run *run = &scale->run;
	uint64_t bytes = scale->floor - scale->last_floor;
	struct rise rise = { (float)bytes, seconds_of(scale->part_began_at - run->rose_at) };

	run->rose_at = scale->part_began_at;
	if (!run->rises++) {
		run->began_at = run->rose_at;
		run->base = scale->floor;
		return;
	}
	run->kept[run->rises % KEPT_RISES] = rise;
	if (!run_grows(run) || rise_pace(rise) <= STEP_FACTOR * run->pace.average)
		run->gain += bytes;
	if (run->rises < MIN_RISES)
		return;

	struct pace pace = run_pace(*run);
	uint32_t doubts = (uint32_t)__builtin_popcount(scale->falls) +
			  (!run_grows(run) && pace.fastest > UNEVEN_FACTOR * pace.slowest);
	/* A fall that only one of two parts has is an event, and not noise. */
	float noise = MIN(scale->swing, scale->last_swing);
	bool passes =
		run->rises >= MIN_RISES + RISES_PER_DOUBT * doubts && (float)run->gain > noise;

	run->pace = passes ? pace : (struct pace){ 0 };
}

static void scale_end_part(struct scale *scale)
{
	bool fell = scale->floor < scale->last_floor;
	bool rose = scale->floor > scale->last_floor;

	if (fell || rose)
		scale->falls = scale->falls << 1 | fell;
	if (rose && scale->last_floor >= scale->ceiling)
		scale_add_rise(scale);
	else if (fell || run_has_stalled(&scale->run, scale->part_began_at))
		scale_end_run(scale);
	if (scale->floor < scale->trough)
		scale->ceiling = scale->trough = 0;
	scale->last_floor = scale->floor;
	scale->last_swing = scale->swing;
	scale->in_part = false;
}

static void scale_add(struct scale *scale, int64_t part, struct count count)
{
	struct run *run = &scale->run;

	if (!scale->in_part) {
		scale->in_part = true;
		scale->part_began_at = count.time;
		scale->floor = count.bytes;
		scale->swing = 0;
	}
	scale->floor = MIN(scale->floor, count.bytes);
	if (count.bytes < count.before)
		scale->swing = MAX(scale->swing, (float)(count.before - count.bytes));
	if (count.bytes != count.before && run->rises)
		run->longest_pause = MAX(run->longest_pause, count.pause);
	if (count.time - scale->part_began_at >= part - PART_SLACK)
		scale_end_part(scale);
	/* A count that stands still shows a stall long before the floors of long parts do. */
	if (run_grows(run) && count.pause > STALL_FACTOR * run->longest_pause)
		scale_end_run(scale);
}

/* A part that has fallen already will end its run. */
static bool scale_grows(const struct scale *scale)
{
	return run_grows(&scale->run) && scale->floor >= scale->last_floor;
}

static int64_t run_duration(const struct run *run)
{
	return run->rose_at - run->began_at;
}

static uint64_t upside_down(uint64_t bytes)
{
	return MAX_BYTES - MIN(bytes, MAX_BYTES);
}

bool series_start(struct series *series)
{
	series->scales = calloc(SCALES + 1, sizeof(*series->scales));
	if (!series->scales)
		return false;
	for (size_t at = 0; at < SCALES; at++)
		series->scales[at].last_floor = series->bytes;
	series->scales[DECLINE].last_floor = upside_down(series->bytes);
	return true;
}

void series_stop(struct series *series)
{
	free(series->scales);
	series->scales = NULL;
}

void series_add(struct series *series, int64_t now, uint64_t bytes)
{
	struct count count = { now, bytes, series->bytes, seconds_of(now - series->changed_at) };

	if (bytes != series->bytes)
		series->changed_at = now;
	series->bytes = bytes;
	if (!series->scales)
		return;
	for (size_t at = 0; at < SCALES; at++)
		scale_add(&series->scales[at], SECOND << 2 * at, count);
	count.bytes = upside_down(count.bytes);
	count.before = upside_down(count.before);
	scale_add(&series->scales[DECLINE], SECOND, count);
}

static bool pace_covers(struct pace pace, float rate)
{
	return rate > pace.slowest / AGREEMENT && rate < pace.fastest * AGREEMENT;
}

/* The shortest scale is the first to know a new pace. A longer one that agrees is more exact. */
struct growth series_growth(const struct series *series)
{
	const struct run *best = NULL;
	int64_t duration = 0;

	if (!series->scales)
		return (struct growth){ 0 };

	const struct scale *decline = &series->scales[DECLINE];

	if (scale_grows(decline))
		return (struct growth){ -decline->run.pace.average, run_duration(&decline->run) };
	for (const struct scale *scale = series->scales; scale < series->scales + SCALES; scale++) {
		if (!scale_grows(scale) ||
		    (best && !pace_covers(best->pace, scale->run.pace.average)))
			continue;
		best = &scale->run;
		duration = MAX(duration, run_duration(best));
	}
	return (struct growth){ best ? best->pace.average : 0, duration };
}
