#include "daemon/heap/metadata.h"

#include "daemon/heap/backing.h"
#include "daemon/heap/topology.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/mempolicy.h>
#include <sys/mman.h>

enum {
	LONGEST_STEP = 256 << 10,
};

/* The policy stays with the file, where it also keeps NUMA balancing from moving the pages after
 * whoever touched them last. Setting it through the daemon's own mapping would split that. */
static bool range_prefer(int fd, uint64_t offset, uint64_t length, uint32_t node)
{
	uint64_t lead = offset % (uint64_t)sysconf(_SC_PAGESIZE);
	void *range = mmap(NULL, lead + length, PROT_NONE, MAP_SHARED, fd, (off_t)(offset - lead));

	if (range == MAP_FAILED)
		return false;

	int result = topology_bind(range, lead + length, MPOL_PREFERRED, node);

	munmap(range, lead + length);
	return result == 0;
}

int metadata_back(struct metadata *metadata, int fd, uint64_t offset, uint64_t length, int node)
{
	struct node_visit visit = { 0 };
	int result;

	if (metadata->places && node != METADATA_ANY_NODE &&
	    !range_prefer(fd, offset, length, (uint32_t)node))
		topology_visit(&visit, (uint32_t)node);
	do
		result = fallocate(fd, FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length);
	while (result < 0 && errno == EINTR);
	topology_leave(&visit);
	if (result < 0)
		return -ENOMEM;
	metadata->bytes += round_up(length, SHM_PAGE_SIZE);
	return 0;
}

void metadata_try_huge(const struct metadata *metadata, int fd, uint64_t offset, void *address,
		       uint32_t node)
{
	struct node_visit visit = { 0 };

	if (metadata->places && !range_prefer(fd, offset, SHM_BLOCK_SIZE, node))
		topology_visit(&visit, node);
	if (madvise(address, SHM_PAGE_SIZE, MADV_POPULATE_WRITE) == 0)
		madvise(address, SHM_BLOCK_SIZE, MADV_COLLAPSE);
	topology_leave(&visit);
}

void metadata_table_init(struct metadata_table *table, struct metadata *metadata, int fd,
			 const struct shm_region *region)
{
	*table = (struct metadata_table){ metadata, *region, 0, fd, METADATA_ANY_NODE };
}

int metadata_table_reach(struct metadata_table *table, uint64_t count)
{
	uint64_t needed = count * table->region.stride;

	if (count > table->region.count)
		return -ENOSPC;
	if (needed <= table->backed)
		return 0;

	/* Growing by an eighth keeps the system calls few, and the waste small. */
	uint64_t ample = table->backed + MIN(table->backed / 8, LONGEST_STEP);
	uint64_t end = round_up(MIN(MAX(needed, ample), table->region.count * table->region.stride),
				SHM_PAGE_SIZE);
	int error = metadata_back(table->metadata, table->fd, table->region.offset + table->backed,
				  end - table->backed, table->node);

	if (!error)
		table->backed = end;
	return error;
}

void *sparse_new(uint64_t bytes)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (memory == MAP_FAILED)
		return NULL;
	madvise(memory, bytes, MADV_NOHUGEPAGE);
	return memory;
}

void sparse_free(void *memory, uint64_t bytes)
{
	if (memory)
		munmap(memory, bytes);
}
