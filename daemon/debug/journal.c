#include "daemon/debug/journal.h"

#include "base/clock.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <inttypes.h>
#include <string.h>

/* Clients must not decide how much is logged. */
#define LOG_PERIOD (60 * SECOND)

enum {
	LOGGED_PER_PERIOD = 20,
	MAX_BATCH = 2 * LOGGED_PER_PERIOD,
};

/* The incidents of one sort, so that a flood of the other hides none of them. */
struct shelf {
	uint64_t count;
	struct incident kept[JOURNAL_FIRST + JOURNAL_LATEST];
	unsigned logged; /* in this period */
};

struct batch {
	size_t count;
	struct incident incidents[MAX_BATCH];
};

struct journal {
	struct heap *heap;
	struct shelf proven;
	struct shelf unproven;
	struct event *period_end;
	uint64_t unlogged;
	struct batch waiting;
	struct batch logging; /* the thread's, which runs while this has any */
	pthread_t thread;
	struct wakeup logged;
};

static size_t shelf_place(uint64_t index)
{
	return index < JOURNAL_FIRST ? index
				     : JOURNAL_FIRST + (index - JOURNAL_FIRST) % JOURNAL_LATEST;
}

size_t journal_copy(const struct journal *journal, bool proven,
		    struct incident incidents[static JOURNAL_FIRST + JOURNAL_LATEST])
{
	const struct shelf *shelf = proven ? &journal->proven : &journal->unproven;
	size_t count = MIN(shelf->count, ARRAY_SIZE(shelf->kept));

	for (size_t at = 0; at < count; at++)
		incidents[at] = shelf->kept[shelf_place(
			at < JOURNAL_FIRST ? at : shelf->count - count + at)];
	return count;
}

static void incident_log(const struct incident *incident, const struct stack *stacks)
{
	void (*log)(const char *format, ...) =
		incident_is_proven(incident) ? log_error : log_warning;
	AUTO_FREE char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	if (out)
		incident_write(out, incident, stacks, true);
	if (!out || fclose(out) || !text) {
		log("no memory to describe a fault; see slubctl errors");
		return;
	}
	for (char *rest = text, *line; (line = strsep(&rest, "\n")) && *line;)
		log("%s", line);
}

/* Without `stacks`, which has ROLES for each, it only names the processes. */
static void batch_log(const struct batch *batch, const struct stack *stacks)
{
	static const struct stack unknown[ROLES];

	for (size_t at = 0; at < batch->count; at++)
		incident_log(&batch->incidents[at], stacks ? stacks + at * ROLES : unknown);
}

static void batch_resolve_and_log(const struct heap *heap, const struct batch *batch)
{
	struct stack *stacks = incidents_resolve(heap, batch->incidents, batch->count);

	batch_log(batch, stacks);
	stacks_free(stacks, batch->count * ROLES);
}

static void *logging_run(void *context)
{
	struct journal *journal = context;

	batch_resolve_and_log(journal->heap, &journal->logging);
	wakeup_post(&journal->logged);
	return NULL;
}

static void logging_start(struct journal *journal)
{
	if (journal->logging.count || !journal->waiting.count)
		return;
	journal->logging = journal->waiting;
	journal->waiting.count = 0;
	if (thread_start(&journal->thread, "faults", -1, logging_run, journal) == 0)
		return;
	batch_log(&journal->logging, NULL);
	journal->logging.count = 0;
}

static void on_logged(void *context)
{
	struct journal *journal = context;

	pthread_join(journal->thread, NULL);
	journal->logging.count = 0;
	logging_start(journal);
}

static void period_close(struct journal *journal)
{
	if (journal->unlogged)
		log_warning("%" PRIu64 " more faults and suspects came too fast to be logged; see "
			    "slubctl errors",
			    journal->unlogged);
	journal->unlogged = 0;
	journal->proven.logged = 0;
	journal->unproven.logged = 0;
}

static void on_period_end(int fd, short what, void *context)
{
	(void)fd, (void)what;
	period_close(context);
}

static void on_fault(void *context, const struct heap_fault *fault)
{
	struct journal *journal = context;
	struct incident incident = incident_of(journal->heap, fault, true);
	struct shelf *shelf = incident_is_proven(&incident) ? &journal->proven : &journal->unproven;

	incident.number = shelf->count + 1;
	shelf->kept[shelf_place(shelf->count++)] = incident;
	if (!evtimer_pending(journal->period_end, NULL))
		timer_set(journal->period_end, LOG_PERIOD);
	if (shelf->logged == LOGGED_PER_PERIOD || journal->waiting.count == MAX_BATCH) {
		journal->unlogged++;
		return;
	}
	shelf->logged++;
	journal->waiting.incidents[journal->waiting.count++] = incident;
	logging_start(journal);
}

int journal_new(struct journal **journalp, struct event_base *events, struct heap *heap)
{
	struct journal *journal = calloc(1, sizeof(*journal));

	if (!journal)
		return -ENOMEM;
	journal->heap = heap;
	journal->period_end = evtimer_new(events, on_period_end, journal);

	int error = journal->period_end ? wakeup_init(&journal->logged, events, on_logged, journal)
					: -ENOMEM;

	if (error) {
		journal_free(journal);
		return error;
	}
	heap_watch_faults(heap, on_fault, journal);
	*journalp = journal;
	return 0;
}

void journal_free(struct journal *journal)
{
	if (!journal)
		return;
	heap_collect_faults(journal->heap);
	heap_watch_faults(journal->heap, NULL, NULL);
	if (journal->logging.count)
		pthread_join(journal->thread, NULL);
	batch_resolve_and_log(journal->heap, &journal->waiting);
	period_close(journal);
	wakeup_deinit(&journal->logged);
	timer_free(journal->period_end);
	free(journal);
}
