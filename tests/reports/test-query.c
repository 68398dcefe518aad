/* The order of queries, and cancelling one at each moment of its life. */
#include "tests/reports/ask.h"

#include <event2/event.h>

struct asking {
	struct query *query;
	unsigned place; /* among those that are done, from 1 */
};

static unsigned finished;

static void on_done(void *context, struct query_result *result)
{
	struct asking *asking = context;

	assert_int_equal(result->error, 0);
	assert_int_equal(result->length, strlen(result->text));
	assert_int_equal(asking->place, 0);
	*asking = (struct asking){ .place = ++finished };
}

static void asking_start(struct asking *asking, struct local *local, const char *path, bool remote)
{
	struct query_request request = {
		.path = { path, strlen(path) }, .remote = remote, .done = on_done, .context = asking
	};
	struct failure failure;

	*asking = (struct asking){ 0 };
	assert_int_equal(query_start(&asking->query, local->reporter, &request, &failure), 0);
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

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_local_query_passes_the_remote_ones),
		TEST(test_a_cancelled_query_is_never_answered),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
