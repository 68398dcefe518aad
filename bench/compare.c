/* Compares drivers by letting them take turns in rounds of a few milliseconds.
 *
 * A shared host changes its speed from one moment to the next, so only times that were taken close
 * together can be compared. In a turn each driver runs one round, and the first driver's time over
 * each other's makes a ratio. Turns come in series, and a ratio repeats if its medians in the last
 * three series are within 10% of each other. Only those three series are reported. */
#include "bench/support/process.h"
#include "bench/support/result.h"

#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <string.h>

enum {
	MAX_DRIVERS = 16,
	SERIES_KEPT = 3,
	MIN_TURNS = 3, /* in a series */
	MAX_TURNS = 31,
};

#define TOLERANCE 1.10
/* Both are for each driver. The first shortens the series of slow workloads. */
#define SERIES_TIME (300 * MILLISECOND)
#define TIME_LIMIT (2 * SECOND)

struct samples {
	double values[SERIES_KEPT * MAX_TURNS];
	unsigned count;
};

struct driver {
	const char *name;
	pid_t pid;
	int request_fd;
	FILE *answers;
	struct samples times[SERIES_KEPT];
	struct samples ratios[SERIES_KEPT];
};

static struct driver drivers[MAX_DRIVERS];
static unsigned driver_count;

static void samples_add(struct samples *samples, double value)
{
	unsigned i = samples->count++;

	for (; i > 0 && samples->values[i - 1] > value; i--)
		samples->values[i] = samples->values[i - 1];
	samples->values[i] = value;
}

static double samples_quantile(const struct samples *samples, double share)
{
	double position = share * (samples->count - 1);
	unsigned below = (unsigned)position, above = MIN(below + 1, samples->count - 1);

	return samples->values[below] +
	       (position - below) * (samples->values[above] - samples->values[below]);
}

static double driver_round(struct driver *driver)
{
	char answer[64];

	if (write(driver->request_fd, "", 1) != 1 ||
	    !fgets(answer, sizeof(answer), driver->answers)) {
		process_wait(driver->pid, driver->name);
		errx(EXIT_FAILURE, "%s ended too early", driver->name);
	}

	double time = strtod(answer, NULL);

	if (!(time > 0))
		errx(EXIT_FAILURE, "%s answered with no time: %s", driver->name, answer);
	return time;
}

/* The first round shows that the driver is warm, so that the next one starts undisturbed. */
static void driver_start(struct driver *driver, const char *name, const char *command)
{
	int requests[2], answers[2];
	char *script;

	if (pipe2(requests, O_CLOEXEC) < 0 || pipe2(answers, O_CLOEXEC) < 0 ||
	    asprintf(&script, "exec %s --paced", command) < 0)
		err(EXIT_FAILURE, "cannot start %s", name);
	driver->name = name;
	driver->pid = process_fork();
	if (driver->pid == 0) {
		if (dup2(requests[0], STDIN_FILENO) >= 0 && dup2(answers[1], STDOUT_FILENO) >= 0)
			execlp("bash", "bash", "-c", script, NULL);
		err(EXIT_FAILURE, "cannot start %s", name);
	}
	free(script);
	close(requests[0]);
	close(answers[1]);
	driver->request_fd = requests[1];
	driver->answers = fdopen(answers[0], "r");
	if (!driver->answers)
		err(EXIT_FAILURE, "cannot read from %s", name);
	driver_round(driver);
}

/* Every other turn runs backward, so that a drift in the host's speed favours nobody. */
static void turn_run(unsigned series, bool backward)
{
	double times[MAX_DRIVERS] = { 0 };

	for (unsigned i = 0; i < driver_count; i++) {
		unsigned next = backward ? driver_count - 1 - i : i;

		times[next] = driver_round(&drivers[next]);
	}
	for (unsigned i = 0; i < driver_count; i++) {
		samples_add(&drivers[i].times[series], times[i]);
		samples_add(&drivers[i].ratios[series], times[0] / times[i]);
	}
}

static void series_run(unsigned series)
{
	int64_t end = clock_now() + SERIES_TIME * driver_count;
	static bool backward;

	for (unsigned i = 0; i < driver_count; i++)
		drivers[i].times[series].count = drivers[i].ratios[series].count = 0;
	for (unsigned turn = 0; turn < MIN_TURNS || (turn < MAX_TURNS && clock_now() < end);
	     turn++) {
		turn_run(series, backward);
		backward = !backward;
	}
}

static bool driver_repeats(const struct driver *driver)
{
	struct samples medians = { 0 };

	for (unsigned series = 0; series < SERIES_KEPT; series++)
		samples_add(&medians, samples_quantile(&driver->ratios[series], 0.5));
	return samples_quantile(&medians, 1) <= TOLERANCE * samples_quantile(&medians, 0);
}

static bool all_repeat(void)
{
	for (unsigned i = 0; i < driver_count; i++)
		if (!driver_repeats(&drivers[i]))
			return false;
	return true;
}

/* The spread is half the distance between the quartiles, as a share of the median. */
static void driver_report(const struct driver *driver, const char *label)
{
	struct samples ratios = { 0 };

	for (unsigned series = 0; series < SERIES_KEPT; series++) {
		result_print("speed", driver->name, label,
			     samples_quantile(&driver->times[series], 0.5));
		for (unsigned i = 0; i < driver->ratios[series].count; i++)
			samples_add(&ratios, driver->ratios[series].values[i]);
	}
	if (driver == drivers)
		return;

	double median = samples_quantile(&ratios, 0.5);

	result_print("ratio", driver->name, label, median);
	result_print("spread", driver->name, label,
		     (samples_quantile(&ratios, 0.75) - samples_quantile(&ratios, 0.25)) / 2 /
			     median);
	result_print("repeats", driver->name, label, driver_repeats(driver));
}

int main(int argc, char **argv)
{
	if (argc < 4 || argc % 2 || argc > 2 + 2 * MAX_DRIVERS)
		errx(2, "the arguments are a label, and a name and a command for 1 to %d drivers",
		     MAX_DRIVERS);
	signal(SIGPIPE, SIG_IGN);
	for (int i = 2; i < argc; i += 2)
		driver_start(&drivers[driver_count++], argv[i], argv[i + 1]);

	int64_t end = clock_now() + TIME_LIMIT * driver_count;

	for (unsigned series = 0; series < SERIES_KEPT || (!all_repeat() && clock_now() < end);
	     series++)
		series_run(series % SERIES_KEPT);
	for (unsigned i = 0; i < driver_count; i++) {
		driver_report(&drivers[i], argv[1]);
		close(drivers[i].request_fd);
		process_wait(drivers[i].pid, drivers[i].name);
	}
	return EXIT_SUCCESS;
}
