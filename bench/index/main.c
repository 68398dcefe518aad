/* Builds an index with slubd and with Boost in turns, each time in a new process and a new heap,
 * and prints one row of a Markdown table. */
#include "bench/index/builders.h"
#include "bench/support/meminfo.h"

#include <stdbool.h>
#include <stdio.h>
#include <sys/mman.h>

enum {
	MAX_ROUNDS = 99,
	MAX_NODES = 100000000,
	ROOM_PER_NODE = 300, /* which neither side touches all of */
};

struct outcome {
	double seconds;
	double cpu_seconds; /* slubd's are the builder's and the daemon's */
	double bytes;
};

static struct keys keys_make(size_t count, int length, bool is_sorted)
{
	size_t stride = (size_t)length + 1;
	char *text = pages_new(count * stride, MAP_PRIVATE);

	/* mix64() is a permutation, so no key repeats. */
	for (size_t at = 0; at < count; at++) {
		memset(text + at * stride, 'x', stride - 1);
		snprintf(text + at * stride, stride, "%016lx", is_sorted ? at : mix64(at));
		text[at * stride + 16] = length > 16 ? 'x' : '\0';
	}
	return (struct keys){ text, count, stride };
}

/* Builds in Boost if there is no daemon. */
static struct outcome build_time(const struct keys *keys, const struct daemon *daemon)
{
	struct outcome *shared = pages_new(sizeof(*shared), MAP_SHARED);
	pid_t builder = process_fork();

	if (!builder) {
		int64_t began = clock_now(), cpu_began = clock_read(CLOCK_PROCESS_CPUTIME_ID);

		if (daemon)
			index_build_in_slubd(keys, daemon->socket);
		else
			shared->bytes = (double)index_build_in_boost(
				keys, keys->count * ROOM_PER_NODE + MIB);
		shared->seconds = (double)(clock_now() - began) / SECOND;
		shared->cpu_seconds =
			(double)(clock_read(CLOCK_PROCESS_CPUTIME_ID) - cpu_began) / SECOND;
		_exit(EXIT_SUCCESS);
	}
	process_wait(builder, "the builder");
	return *shared;
}

static struct outcome slubd_time(const struct keys *keys, const char *option)
{
	char size[32];
	struct daemon daemon = { .size = size, .option = option };

	snprintf(size, sizeof(size), "%luM", keys->count * ROOM_PER_NODE / MIB + 64);
	daemon_start(&daemon);

	slub_heap *heap = daemon_connect(&daemon);
	uint64_t empty = meminfo_used(heap);
	int64_t cpu_began = daemon_cpu_time(&daemon);
	struct outcome outcome = build_time(keys, &daemon);

	outcome.cpu_seconds += (double)(daemon_cpu_time(&daemon) - cpu_began) / SECOND;
	outcome.bytes = (double)(meminfo_used(heap) - empty);
	slub_disconnect(heap);
	daemon_kill(&daemon);
	return outcome;
}

static int double_compare(const void *left, const void *right)
{
	return (*(const double *)left > *(const double *)right) -
	       (*(const double *)left < *(const double *)right);
}

static double median(double *values, size_t count)
{
	qsort(values, count, sizeof(*values), double_compare);
	return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

static size_t number_parse(const char *text, size_t least, size_t most)
{
	char *end;
	size_t number = strtoul(text, &end, 10);

	if (*end || number < least || number > most)
		errx(EXIT_FAILURE, "'%s' is not a number from %zu to %zu", text, least, most);
	return number;
}

int main(int argc, char **argv)
{
	if (argc < 5 || argc > 6 || (strcmp(argv[3], "random") && strcmp(argv[3], "sorted")))
		errx(EXIT_FAILURE, "usage: NODES KEY_BYTES random|sorted ROUNDS [SLUBD_OPTION]");

	size_t nodes = number_parse(argv[1], 1, MAX_NODES);
	int length = (int)number_parse(argv[2], 16, 64);
	size_t rounds = number_parse(argv[4], 1, MAX_ROUNDS);
	struct keys keys = keys_make(nodes, length, strcmp(argv[3], "sorted") == 0);
	double times[MAX_ROUNDS], ratios[MAX_ROUNDS], cpu_ratios[MAX_ROUNDS];
	struct outcome ours = { 0 }, theirs = { 0 };

	cpus_claim();
	for (size_t round = 0; round < rounds; round++) {
		if (round % 2)
			theirs = build_time(&keys, NULL);
		ours = slubd_time(&keys, argv[5]);
		if (round % 2 == 0)
			theirs = build_time(&keys, NULL);
		times[round] = ours.seconds;
		ratios[round] = ours.seconds / theirs.seconds;
		cpu_ratios[round] = ours.cpu_seconds / theirs.cpu_seconds;
	}
	printf("| %zu | %d B, %s | %.2f | %.2f | %.2f | %.0f | %.2f |\n", nodes, length, argv[3],
	       median(times, rounds), median(ratios, rounds), median(cpu_ratios, rounds),
	       ours.bytes / (double)nodes, ours.bytes / theirs.bytes);
}
