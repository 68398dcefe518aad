#include "base/clock.h"
#include "daemon/heap/state.h"
#include "shm/doorbell.h"

/* Bounds what a client that never stops ringing can cost. */
#define REST (200 * MICROSECOND)

static void growth_done(struct heap_job *job)
{
	struct heap *heap = job->context;

	/* Those who asked meanwhile have been served too. */
	store_relaxed(&view_pool(&heap->view, job->cache.index, job->grow.arena)->wanted_size, 0);
	heap_pool(heap, job->cache.index, job->grow.arena)->unattended_job = NULL;
	free(job);
}

static void growth_serve(struct heap *heap, uint32_t cache, uint32_t arena)
{
	struct shm_pool *shared = view_pool(&heap->view, cache, arena);
	struct pool *pool = heap_pool(heap, cache, arena);
	uint64_t size = load_acquire(&shared->wanted_size);

	if (!size || pool->unattended_job)
		return;
	pool->unattended_job = malloc(sizeof(*pool->unattended_job));
	if (!pool->unattended_job)
		return;
	*pool->unattended_job = (struct heap_job){
		.kind = HEAP_JOB_GROW,
		.done = growth_done,
		.context = heap,
		.cache = { .index = cache, .serial = heap->caches.all[cache].shared.serial },
		.grow = { .arena = arena,
			  .this_arena = true,
			  .grants = pool->grants,
			  .size = size,
			  .align = load_relaxed(&shared->wanted_align) },
		.unattended = true,
	};
	heap_submit(heap, pool->unattended_job);
}

static void cache_serve(struct heap *heap, uint32_t cache)
{
	if (cache >= heap->caches.count || !heap->caches.all[cache].record)
		return;
	for (uint32_t cpu = 0;
	     heap->caches.all[cache].shared.list_objects && cpu < heap->view.cpu_count; cpu++)
		if (load_relaxed(&view_list(&heap->view, cache, cpu)->wanted))
			cache_make_list(heap, cache, cpu);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		growth_serve(heap, cache, arena);
}

void bell_serve_all(struct heap *heap)
{
	for (uint32_t cache = 0; cache < heap->caches.count; cache++)
		cache_serve(heap, cache);
}

static void bell_answer(void *context)
{
	struct heap *heap = context;
	struct shm_doorbell *doorbell = &heap->view.header->doorbell;

	for (uint32_t at = 0; at < ARRAY_SIZE(doorbell->caches); at++) {
		if (!load_ordered(&doorbell->caches[at]))
			continue;
		for (uint64_t bits = exchange(&doorbell->caches[at], 0); bits; bits &= bits - 1)
			cache_serve(heap, at * 64 + lowest_bit(bits));
	}
	heap_collect_faults(heap);
	if (exchange(&doorbell->wants_sweep, 0))
		cycle_want(heap);
}

static void *bell_listen(void *context)
{
	struct heap *heap = context;
	struct shm_doorbell *doorbell = &heap->view.header->doorbell;
	struct timespec rest = clock_timespec(REST);

	while (!load_acquire(&heap->bell.stopping)) {
		uint32_t rings = load_ordered(&doorbell->rings);

		wakeup_post(&heap->bell.wakeup);
		nanosleep(&rest, NULL);
		doorbell_wait(doorbell, rings);
	}
	return NULL;
}

int bell_init(struct heap *heap)
{
	struct bell *bell = &heap->bell;
	int error = wakeup_init(&bell->wakeup, heap->events, bell_answer, heap)
			    ?: thread_start(&bell->thread, "slubd-doorbell", -1, bell_listen, heap);

	bell->has_thread = !error;
	return error;
}

void bell_deinit(struct heap *heap)
{
	struct bell *bell = &heap->bell;

	store_release(&bell->stopping, true);
	/* A client can undo a ring, so it is repeated. */
	while (bell->has_thread) {
		struct timespec deadline = clock_timespec(clock_now() + MILLISECOND);

		doorbell_ring(&heap->view.header->doorbell);
		bell->has_thread =
			pthread_clockjoin_np(bell->thread, NULL, CLOCK_MONOTONIC, &deadline);
	}
	wakeup_deinit(&bell->wakeup);
}
