/* What a daemon costs when nobody needs it: time to start, memory and CPU. */
#include "bench/measure/measure.h"

#include <dirent.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>

/* Shared memory is left to memfd_bytes(), which also sees pages that are not mapped. */
static uint64_t resident_bytes(pid_t pid)
{
	char path[64], line[256];
	uint64_t bytes = 0;

	snprintf(path, sizeof(path), "/proc/%d/status", pid);
	FILE *status = fopen(path, "re");
	if (!status)
		err(EXIT_FAILURE, "cannot open %s", path);
	while (fgets(line, sizeof(line), status))
		if (strncmp(line, "RssAnon:", 8) == 0 || strncmp(line, "RssFile:", 8) == 0)
			bytes += strtoull(line + 8, NULL, 10) * KIB;
	fclose(status);
	return bytes;
}

/* hugetlb pages, which the operator has set aside, do not count. */
static uint64_t memfd_bytes(pid_t pid)
{
	char path[PATH_MAX];
	uint64_t bytes = 0;

	snprintf(path, sizeof(path), "/proc/%d/fd", pid);
	DIR *fds = opendir(path);
	if (!fds)
		err(EXIT_FAILURE, "cannot open %s", path);
	for (struct dirent *entry; (entry = readdir(fds));) {
		struct statfs filesystem;
		struct stat status;

		snprintf(path, sizeof(path), "/proc/%d/fd/%s", pid, entry->d_name);
		if (stat(path, &status) == 0 && S_ISREG(status.st_mode) &&
		    statfs(path, &filesystem) == 0 && filesystem.f_type == TMPFS_MAGIC)
			bytes += (uint64_t)status.st_blocks * 512;
	}
	closedir(fds);
	return bytes;
}

void measure_start(void)
{
	struct daemon daemon = { .size = "4G" };

	result_print("start", "4 GiB heap", "start, ms", milliseconds(daemon_start(&daemon)));
	daemon_settle(&daemon);
	uint64_t bytes = resident_bytes(daemon.pid) + memfd_bytes(daemon.pid);
	result_print("start", "4 GiB heap", "memory, MiB", (double)bytes / MIB);
	daemon_kill(&daemon);

	int64_t began = clock_now();
	slub_heap *heap = slub_start(NULL, 0);

	if (!heap)
		library_failed("cannot start a private heap");
	result_print("start", "private heap", "slub_start(), ms",
		     milliseconds(clock_now() - began));
	slub_disconnect(heap);
}

void measure_idle(void)
{
	struct daemon empty = { .size = "4G" }, used = { .size = "4G" };

	daemon_start(&empty);
	daemon_start(&used);
	slub_heap *heap = daemon_connect(&used);
	objects_hold(heap, 10 * IDLE_OBJECTS, OBJECT_SIZE);
	daemon_settle(&used);
	/* The daemon takes a few sweeps to see that nothing changes. */
	sleep_for(3 * SECOND);

	int64_t start = clock_now();
	int64_t empty_time = daemon_cpu_time(&empty), used_time = daemon_cpu_time(&used);
	sleep_for(20 * SECOND);
	double percent = (double)(clock_now() - start) / 100;
	result_print("idle", "no client", "CPU, %",
		     (double)(daemon_cpu_time(&empty) - empty_time) / percent);
	result_print("idle", "a sleeping client with 10M objects", "CPU, %",
		     (double)(daemon_cpu_time(&used) - used_time) / percent);
	slub_disconnect(heap);
	daemon_kill(&empty);
	daemon_kill(&used);
}
