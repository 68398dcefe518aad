/* The order of queries, and cancelling one at each moment of its life. */
#include "daemon/heap/listing/leaks.h"
#include "daemon/heap/registry/registry.h"
#include "tests/integration/reports/ask.h"

#include <event2/event.h>

struct asking {
	struct query *query;
	unsigned place; /* among those that are done, from 1 */
};

static unsigned finished;

/* While this lies ahead, a scan goes on, as in a very large heap. */
static int64_t scan_ends;
static unsigned scan_steps;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
__typeof__(leaks_step) __real_leaks_step, __wrap_leaks_step;

bool __wrap_leaks_step(struct leaks *leaks, int64_t deadline)
{
	scan_steps++;
	return clock_now() >= scan_ends && __real_leaks_step(leaks, deadline);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void on_done(void *context, struct query_result *result)
{
	struct asking *asking = context;

	assert_int_equal(result->error, 0);
	assert_int_equal(result->length, strlen(result->text));
	assert_int_equal(asking->place, 0);
	*asking = (struct asking){ .place = ++finished };
}

static void asking_submit(struct asking *asking, struct local *local, const char *path,
			  struct query_request request)
{
	struct failure failure;

	request.path = (struct heap_name){ path, strlen(path) };
	request.done = on_done;
	request.context = asking;
	*asking = (struct asking){ 0 };
	assert_int_equal(query_start(&asking->query, local->reporter, &request, &failure), 0);
}

static void asking_start(struct asking *asking, struct local *local, const char *path, bool remote)
{
	asking_submit(asking, local, path, (struct query_request){ .remote = remote });
}

static void asking_scan(struct asking *asking, struct local *local)
{
	struct query_argument argument = { { "unreachable", 11 }, { "1", 1 } };

	scan_steps = 0;
	scan_ends = clock_now() + runner_patience;
	asking_submit(asking, local, "leaks",
		      (struct query_request){ .arguments = &argument, .argument_count = 1 });
	while (!scan_steps)
		event_base_loop(local->events, EVLOOP_ONCE);
}

static void asking_await(struct asking *asking, struct local *local)
{
	while (!asking->place)
		event_base_loop(local->events, EVLOOP_ONCE);
}

static void test_a_local_query_passes_the_remote_ones(void)
{
	struct local *local = local_start();
	struct asking remote[20], near;

	finished = 0;
	for (size_t at = 0; at < ARRAY_SIZE(remote); at++)
		asking_start(&remote[at], local, "names", true);
	asking_start(&near, local, "names", false);
	asking_await(&remote[ARRAY_SIZE(remote) - 1], local);
	assert_int_equal(near.place, 1);
	for (size_t at = 0; at < ARRAY_SIZE(remote); at++)
		assert_int_equal(remote[at].place, at + 2);
}

static void test_a_scan_holds_up_no_other_report(void)
{
	struct local *local = local_start();
	struct asking scan, near, remote;

	asking_scan(&scan, local);
	asking_start(&near, local, "meminfo", false);
	asking_start(&remote, local, "metrics", true);
	asking_await(&near, local);
	asking_await(&remote, local);
	assert_int_equal(scan.place, 0);
	scan_ends = 0;
	asking_await(&scan, local);

	/* The reporter ends in the middle of one. */
	asking_scan(&scan, local);
	query_cancel(scan.query);
}

static void test_a_cancelled_query_is_never_answered(void)
{
	static const char *const paths[] = { "statistics", "objects" };
	struct local *local = local_start();
	struct asking cancelled, next;

	for (size_t at = 0; at < ARRAY_SIZE(paths); at++) {
		for (unsigned turns = 0, answered = 0; !answered; turns++) {
			asking_start(&cancelled, local, paths[at], false);
			for (unsigned turn = 0; turn < turns && !cancelled.place; turn++)
				event_base_loop(local->events, EVLOOP_ONCE);
			answered = cancelled.place;
			query_cancel(cancelled.query);
			asking_start(&next, local, paths[at], false);
			asking_await(&next, local);
			assert_int_equal(cancelled.place, answered);
		}
	}

	/* The reporter ends while its thread has one. */
	asking_start(&cancelled, local, "objects", false);
	event_base_loop(local->events, EVLOOP_ONCE);
	query_cancel(cancelled.query);
}

/* A real heap would need a million objects for this, so the sweep's entries are made up. */
static void test_owners_share_a_bounded_number_of_holdings(void)
{
	struct local *local = local_start();
	struct usage *usage = (struct usage *)&heap_registry(local->heap)->usage, real = *usage;
	AUTO_FREE struct usage_entry *entries = calloc(CENSUS_MAX_HOLDINGS, sizeof(*entries));
	AUTO_MODEL struct model model = { 0 };
	struct heap_identity identity;
	struct failure failure;

	assert_int_equal(heap_attach(local->heap, &(struct heap_credentials){ .pid = 1 }, &identity,
				     &failure),
			 0);
	for (size_t at = 0; at < CENSUS_MAX_HOLDINGS; at++)
		entries[at].owner = (uint16_t)(identity.owner % SHM_MAX_CLIENTS);
	((struct registry *)heap_registry(local->heap))->clients.all[entries[0].owner].counted =
		true;
	usage->entries = entries;
	usage->count = CENSUS_MAX_HOLDINGS;

	const Slubd__Statistics *statistics = &heap_census(local->heap, &model)->statistics;

	*usage = real;
	close(identity.lock_fd);
	assert_int_equal(statistics->n_clients + statistics->n_programs, 2);
	assert_int_equal(statistics->clients[0]->n_caches, CENSUS_MAX_HOLDINGS / 2);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_local_query_passes_the_remote_ones),
		TEST(test_a_scan_holds_up_no_other_report),
		TEST(test_a_cancelled_query_is_never_answered),
		TEST(test_owners_share_a_bounded_number_of_holdings),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
