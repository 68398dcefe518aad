/* Theory: serving queries.
 * A query waits for its count, then in line. One at a time is gathered on the event loop, in
 * slices, and written by a thread that touches nothing else. So the loop never waits for a long
 * report, and memory is that of one report however many are asked for.
 * The local and the remote line each pay from a budget of CPU time, as sweeps do (heap/cycle.h), so
 * that polling is cheap and the network cannot keep a local operator waiting. */
#include "daemon/report/query.h"

#include "base/clock.h"
#include "base/escape.h"
#include "daemon/debug/journal.h"
#include "daemon/debug/tracer.h"
#include "daemon/heap/thread.h"
#include "daemon/report/report.h"

#include <errno.h>
#include <event2/event.h>
#include <string.h>

#define SLICE (2 * MILLISECOND)
#define BUDGET_CAP (500 * MILLISECOND)

enum {
	BUDGET_SHARE = 10, /* a tenth of one CPU */
};

struct query_line {
	TAILQ_HEAD(, query) waiting;
	int64_t budget;
	int64_t budget_at;
};

struct query {
	struct reporter *reporter;
	struct query_line *line;
	bool in_line;
	TAILQ_ENTRY(query) link;
	struct heap_job count;
	void (*done)(void *context, struct query_result *result); /* NULL once cancelled */
	void *context;
	struct report report;
	struct query_result result;
	int64_t cost;
};

struct reporter {
	struct heap *heap;
	struct query_line local;
	struct query_line remote;
	struct event *timer;
	struct query *current;
	bool writing; /* the thread has the current query's report, result and cost */
	pthread_t thread;
	struct wakeup written;
	struct refusals refusals;
	struct journal *journal;
	struct tracer *tracer;
};

/* How long until the line's first query may start; INT64_MAX if it has none. */
static int64_t line_wait(struct query_line *line)
{
	int64_t now = clock_now();

	line->budget = MIN(line->budget + (now - line->budget_at) / BUDGET_SHARE, BUDGET_CAP);
	line->budget_at = now;
	return TAILQ_EMPTY(&line->waiting) ? INT64_MAX : MAX(-line->budget, 0) * BUDGET_SHARE;
}

static void query_leave_line(struct query *query)
{
	if (query->in_line)
		TAILQ_REMOVE(&query->line->waiting, query, link);
	query->in_line = false;
}

static void query_free(struct query *query)
{
	report_deinit(&query->report);
	free(query->result.text);
	free(query);
}

static void current_finish(struct reporter *reporter)
{
	struct query *query = reporter->current;
	struct failure raw = query->result.failure;

	reporter->current = NULL;
	query->line->budget -= query->cost;
	timer_set(reporter->timer, 0);
	escape(query->result.failure.text, sizeof(raw.text), raw.text, strlen(raw.text), "");
	if (query->done)
		query->done(query->context, &query->result);
	query_free(query);
}

static void *current_write(void *context)
{
	struct reporter *reporter = context;
	struct query *query = reporter->current;

	report_render(&query->report, &query->result);
	report_deinit(&query->report);
	query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID);
	wakeup_post(&reporter->written);
	return NULL;
}

static void on_written(void *context)
{
	struct reporter *reporter = context;

	pthread_join(reporter->thread, NULL);
	reporter->writing = false;
	current_finish(reporter);
}

static void current_gather(struct reporter *reporter)
{
	struct query *query = reporter->current;
	struct query_result *result = &query->result;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	int error = query->done ? query->report.kind->gather(&query->report, reporter->heap,
							     clock_now() + SLICE, &result->failure)
				: -ECANCELED;

	query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	if (error == -EINPROGRESS) {
		timer_set(reporter->timer, 0);
		return;
	}
	if (!error && thread_start(&reporter->thread, NULL, -1, current_write, reporter) == 0) {
		reporter->writing = true;
		return;
	}
	/* With no thread to be had, an operator needs the report more than ever. */
	if (!error) {
		started = clock_read(CLOCK_THREAD_CPUTIME_ID);
		report_render(&query->report, result);
		query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	} else {
		result->error = error;
	}
	current_finish(reporter);
}

static void current_choose(struct reporter *reporter)
{
	int64_t local = line_wait(&reporter->local);
	int64_t remote = line_wait(&reporter->remote);

	if (!local || !remote) {
		reporter->current =
			TAILQ_FIRST(local ? &reporter->remote.waiting : &reporter->local.waiting);
		query_leave_line(reporter->current);
	} else if (MIN(local, remote) != INT64_MAX) {
		timer_set(reporter->timer, MIN(local, remote));
	}
}

static void on_timer(int fd, short what, void *context)
{
	struct reporter *reporter = context;

	(void)fd, (void)what;
	if (!reporter->current)
		current_choose(reporter);
	if (reporter->current && !reporter->writing)
		current_gather(reporter);
}

static void query_join_line(struct query *query)
{
	TAILQ_INSERT_TAIL(&query->line->waiting, query, link);
	query->in_line = true;
	timer_set(query->reporter->timer, 0);
}

static void on_counted(struct heap_job *job)
{
	query_join_line(job->context);
}

int query_start(struct query **queryp, struct reporter *reporter,
		const struct query_request *request, struct failure *failure)
{
	struct query *query = malloc(sizeof(*query));

	if (!query)
		return fail_report_memory(failure);
	*query = (struct query){
		.reporter = reporter,
		.line = request->remote ? &reporter->remote : &reporter->local,
		.count = { .kind = HEAP_JOB_COUNT, .done = on_counted, .context = query },
		.done = request->done,
		.context = request->context,
	};

	int error = report_init(&query->report, request, failure);

	if (error) {
		query_free(query);
		return error;
	}
	query->report.refusals = &reporter->refusals;
	query->report.journal = reporter->journal;
	query->report.tracer = reporter->tracer;
	if (query->report.kind->counts)
		heap_submit(reporter->heap, &query->count);
	else
		query_join_line(query);
	*queryp = query;
	return 0;
}

void query_cancel(struct query *query)
{
	if (!query)
		return;
	query->done = NULL;
	if (query == query->reporter->current)
		return;
	heap_cancel(&query->count);
	query_leave_line(query);
	query_free(query);
}

static void line_init(struct query_line *line)
{
	TAILQ_INIT(&line->waiting);
	line->budget = BUDGET_CAP;
	line->budget_at = clock_now();
}

int reporter_new(struct reporter **reporterp, struct event_base *events, struct heap *heap,
		 struct failure *failure)
{
	struct reporter *reporter = calloc(1, sizeof(*reporter));
	int error = -ENOMEM;

	if (reporter) {
		reporter->heap = heap;
		line_init(&reporter->local);
		line_init(&reporter->remote);
		reporter->timer = evtimer_new(events, on_timer, reporter);
		reporter->tracer = tracer_new(events, heap);
	}
	if (reporter && reporter->timer && reporter->tracer)
		error = wakeup_init(&reporter->written, events, on_written, reporter);
	if (!error)
		error = journal_new(&reporter->journal, events, heap);
	if (error) {
		reporter_free(reporter);
		return fail(failure, error, "cannot set up the reports: %s", strerror(-error));
	}
	*reporterp = reporter;
	return 0;
}

void reporter_free(struct reporter *reporter)
{
	if (!reporter)
		return;
	if (reporter->writing)
		pthread_join(reporter->thread, NULL);
	if (reporter->current)
		query_free(reporter->current);
	journal_free(reporter->journal);
	tracer_free(reporter->tracer);
	wakeup_deinit(&reporter->written);
	timer_free(reporter->timer);
	free(reporter);
}
