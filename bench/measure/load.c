#include "bench/measure/load.h"

#include <err.h>
#include <fcntl.h>
#include <sys/mman.h>

enum {
	VISITORS_PER_SECOND = 100,
	VISITOR_OBJECTS = 100,
};

static const struct daemon *replacers_daemon;

void objects_hold(slub_heap *heap, size_t count, size_t size)
{
	while (count--)
		object_new(heap, size);
}

pid_t sleeper_start(const struct daemon *daemon, void (*prepare)(slub_heap *heap, void *context),
		    void *context)
{
	int ready[2];
	char byte = 0;

	if (pipe2(ready, O_CLOEXEC) < 0)
		err(EXIT_FAILURE, "cannot make a pipe");
	pid_t pid = process_fork();
	if (pid == 0) {
		prepare(daemon_connect(daemon), context);
		if (write(ready[1], &byte, 1) == 1)
			pause();
		_exit(EXIT_FAILURE);
	}
	close(ready[1]);
	if (read(ready[0], &byte, 1) != 1)
		errx(EXIT_FAILURE, "a client ended before it was ready");
	close(ready[0]);
	return pid;
}

static void replacer_loop(struct worker *worker)
{
	slub_heap *heap = daemon_connect(replacers_daemon);
	uint64_t random = worker->index;
	void *objects[HOT_OBJECTS];

	for (unsigned i = 0; i < HOT_OBJECTS; i++)
		objects[i] = object_new(heap, OBJECT_SIZE);
	do {
		for (unsigned i = 0; i < BATCH; i++) {
			void **slot = &objects[random_below(&random, HOT_OBJECTS)];

			object_free(heap, *slot);
			*slot = object_new(heap, OBJECT_SIZE);
		}
	} while (worker_count(worker, BATCH));
}

void replacers_start(struct crew *crew, const struct daemon *daemon, unsigned count)
{
	replacers_daemon = daemon;
	crew_start(crew, CREW_PROCESSES, count, replacer_loop);
}

/* Visitors may overlap: a slow one must not lower the rate. */
void visitors_run(const struct daemon *daemon, enum visitor kind, int64_t duration)
{
	const int64_t start = clock_now(), interval = SECOND / VISITORS_PER_SECOND;
	size_t count = (size_t)(duration / interval);
	pid_t *pids = pages_new(count * sizeof(pid_t), MAP_PRIVATE);

	for (size_t i = 0; i < count; i++) {
		pids[i] = process_fork();
		if (pids[i] == 0) {
			if (kind == VISITOR_CLIENT)
				objects_hold(daemon_connect(daemon), VISITOR_OBJECTS, OBJECT_SIZE);
			_exit(EXIT_SUCCESS);
		}
		sleep_until(start + (int64_t)(i + 1) * interval);
	}
	for (size_t i = 0; i < count; i++)
		process_wait(pids[i], "a short-lived client");
	munmap(pids, count * sizeof(pid_t));
}
