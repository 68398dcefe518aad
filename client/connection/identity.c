#include "client/connection/identity.h"

#include "client/debug/checker.h"
#include "shm/space.h"

#include <sys/mman.h>
#include <sys/stat.h>

static int fail_descriptors(struct failure *failure)
{
	return fail(failure, -EPROTO, "slubd did not send the descriptors of its heap");
}

static int memory_adopt(struct slub_heap *heap, const struct frame_fds *fds, unsigned flags,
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
	return view_init(&heap->view, &format, fds->fds + 1, flags & SLUB_SAME_ADDRESS, failure);
}

static int lock_adopt(struct heap_process *process, int fd, struct failure *failure)
{
	void *mapping = mmap(NULL, 1, PROT_NONE, MAP_SHARED, fd, 0);

	if (mapping == MAP_FAILED)
		return space_refuse_size(-errno, SHM_PAGE_SIZE, SHM_PAGE_SIZE, failure);
	if (madvise(mapping, 1, MADV_DONTFORK) < 0) {
		int error = fail(failure, -errno, "cannot keep the lock from forked children: %m");

		munmap(mapping, 1);
		return error;
	}
	process->lock_mapping = mapping;
	return 0;
}

static int identity_adopt(struct slub_heap *heap, const Slubd__Attached *attached,
			  const struct frame_fds *fds, unsigned flags, struct failure *failure)
{
	struct heap_process *process = &heap->process;
	int error = fds->count ? 0 : fail_descriptors(failure);

	if (!error && heap->view.header)
		checker_forget(heap);
	else if (!error)
		error = memory_adopt(heap, fds, flags, failure);
	if (!error)
		error = lock_adopt(process, fds->fds[0], failure);
	if (error)
		return error;

	process->owner = attached->owner;
	process->persistent_holder = holder_make(HOLDER_HEAP, attached->program);
	handles_pin_again(heap);
	/* The first store opens the slow paths to other threads, and the second the fast ones. */
	store_release(&process->holder, holder_make(HOLDER_CLIENT, attached->owner));
	store_release(&process->rseq_cpus, heap->uses_rseq ? heap->view.cpu_count : 0);
	return 0;
}

int identity_attach(struct slub_heap *heap, unsigned flags, struct timeout *timeout)
{
	return rpc_attach(heap, identity_adopt, flags, timeout);
}

int identity_renew(struct slub_heap *heap, unsigned flags)
{
	struct timeout timeout = timeout_for_call(heap, flags);

	if (!timeout.waits)
		return error_note(-EAGAIN, "a forked child must wait once for an identity of its "
					   "own; call slub_self() after the fork");
	return identity_attach(heap, 0, &timeout);
}

slub_owner slub_self(slub_heap *heap)
{
	int error = heap ? identity_ensure(heap, 0) : error_no_heap();

	return error ? zero_with(error) : heap->process.owner;
}
