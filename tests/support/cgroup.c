#include "tests/support/cgroup.h"

#include "tests/support/support.h"

#include <sys/stat.h>

bool cgroup_is_v1(const char *controller)
{
	return access(text_format("/sys/fs/cgroup/%s/tasks", controller), F_OK) == 0;
}

const char *cgroup_own(const char *controller)
{
	const char *hierarchy = cgroup_is_v1(controller) ? controller : "";
	AUTO_FREE char *membership = file_read("/proc/self/cgroup");
	const char *line = strstr(membership, text_format(":%s:", hierarchy));

	assert_non_null(line);
	line += strlen(hierarchy) + 2;
	return text_format("/sys/fs/cgroup/%s%.*s", hierarchy, (int)strcspn(line, "\n"), line);
}

/* In v2 only the root may have both processes and children with limits. */
const char *cgroup_home(const char *controller)
{
	return cgroup_is_v1(controller) ? cgroup_own(controller) : "/sys/fs/cgroup";
}

static void cgroup_remove(void *path)
{
	wait_until(rmdir(path) == 0);
}

const char *cgroup_new(const char *parent)
{
	static unsigned count;
	char *path = text_format("%s/slubd-test-%d-%u", parent, getpid(), count++);

	if (mkdir(path, 0755) < 0)
		skip_because("making a cgroup needs root");
	defer(cgroup_remove, path);
	return path;
}

const char *cgroup_memory_limit_file(const char *cgroup)
{
	return text_format("%s/memory.%s", cgroup,
			   cgroup_is_v1("memory") ? "limit_in_bytes" : "max");
}

void cgroup_limit_set(const char *file, uint64_t value)
{
	if (access(file, W_OK) < 0)
		skip_because("the controller is not enabled for new cgroups");
	file_write(file, "%lu", value);
}

const char *cgroup_with_memory(uint64_t limit)
{
	const char *cgroup = cgroup_new(cgroup_home("memory"));

	cgroup_limit_set(cgroup_memory_limit_file(cgroup), limit);
	return cgroup;
}

void cgroup_enter(const char *cgroup, pid_t pid)
{
	file_write(text_format("%s/cgroup.procs", cgroup), "%d", pid);
}
