#include "daemon/heap/memory/hugetlb.h"

#include "base/line.h"
#include "base/size.h"
#include "daemon/util/cgroup.h"
#include "daemon/util/log.h"
#include "daemon/util/topology.h"

#include <errno.h>
#include <limits.h>
#include <linux/mempolicy.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#define CGROUPS "/sys/fs/cgroup"
#define MACHINE_POOL "/sys/kernel/mm/hugepages/hugepages-%lukB"
#define NODE_POOL(node) "/sys/devices/system/node/node" node "/hugepages/hugepages-%lukB"

enum {
	MACHINE = -1,
};

struct pool_path {
	char text[96];
};

static struct pool_path pool_path(int node, uint64_t page_size)
{
	struct pool_path path;

	if (node == MACHINE)
		snprintf(path.text, sizeof(path.text), MACHINE_POOL, page_size / KIB);
	else
		snprintf(path.text, sizeof(path.text), NODE_POOL("%d"), node, page_size / KIB);
	return path;
}

static uint64_t pool_read(int node, uint64_t page_size, const char *name)
{
	uint64_t number = kernel_number(pool_path(node, page_size).text, name);

	return number == KERNEL_NO_NUMBER ? 0 : number;
}

static bool pool_is_shown(int node, uint64_t page_size)
{
	return access(pool_path(node, page_size).text, F_OK) == 0;
}

bool hugetlb_pool_exists(uint64_t page_size)
{
	return pool_read(MACHINE, page_size, "nr_hugepages");
}

static uint64_t excess(uint64_t amount, uint64_t over)
{
	return amount - MIN(amount, over);
}

bool hugetlb_describe(const struct hugetlb_lack *lacks, uint32_t count, struct failure *failure)
{
	struct line line = { "" };

	line_add(&line, "too few hugetlb pages of %s are free", size_format(lacks->page_size).text);
	for (uint32_t at = 0; at < count; at++)
		line_add(&line, "%s node %d lacks %lu", at ? "," : ":", MAX(lacks[at].node, 0),
			 lacks[at].pages);
	line_add(&line, "; as root, add them with: ");
	if (count == 1) {
		line_add(&line, "echo %lu >%s/nr_hugepages", lacks->pool + lacks->pages,
			 pool_path(lacks->node, lacks->page_size).text);
	} else {
		line_add(&line, "for n in");
		for (uint32_t at = 0; at < count; at++)
			line_add(&line, " %d:%lu", lacks[at].node,
				 lacks[at].pool + lacks[at].pages);
		line_add(&line, "; do echo ${n#*:} >" NODE_POOL("${n%%:*}") "/nr_hugepages; done",
			 lacks->page_size / KIB);
	}

	bool fits = strlen(line.text) < MIN(sizeof(failure->text), sizeof(line.text) - 1);

	failure_describe(failure, "%s", fits ? line.text : "too few hugetlb pages are free");
	return fits;
}

/* A truncated command would do harm, so a list that is too long is logged, one line per node. */
static int fail_lacks(const struct hugetlb_lack *lacks, uint32_t count, struct failure *failure)
{
	uint64_t pages = 0;

	if (hugetlb_describe(lacks, count, failure))
		return -ENOMEM;
	for (uint32_t at = 0; at < count; at++) {
		hugetlb_describe(&lacks[at], 1, failure);
		log_warning("%s", failure->text);
		pages += lacks[at].pages;
	}
	return fail(failure, -ENOMEM,
		    "too few hugetlb pages of %s are free: %u nodes lack %lu in all; slubd's log "
		    "has the number and the command for each",
		    size_format(lacks->page_size).text, count, pages);
}

static int pools_check(const struct hugetlb_need *needs, uint32_t count, struct failure *failure)
{
	uint64_t size = needs->page_size;
	struct hugetlb_lack lacks[SHM_MAX_ARENAS];
	uint64_t wanted = pool_read(MACHINE, size, "resv_hugepages");
	uint64_t offered = pool_read(MACHINE, size, "free_hugepages");
	uint32_t lacking = 0;

	if (!pool_is_shown(MACHINE, size))
		return fail(failure, -ENOMEM,
			    "the kernel offers no hugetlb pages of %s: there is no %s",
			    size_format(size).text, pool_path(MACHINE, size).text);
	for (uint32_t at = 0; at < count; at++) {
		int node = pool_is_shown((int)needs[at].node, size) ? (int)needs[at].node : MACHINE;

		lacks[at] = (struct hugetlb_lack){
			.node = node,
			.page_size = size,
			.pages =
				excess(needs[at].unbacked, pool_read(node, size, "free_hugepages")),
			.pool = pool_read(node, size, "nr_hugepages"),
		};
		wanted += needs[at].unreserved;
		offered += lacks[at].pages;
	}

	/* Other mappings may have reserved free pages. The kernel does not say on which nodes, so
	 * that shortfall is spread evenly. */
	uint64_t shortfall = excess(wanted, offered);

	for (uint32_t at = 0; at < count; at++) {
		lacks[at].pages += shortfall / count + (at < shortfall % count);
		if (lacks[at].pages)
			lacks[lacking++] = lacks[at];
	}
	return lacking ? fail_lacks(lacks, lacking, failure) : 0;
}

