/* The time of a claim and its acknowledgement, or of a receive and a free. The messages are sent
 * beforehand, by a process on the other CPU or else by the one that takes them. */
#include "bench/support/daemon.h"
#include "bench/support/rounds.h"

#include <err.h>
#include <string.h>
#include <sys/mman.h>

#define WORKLOADS "claim receive claim-own receive-own"

enum {
	BATCH = 256,
	SIZE = 64,
};

struct turns {
	sem_t empty, full;
};

static struct daemon private_daemon = { .size = "1G" };
static slub_heap *heap;
static slub_channel *channel;
static struct turns *turns; /* with the sender, if there is one */
static bool claims;

static void batch_send(void)
{
	for (int count = 0; count < BATCH; count++)
		if (slub_send(channel, slub_alloc(heap, SIZE, 0), SIZE, 1000))
			library_failed("sending");
}

static void sender_start(void)
{
	turns = pages_new(sizeof(*turns), MAP_SHARED);
	sem_init(&turns->empty, true, 0);
	sem_init(&turns->full, true, 0);
	if (process_fork())
		return;
	cpus_pin(1);
	for (;;) {
		sem_wait(&turns->empty);
		batch_send();
		sem_post(&turns->full);
	}
}

/* If the sender has failed, the wait runs out, and the caller finds the channel empty. */
static void batch_await(void)
{
	struct timespec until = clock_timespec(clock_now() + 10 * SECOND);

	sem_post(&turns->empty);
	sem_clockwait(&turns->full, CLOCK_MONOTONIC, &until);
}

static void taker_loop(struct worker *worker)
{
	do {
		int64_t start = clock_now();

		(turns ? batch_await : batch_send)();
		worker->began += clock_now() - start; /* the sends do not count */
		for (int count = 0; count < BATCH; count++)
			if (claims ? slub_ack(channel, slub_claim(channel, NULL, NULL, 0))
				   : slub_free(heap, slub_receive(channel, NULL, 0)))
				library_failed("taking a message");
	} while (worker_count(worker, BATCH));
	if (slub_channel_count(channel, NULL))
		errx(EXIT_FAILURE, "messages are left");
}

int main(int argc, char **argv)
{
	const char *workload = rounds_parse(argc, argv, WORKLOADS);
	bool sends = !strcmp(workload, "claim-own") || !strcmp(workload, "receive-own");

	if (!sends && strcmp(workload, "claim") && strcmp(workload, "receive"))
		errx(2, "a workload is one of: " WORKLOADS);
	claims = *workload == 'c';
	cpus_claim();
	daemon_start(&private_daemon);
	heap = daemon_connect(&private_daemon);
	channel = slub_channel_create(heap, "jobs", BATCH, claims ? SLUB_ACKED : 0);
	if (!channel)
		library_failed("slub_channel_create");
	if (!sends)
		sender_start();
	rounds_run(CREW_PROCESSES, 1, taker_loop);
	return EXIT_SUCCESS;
}
