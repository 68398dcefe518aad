#include "daemon/util/topology.h"

#include "base/bitmap.h"

#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>

#define NODES "/sys/devices/system/node"

char *topology_read_line(const char *prefix, const char *format, ...)
{
	char path[PATH_MAX];
	AUTO_FREE char *line = NULL;
	size_t room = 0;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(path, sizeof(path), format, arguments);
	va_end(arguments);

	FILE *file = fopen(path, "re");

	if (!file)
		return NULL;

	size_t skipped = strlen(prefix);
	char *rest = NULL;

	while (!rest && getline(&line, &room, file) >= 0)
		if (strncmp(line, prefix, skipped) == 0)
			rest = strndup(line + skipped, strcspn(line + skipped, "\n"));
	fclose(file);
	return rest;
}

uint32_t topology_parse_list(const char *list, bool *members, uint32_t room)
{
	uint32_t end = 0;

	memset(members, 0, room);
	while (list && isdigit((unsigned char)*list)) {
		char *rest;
		uint64_t first = strtoul(list, &rest, 10);
		uint64_t last = *rest == '-' ? strtoul(rest + 1, &rest, 10) : first;

		for (uint64_t member = first; member <= last && member < room; member++) {
			members[member] = true;
			end = MAX(end, (uint32_t)member + 1);
		}
		list = *rest == ',' ? rest + 1 : NULL;
	}
	return end;
}

static void memory_nodes_read(struct topology *topology)
{
	AUTO_FREE char *list = topology_read_line("", NODES "/has_memory");
	/* Containers often forbid get_mempolicy(), so the allowed nodes come from /proc. */
	AUTO_FREE char *cpuset = topology_read_line("Mems_allowed_list:\t", "/proc/self/status");
	bool has_memory[SHM_MAX_NODES];
	bool allowed[SHM_MAX_NODES];
	uint32_t end = topology_parse_list(list, has_memory, SHM_MAX_NODES);

	topology_parse_list(cpuset ?: list, allowed, SHM_MAX_NODES);
	for (uint32_t node = 0; node < end && topology->memory_node_count < SHM_MAX_ARENAS; node++)
		if (has_memory[node] && allowed[node])
			topology->memory_nodes[topology->memory_node_count++] = (uint16_t)node;
	topology->memory_node_count = MAX(topology->memory_node_count, 1);
}

void topology_read(struct topology *topology)
{
	AUTO_FREE char *possible = topology_read_line("", "/sys/devices/system/cpu/possible");
	AUTO_FREE char *online = topology_read_line("", NODES "/online");
	bool cpus[SHM_MAX_CPUS];

	memset(topology, 0, sizeof(*topology));
	topology->cpu_count = topology_parse_list(possible, cpus, SHM_MAX_CPUS);
	if (!topology->cpu_count)
		topology->cpu_count = (uint32_t)MIN(sysconf(_SC_NPROCESSORS_CONF), SHM_MAX_CPUS);
	topology_parse_list(online ?: "0", topology->online, SHM_MAX_NODES);
	memory_nodes_read(topology);

	for (uint32_t node = 1; node < SHM_MAX_NODES; node++) {
		for (uint32_t cpu = 0; topology->online[node] && cpu < topology->cpu_count; cpu++) {
			char path[sizeof(NODES) + 32];

			/* Unlike the node's cpulist, these links stay while a CPU is offline. */
			snprintf(path, sizeof(path), NODES "/node%u/cpu%u", node, cpu);
			if (access(path, F_OK) == 0)
				topology->node_of_cpu[cpu] = (uint16_t)node;
		}
	}
}

void topology_order(const struct topology *topology, uint32_t from, const uint16_t *nodes,
		    uint32_t count, uint8_t *order)
{
	AUTO_FREE char *line = topology_read_line("", NODES "/node%u/distance", from);
	uint64_t distances[SHM_MAX_NODES];
	char *next = line;

	/* The line has a number for each node that is online. */
	for (uint32_t node = 0; node < SHM_MAX_NODES; node++)
		distances[node] =
			next && topology->online[node] ? strtoul(next, &next, 10) : INT_MAX;
	distances[from] = 0;

	for (uint32_t index = 0; index < count; index++) {
		uint32_t at = index;

		for (; at && distances[nodes[order[at - 1]]] > distances[nodes[index]]; at--)
			order[at] = order[at - 1];
		order[at] = (uint8_t)index;
	}
}

int topology_bind(void *address, uint64_t size, int policy, uint32_t node)
{
	uint64_t nodes[BITMAP_WORDS(SHM_MAX_NODES)] = { 0 };

	bitmap_set(nodes, node);
	return (int)syscall(SYS_mbind, address, size, policy, nodes, SHM_MAX_NODES + 1, 0);
}

void topology_move_thread(struct saved_affinity *affinity, uint32_t node)
{
	AUTO_FREE char *list = topology_read_line("", NODES "/node%u/cpulist", node);
	cpu_set_t there[ARRAY_SIZE(affinity->cpus)] = { 0 };
	bool cpus[SHM_MAX_CPUS];
	uint32_t end = topology_parse_list(list, cpus, SHM_MAX_CPUS);

	affinity->moved = false;
	if (sched_getaffinity(0, sizeof(affinity->cpus), affinity->cpus) < 0)
		return;
	for (uint32_t cpu = 0; cpu < end; cpu++)
		if (cpus[cpu] && CPU_ISSET_S(cpu, sizeof(affinity->cpus), affinity->cpus))
			CPU_SET_S(cpu, sizeof(there), there);
	affinity->moved = sched_setaffinity(0, sizeof(there), there) == 0;
}

void topology_restore_thread(const struct saved_affinity *affinity)
{
	int saved = errno;

	if (affinity->moved)
		sched_setaffinity(0, sizeof(affinity->cpus), affinity->cpus);
	errno = saved;
}
