/* What a debugged cache adds to the slow paths: checks, traces and injected failures. Such a cache
 * has no CPU lists, so the fast paths never serve it. Nothing here waits. */
#include "client/debug/debug.h"

#include "shm/debug.h"
#include "shm/doorbell.h"

enum {
	MILLION = 1000000,
};

void debug_clear_failure(struct slub_heap *heap)
{
	if (identity_holder(heap))
		store_release(&heap_client(heap)->failure.serial, 0);
}

static bool injection_strikes(struct slub_heap *heap)
{
	const struct shm_injection *injection = &heap->view.header->injection;
	uint64_t call = __atomic_add_fetch(&heap->process.injection_calls, 1, __ATOMIC_RELAXED);

	return call % (load_relaxed(&injection->interval) ?: 1) == 0 &&
	       mix64(mix64(load_relaxed(&injection->seed)) + call) % MILLION <
		       load_relaxed(&injection->per_million) &&
	       __atomic_fetch_add(&heap->process.injected, 1, __ATOMIC_RELAXED) <
		       load_relaxed(&injection->count);
}

int debug_inject(struct slub_heap *heap, uint32_t cache, uint64_t size)
{
	const struct shm_cache *shared = &heap->view.caches[cache];
	struct shm_client *client = heap_client(heap);

	debug_clear_failure(heap);
	/* A correct program need not check allocations within a reserve, so those never fail. */
	if (load_relaxed(&shared->reserve) || !injection_strikes(heap))
		return 0;

	struct shm_trace_event event = { .kind = EVENT_INJECTED_FAILURE,
					 .serial = shared->serial,
					 .size = size ?: shared->object_size,
					 .track = track_now(heap, true) };

	if (shared->debug & SHM_DEBUG_TRACE)
		trace_add(&heap->view, &event);
	client->failure.cache = cache;
	client->failure.size = event.size;
	client->failure.track = event.track;
	/* A failure that exit() could not clear would be reported as the cause of that exit. */
	if (heaps_at_exit_add(heap))
		store_release(&client->failure.serial, event.serial);
	return error_note(-ENOMEM, "this failure was injected: the cache has the debug flag A");
}

static struct shm_track track_for(struct slub_heap *heap, uint32_t debug)
{
	if (!(debug & (SHM_DEBUG_STORED | SHM_DEBUG_TRACE)))
		return (struct shm_track){ 0 };
	return track_now(heap, debug & (SHM_DEBUG_USERS | SHM_DEBUG_TRACE));
}

static bool set_aside(const struct guarded *guarded)
{
	store_release(&guarded->view->words[guarded->object.index],
		      word_reset(guarded->object.word, HOLDER_DAMAGED));
	return false;
}

bool debug_acquire(struct slub_heap *heap, const struct shm_object *object, uint64_t size)
{
	struct guarded guarded = object_describe(heap, object);
	struct shm_track track = track_for(heap, guarded.debug);

	if (!guard_acquire(&guarded, size ?: guarded.usable, track, identity_holder(heap)))
		return set_aside(&guarded);
	guard_trace(&guarded, EVENT_ALLOC, track);
	return true;
}

void debug_suspend(struct slub_heap *heap, const struct shm_object *object)
{
	struct guarded guarded = object_describe(heap, object);
	struct shm_track track = track_for(heap, guarded.debug);

	guard_trace(&guarded, EVENT_FREE, track);
	guard_suspend(&guarded, track, identity_holder(heap));
}

/* The daemon writes the poison, red zones or zeros that this process cannot. */
static bool leave_to_daemon(struct slub_heap *heap, const struct shm_object *object)
{
	checker_note_offer(heap, object);
	store_release(&heap->view.words[object->index], word_reset(object->word, HOLDER_DYING));
	doorbell_report_stray(&heap->view, object->index);
	return false;
}

bool debug_release(struct slub_heap *heap, struct shm_object *object)
{
	struct guarded guarded = object_describe(heap, object);

	if (heap->is_read_only && (guarded.side || guarded.debug & SHM_DEBUG_ZERO))
		return leave_to_daemon(heap, object);

	struct shm_track track = track_for(heap, guarded.debug);

	if (heap->is_checked)
		checker_allow(heap, object);
	/* HOLDER_ALIGNED is also HOLDER_CONSTRUCTED, which would keep the object from poisoning. */
	if (cache_is_general(heap, view_slab_of(&heap->view, object->index)->cache))
		guarded.object.word &= ~(uint64_t)HOLDER_ALIGNED;
	guard_trace(&guarded, EVENT_FREE, track);

	bool whole = guard_release(&guarded, track, identity_holder(heap)) || set_aside(&guarded);

	object->word = guarded.object.word;
	if (heap->is_checked)
		checker_note_free(heap, object);
	return whole;
}

static enum shm_fault_kind refusal_kind(int error, bool at_start)
{
	if (error == -EALREADY)
		return FAULT_DOUBLE_FREE;
	if (error == -EPERM)
		return FAULT_FOREIGN_FREE;
	return at_start ? FAULT_WRONG_CACHE : FAULT_INVALID_FREE;
}

int debug_refuse_free(struct slub_heap *heap, const void *address, int error)
{
	struct shm_object object;

	if (!view_has_debug(&heap->view) || !object_around(heap, address, &object))
		return error;

	struct guarded guarded = object_describe(heap, &object);
	int64_t inside = (int64_t)(heap_offset(heap, address) - object.offset);

	if (!(guarded.debug & (SHM_DEBUG_CHECKS | SHM_DEBUG_STORED)))
		return error;

	struct shm_fault fault =
		guard_fault(&guarded, refusal_kind(error, !inside), track_now(heap, true));

	fault.first = inside;
	fault.last = inside;
	/* A forked child cannot wait for an identity here, so it posts in the daemon's name. If it
	 * dies while posting, the slot is lost until the daemon's next start. */
	fault_post(&heap->view, identity_holder(heap) ?: FAULT_BY_DAEMON, &fault);
	return error;
}
