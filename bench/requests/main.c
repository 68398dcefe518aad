/* One transport's time from one request to the next, with a pool of workers. No process is pinned,
 * since nobody would pin a pool that has more processes than CPUs. */
#include "bench/requests/transport.h"
#include "bench/support/rounds.h"

#include <err.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#define WORKLOADS "FRONT_ENDS-WORKERS-BYTES, and with -all every byte is written and read"

struct load load;
static size_t word_count; /* that are written and read */

void message_write(struct message *message, uint64_t number)
{
	for (size_t at = 0, count = word_count; at < count; at++)
		message->words[at] = number;
}

uint64_t message_read(const struct message *message)
{
	uint64_t number = message->words[0], difference = 0;

	for (size_t at = 0; at < word_count; at++)
		difference |= message->words[at] ^ number;
	if (difference)
		errx(EXIT_FAILURE, "message %lu is damaged", number);
	return number;
}

static void front_end_loop(struct worker *front_end)
{
	cpus_unpin();
	front_end_join(front_end->index);
	/* Each worker gets its connections and its pages before the timing begins. */
	for (unsigned count = 0; count < 2 * load.workers; count++)
		front_end_ask(0);
	for (uint64_t number = (uint64_t)front_end->index << 48; worker_count(front_end, 1);
	     number += 2)
		if (front_end_ask(number) != number + 1)
			errx(EXIT_FAILURE, "request %lu got another's reply", number);
}

static pid_t worker_start(unsigned index, sem_t *joined)
{
	pid_t pid = process_fork();

	if (!pid) {
		worker_join(index);
		sem_post(joined);
		for (;;)
			worker_serve();
	}
	for (;;) {
		struct timespec until = clock_timespec(clock_now() + SECOND);

		if (!sem_clockwait(joined, CLOCK_MONOTONIC, &until))
			return pid;
		process_expect_alive(pid, "a worker");
	}
}

static void load_parse(char *workload)
{
	unsigned long numbers[3];

	for (size_t at = 0; at < ARRAY_SIZE(numbers); at++)
		numbers[at] = strtoul(workload + (at && *workload == '-'), &workload, 10);
	if ((*workload && strcmp(workload, "-all")) || numbers[0] - 1 >= MAX_FRONT_ENDS ||
	    numbers[1] - 1 >= MAX_WORKERS || numbers[2] < SMALLEST_MESSAGE || numbers[2] > 4 * MIB)
		errx(2, "a workload has 1 to %d front ends, 1 to %d workers and %d bytes to 4 MiB",
		     MAX_FRONT_ENDS, MAX_WORKERS, SMALLEST_MESSAGE);
	load = (struct load){ (unsigned)numbers[0], (unsigned)numbers[1], numbers[2] };
	word_count = ((*workload ? load.size : SMALLEST_MESSAGE) - sizeof(struct message)) /
		     sizeof(uint64_t);
}

int main(int argc, char **argv)
{
	sem_t *joined = pages_new(sizeof(*joined), MAP_SHARED);
	static pid_t workers[MAX_WORKERS];

	load_parse((char *)rounds_parse(argc, argv, WORKLOADS));
	cpus_claim();
	transport_start();
	sem_init(joined, true, 0);
	for (unsigned index = 0; index < load.workers; index++)
		workers[index] = worker_start(index, joined);
	rounds_run(CREW_PROCESSES, load.front_ends, front_end_loop);
	for (unsigned index = 0; index < load.workers; index++)
		process_kill(workers[index]);
	return EXIT_SUCCESS;
}
