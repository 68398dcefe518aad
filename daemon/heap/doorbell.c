/* The daemon's side of the doorbell (shm/doorbell.h). A thread sleeps on the futex and wakes the
 * event loop, which serves the growth hints that clients have left in their pools. */
#include "shm/doorbell.h"
#include "base/futex.h"
#include "daemon/heap/state.h"

/* The thread rests this long after each wakeup, which bounds the cost of a client that never stops
 * ringing. */
#define REST (200 * MICROSECOND)

static void growth_done(struct heap_job *job)
{
	struct heap *heap = job->context;
	struct shm_pool *shared = view_pool(&heap->storage.view, job->cache.index, job->grow.arena);
	struct pool *pool = pool_at(&heap->slabs, job->cache.index, job->grow.arena);

	if (job->grow.granted_slab) {
		pool->hinted_slab = job->grow.granted_slab;
		store_release(&shared->hinted_slab, pool->hinted_slab);
	}
	/* This growth also serves the hints that were left while it ran. A daemon that is stopping
	 * leaves the hint for the next one. */
	if (job->error != -ECANCELED)
		store_relaxed(&shared->wanted_size, 0);
	pool->growing = false;
	free(job);
}

static void growth_serve(struct heap *heap, uint32_t cache, uint32_t arena)
{
	struct shm_pool *shared = view_pool(&heap->storage.view, cache, arena);
	struct pool *pool = pool_at(&heap->slabs, cache, arena);
	uint64_t size = load_acquire(&shared->wanted_size);
	struct heap_job *job = size && !pool->growing ? malloc(sizeof(*job)) : NULL;

	if (!job)
		return;
	*job = (struct heap_job){
		.kind = HEAP_JOB_GROW,
		.done = growth_done,
		.context = heap,
		.cache = { .index = cache, .serial = heap->slabs.caches.all[cache].shared.serial },
		.grow = { .arena = arena,
			  .this_arena = true,
			  .grants = pool->grants,
			  .size = size,
			  .align = load_relaxed(&shared->wanted_align),
			  .wants_room = load_relaxed(&shared->wanted_room) },
		.unattended = true,
	};
	pool->growing = true;
	heap_submit(heap, job);
}

static void cache_serve(struct heap *heap, uint32_t cache)
{
	if (cache >= heap->slabs.caches.count || !heap->slabs.caches.all[cache].record)
		return;
	for (uint32_t cpu = 0; heap->slabs.caches.all[cache].shared.list_objects &&
			       cpu < heap->storage.view.cpu_count;
	     cpu++)
		if (load_relaxed(&view_list(&heap->storage.view, cache, cpu)->wanted))
			cache_make_list(&heap->slabs, cache, cpu);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		growth_serve(heap, cache, arena);
}

void hints_serve_all(struct heap *heap)
{
	for (uint32_t cache = 0; cache < heap->slabs.caches.count; cache++)
		cache_serve(heap, cache);
}

static void on_rung(void *context)
{
	struct heap *heap = context;
	struct shm_doorbell *doorbell = &heap->storage.view.header->doorbell;

	for (uint32_t at = 0; at < ARRAY_SIZE(doorbell->caches); at++) {
		if (!load_ordered(&doorbell->caches[at]))
			continue;
		for (uint64_t bits = exchange(&doorbell->caches[at], 0); bits; bits &= bits - 1)
			cache_serve(heap, at * 64 + lowest_bit(bits));
	}
	faults_collect(&heap->registry);
	if (load_ordered(&doorbell->has_closed) && exchange(&doorbell->has_closed, 0))
		reclaimer_want_channels(heap);
	if (load_ordered(&doorbell->has_strays))
		reclaimer_wake(heap);
}

static void *doorbell_thread_run(void *context)
{
	struct doorbell_thread *own = context;
	struct timespec rest = clock_timespec(REST);

	while (!load_acquire(&own->stopping)) {
		uint32_t rings = load_ordered(&own->shared->rings);

		wakeup_post(&own->wakeup);
		nanosleep(&rest, NULL);
		futex_wait(&own->shared->rings, rings, INT64_MAX);
	}
	return NULL;
}

int doorbell_thread_start(struct heap *heap)
{
	struct doorbell_thread *own = &heap->doorbell;

	own->shared = &heap->storage.view.header->doorbell;

	int error = wakeup_init(&own->wakeup, heap->events, on_rung, heap)
			    ?: thread_start(&own->thread, "slubd-doorbell", -1, doorbell_thread_run,
					    own);

	own->has_thread = !error;
	return error;
}

void doorbell_thread_stop(struct doorbell_thread *own)
{
	store_release(&own->stopping, true);
	/* A client can undo a ring by writing to the futex, so this rings until the thread ends. */
	while (own->has_thread) {
		struct timespec deadline = clock_timespec(clock_now() + MILLISECOND);

		doorbell_ring(own->shared);
		own->has_thread =
			pthread_clockjoin_np(own->thread, NULL, CLOCK_MONOTONIC, &deadline);
	}
	wakeup_deinit(&own->wakeup);
}
