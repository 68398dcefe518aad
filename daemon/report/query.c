/* Schedules the queries for reports.
 *
 * Theory: a query first waits for the heap to count its objects, if it needs that, and then in a
 * queue. A server takes one query at a time. It gathers the report on the event loop, in slices,
 * and its worker then writes the report from what was gathered. So the loop never waits for a long
 * report, and only one report is in memory however many are asked for.
 *
 * Local, remote and pipelined queries have a queue each, with its own budget of CPU time. Polling
 * is therefore cheap, and neither the network nor a peer that pipelines requests can keep a local
 * operator waiting. A queue is served in rounds. In each, a process gets one report of each kind,
 * however many connections it has.
 *
 * A scan reads the heap's contents, which may take minutes. Scans have a second server, so that
 * they delay only each other. Like a check, a scan is an operator's order, and has no budget.
 *
 * The trend must see the heap while nobody asks. So after an audit, the reporter submits a query of
 * its own, which takes a census and writes nothing. It never causes an audit. */
#include "daemon/report/query.h"

#include "base/clock.h"
#include "base/escape.h"
#include "daemon/report/report.h"
#include "daemon/util/worker.h"

#include <errno.h>
#include <event2/event.h>
#include <string.h>

#define SLICE (2 * MILLISECOND)
#define BUDGET_CAP (500 * MILLISECOND)

enum {
	BUDGET_SHARE = 10,  /* a tenth of one CPU */
	SAMPLE_SHARE = 100, /* likewise, for the queries that feed the trend */
};

/* The queues, in the order of their precedence. */
enum {
	QUEUE_LOCAL,
	QUEUE_REMOTE,
	QUEUE_PIPELINED,
	QUEUE_SAMPLES,
	QUEUES,
};

struct query_queue {
	TAILQ_HEAD(query_list, query) waiting; /* sorted by round */
	uint64_t round;			       /* of the query that was started last */
	struct budget budget;
};

struct query {
	struct server *server;
	struct query_queue *queue;
	bool in_queue;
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

/* A server has one query at a time. */
struct server {
	struct heap *heap;
	struct query_queue queues[QUEUES];
	struct event *timer;
	struct query *current;
	bool writing; /* the worker has the current query's report, result and cost */
	struct task write;
	struct worker worker;
};

struct reporter {
	struct server reports;
	struct server scans;
	struct report_sources sources;
	struct query *sample; /* that feeds the trend, or NULL */
	int64_t sampled_at;
};

/* Returns how long the queue's first query must wait, or INT64_MAX if there is none. */
static int64_t queue_wait(struct query_queue *queue)
{
	int64_t left = budget_refill(&queue->budget, BUDGET_SHARE, BUDGET_CAP);

	return TAILQ_EMPTY(&queue->waiting) ? INT64_MAX : MAX(-left, 0) * BUDGET_SHARE;
}

static void query_leave_queue(struct query *query)
{
	if (query->in_queue)
		TAILQ_REMOVE(&query->queue->waiting, query, link);
	query->in_queue = false;
}

static void query_free(struct query *query)
{
	report_deinit(&query->report);
	free(query->result.text);
	free(query);
}

static void current_finish(void *context)
{
	struct server *server = context;
	struct query *query = server->current;
	struct failure raw = query->result.failure;

	server->current = NULL;
	server->writing = false;
	if (!query->is_scan)
		query->queue->budget.left -= query->cost;
	timer_set(server->timer, 0);
	escape(query->result.failure.text, sizeof(raw.text), raw.text, strlen(raw.text), "");
	if (query->done)
		query->done(query->context, &query->result);
	query_free(query);
}

static void current_write(void *context)
{
	struct server *server = context;
	struct query *query = server->current;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);

	report_render(&query->report, &query->result);
	report_deinit(&query->report);
	query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
}

static void current_gather(struct server *server)
{
	struct query *query = server->current;
	struct query_result *result = &query->result;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	int error = query->done ? report_gather(&query->report, server->heap, clock_now() + SLICE,
						&result->failure)
				: -ECANCELED;

	query->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	if (error == -EINPROGRESS) {
		timer_set(server->timer, 0);
	} else if (error) {
		result->error = error;
		current_finish(server);
	} else {
		server->writing = true;
		worker_submit(&server->worker, &server->write);
	}
}

static void current_choose(struct server *server)
{
	int64_t shortest = INT64_MAX;

	for (struct query_queue *queue = server->queues; queue < server->queues + QUEUES; queue++) {
		int64_t wait = queue_wait(queue);

		if (!wait) {
			server->current = TAILQ_FIRST(&queue->waiting);
			queue->round = server->current->round;
			query_leave_queue(server->current);
			return;
		}
		shortest = MIN(shortest, wait);
	}
	if (shortest != INT64_MAX)
		timer_set(server->timer, shortest);
}

static void on_timer(int fd, short what, void *context)
{
	struct server *server = context;

	(void)fd, (void)what;
	if (!server->current)
		current_choose(server);
	if (server->current && !server->writing)
		current_gather(server);
}

