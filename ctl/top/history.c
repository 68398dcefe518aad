#include "ctl/top/history.h"

#include "base/clock.h"

/* A daemon that is short of time gives one count again, and its time then differs by jitter only.
 */
#define LEAST_SPAN (50 * MILLISECOND)
#define MAX_AGE_MS UINT64_C(86400000)

int sample_fetch(struct session *session, Slubd__Reply **reply, struct failure *failure)
{
	Slubd__Census census = SLUBD__CENSUS__INIT;

	return session_call(session, REQUEST_OF(CENSUS, census, &census),
			    SLUBD__REPLY__BODY_STATISTICS, reply, failure);
}

static void history_drop(struct history *history, size_t at)
{
	reply_freep(&history->samples[at].reply);
	history->count--;
	memmove(&history->samples[at], &history->samples[at + 1],
		(history->count - at) * sizeof(struct sample));
}

/* The last sample before the latest that is at least a window old, or else the first. */
static size_t history_find_base(const struct history *history)
{
	int64_t start = history_latest(history)->counted - HISTORY_WINDOW_SECONDS * SECOND;
	size_t at = 0;

	while (at + 2 < history->count && history->samples[at + 1].counted <= start)
		at++;
	return at;
}

void history_add(struct history *history, Slubd__Reply **reply, int64_t now)
{
	struct sample *samples = history->samples;
	int64_t age = (int64_t)MIN((*reply)->statistics->age_ms, MAX_AGE_MS) * MILLISECOND;

	if (history->count &&
	    history_latest(history)->reply->statistics->heap_id != (*reply)->statistics->heap_id)
		history_clear(history);

	size_t count = history->count;

	if (count >= 2 && samples[count - 1].counted - samples[count - 2].counted < SECOND)
		history_drop(history, count - 1);
	if (history->count == HISTORY_SIZE)
		history_drop(history, 1);
	samples[history->count++] = (struct sample){ *reply, now - age };
	*reply = NULL;
	while (history_find_base(history) > 1)
		history_drop(history, 1);
}

void history_clear(struct history *history)
{
	while (history->count)
		history_drop(history, history->count - 1);
}

const struct sample *history_latest(const struct history *history)
{
	return &history->samples[history->count - 1];
}

const struct sample *history_base(const struct history *history)
{
	const struct sample *base = &history->samples[history_find_base(history)];

	return history_latest(history)->counted - base->counted >= LEAST_SPAN ? base : NULL;
}
