/* The time from kill -9 of a worker until another, which was asleep, has claimed its message. */
#include "bench/support/daemon.h"
#include "bench/support/result.h"

#include <sys/wait.h>

enum {
	KILLS = 200,
};

struct claim {
	int64_t time;
	pid_t worker;
};

static struct daemon private_daemon = { .size = "1G" };
static slub_heap *heap;
static slub_channel *jobs, *inbox;

static void claim_tell(void)
{
	struct claim now = { clock_now(), getpid() }, *claim = slub_alloc(heap, sizeof(now), 0);

	if (!claim)
		library_failed("slub_alloc");
	*claim = now;
	if (slub_send(inbox, claim, sizeof(now), -1))
		library_failed("slub_send");
}

static struct claim claim_await(void)
{
	struct claim *received = slub_receive(inbox, NULL, 10000);

	if (!received)
		library_failed("waiting for a worker");

	struct claim claim = *received;

	slub_free(heap, received);
	return claim;
}

/* A worker tells when it is ready, and when it has the job, which it then keeps. */
static void worker_add(void)
{
	if (process_fork()) {
		claim_await();
		return;
	}
	claim_tell();
	if (!slub_claim(jobs, NULL, NULL, -1))
		_exit(EXIT_SUCCESS);
	claim_tell();
	for (;;)
		pause();
}

static int time_compare(const void *left, const void *right)
{
	return (*(const double *)left > *(const double *)right) -
	       (*(const double *)left < *(const double *)right);
}

/* A dead worker's replacement starts while the job is claimed, and so it goes to sleep. */
static void deaths_measure(unsigned sleepers)
{
	double times[KILLS];
	char column[16];

	jobs = slub_channel_create(heap, "jobs", 64, SLUB_ACKED);
	if (!jobs)
		library_failed("slub_channel_create");
	for (unsigned count = 0; count < sleepers; count++)
		worker_add();
	if (slub_send(jobs, slub_alloc(heap, 64, 0), 64, -1))
		library_failed("sending");

	struct claim claim = claim_await();

	for (size_t at = 0; at < KILLS; at++) {
		worker_add();
		sleep_for(MILLISECOND);

		int64_t start = clock_now();

		process_kill(claim.worker);
		claim = claim_await();
		times[at] = (double)(claim.time - start) / MILLISECOND;
	}
	if (slub_channel_destroy(jobs))
		library_failed("slub_channel_destroy");
	process_kill(claim.worker);
	for (unsigned count = 1; count < sleepers; count++)
		wait(NULL);
	qsort(times, KILLS, sizeof(*times), time_compare);
	snprintf(column, sizeof(column), "%u", sleepers);
	result_print("deaths", "median", column, times[KILLS / 2]);
	result_print("deaths", "longest", column, times[KILLS - 1]);
}

int main(void)
{
	cpus_claim();
	daemon_start(&private_daemon);
	heap = daemon_connect(&private_daemon);
	inbox = slub_channel_create(heap, NULL, 4, 0);
	if (!inbox)
		library_failed("slub_channel_create");
	deaths_measure(1);
	deaths_measure(8);
	deaths_measure(100);
	return EXIT_SUCCESS;
}
