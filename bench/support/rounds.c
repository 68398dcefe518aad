#include "bench/support/rounds.h"

#include <err.h>
#include <errno.h>
#include <getopt.h>
#include <stdio.h>

#define ROUND_TIME (4 * MILLISECOND)
#define WARM_UP_TIME (100 * MILLISECOND)
#define MAX_DURATION_MS 600000

static int64_t duration = SECOND;
static bool paced;
static double operations = 1; /* in a round */

static _Noreturn void usage(int status, const char *workloads)
{
	fprintf(status ? stderr : stdout,
		"Usage: %s [--duration MS | --paced] WORKLOAD\n"
		"Runs a workload (for 1000 ms) and prints the ns for one operation.\n"
		"--paced runs a round for each byte of input, for bench-compare.\n"
		"Workloads: %s\n",
		program_invocation_short_name, workloads);
	exit(status);
}

static int64_t duration_parse(const char *text)
{
	char *end;
	long milliseconds = strtol(text, &end, 10);

	if (*end || milliseconds < 1 || milliseconds > MAX_DURATION_MS)
		errx(2, "--duration takes 1 to %d milliseconds, not '%s'", MAX_DURATION_MS, text);
	return milliseconds * MILLISECOND;
}

const char *rounds_parse(int argc, char **argv, const char *workloads)
{
	static const struct option options[] = {
		{ "duration", required_argument, NULL, 'd' },
		{ "paced", no_argument, NULL, 'p' },
		{ "help", no_argument, NULL, 'h' },
		{ 0 },
	};

	for (int option; (option = getopt_long(argc, argv, "", options, NULL)) >= 0;) {
		if (option == 'd')
			duration = duration_parse(optarg);
		else if (option == 'p')
			paced = true;
		else
			usage(option == 'h' ? EXIT_SUCCESS : 2, workloads);
	}
	if (optind != argc - 1)
		usage(2, workloads);
	return argv[optind];
}

/* A round is a number of operations, so that no loop holds a timer. That number follows the last
 * round's speed, by at most a factor of 4, since one round may have been disturbed. */
static double round_run(struct crew *crew)
{
	double time = crew_round(crew, (uint64_t)operations);
	double fitting = (double)ROUND_TIME / time;

	operations = MAX(1, fitting > operations ? MIN(fitting, operations * 4)
						 : MAX(fitting, operations / 4));
	return time;
}

/* Returns the mean of the rounds. */
static double rounds_run_for(struct crew *crew, int64_t time)
{
	int64_t end = clock_now() + time;
	unsigned count = 0;
	double sum = 0;

	do {
		sum += round_run(crew);
		count++;
	} while (clock_now() < end);
	return sum / count;
}

void rounds_run(enum crew_kind kind, unsigned workers, void (*loop)(struct worker *worker))
{
	struct crew crew;

	crew_prepare(&crew, kind, workers, loop);
	rounds_run_for(&crew, WARM_UP_TIME);
	if (!paced)
		printf("%.6g\n", rounds_run_for(&crew, duration));
	for (char request; paced && read(STDIN_FILENO, &request, 1) == 1;) {
		/* The other drivers have had the CPUs' caches since the last round. */
		crew_round(&crew, (uint64_t)(operations / 2) ?: 1);
		dprintf(STDOUT_FILENO, "%.6g\n", round_run(&crew));
	}
	crew_stop(&crew);
}
