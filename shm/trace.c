#include "shm/trace.h"

void trace_add(const struct shm_view *view, const struct shm_trace_event *event)
{
	uint64_t number = __atomic_fetch_add(&view->debug->trace_head, 1, __ATOMIC_RELAXED);
	struct shm_trace_event *slot = &view->debug->trace[number % SHM_TRACE_EVENTS];

	store_relaxed(&slot->number, 0);
	__atomic_thread_fence(__ATOMIC_RELEASE);
	slot->kind = event->kind;
	slot->serial = event->serial;
	slot->offset = event->offset;
	slot->size = event->size;
	slot->track = event->track;
	store_release(&slot->number, number + 1);
}

bool trace_read(const struct shm_view *view, uint64_t number, struct shm_trace_event *event)
{
	const struct shm_trace_event *slot = &view->debug->trace[number % SHM_TRACE_EVENTS];

	if (load_acquire(&slot->number) != number + 1)
		return false;
	*event = *slot;
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	return load_relaxed(&slot->number) == number + 1;
}
