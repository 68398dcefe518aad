/* What busy clients lose while others come and go, or while an operator watches. */
#include "bench/measure/measure.h"

#define PHASE (100 * MILLISECOND)

enum {
	PAIRS = 20,
};

static struct daemon busy_daemon = { .size = "4G" };

static void visit_with_clients(void)
{
	visitors_run(&busy_daemon, VISITOR_CLIENT, PHASE);
}

static void visit_with_processes(void)
{
	visitors_run(&busy_daemon, VISITOR_IDLE, PHASE);
}

static void watch_with_slabinfo(void)
{
	int64_t start = clock_now();

	daemon_control(&busy_daemon, "slabinfo");
	sleep_until(start + PHASE);
}

static void stay_quiet(void)
{
	sleep_for(PHASE);
}

static const struct disturbance {
	const char *row;
	void (*run)(void);
	void (*baseline)(void);
} disturbances[] = {
	{ "slabinfo 10 times a second", watch_with_slabinfo, stay_quiet },
	{ "100 bare processes a second", visit_with_processes, stay_quiet },
	{ "100 clients a second, beyond the bare processes", visit_with_clients,
	  visit_with_processes },
};

static double phase_time(const struct crew *crew, void (*run)(void))
{
	struct crew_sample start = crew_sample(crew);

	run();
	return crew_time_since(crew, start);
}

/* Short phases take turns with their baseline, so that most pairs see one speed of the machine. */
static void pair_run(const struct crew *crew, const struct disturbance *disturbance,
		     const char *column)
{
	double baseline = phase_time(crew, disturbance->baseline);
	int64_t cpu_time = daemon_cpu_time(&busy_daemon), start = clock_now();
	double disturbed = phase_time(crew, disturbance->run);

	result_print("disturbance", disturbance->row, column, 100 * (1 - baseline / disturbed));
	if (crew->count == BENCH_CPUS)
		result_print("disturbance", disturbance->row, "daemon, % of a CPU",
			     100 * (double)(daemon_cpu_time(&busy_daemon) - cpu_time) /
				     (double)(clock_now() - start));
}

static void disturbance_run(const char *column, unsigned workers)
{
	struct crew crew;

	replacers_start(&crew, &busy_daemon, workers);
	daemon_settle(&busy_daemon);
	for (size_t i = 0; i < ARRAY_SIZE(disturbances); i++)
		for (unsigned pair = 0; pair < PAIRS; pair++)
			pair_run(&crew, &disturbances[i], column);
	crew_stop(&crew);
}

static void holder_prepare(slub_heap *heap, void *context)
{
	(void)context;
	objects_hold(heap, IDLE_OBJECTS, OBJECT_SIZE);
}

void measure_disturbance(void)
{
	daemon_start(&busy_daemon);
	pid_t holder = sleeper_start(&busy_daemon, holder_prepare, NULL);
	disturbance_run("one CPU busy, % lost", 1);
	disturbance_run("both CPUs busy, % lost", 2);
	daemon_kill(&busy_daemon);
	process_kill(holder);
}
