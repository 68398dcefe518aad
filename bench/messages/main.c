/* One transport's latency and throughput at one size. The sender writes a number into each message
 * and the receiver checks it; the other bytes are only copied by a transport that must. */
#include TRANSPORT_HEADER

#include "bench/support/result.h"

#define LAST UINT64_MAX

struct run {
	size_t size;
	int64_t duration;
	bool echoes;
};

ALWAYS_INLINE void number_send(size_t size, uint64_t number)
{
	uint64_t *message = message_make(size);

	*message = number;
	message_send(message, size);
}

ALWAYS_INLINE uint64_t number_receive(size_t size, uint64_t expected)
{
	const uint64_t *message = message_receive(size);
	uint64_t number = *message;

	if (unlikely(number != expected && number != LAST))
		errx(EXIT_FAILURE, "message %lu came in place of %lu", number, expected);
	message_drop(message);
	return number;
}

/* Returns the time for each message. The answer to the last shows that all have arrived. */
static double lead(const struct run *run, int64_t duration)
{
	uint64_t batch = run->size > MIB ? 16 : 256;
	int64_t start = clock_now();
	uint64_t count = 0;

	do {
		for (uint64_t end = count + batch; count < end; count++) {
			number_send(run->size, count);
			if (run->echoes)
				number_receive(run->size, count);
		}
	} while (clock_now() - start < duration);
	number_send(run->size, LAST);
	number_receive(run->size, LAST);
	return (double)(clock_now() - start) / (double)(run->echoes ? 2 * count + 2 : count + 2);
}

static void follow(const struct run *run)
{
	for (uint64_t number = 0; number_receive(run->size, number) != LAST; number++)
		if (run->echoes)
			number_send(run->size, number);
	number_send(run->size, LAST);
}

static _Noreturn void side_run(struct run run, unsigned side, const char *label)
{
	cpus_pin(side);
	transport_join(side);
	for (int echoes = 1; echoes >= 0; echoes--) {
		run.echoes = echoes;
		if (side) {
			follow(&run);
			follow(&run);
			continue;
		}
		/* The first use of many large buffers takes long. */
		lead(&run, run.size > MIB ? 4 * run.duration : run.duration / 2);
		result_print(echoes ? "latency" : "stream", TRANSPORT_NAME, label,
			     lead(&run, run.duration));
	}
	transport_leave();
	_exit(EXIT_SUCCESS);
}

int main(int argc, char **argv)
{
	struct run run = { 0 };
	pid_t sides[2];

	if (argc == 3)
		run = (struct run){ .size = strtoull(argv[1], NULL, 10),
				    .duration = strtoll(argv[2], NULL, 10) * MILLISECOND };
	if (run.size < sizeof(uint64_t) || run.size > 16 * MIB || run.duration <= 0)
		errx(2, "the arguments are a size, from 8 bytes to 16 MiB, and a duration in ms");
	cpus_claim();
	transport_start(run.size);
	for (unsigned side = 0; side < 2; side++) {
		sides[side] = process_fork();
		if (!sides[side])
			side_run(run, side, argv[1]);
	}
	process_wait(sides[0], "the sender");
	process_wait(sides[1], "the receiver");
	transport_stop();
	return EXIT_SUCCESS;
}
