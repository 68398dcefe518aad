/* Reads the machine's CPUs and NUMA nodes from sysfs, and places memory on a node. Without sysfs
 * there is one node. */
#pragma once

#include "shm/layout.h"

#include <sched.h>
#include <stdbool.h>

struct topology {
	uint32_t cpu_count; /* the highest possible CPU, plus 1 */
	uint32_t memory_node_count;
	uint16_t memory_nodes[SHM_MAX_ARENAS]; /* those that this process may use */
	bool online[SHM_MAX_NODES];
	uint16_t node_of_cpu[SHM_MAX_CPUS];
};

void topology_read(struct topology *topology);

/* Sorts the indexes of `nodes` into `order`, by their distance from node `from`. */
void topology_order(const struct topology *topology, uint32_t from, const uint16_t *nodes,
		    uint32_t count, uint8_t *order);

/* Calls mbind() for one node. Returns 0, or -1 with errno. */
int topology_bind(void *address, uint64_t size, int policy, uint32_t node);

struct saved_affinity {
	bool moved;
	cpu_set_t cpus[SHM_MAX_CPUS / CPU_SETSIZE];
};

/* Moves the calling thread to those of its CPUs that are on the node, if it has any. Where memory
 * policies are forbidden, a page still lands on the node of the CPU that first touches it. */
void topology_move_thread(struct saved_affinity *affinity, uint32_t node);
/* Restores the thread's affinity, and preserves errno. */
void topology_restore_thread(const struct saved_affinity *affinity);

/* Returns the rest of the file's first line that starts with `prefix`, or NULL. The caller frees
 * it. The format gives the file's path. */
PRINTF_LIKE(2) char *topology_read_line(const char *prefix, const char *format, ...);

/* Reads a list such as "0-3,8" into `members`, ignoring what lies beyond `room`. Returns the
 * highest member plus 1. */
uint32_t topology_parse_list(const char *list, bool *members, uint32_t room);
