/* Theory: serving queries.
 * A query waits for its count, then in line. One at a time is gathered on the event loop, in
 * slices, and written by a thread that touches nothing else. So the loop never waits for a long
 * report, and memory is that of one report however many are asked for.
 * Each line pays from its own budget of CPU time, as sweeps do (heap/cycle.h), so that polling is
 * cheap, and neither the network nor peers that pipeline requests can keep a local operator
 * waiting. A line is served in rounds. A process gets one report of each kind in a round, however
 * many connections it has. A scan reads the heap's contents, which may take minutes. Scans have a
 * desk of their own, so that they hold up only each other. Like a check, they are an operator's
 * order, and pay nothing. */
#include "daemon/report/query.h"

#include "base/clock.h"
#include "base/escape.h"
#include "daemon/debug/journal.h"
#include "daemon/debug/tracer.h"
#include "daemon/report/report.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <string.h>

#define SLICE (2 * MILLISECOND)
#define BUDGET_CAP (500 * MILLISECOND)

enum {
	BUDGET_SHARE = 10, /* a tenth of one CPU */
};

/* In the order of their precedence. */
enum {
	LINE_LOCAL,
	LINE_REMOTE,
	LINE_PIPELINED,
	LINES,
};

struct query_line {
	TAILQ_HEAD(query_list, query) waiting; /* sorted by round */
	uint64_t round;			       /* of the query that was started last */
	int64_t budget;
	int64_t budget_at;
};

struct query {
	struct desk *desk;
	struct query_line *line;
	bool in_line;
	bool is_scan;
	pid_t pid;
	uint64_t round;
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
	struct query_line lines[LINES];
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
	int64_t shortest = INT64_MAX;

	for (struct query_line *line = desk->lines; line < desk->lines + LINES; line++) {
		int64_t wait = line_wait(line);

		if (!wait) {
			desk->current = TAILQ_FIRST(&line->waiting);
			line->round = desk->current->round;
			query_leave_line(desk->current);
			return;
		}
		shortest = MIN(shortest, wait);
	}
	if (shortest != INT64_MAX)
		timer_set(desk->timer, shortest);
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

static uint64_t query_first_free_round(const struct query *query)
{
	const struct query *other;

	TAILQ_FOREACH_REVERSE(other, &query->line->waiting, query_list, link)
	if (other->pid == query->pid && other->report.kind == query->report.kind)
		return other->round + 1;
	return query->line->round + 1;
}

static void query_join_line(struct query *query)
{
	struct query_list *waiting = &query->line->waiting;
	struct query *before = TAILQ_LAST(waiting, query_list);

	query->round = query_first_free_round(query);
	while (before && before->round > query->round)
		before = TAILQ_PREV(before, query_list, link);
	if (before)
		TAILQ_INSERT_AFTER(waiting, before, query, link);
	else
		TAILQ_INSERT_HEAD(waiting, query, link);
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
		.pid = request->pid,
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
	query->line = &query->desk->lines[request->remote ? LINE_REMOTE : LINE_LOCAL];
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

void query_demote(struct query *query)
{
	if (!query)
		return;

	bool was_in_line = query->in_line;

	query_leave_line(query);
	query->line = &query->desk->lines[LINE_PIPELINED];
	if (was_in_line)
		query_join_line(query);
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
	for (size_t at = 0; at < LINES; at++)
		line_init(&desk->lines[at]);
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
