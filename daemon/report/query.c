/* Theory: serving queries.
 * A query waits for its count, then in line. One at a time is gathered on the event loop, in
 * slices, and written by a thread that touches nothing else. So the loop never waits for a long
 * report, and memory is that of one report however many are asked for.
 * The local and the remote line each pay from a budget of CPU time, as sweeps do (heap/cycle.h), so
 * that polling is cheap and the network cannot keep a local operator waiting.
 * A scan reads the heap's contents, which may take minutes. Scans have a desk of their own, so that
 * they hold up only each other. Like a check, they are an operator's order, and pay nothing. */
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
	struct desk *desk;
	struct query_line *line;
	bool in_line;
	bool is_scan;
	TAILQ_ENTRY(query) link;
	struct heap_job count;
	void (*done)(void *context, struct query_result *result); /* NULL once cancelled */
	void *context;
	struct report report;
	struct query_result result;
	int64_t cost;
};

/* Serves one query at a time. */
struct desk {
	struct heap *heap;
	struct query_line local;
	struct query_line remote;
	struct event *timer;
	struct query *current;
	bool writing; /* the thread has the current query's report, result and cost */
	pthread_t thread;
	struct wakeup written;
};

struct reporter {
	struct desk reports;
	struct desk scans;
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

static void current_finish(struct desk *desk)
{
	struct query *query = desk->current;
	struct failure raw = query->result.failure;

	desk->current = NULL;
	if (!query->is_scan)
		query->line->budget -= query->cost;
	timer_set(desk->timer, 0);
	escape(query->result.failure.text, sizeof(raw.text), raw.text, strlen(raw.text), "");
	if (query->done)
		query->done(query->context, &query->result);
	query_free(query);
}

static void *current_write(void *context)
{
	struct desk *desk = context;
	struct query *query = desk->current;

	report_render(&query->report, &query->result);
	report_deinit(&query->report);
	query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID);
	wakeup_post(&desk->written);
	return NULL;
}

static void on_written(void *context)
{
	struct desk *desk = context;

	pthread_join(desk->thread, NULL);
	desk->writing = false;
	current_finish(desk);
}

static void current_gather(struct desk *desk)
{
	struct query *query = desk->current;
	struct query_result *result = &query->result;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	int error = query->done ? query->report.kind->gather(&query->report, desk->heap,
							     clock_now() + SLICE, &result->failure)
				: -ECANCELED;

	query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	if (error == -EINPROGRESS) {
		timer_set(desk->timer, 0);
		return;
	}
	if (!error && thread_start(&desk->thread, NULL, -1, current_write, desk) == 0) {
		desk->writing = true;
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
	current_finish(desk);
}

static void current_choose(struct desk *desk)
{
	int64_t local = line_wait(&desk->local);
	int64_t remote = line_wait(&desk->remote);

	if (!local || !remote) {
		desk->current = TAILQ_FIRST(local ? &desk->remote.waiting : &desk->local.waiting);
		query_leave_line(desk->current);
	} else if (MIN(local, remote) != INT64_MAX) {
		timer_set(desk->timer, MIN(local, remote));
	}
}

static void on_timer(int fd, short what, void *context)
{
	struct desk *desk = context;

	(void)fd, (void)what;
	if (!desk->current)
		current_choose(desk);
	if (desk->current && !desk->writing)
		current_gather(desk);
}

static void query_join_line(struct query *query)
{
	TAILQ_INSERT_TAIL(&query->line->waiting, query, link);
	query->in_line = true;
	timer_set(query->desk->timer, 0);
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
		.count = { .kind = HEAP_JOB_COUNT, .done = on_counted, .context = query },
		.done = request->done,
		.context = request->context,
	};

	int error = report_init(&query->report, request, failure);

	if (error) {
		query_free(query);
		return error;
	}
	query->is_scan = query->report.kind->scans && query->report.kind->scans(&query->report);
	query->desk = query->is_scan ? &reporter->scans : &reporter->reports;
	query->line = request->remote ? &query->desk->remote : &query->desk->local;
	query->report.refusals = &reporter->refusals;
	query->report.journal = reporter->journal;
	query->report.tracer = reporter->tracer;
	if (query->report.kind->counts)
		heap_submit(query->desk->heap, &query->count);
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
	if (query == query->desk->current)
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

static int desk_init(struct desk *desk, struct event_base *events, struct heap *heap)
{
	desk->heap = heap;
	line_init(&desk->local);
	line_init(&desk->remote);
	desk->timer = evtimer_new(events, on_timer, desk);
	return desk->timer ? wakeup_init(&desk->written, events, on_written, desk) : -ENOMEM;
}

/* Accepts one that is all zeros. */
static void desk_deinit(struct desk *desk)
{
	if (desk->writing)
		pthread_join(desk->thread, NULL);
	if (desk->current)
		query_free(desk->current);
	wakeup_deinit(&desk->written);
	timer_free(desk->timer);
}

int reporter_new(struct reporter **reporterp, struct event_base *events, struct heap *heap,
		 struct failure *failure)
{
	struct reporter *reporter = calloc(1, sizeof(*reporter));
	int error = -ENOMEM;

	if (reporter)
		reporter->tracer = tracer_new(events, heap);
	if (reporter && reporter->tracer)
		error = desk_init(&reporter->reports, events, heap)
				?: desk_init(&reporter->scans, events, heap);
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
	desk_deinit(&reporter->reports);
	desk_deinit(&reporter->scans);
	journal_free(reporter->journal);
	tracer_free(reporter->tracer);
	free(reporter);
}
