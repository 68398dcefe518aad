/* What busy clients lose while others come and go, or while an operator watches. */
#include "bench/measure/measure.h"

#define PHASE (500 * MILLISECOND)
#define QUIET_PHASE (250 * MILLISECOND)

static struct daemon busy_daemon = { .size = "4G" };

static void disturb_with_clients(void)
{
	visitors_run(&busy_daemon, VISITOR_CLIENT, PHASE);
}

static void disturb_with_processes(void)
{
	visitors_run(&busy_daemon, VISITOR_IDLE, PHASE);
}

static void disturb_with_slabinfo(void)
{
	int64_t start = clock_now();

	daemon_control(&busy_daemon, "slabinfo");
	sleep_until(start + SECOND);
}

/* Each disturbance is compared with the quiet before and after it, so that drift cancels out. */
static void disturbance_run(const char *column, unsigned workers)
{
	static const struct {
		const char *row;
		void (*run)(void);
	} disturbances[] = {
		{ "slabinfo every second", disturb_with_slabinfo },
		{ "100 clients a second", disturb_with_clients },
		{ "100 processes a second that do not connect", disturb_with_processes },
	};
	struct crew crew;

	replacers_start(&crew, &busy_daemon, workers);
	daemon_settle(&busy_daemon);
	double before = crew_time(&crew, QUIET_PHASE);
	for (size_t i = 0; i < ARRAY_SIZE(disturbances); i++) {
		int64_t cpu_time = daemon_cpu_time(&busy_daemon);
		struct crew_sample start = crew_sample(&crew);

		disturbances[i].run();
		double disturbed = crew_time_since(&crew, start);
		double cpu_share = (double)(daemon_cpu_time(&busy_daemon) - cpu_time) /
				   (double)(clock_now() - start.time);
		double after = crew_time(&crew, QUIET_PHASE);
		result_print("disturbance", disturbances[i].row, column,
			     100 * (1 - (before + after) / 2 / disturbed));
		if (workers == BENCH_CPUS)
			result_print("disturbance", disturbances[i].row, "daemon, % of a CPU",
				     100 * cpu_share);
		before = after;
	}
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
