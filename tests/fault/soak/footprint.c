#include "tests/fault/soak/footprint.h"

#include <fcntl.h>
#include <glob.h>

enum {
	FIRST_LOOKS = 48,
};

static uint64_t status_bytes(pid_t pid, const char *label)
{
	AUTO_FREE char *status = file_read(text_format("/proc/%d/status", pid));
	const char *line = strstr(status, label);

	assert_non_null(line);
	return strtoull(line + strlen(label), NULL, 10) * KIB;
}

static bool thread_is_own(const char *comm_path)
{
	AUTO_CLOSE int fd = open(comm_path, O_RDONLY | O_CLOEXEC);
	char name[4];

	return fd >= 0 && read(fd, name, sizeof(name)) > 0 && strncmp(name, "iou-", 4) != 0;
}

static uint64_t paths_count(const char *pattern, bool (*counts)(const char *path))
{
	uint64_t count = 0;
	glob_t paths;

	if (glob(pattern, GLOB_NOSORT, NULL, &paths))
		fail_msg("cannot list %s", pattern);
	for (size_t at = 0; at < paths.gl_pathc; at++)
		count += !counts || counts(paths.gl_pathv[at]);
	globfree(&paths);
	return count;
}

struct footprint footprint_measure(pid_t pid, const struct footprint *earlier)
{
	const char *threads = text_format("/proc/%d/task/*/comm", pid);
	const char *descriptors = text_format("/proc/%d/fd/*", pid);
	struct footprint least = { 0, UINT64_MAX, UINT64_MAX };
	int64_t start = clock_now();

	for (unsigned looks = 1;; looks++) {
		struct footprint now = { 0, paths_count(threads, thread_is_own),
					 paths_count(descriptors, NULL) };

		least.threads = MIN(least.threads, now.threads);
		least.descriptors = MIN(least.descriptors, now.descriptors);

		bool settled = earlier ? least.threads <= earlier->threads &&
						 least.descriptors <= earlier->descriptors
				       : looks == FIRST_LOOKS;

		if (settled || !runner_pause(start))
			break;
	}
	least.private_bytes = status_bytes(pid, "RssAnon:") + status_bytes(pid, "VmSwap:");
	return least;
}