static uint64_t query_first_free_round(const struct query *query)
{
	const struct query *other;

	TAILQ_FOREACH_REVERSE(other, &query->queue->waiting, query_list, link)
	if (other->pid == query->pid && other->report.kind == query->report.kind)
		return other->round + 1;
	return query->queue->round + 1;
}

static void query_join_queue(struct query *query)
{
	struct query_list *waiting = &query->queue->waiting;
	struct query *before = TAILQ_LAST(waiting, query_list);

	query->round = query_first_free_round(query);
	while (before && before->round > query->round)
		before = TAILQ_PREV(before, query_list, link);
	if (before)
		TAILQ_INSERT_AFTER(waiting, before, query, link);
	else
		TAILQ_INSERT_HEAD(waiting, query, link);
	query->in_queue = true;
	timer_set(query->server->timer, 0);
}

static void on_counted(struct heap_job *job)
{
	query_join_queue(job->context);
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
	query->server = query->is_scan ? &reporter->scans : &reporter->reports;
	query->queue = &query->server->queues[request->remote ? QUEUE_REMOTE : QUEUE_LOCAL];
	query->report.sources = &reporter->sources;
	if (query->report.kind->census == CENSUS_OF_FRESH_COUNT)
		heap_submit(query->server->heap, &query->count);
	else
		query_join_queue(query);
	*queryp = query;
	return 0;
}

void query_demote(struct query *query)
{
	if (!query)
		return;

	bool was_in_queue = query->in_queue;

	query_leave_queue(query);
	query->queue = &query->server->queues[QUEUE_PIPELINED];
	if (was_in_queue)
		query_join_queue(query);
}

void query_cancel(struct query *query)
{
	if (!query)
		return;
	query->done = NULL;
	if (query == query->server->current)
		return;
	heap_cancel(&query->count);
	query_leave_queue(query);
	query_free(query);
}

static void sample_write(FILE *out, const void *message)
{
	(void)out, (void)message;
}

static void on_sampled(void *context, struct query_result *result)
{
	struct reporter *reporter = context;
	int64_t rest = reporter->sample->cost * SAMPLE_SHARE;

	(void)result;
	reporter->sampled_at += MAX(rest - TREND_PERIOD, 0);
	reporter->sample = NULL;
}

static void on_audited(void *context)
{
	static const struct report_kind kind = { .census = CENSUS_OF_LAST_COUNT,
						 .write_text = sample_write };
	struct reporter *reporter = context;
	int64_t now = clock_now();

	if (reporter->sample || now - reporter->sampled_at < TREND_PERIOD)
		return;
	reporter->sample = malloc(sizeof(*reporter->sample));
	if (!reporter->sample)
		return;
	*reporter->sample = (struct query){
		.server = &reporter->reports,
		.queue = &reporter->reports.queues[QUEUE_SAMPLES],
		.done = on_sampled,
		.context = reporter,
		.report = { .kind = &kind, .format = REPORT_TEXT, .sources = &reporter->sources },
	};
	reporter->sampled_at = now;
	query_join_queue(reporter->sample);
}

static void queue_init(struct query_queue *queue)
{
	TAILQ_INIT(&queue->waiting);
	queue->budget = (struct budget){ BUDGET_CAP, clock_now() };
}

static int server_init(struct server *server, struct event_base *events, struct heap *heap)
{
	server->heap = heap;
	for (size_t at = 0; at < QUEUES; at++)
		queue_init(&server->queues[at]);
	server->write =
		(struct task){ .run = current_write, .done = current_finish, .context = server };
	server->timer = evtimer_new(events, on_timer, server);
	return server->timer ? worker_init(&server->worker, events, "reports") : -ENOMEM;
}

/* Accepts a server that is all zeros. */
static void server_deinit(struct server *server)
{
	worker_deinit(&server->worker);
	if (server->current)
		query_free(server->current);
	timer_free(server->timer);
}

int reporter_new(struct reporter **reporterp, struct event_base *events, struct heap *heap,
		 struct failure *failure)
{
	struct reporter *reporter = calloc(1, sizeof(*reporter));
	int error = -ENOMEM;

	if (reporter)
		reporter->sources.tracer = tracer_new(events, heap);
	if (reporter && reporter->sources.tracer)
		error = server_init(&reporter->reports, events, heap)
				?: server_init(&reporter->scans, events, heap);
	if (!error)
		error = journal_new(&reporter->sources.journal, events, heap)
				?: accounts_new(&reporter->sources.accounts, events);
	if (error) {
		reporter_free(reporter);
		return fail(failure, error, "cannot set up the reports: %s", strerror(-error));
	}
	heap_watch_audits(heap, on_audited, reporter);
	*reporterp = reporter;
	return 0;
}

void reporter_free(struct reporter *reporter)
{
	if (!reporter)
		return;
	if (reporter->reports.heap)
		heap_watch_audits(reporter->reports.heap, NULL, NULL);
	query_cancel(reporter->sample);
	server_deinit(&reporter->reports);
	server_deinit(&reporter->scans);
	trend_deinit(&reporter->sources.trend);
	journal_free(reporter->sources.journal);
	tracer_free(reporter->sources.tracer);
	accounts_free(reporter->sources.accounts);
	free(reporter);
}
