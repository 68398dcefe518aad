/* examples/pool.c. $KILLS is how many of its processes and daemons the first test kills. */
#include "tests/integration/examples/party.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
	FRONT_ENDS = 3,
	WORKERS = 3,
	PARTIES = FRONT_ENDS + WORKERS,
	BATCH = 8, /* of requests, for each front end in a round */
	MOST_ATTEMPTS = 5,
};

static struct slubd *slubd;
static struct party parties[PARTIES]; /* the front ends come first */
static FILE *answers[FRONT_ENDS];     /* each is a socket, which also takes the questions */

static void pool_party_start(size_t which)
{
	static const char *const ask[] = { "ask", NULL }, *const work[] = { "work", NULL };
	const struct timeval patience = { .tv_sec = runner_patience / SECOND };
	int ends[2];

	if (which >= FRONT_ENDS) {
		parties[which] = (struct party){ .arguments = work };
		party_start(&parties[which]);
		return;
	}
	must(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
	must(setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)));
	parties[which] = (struct party){ .arguments = ask, .out = ends[1], .reads_out = true };
	party_start(&parties[which]);
	close(ends[1]);
	answers[which] = fdopen(ends[0], "r");
	assert_non_null(answers[which]);
}

static void pool_party_kill(size_t which)
{
	child_kill(parties[which].pid);
	parties[which].pid = 0;
	if (which < FRONT_ENDS)
		fclose(answers[which]);
}

static const char *answer_read(size_t which)
{
	static char line[80];

	if (!fgets(line, sizeof(line), answers[which]))
		fail_msg("front end %zu has no answer: %m", which);
	return line;
}

static json_object *channels_list(void)
{
	return json_member(slubctl_json(slubd, ARGS("channels")), "channels");
}

static void pool_finish(void)
{
	for (size_t which = 0; which < PARTIES; which++)
		if (parties[which].pid)
			pool_party_kill(which);
	wait_until(!json_object_array_length(channels_list()));
	assert_heap_all_free(slubd);
}

/* Each question is a product of two of these, and takes a worker up to some tens of µs. */
static const uint64_t primes[] = { 2, 3, 101, 1009, 2003, 3001, 4001, 5003, 7001, 10007, 20011 };

struct batch {
	uint64_t factors[BATCH][2];
	bool is_open; /* its front end has survived so far */
};

static void batch_ask(struct batch *batch, size_t which, uint64_t *random)
{
	char text[BATCH * 16], *end = text;

	for (size_t at = 0; at < BATCH; at++) {
		uint64_t *factors = batch->factors[at];

		factors[0] = primes[random_below(random, ARRAY_SIZE(primes))];
		factors[1] = primes[random_below(random, ARRAY_SIZE(primes))];
		end += sprintf(end, "%" PRIu64 "\n", factors[0] * factors[1]);
	}
	must(write(fileno(answers[which]), text, (size_t)(end - text)));
	batch->is_open = true;
}

static void batch_check(const struct batch *batch, size_t which)
{
	for (size_t at = 0; at < BATCH; at++) {
		const uint64_t *factors = batch->factors[at];
		char expected[80];

		snprintf(expected, sizeof(expected), "%" PRIu64 ": %" PRIu64 "\n",
			 factors[0] * factors[1], MIN(factors[0], factors[1]));
		assert_string_equal(answer_read(which), expected);
	}
}

/* Kills up to three, which is too few for a request to be given up, and returns how many. The
 * answers must come from the workers that are left, so no new worker can hide a lost wake-up. */
static unsigned round_run(uint64_t *random)
{
	struct batch batches[FRONT_ENDS];
	bool kills_daemon = !random_below(random, 16);
	unsigned kills = 0;

	for (size_t which = 0; which < PARTIES; which++)
		if (!parties[which].pid)
			pool_party_start(which);
	for (size_t which = 0; which < PARTIES && kills_daemon; which++)
		party_await_connection(&parties[which], slubd);
	for (size_t which = 0; which < FRONT_ENDS; which++)
		batch_ask(&batches[which], which, random);
	for (int turn = 0; turn < WORKERS - 1; turn++) {
		size_t victim = random_below(random, PARTIES);

		usleep((useconds_t)random_below(random, 200));
		if (kills_daemon && slubd->pid && (turn || random_below(random, 2))) {
			slubd_kill(slubd);
			kills++;
		}
		if (!parties[victim].pid)
			continue;
		pool_party_kill(victim);
		kills++;
		if (victim < FRONT_ENDS)
			batches[victim].is_open = false;
	}
	if (kills_daemon)
		slubd_restart(slubd);
	for (size_t which = 0; which < FRONT_ENDS; which++)
		if (batches[which].is_open)
			batch_check(&batches[which], which);
	return kills;
}

static void test_every_request_of_a_surviving_front_end_is_answered(void)
{
	unsigned long goal = strtoul(getenv("KILLS") ?: "200", NULL, 10);
	uint64_t random = random_seed(1);
	size_t front_ends = 0;

	slubd = example_slubd_start(ARGS("--size", "64M", "--hugepages", "off"));
	for (unsigned long kills = 0; kills < goal;)
		kills += round_run(&random);

	/* The pool's end would also free what had leaked into it, so look while it runs. */
	for (size_t which = 0; which < FRONT_ENDS; which++)
		front_ends += parties[which].pid != 0;
	wait_until(json_object_array_length(channels_list()) == 1 + front_ends);
	for (size_t which = 0; which < FRONT_ENDS; which++)
		if (parties[which].pid)
			pool_party_kill(which); /* its inbox may have a repeated reply */
	wait_until(!slubd_active_bytes(slubd));
	pool_finish();
}

/* The number is a prime, whose trial division takes many seconds. */
static void test_a_request_that_outlasts_five_workers_is_given_up(void)
{
	slubd = example_slubd_start(ARGS("--size", "64M", "--hugepages", "off"));
	pool_party_start(0);
	dprintf(fileno(answers[0]), "18446744073709551557 91 -7\n");
	for (int attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
		clockid_t clock;

		pool_party_start(FRONT_ENDS);
		party_await_connection(&parties[FRONT_ENDS], slubd);
		assert_int_equal(clock_getcpuclockid(parties[FRONT_ENDS].pid, &clock), 0);

		int64_t connected = clock_read(clock);

		wait_until(clock_read(clock) - connected > 30 * MILLISECOND);
		pool_party_kill(FRONT_ENDS);
	}
	pool_party_start(FRONT_ENDS);
	assert_string_equal(answer_read(0),
			    "18446744073709551557: given up after 5 workers died\n");
	assert_string_equal(answer_read(0), "91: 7\n");
	assert_int_equal(child_wait(parties[0].pid), 2);
	parties[0].pid = 0;
	fclose(answers[0]);
	example_expect(2, "usage", ARGS("rest"));
	pool_finish();
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_every_request_of_a_surviving_front_end_is_answered),
		TEST(test_a_request_that_outlasts_five_workers_is_given_up),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
