/* Runs one measurement. */
#include "bench/measure/scene.h"

#include <string.h>

static const struct {
	const char *name;
	void (*run)(void);
} measurements[] = {
	{ "syscalls", measure_syscalls },   { "start", measure_start },
	{ "idle", measure_idle },	    { "reclaim", measure_reclaim },
	{ "recovery", measure_recovery },   { "overhead", measure_overhead },
	{ "scale", measure_scale },	    { "disturbance", measure_disturbance },
	{ "latency", measure_latency },	    { "merging", measure_merging },
	{ "colouring", measure_colouring }, { "debug", measure_debug },
	{ "costs", measure_costs },	    { "calls", measure_calls },
};

int main(int argc, char **argv)
{
	if (argc == 3)
		row_pattern = argv[2];
	for (size_t i = 0; (argc == 2 || argc == 3) && i < ARRAY_SIZE(measurements); i++) {
		if (strcmp(argv[1], measurements[i].name) == 0) {
			cpus_claim();
			measurements[i].run();
			return EXIT_SUCCESS;
		}
	}
	fputs("Usage: bench-measure NAME [ROWS]\n"
	      "ROWS is a pattern for the rows of costs or calls, such as '*/death'.\n"
	      "NAME is one of:",
	      stderr);
	for (size_t i = 0; i < ARRAY_SIZE(measurements); i++)
		fprintf(stderr, " %s", measurements[i].name);
	fputc('\n', stderr);
	return 2;
}
