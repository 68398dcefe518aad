#include "daemon/debug/journal.h"

#include "base/clock.h"
#include "daemon/util/log.h"
#include "daemon/util/worker.h"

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

/* Proven and unproven incidents have a history each, so that neither can flood out the other. */
struct history {
	uint64_t count;
	struct incident kept[JOURNAL_KEPT];
	unsigned logged; /* in this period */
};

struct batch {
	size_t count;
	struct incident incidents[MAX_BATCH];
};

struct journal {
	struct heap *heap;
	struct history proven;
	struct history unproven;
	struct event *period_end;
	uint64_t unlogged;
	struct batch waiting;
	struct batch logging; /* the worker's while `is_logging` */
	bool is_logging;
	struct task task;
	struct worker worker;
};

static size_t history_slot(uint64_t index)
{
	return index < JOURNAL_FIRST ? index
				     : JOURNAL_FIRST + (index - JOURNAL_FIRST) % JOURNAL_LATEST;
}

size_t journal_list(const struct journal *journal, bool proven,
		    const struct incident *incidents[static JOURNAL_KEPT])
{
	const struct history *history = proven ? &journal->proven : &journal->unproven;
	size_t count = MIN(history->count, ARRAY_SIZE(history->kept));

	for (size_t at = 0; at < count; at++)
		incidents[at] = &history->kept[history_slot(
			at < JOURNAL_FIRST ? at : history->count - count + at)];
	return count;
}

/* `fault` is NULL if there was no memory for it. */
static void fault_log(const Slubd__Fault *fault, int priority)
{
	AUTO_FREE char *text = NULL;
	size_t length;
	FILE *out = fault ? open_memstream(&text, &length) : NULL;

	if (out)
		fault_write_text(out, fault);
	if (!out || fclose(out) || !text) {
		log_line(priority, "no memory to describe a fault; see slubctl errors");
		return;
	}
	for (char *rest = text, *line; (line = strsep(&rest, "\n")) && *line;)
		log_line(priority, "%s", line);
}

/* Leaves the batch empty. */
static void batch_log(struct batch *batch, const struct slab_catalog *catalog)
{
	AUTO_MODEL struct model model = { 0 };
	struct stacks stacks = { .catalog = catalog, .model = &model };
	Slubd__Fault *faults[MAX_BATCH];
	size_t count = batch->count;

	for (size_t at = 0; at < count; at++)
		faults[at] = incident_message(&stacks, &batch->incidents[at], true);
	stacks_resolve(&stacks);
	for (size_t at = 0; at < count; at++)
		fault_log(model.starved ? NULL : faults[at],
			  incident_is_proven(&batch->incidents[at]) ? LOG_ERR : LOG_WARNING);
	batch->count = 0;
}

static void logging_run(void *context)
{
	struct journal *journal = context;

	batch_log(&journal->logging, heap_catalog(journal->heap));
}

static void logging_start(struct journal *journal)
{
	if (journal->is_logging || !journal->waiting.count)
		return;
	journal->is_logging = true;
	journal->logging = journal->waiting;
	journal->waiting.count = 0;
	worker_submit(&journal->worker, &journal->task);
}

static void logging_done(void *context)
{
	struct journal *journal = context;

	journal->is_logging = false;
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
	struct history *history =
		incident_is_proven(&incident) ? &journal->proven : &journal->unproven;

	incident.number = history->count + 1;
	history->kept[history_slot(history->count++)] = incident;
	if (!evtimer_pending(journal->period_end, NULL))
		timer_set(journal->period_end, LOG_PERIOD);
	if (history->logged == LOGGED_PER_PERIOD || journal->waiting.count == MAX_BATCH) {
		journal->unlogged++;
		return;
	}
	history->logged++;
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
	journal->task =
		(struct task){ .run = logging_run, .done = logging_done, .context = journal };

	int error = journal->period_end ? worker_init(&journal->worker, events, "faults") : -ENOMEM;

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
	worker_deinit(&journal->worker);
	batch_log(&journal->logging, heap_catalog(journal->heap));
	batch_log(&journal->waiting, heap_catalog(journal->heap));
	period_close(journal);
	timer_free(journal->period_end);
	free(journal);
}
