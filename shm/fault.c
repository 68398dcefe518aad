#include "shm/fault.h"

#include "shm/doorbell.h"

void fault_post(const struct shm_view *view, uint32_t reporter, const struct shm_fault *fault)
{
	struct shm_debug *debug = view->debug;
	uint32_t slot = 0;

	for (; slot < SHM_MAX_FAULTS; slot++) {
		uint32_t nobody = 0;

		if (compare_swap(&debug->fault_writers[slot], &nobody, reporter))
			break;
	}
	if (slot < SHM_MAX_FAULTS) {
		debug->faults[slot] = *fault;
		store_release(&debug->fault_writers[slot], FAULT_COMPLETE);
	} else {
		__atomic_add_fetch(&debug->lost_faults, 1, __ATOMIC_RELAXED);
	}
	doorbell_ring(&view->header->doorbell);
}
