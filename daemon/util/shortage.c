#include "daemon/util/shortage.h"

#include "base/size.h"
#include "daemon/util/gauge.h"
#include "daemon/util/thread.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

enum {
	/* A thread's stack, or a locked range, takes up to this many mappings. */
	MAPPINGS_AT_ONCE = 3,
};

static struct failure memory_explain(void)
{
	struct gauge gauge;
	struct failure why;

	gauge_init(&gauge, "");
	gauge_measure(&gauge);

	struct size_text limit = size_format(gauge.nearest.bytes);

	switch (gauge.nearest.kind) {
	case LIMIT_MACHINE:
		failure_describe(&why,
				 "the machine's %s of memory are nearly used up; free objects, or "
				 "end other programs",
				 limit.text);
		break;
	case LIMIT_COMMIT:
		failure_describe(&why,
				 "the machine is near its commit limit of %s (vm.overcommit_memory "
				 "is 2); free objects, or raise vm.overcommit_ratio",
				 limit.text);
		break;
	case LIMIT_CGROUP:
		failure_describe(&why,
				 "slubd's cgroup is near its memory limit of %s; free objects, or "
				 "raise %.*s/%s",
				 limit.text, (int)gauge.nearest.path_length, gauge.cgroup.path,
				 gauge.nearest.file);
		break;
	case LIMIT_HIDDEN_CGROUP:
		failure_describe(&why,
				 "a cgroup above slubd's container is near its memory limit of %s; "
				 "free objects, or raise its memory.limit_in_bytes",
				 limit.text);
		break;
	case LIMIT_NONE:
		failure_describe(&why, "the machine's memory or a cgroup's limit is used up; free "
				       "objects, or raise the limit");
		break;
	}
	return why;
}

/* This function allocates nothing, because an allocation may be what has just failed. */
bool shortage_of_map_count(void)
{
	uint64_t count = MAPPINGS_AT_ONCE;
	uint64_t limit = kernel_number("", "proc/sys/vm/max_map_count");
	AUTO_CLOSE int fd = open("/proc/self/maps", O_RDONLY | O_CLOEXEC);
	char text[4096];

	for (ssize_t length; fd >= 0 && (length = read(fd, text, sizeof(text))) > 0;)
		while (length--)
			count += text[length] == '\n';
	return count >= limit;
}

/* Returns the soft limit, less the usage that /proc/self/status shows under `key`. */
static uint64_t limit_room(__rlimit_resource_t resource, const char *key)
{
	struct kernel_text status;
	uint64_t limit = soft_limit(resource);

	kernel_read(&status, "", "proc/self/status");

	uint64_t used = kernel_field(&status, key);

	if (limit == RLIM_INFINITY || used == KERNEL_NO_NUMBER)
		return limit;
	return limit - MIN(limit, used * KIB);
}

static struct failure mappings_explain(void)
{
	uint64_t address_room = limit_room(RLIMIT_AS, "VmSize:");
	uint64_t data_room = limit_room(RLIMIT_DATA, "VmData:");
	struct failure why;

	if (shortage_of_map_count())
		failure_describe(&why, "slubd has its limit of mappings; raise vm.max_map_count");
	else if (data_room < address_room)
		failure_describe(&why,
				 "slubd's data is limited to %s; raise RLIMIT_DATA (ulimit -d, or "
				 "LimitDATA= in its unit)",
				 size_format(soft_limit(RLIMIT_DATA)).text);
	else if (address_room != RLIM_INFINITY)
		failure_describe(&why,
				 "slubd's address space is limited to %s; raise RLIMIT_AS (ulimit "
				 "-v, or LimitAS= in its unit)",
				 size_format(soft_limit(RLIMIT_AS)).text);
	else if (kernel_number("", "proc/sys/vm/overcommit_memory") == 2)
		failure_describe(&why,
				 "the machine is at its commit limit (vm.overcommit_memory is "
				 "2); raise vm.overcommit_ratio, or lower --max-size");
	else
		why = memory_explain();
	return why;
}

int shortage_fail(struct failure *failure, int error, int cause, const char *what)
{
	if (cause == SHORT_OF_MAPPINGS || cause == SHORT_OF_MEMORY)
		return fail(
			failure, error, "no memory is left for %s: %s", what,
			(cause == SHORT_OF_MEMORY ? memory_explain() : mappings_explain()).text);
	if (cause == SHORT_OF_SPACE)
		return fail(failure, error,
			    "no space is left for %s: the file system of --backing-dir is full; "
			    "enlarge it, or free objects and run slubctl shrink --release",
			    what);
	if (cause == EDQUOT)
		return fail(failure, error,
			    "no space is left for %s: slubd's disk quota in --backing-dir is used "
			    "up; raise it",
			    what);
	return fail(failure, error, "cannot get pages for %s: %s", what, strerror(cause));
}

/* pthread_create() gives EAGAIN also when it cannot map a stack. */
static bool stack_fits(void)
{
	size_t size = THREAD_STACK_SIZE + (size_t)getpagesize();
	void *stack = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	return stack != MAP_FAILED && munmap(stack, size) == 0 && !shortage_of_map_count();
}

static int fail_thread(struct failure *failure, int error, const char *what)
{
	struct cgroup level;

	if (!stack_fits())
		return fail(failure, error, "cannot start a thread for %s: %s", what,
			    mappings_explain().text);
	cgroup_find(&level, "", "pids");
	for (bool more = level.path[0]; more; more = cgroup_ascend(&level)) {
		uint64_t limit = kernel_number(level.path, "pids.max");

		if (limit != KERNEL_NO_NUMBER && kernel_number(level.path, "pids.current") >= limit)
			return fail(failure, error,
				    "cannot start a thread for %s: slubd's cgroup has its limit of "
				    "%lu tasks; raise TasksMax= in its unit, or %s/pids.max",
				    what, limit, level.path);
	}
	return fail(
		failure, error,
		"cannot start a thread for %s: slubd has its limit of tasks; raise RLIMIT_NPROC "
		"(ulimit -u, or LimitNPROC= in its unit), or else pids.max of its cgroups or "
		"kernel.threads-max",
		what);
}

int shortage_fail_start(struct failure *failure, int error, const char *what)
{
	switch (-error) {
	case EAGAIN:
		return fail_thread(failure, error, what);
	case ENOMEM:
		return shortage_fail(failure, error, SHORT_OF_MAPPINGS, what);
	case EMFILE:
		return fail(failure, error,
			    "no descriptor is left for %s: slubd has its limit of %lu open files; "
			    "raise RLIMIT_NOFILE (ulimit -n, or LimitNOFILE= in its unit)",
			    what, soft_limit(RLIMIT_NOFILE));
	case ENFILE:
		return fail(
			failure, error,
			"no descriptor is left for %s: the machine has its limit of open files; "
			"raise fs.file-max",
			what);
	default:
		return fail(failure, error, "cannot set up %s: %s", what, strerror(-error));
	}
}

int shortage_fail_table(struct failure *failure, int error, const char *table)
{
	return fail(failure, error,
		    "the heap's table of %s is used up; it is sized by --max-size, so free "
		    "objects, or make a new heap with a larger --max-size",
		    table);
}
