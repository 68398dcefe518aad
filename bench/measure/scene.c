#include "bench/measure/scene.h"

#include <fnmatch.h>
#include <stdarg.h>
#include <sys/socket.h>

#define SAMPLE_DURATION (20 * MILLISECOND)

enum {
	TURNS = 5,
	IDLERS_PER_PROCESS = 100,
};

const char *row_pattern = "*";

const char *text_of(const char *format, ...)
{
	static char text[256];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	return text;
}

int64_t stage_cpu_time(const struct stage *stage)
{
	return clock_read(CLOCK_PROCESS_CPUTIME_ID) + daemon_cpu_time(&stage->daemon);
}

struct idlers {
	const struct daemon *daemon;
	void (*prepare)(slub_heap *heap);
	uint32_t count;
};

static void idlers_connect(slub_heap *first, void *context)
{
	const struct idlers *idlers = context;

	for (uint32_t i = 0; i < idlers->count; i++) {
		slub_heap *heap = i ? daemon_connect(idlers->daemon) : first;

		if (idlers->prepare)
			idlers->prepare(heap);
	}
}

void idlers_start(struct stage *stage, void (*prepare)(slub_heap *heap))
{
	for (uint32_t made = 0; made < stage->size; made += IDLERS_PER_PROCESS)
		sleeper_start(&stage->daemon, idlers_connect,
			      &(struct idlers){ &stage->daemon, prepare,
						MIN(stage->size - made, IDLERS_PER_PROCESS) });
}

/* The steps double between two readings of the clock, which would otherwise outweigh short ones. */
static double steps_sample(struct stage *stage, const struct probe *probe)
{
	int64_t end = clock_now() + SAMPLE_DURATION, start = stage_cpu_time(stage);
	uint32_t most = probe->most_steps ?: UINT32_MAX, steps = 0;

	do {
		for (uint32_t until = MIN(2 * steps + 1, most); steps < until; steps++)
			probe->step(stage);
	} while (steps < most && clock_now() < end);
	return (double)(stage_cpu_time(stage) - start) / steps /
	       (probe->per_item ? stage->size : 1);
}

/* Sends one sample to say that it is ready, and then one for each probe that it is asked for. */
static _Noreturn void stage_serve(const struct scene *scene, uint32_t size, int socket)
{
	struct stage stage = { .size = size, .daemon.size = "4G" };
	double sample = 0;
	size_t index;

	if (scene->configure)
		scene->configure(&stage);
	daemon_start(&stage.daemon);
	stage.heap = daemon_connect(&stage.daemon);
	if (scene->prepare)
		scene->prepare(&stage);
	daemon_settle(&stage.daemon);
	while (write(socket, &sample, sizeof(sample)) > 0 &&
	       read(socket, &index, sizeof(index)) > 0) {
		const struct probe *probe = scene->probes[index];

		sample = probe->step ? steps_sample(&stage, probe) : probe->sample(&stage);
	}
	_exit(EXIT_FAILURE);
}

struct stage_process {
	pid_t pid;
	int socket;
};

static bool stage_hear(const struct stage_process *process, double *sample)
{
	return read(process->socket, sample, sizeof(*sample)) > 0;
}

static bool stage_start(struct stage_process *process, const struct scene *scene, uint32_t size)
{
	int sockets[2];

	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, sockets) < 0)
		err(EXIT_FAILURE, "cannot make a socket pair");
	*process = (struct stage_process){ process_fork(), sockets[0] };
	if (!process->pid)
		stage_serve(scene, size, sockets[1]);
	close(sockets[1]);
	return stage_hear(process, &(double){ 0 });
}

static bool row_is_chosen(const struct scene *scene, size_t index)
{
	return scene->probes[index] &&
	       !fnmatch(row_pattern, text_of("%s/%s", scene->name, scene->probes[index]->name), 0);
}

/* The two sizes take short turns, so that a change in the machine's speed touches both. */
static bool row_measure(const char *table, const struct scene *scene, size_t index,
			const struct stage_process processes[static 2])
{
	const struct probe *probe = scene->probes[index];
	const char *unit = probe->unit == MILLISECOND	? "ms"
			   : probe->unit == MICROSECOND ? "µs"
							: "ns";
	const char *row = text_of("`%s/%s` | %s | %s, %s", scene->name, probe->name, scene->label,
				  probe->label, unit);

	for (unsigned turn = 0; turn < 2 * TURNS; turn++) {
		double sample;

		if (send(processes[turn % 2].socket, &index, sizeof(index), MSG_NOSIGNAL) < 0 ||
		    !stage_hear(&processes[turn % 2], &sample))
			return false;
		result_print(table, row, turn % 2 ? "large" : "small",
			     sample / (double)probe->unit);
	}
	return true;
}

static bool scene_run(const char *table, const struct scene *scene)
{
	struct stage_process processes[2] = { 0 };
	bool works = true;

	for (size_t index = 0; works && index < MAX_PROBES; index++) {
		if (!row_is_chosen(scene, index))
			continue;
		if (!processes[0].pid)
			works = stage_start(&processes[0], scene, scene->size / 10) &&
				stage_start(&processes[1], scene, scene->size);
		works = works && row_measure(table, scene, index, processes);
	}
	for (size_t i = 0; i < ARRAY_SIZE(processes) && processes[i].pid; i++) {
		process_kill(processes[i].pid);
		close(processes[i].socket);
	}
	if (!works)
		warnx("the scene '%s' has failed", scene->name);
	return works;
}

bool scenes_run(const char *table, const struct scene *scenes, size_t count)
{
	bool works = true;

	for (size_t i = 0; i < count; i++)
		works &= scene_run(table, &scenes[i]);
	return works;
}
