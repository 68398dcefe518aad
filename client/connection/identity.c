/* Takes up the identity that the daemon has sent, and maps the heap the first time.
 *
 * Theory: an identity lives as long as a lock on one byte of a file of the heap. The daemon takes
 * the lock through a new open file description, and passes that to the client. The client maps it
 * with MADV_DONTFORK and closes the descriptor, so only the mapping keeps the lock. The lock
 * therefore survives SIGSTOP and a program that closes all descriptors, and no child inherits it.
 * It goes with the address space, at death or exec, when no thread can write to the heap any more.
 */
#include "client/connection/rpc.h"
#include "client/debug/debug.h"
#include "client/handle/holds.h"
#include "shm/space.h"

#include <sys/mman.h>
#include <sys/stat.h>

static int fail_descriptors(struct failure *failure)
{
	return fail(failure, -EPROTO, "slubd did not send the descriptors of its heap");
}

static int memory_adopt(struct slub_heap *heap, const struct frame_fds *fds,
			struct failure *failure)
{
	struct shm_format format;
	struct stat status;

	if (fds->count < 2 || fstat(fds->fds[1], &status) < 0 ||
	    pread(fds->fds[1], &format, sizeof(format), 0) != sizeof(format))
		return fail_descriptors(failure);

	int error = layout_check(&format, (uint64_t)status.st_size, failure);

	if (error)
		return error;
	if (fds->count != 2 + format.arena_count)
		return fail_descriptors(failure);
	heap->device = status.st_dev;
	heap->inode = status.st_ino;
	return view_init(&heap->view, &format, fds->fds + 1,
			 (heap->same_address ? VIEW_SAME_ADDRESS : 0U) |
				 (heap->is_read_only ? VIEW_READ_ONLY : 0U),
			 failure);
}

static int lock_adopt(struct slub_heap *heap, int fd, struct failure *failure)
{
	void *mapping = mmap(NULL, 1, PROT_NONE, MAP_SHARED, fd, 0);

	if (mapping == MAP_FAILED)
		return space_refuse_size(-errno, SHM_PAGE_SIZE, SHM_PAGE_SIZE, failure);
	/* Another thread is forking, and its child may inherit what this one is about to hold. */
	if (heap->process.forks % 2) {
		heap->handover.lock_mapping = mapping;
	} else if (madvise(mapping, 1, MADV_DONTFORK) < 0) {
		int error = fail(failure, -errno, "cannot keep the lock from forked children: %m");

		munmap(mapping, 1);
		return error;
	}
	heap->process.lock_mapping = mapping;
	return 0;
}

static int holds_adopt(struct slub_heap *heap, struct failure *failure)
{
	if (!heap->handover.lock_mapping || heap->process.forks) {
		holds_clear(heap);
		return 0;
	}

	int error = holds_inherit(heap);

	if (!error)
		return 0;
	munmap(heap->process.lock_mapping, 1);
	heap->process.lock_mapping = NULL;
	return fail(failure, error, "%s", slub_last_error());
}

void identity_join(struct slub_heap *heap, uint32_t program)
{
	store_relaxed(&heap->process.program_account, &heap->view.programs[program].account);
	store_relaxed(&heap->process.persistent_holder, holder_make(HOLDER_HEAP, program));
}

int identity_adopt(struct slub_heap *heap, const Slubd__Attached *attached,
		   const struct frame_fds *fds, struct failure *failure)
{
	struct heap_process *process = &heap->process;
	int error = fds->count ? 0 : fail_descriptors(failure);

	if (!error && heap->view.header)
		checker_forget(heap);
	else if (!error)
		error = memory_adopt(heap, fds, failure);
	if (!error)
		error = lock_adopt(heap, fds->fds[0], failure);
	if (error)
		return error;

	process->owner = attached->owner;
	error = holds_adopt(heap, failure);
	if (error)
		return error;
	process->account = &heap_client(heap)->account;
	process->key = attached->key;
	process->footprint = view_footprint(&heap->view, attached->owner);
	identity_join(heap, attached->program);
	store_relaxed(&heap->shares_pids,
		      load_relaxed(&heap_client(heap)->pid) == (uint32_t)getpid());
	handles_pin_again(heap);
	/* The first store opens the slow paths to other threads, and the second the fast ones. With
	 * a quota, a slow path opens those that count instead (client/alloc/quota.c). */
	store_release(&process->holder, holder_make(HOLDER_CLIENT, attached->owner));
	if (heap->uses_rseq && !load_relaxed(&process->account->quota))
		store_release(&process->rseq_cpus, heap->view.cpu_count);
	return 0;
}
