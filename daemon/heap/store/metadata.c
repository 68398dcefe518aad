#include "daemon/heap/store/metadata.h"

#include "daemon/util/shortage.h"
#include "daemon/util/topology.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/mempolicy.h>
#include <sys/mman.h>
#include <sys/vfs.h>

enum {
	SPARSE_HEADER = 64, /* holds the size of the mapping, and keeps the rest aligned */
	LONGEST_STEP = 256 << 10,
};

/* The kernel stores the policy with the file, where it also keeps NUMA balancing from migrating the
 * pages. It is set through a temporary mapping, because mbind() would split the daemon's own. */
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

/* A memfd has no file system that could fill up, so its ENOSPC means the machine's commit limit. */
static int allocation_cause(int fd, int error)
{
	struct statfs system;

	if (error == ENOMEM || (error == ENOSPC && fstatfs(fd, &system) == 0 && !system.f_blocks))
		return SHORT_OF_MEMORY;
	return error;
}

/* Returns 0, or the cause of the shortage. */
static int range_allocate(const struct metadata *metadata, int fd, uint64_t offset, uint64_t length)
{
	int released = 0;

	while (fallocate(fd, FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length) < 0) {
		int cause = allocation_cause(fd, errno);

		if (cause == EINTR)
			continue;
		if ((cause != SHORT_OF_SPACE && cause != EDQUOT) || !metadata->make_space ||
		    released++ == METADATA_MOST_RELEASES ||
		    !metadata->make_space(metadata->context))
			return cause;
	}
	return 0;
}

/* If `huge_page` is given, one page is populated first, because MADV_COLLAPSE needs one to
 * exist. */
static int range_back(struct metadata *metadata, int fd, uint64_t offset, uint64_t length, int node,
		      void *huge_page)
{
	struct saved_affinity affinity = { 0 };

	errno = metadata->admit ? -metadata->admit(metadata->context, length) : 0;
	if (errno)
		return -ENOMEM;
	if (metadata->places && node != METADATA_ANY_NODE &&
	    !range_prefer(fd, offset, length, (uint32_t)node))
		topology_move_thread(&affinity, (uint32_t)node);
	if (huge_page && madvise(huge_page, SHM_PAGE_SIZE, MADV_POPULATE_WRITE) == 0)
		madvise(huge_page, length, MADV_COLLAPSE);
	errno = range_allocate(metadata, fd, offset, length);
	topology_restore_thread(&affinity);
	if (errno)
		return -ENOMEM;
	metadata->bytes += round_up(length, SHM_PAGE_SIZE);
	return 0;
}

int metadata_back(struct metadata *metadata, int fd, uint64_t offset, uint64_t length, int node)
{
	return range_back(metadata, fd, offset, length, node, NULL);
}

int metadata_back_huge(struct metadata *metadata, int fd, uint64_t offset, void *address,
		       uint32_t node)
{
	return range_back(metadata, fd, offset, SHM_BLOCK_SIZE, (int)node, address);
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

void *sparse_new(uint64_t count, size_t size)
{
	uint64_t bytes = SPARSE_HEADER + count * size;
	uint64_t *header = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
				MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (header == MAP_FAILED)
		return NULL;
	madvise(header, bytes, MADV_NOHUGEPAGE);
	*header = bytes;
	return (char *)header + SPARSE_HEADER;
}

void sparse_free(void *table)
{
	if (!table)
		return;

	uint64_t *header = (void *)((char *)table - SPARSE_HEADER);

	munmap(header, *header);
}
