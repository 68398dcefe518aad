#include "daemon/util/gauge.h"

#include "base/macros.h"

#include <errno.h>
#include <string.h>

#define LEAST_MARGIN (8 * MIB)
#define MOST_MARGIN (256 * MIB)
#define UNLIMITED (UINT64_C(1) << 62) /* v1 writes a number just below 2^63 */

enum {
	MARGIN_PART = 32,
};

struct cgroup_files {
	struct {
		const char *limit, *usage;
	} counters[2];
	const char *reclaimable[3]; /* keys of memory.stat */
};

static const struct cgroup_files v1_files = {
	{ { "memory.limit_in_bytes", "memory.usage_in_bytes" },
	  { "memory.memsw.limit_in_bytes", "memory.memsw.usage_in_bytes" } },
	{ "total_inactive_file", "total_active_file" },
};

/* Above memory.high nothing is killed, but the daemon would be throttled to a standstill. */
static const struct cgroup_files v2_files = {
	{ { "memory.max", "memory.current" }, { "memory.high", "memory.current" } },
	{ "inactive_file", "active_file", "slab_reclaimable" },
};

static void gauge_reset(struct gauge *gauge)
{
	for (unsigned kind = 0; kind < CHARGE_KINDS; kind++)
		gauge->room[kind] = (int64_t)UNLIMITED;
	gauge->lowest_limit = UNLIMITED;
	gauge->nearest.kind = LIMIT_NONE;
}

void gauge_init(struct gauge *gauge, const char *root)
{
	*gauge = (struct gauge){ .root = root };
	gauge_reset(gauge);
}

/* Returns whether this limit is the nearest so far. */
static bool limit_note(struct gauge *gauge, enum limit_kind kind, uint64_t limit, int64_t unused)
{
	int64_t margin = (int64_t)MIN(LEAST_MARGIN + limit / MARGIN_PART, MOST_MARGIN);
	bool is_nearest = unused - margin < gauge->room[CHARGE_BLOCKS];

	for (unsigned charge = 0; charge < CHARGE_KINDS; charge++)
		gauge->room[charge] = MIN(gauge->room[charge], unused - (margin >> charge));
	gauge->lowest_limit = MIN(gauge->lowest_limit, limit);
	if (is_nearest) {
		gauge->nearest.kind = kind;
		gauge->nearest.bytes = limit;
	}
	return is_nearest;
}

static int64_t or_zero(uint64_t number)
{
	return number < UNLIMITED ? (int64_t)number : 0;
}

static int64_t meminfo_bytes(const struct kernel_text *meminfo, const char *key)
{
	return or_zero(kernel_field(meminfo, key)) * (int64_t)KIB;
}

static void machine_measure(struct gauge *gauge)
{
	struct kernel_text meminfo;

	kernel_read(&meminfo, gauge->root, "proc/meminfo");
	if (kernel_field(&meminfo, "MemAvailable:") == KERNEL_NO_NUMBER)
		return;
	/* Swap counts half, since it may itself be compressed memory. */
	limit_note(gauge, LIMIT_MACHINE, (uint64_t)meminfo_bytes(&meminfo, "MemTotal:"),
		   meminfo_bytes(&meminfo, "MemAvailable:") +
			   meminfo_bytes(&meminfo, "SwapFree:") / 2);

	if (kernel_number(gauge->root, "proc/sys/vm/overcommit_memory") != 2)
		return;

	/* The kernel withholds both reserves from a process with a large address space. */
	int64_t limit = meminfo_bytes(&meminfo, "CommitLimit:");
	int64_t reserves = or_zero(kernel_number(gauge->root, "proc/sys/vm/user_reserve_kbytes")) +
			   or_zero(kernel_number(gauge->root, "proc/sys/vm/admin_reserve_kbytes"));

	limit_note(gauge, LIMIT_COMMIT, (uint64_t)limit,
		   limit - reserves * (int64_t)KIB - meminfo_bytes(&meminfo, "Committed_AS:"));
}

/* Returns the cgroup's usage, less the caches that the kernel would drop to make room. */
static int64_t level_usage(const struct cgroup *level, const struct cgroup_files *files,
			   const char *counter, struct kernel_text *stat)
{
	int64_t usage = or_zero(kernel_number(level->path, counter));

	if (!stat->text[0])
		kernel_read(stat, level->path, "memory.stat");
	for (size_t at = 0; at < ARRAY_SIZE(files->reclaimable) && files->reclaimable[at]; at++)
		usage -= or_zero(kernel_field(stat, files->reclaimable[at]));
	return MAX(usage, 0);
}

static void level_measure(struct gauge *gauge, const struct cgroup *level)
{
	const struct cgroup_files *files = level->v1 ? &v1_files : &v2_files;
	struct kernel_text stat;

	stat.text[0] = '\0';
	for (size_t at = 0; at < ARRAY_SIZE(files->counters); at++) {
		uint64_t limit = kernel_number(level->path, files->counters[at].limit);

		if (limit < UNLIMITED &&
		    limit_note(gauge, LIMIT_CGROUP, limit,
			       (int64_t)limit - level_usage(level, files, files->counters[at].usage,
							    &stat))) {
			gauge->nearest.file = files->counters[at].limit;
			gauge->nearest.path_length = strlen(level->path);
		}
	}
}

/* cgroup v1 reports the lowest limit of the ancestors that are not visible, but not their usage. */
static void hidden_measure(struct gauge *gauge, const struct cgroup *top)
{
	struct kernel_text stat;

	kernel_read(&stat, top->path, "memory.stat");

	uint64_t limit = kernel_field(&stat, "hierarchical_memory_limit");

	if (limit < UNLIMITED && limit < kernel_number(top->path, v1_files.counters[0].limit))
		limit_note(gauge, LIMIT_HIDDEN_CGROUP, limit,
			   (int64_t)limit -
				   level_usage(top, &v1_files, v1_files.counters[0].usage, &stat));
}

bool gauge_measure(struct gauge *gauge)
{
	struct kernel_text membership;
	int error = kernel_read(&membership, gauge->root, "proc/self/cgroup");

	if (error == -EMFILE || error == -ENFILE)
		return false;
	if (strcmp(membership.text, gauge->membership.text) != 0) {
		gauge->membership = membership;
		cgroup_find(&gauge->cgroup, gauge->root, "memory");
	}
	gauge_reset(gauge);
	machine_measure(gauge);
	if (!gauge->cgroup.path[0])
		return true;

	struct cgroup level = gauge->cgroup;

	do
		level_measure(gauge, &level);
	while (cgroup_ascend(&level));
	if (level.v1)
		hidden_measure(gauge, &level);
	return true;
}
