#include "daemon/heap/metadata.h"

#include "daemon/heap/backing.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/mempolicy.h>
#include <sys/mman.h>
#include <sys/syscall.h>

enum {
	LONGEST_STEP = 256 << 10,
};

/* The thread's policy places the pages; mbind() would split the mapping at every call. */
static void node_prefer(int node)
{
	uint64_t nodes[SHM_MAX_NODES / 64] = { 0 };
	int saved = errno;

	if (node >= 0)
		nodes[node / 64] = bit64((uint32_t)node);
	syscall(SYS_set_mempolicy, node >= 0 ? MPOL_PREFERRED : MPOL_DEFAULT, nodes,
		SHM_MAX_NODES + 1);
	errno = saved;
}

int metadata_back(struct metadata *metadata, int fd, uint64_t offset, uint64_t length, int node)
{
	bool place = metadata->places && node != METADATA_ANY_NODE;
	int result;

	if (place)
		node_prefer(node);
	do
		result = fallocate(fd, FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length);
	while (result < 0 && errno == EINTR);
	if (place)
		node_prefer(METADATA_ANY_NODE);
	if (result < 0)
		return -ENOMEM;
	metadata->bytes += round_up(length, SHM_PAGE_SIZE);
	return 0;
}

void metadata_try_huge(const struct metadata *metadata, void *address, int node)
{
	if (metadata->places)
		node_prefer(node);
	if (madvise(address, SHM_PAGE_SIZE, MADV_POPULATE_WRITE) == 0)
		madvise(address, SHM_BLOCK_SIZE, MADV_COLLAPSE);
	if (metadata->places)
		node_prefer(METADATA_ANY_NODE);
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
