/* How much more memory this process can take before the machine, or one of its cgroups, runs out.
 * Beyond that the kernel returns no error: it kills. A file that is missing means no limit. */
#pragma once

#include "daemon/util/cgroup.h"

/* A margin below each limit is left for what nobody asks about: page tables, the daemon's own
 * memory, and other processes. Each kind may go twice as near to the limit as the one before. */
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

/* Starts without any limit. */
void gauge_init(struct gauge *gauge, const char *root);
/* Follows the process into another cgroup. Returns false, and changes nothing, if the process has
 * no descriptor left to look with. */
bool gauge_measure(struct gauge *gauge);
