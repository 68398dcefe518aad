/* Measures how much more memory this process can take before the machine or one of its cgroups runs
 * out. Past that point the kernel kills a process instead of returning an error. A missing file
 * counts as no limit. */
#pragma once

#include "daemon/util/cgroup.h"

/* A margin below each limit is left for memory that is taken without asking: page tables, the
 * daemon's own, and other processes. Each kind of charge leaves half the margin of the one
 * before. */
enum charge_kind {
	CHARGE_BLOCKS,
	CHARGE_TABLES,
	CHARGE_SMALL, /* so that clients can still connect when the heap has stopped growing */
	CHARGE_KINDS,
};

enum limit_kind {
	LIMIT_NONE,
	LIMIT_MACHINE,
	LIMIT_COMMIT, /* vm.overcommit_memory is 2 */
	LIMIT_CGROUP,
	LIMIT_HIDDEN_CGROUP, /* a parent outside this container */
};

struct gauge {
	const char *root; /* as for cgroup_find() */
	struct kernel_text membership;
	struct cgroup cgroup;

	int64_t room[CHARGE_KINDS]; /* negative within the margin */
	uint64_t lowest_limit;
	struct {
		enum limit_kind kind;
		uint64_t bytes;
		const char *file;
		size_t path_length; /* of its cgroup, which `cgroup.path` starts with */
	} nearest;
};

/* The gauge shows no limit until the first gauge_measure(). */
void gauge_init(struct gauge *gauge, const char *root);
/* Reads the limits and the usage again, also after a move to another cgroup. Returns false, and
 * changes nothing, if the process has no descriptor left. */
bool gauge_measure(struct gauge *gauge);