/* `counter` is "" for the pages in use, or "rsvd." for the reserved ones. */
static int limit_check(const char *group, uint64_t page_size, const char *counter, uint64_t pages,
		       struct failure *failure)
{
	const char *size = page_size == GIB ? "1GB" : "2MB";
	char limit_name[32], usage_name[32];

	snprintf(limit_name, sizeof(limit_name), "hugetlb.%s.%smax", size, counter);
	snprintf(usage_name, sizeof(usage_name), "hugetlb.%s.%scurrent", size, counter);

	uint64_t limit = kernel_number(group, limit_name);
	uint64_t usage = kernel_number(group, usage_name);

	if (!pages || usage == KERNEL_NO_NUMBER || usage + pages * page_size <= limit)
		return 0;
	return fail(failure, -ENOMEM,
		    "a cgroup allows too few hugetlb pages of %s; raise %s/%s from %lu to %lu",
		    size_format(page_size).text, group, limit_name, limit,
		    usage + pages * page_size);
}

static int cgroups_check(const struct hugetlb_need *needs, uint32_t count, struct failure *failure)
{
	AUTO_FREE char *own = topology_read_line("0::", "/proc/self/cgroup");
	uint64_t unbacked = 0, unreserved = 0;
	char group[PATH_MAX];
	int error = 0;

	for (uint32_t at = 0; at < count; at++) {
		unbacked += needs[at].unbacked;
		unreserved += needs[at].unreserved;
	}
	snprintf(group, sizeof(group), CGROUPS "%s", own && strcmp(own, "/") != 0 ? own : "");
	for (; !error && strlen(group) >= strlen(CGROUPS); *strrchr(group, '/') = '\0')
		error = limit_check(group, needs->page_size, "", unbacked, failure)
				?: limit_check(group, needs->page_size, "rsvd.", unreserved,
					       failure);
	return error;
}

int hugetlb_check(const struct hugetlb_need *needs, uint32_t count, struct failure *failure)
{
	static const uint64_t sizes[] = { GIB, SHM_BLOCK_SIZE };
	int error = 0;

	for (size_t size = 0; !error && size < ARRAY_SIZE(sizes); size++) {
		struct hugetlb_need alike[SHM_MAX_ARENAS];
		uint32_t found = 0;

		for (uint32_t at = 0; at < count; at++)
			if (needs[at].page_size == sizes[size] && needs[at].unbacked)
				alike[found++] = needs[at];
		if (found)
			error = pools_check(alike, found, failure)
					?: cgroups_check(alike, found, failure);
	}
	return error;
}

int hugetlb_reserve(int fd, const struct hugetlb_need *need, uint64_t first,
		    struct failure *failure)
{
	size_t size = need->unreserved * need->page_size;

	if (!size)
		return 0;

	/* The reservation of a shared mapping stays with the file. */
	void *mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd,
			     (off_t)(first * need->page_size));

	if (mapping == MAP_FAILED)
		return fail(failure, -ENOMEM,
			    "cannot reserve %lu hugetlb pages of %s for node %u, though they are "
			    "free: %m; does a cgroup limit them?",
			    need->unreserved, size_format(need->page_size).text, need->node);
	munmap(mapping, size);
	return 0;
}

int hugetlb_try_page(int fd, const struct hugetlb_need *need, struct failure *failure)
{
	void *page = mmap(NULL, need->page_size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	bool refused = page == MAP_FAILED;

	if (!refused) {
		struct saved_affinity affinity = { 0 };

		if (topology_bind(page, need->page_size, MPOL_BIND, need->node) < 0)
			topology_move_thread(&affinity, need->node);
		/* EINVAL means that the kernel lacks this advice, which arena_probe() finds
		 * later. */
		refused = madvise(page, need->page_size, MADV_POPULATE_WRITE) && errno != EINVAL;
		topology_restore_thread(&affinity);
		munmap(page, need->page_size);
	}
	if (refused)
		return fail(failure, -ENOMEM,
			    "cannot get a hugetlb page of %s on node %u, though some are free; "
			    "does a cgroup limit them?",
			    size_format(need->page_size).text, need->node);
	return 0;
}
