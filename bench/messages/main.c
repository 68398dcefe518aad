/* One transport's latency or throughput at one size. The sender writes a number into each message
 * and the receiver checks it; the other bytes are only copied by a transport that must. */
#include TRANSPORT_HEADER

#include "bench/support/rounds.h"

#include <stdio.h>
#include <string.h>

static size_t message_size;
static bool echoes;

ALWAYS_INLINE void number_send(size_t size, uint64_t number)
{
	uint64_t *message = message_make(size);

	*message = number;
	call_barrier(message);
	message_send(message, size);
	call_barrier(NULL);
}

ALWAYS_INLINE void number_receive(size_t size, uint64_t expected)
{
	const uint64_t *message = message_receive(size);

	if (unlikely(*message != expected))
		errx(EXIT_FAILURE, "message %lu came in place of %lu", *message, expected);
	call_barrier(message);
	message_drop(message);
	call_barrier(NULL);
}

/* Both sides count each message, and both CPUs count as busy, so the result is the time from one
 * message to the next. */
static void side_loop(struct worker *worker)
{
	const size_t size = message_size;
	const bool leads = worker->index == 0, answers = echoes;

	transport_join(worker->index);
	for (uint64_t number = 0, count = 0; worker_count(worker, count); number++) {
		if (leads)
			number_send(size, number);
		if (!leads || answers)
			number_receive(size, number);
		if (!leads && answers)
			number_send(size, number);
		count = answers ? 2 : 1;
	}
	transport_leave();
}

int main(int argc, char **argv)
{
	const char *workload = rounds_parse(argc, argv, "latency-BYTES or stream-BYTES");
	const char *digits = strchr(workload, '-');
	char *end = NULL;

	echoes = strncmp(workload, "latency-", strlen("latency-")) == 0;
	if (echoes || strncmp(workload, "stream-", strlen("stream-")) == 0)
		message_size = strtoull(digits + 1, &end, 10);
	if (!end || *end || message_size < sizeof(uint64_t) || message_size > 6 * MIB)
		errx(2, "a workload is latency-BYTES or stream-BYTES, with 8 bytes to 6 MiB");
	cpus_claim();
	transport_start(message_size);
	rounds_run(CREW_PROCESSES, 2, side_loop);
	return EXIT_SUCCESS;
}
