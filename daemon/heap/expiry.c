/* Has the maps' expired entries removed, even if no client looks at them again. The timer runs only
 * while there is a map. */
#include "daemon/heap/state.h"

#include <errno.h>

#define EXPIRY_PERIOD (500 * MILLISECOND)

static void expiry_run(int fd, short what, void *context)
{
	struct heap *heap = context;
	bool finished = maps_expire(&heap->registry, clock_now() + LOOP_SLICE);

	(void)fd, (void)what;
	if (load_relaxed(&heap->storage.view.header->doorbell.has_strays)) {
		scheduler_note_activity(&heap->scheduler);
		reclaimer_wake(heap);
	}
	if (heap->registry.channels.map_index)
		timer_set(heap->expiry_timer, finished ? EXPIRY_PERIOD : 0);
}

void expiry_wake(struct heap *heap)
{
	if (heap->registry.channels.map_index && !evtimer_pending(heap->expiry_timer, NULL))
		timer_set(heap->expiry_timer, 0);
}

int expiry_init(struct heap *heap)
{
	heap->expiry_timer = evtimer_new(heap->events, expiry_run, heap);
	if (!heap->expiry_timer)
		return -ENOMEM;
	expiry_wake(heap);
	return 0;
}
