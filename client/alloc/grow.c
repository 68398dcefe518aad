/* The search for an object after the fast path has failed. It tries this CPU's list again, then the
 * slabs, then the other nodes, and asks the daemon to grow the cache. */
#include "client/alloc/alloc.h"
#include "shm/doorbell.h"
#include "shm/packed.h"

#define WITHHELD_PAUSE (40 * MICROSECOND)

enum {
	LAST_LOOKS = 3,
	WITHHELD_LOOKS = 50,
};

struct search {
	struct slub_heap *heap;
	const struct shm_view *view;
	const struct shm_cache *cache;
	struct slab_request slabs;
	const uint8_t *arenas; /* the arenas that may serve, nearest first */
	uint32_t arena_count;
	uint32_t cpu;		   /* as from heap_cpu() */
	bool use_lists;		   /* this CPU's list may be used */
	struct shm_object *object; /* receives the result */
	bool found_meanwhile;
	Slubd__Grow *request; /* while the search waits for the daemon */
};

static struct shm_pool *search_pool(const struct search *search, uint32_t arena)
{
	return view_pool(search->view, search->slabs.lists.cache, arena);
}

static void search_locate(struct search *search)
{
	const struct slub_heap *heap = search->heap;

	search->use_lists =
		rseq_cpu(heap->rseq_area) < search->view->cpu_count && search->cache->list_objects;
	search->cpu = heap_cpu(heap);
}

static uint32_t search_local_arena(const struct search *search)
{
	return heap_arena_of(search->heap, search->cpu);
}

static int search_choose_arenas(struct search *search, int node, unsigned flags)
{
	const struct shm_header *header = search->view->header;
	uint32_t arena = search_local_arena(search);

	if (node != ANY_NODE) {
		arena = node >= 0 && node < SHM_MAX_NODES ? header->arena_of_node[node]
							  : SHM_NO_ARENA;
		if (arena == SHM_NO_ARENA)
			return error_note(-EINVAL,
					  "there is no such NUMA node; -1 is the caller's");
		if (flags & SLUB_THISNODE && header->arenas[arena].node != (uint32_t)node)
			return error_note(-ENOMEM, "the heap has no memory on that NUMA node");
	}
	search->arenas = header->arenas[arena].nearest;
	search->arena_count = flags & SLUB_THISNODE ? 1 : search->view->arena_count;
	return 0;
}

static int search_init(struct search *search, const struct alloc_request *request,
		       struct shm_object *object)
{
	struct slub_heap *heap = request->heap;
	const struct shm_cache *cache = &heap->view.caches[request->cache];

	*search = (struct search){
		.heap = heap,
		.view = &heap->view,
		.cache = cache,
		.object = object,
		.slabs = { .lists = { &heap->view, heap->rseq_area, request->cache },
			   .serial = load_acquire(&cache->serial),
			   .holder = identity_holder(heap) },
	};
	if (request->serial && request->serial != search->slabs.serial)
		return error_destroyed_cache();
	if (cache->kind == SHM_CACHE_LARGE) {
		if (request->size > UINT64_C(1) << heap->view.arena_shift)
			return error_note(-ENOMEM, "the size is more than the heap can ever hold");
		search->slabs.size = round_up(request->size + cache->right_pad, SHM_PAGE_SIZE);
		search->slabs.align = MAX(request->align, SHM_PAGE_SIZE);
		search->slabs.room = request->grows ? large_least_room(search->slabs.size) : 0;
	} else if (cache->kind == SHM_CACHE_PACKED) {
		search->slabs.size = round_up(request->size, SHM_GRANULE);
		search->slabs.align = MAX(request->align, geometry_natural_align(request->asked));
	} else if (cache->kind != SHM_CACHE_SLABS) {
		return error_note(-EPROTONOSUPPORT, "the cache is of a kind that only a newer "
						    "libslub knows");
	}
	search_locate(search);
	return search_choose_arenas(search, request->node, request->flags);
}

static bool search_list(struct search *search, uint32_t arena)
{
	if (!cpu_list_pop(&search->slabs.lists, search->slabs.holder, search->object))
		return false;
	if (search->object->offset >> search->view->arena_shift == arena)
		return true;
	/* The thread has moved to another node since it looked. */
	slab_put(search->view, search->object);
	return false;
}

static bool search_large(struct search *search, uint32_t fresh_slab)
{
	uint32_t *next_slab =
		search->cpu == UINT32_MAX
			? &(uint32_t){ 0 }
			: &view_list(search->view, SHM_LARGE_CACHE, search->cpu)->active_slab;

	if (!slab_take_large(&search->slabs, fresh_slab, next_slab, search->object))
		return false;
	doorbell_withdraw(search->view, search->slabs.arena, search->slabs.size);
	return true;
}

/* `fresh_slab` is tried first, unless it is 0. Without `refill` it takes the one object only. */
static bool search_arena(struct search *search, uint32_t arena, uint32_t fresh_slab, bool refill)
{
	uint32_t cache = search->slabs.lists.cache;
	uint32_t *active_slab = &fresh_slab;

	search->slabs.arena = arena;
	search->slabs.batch = 1;
	if (cache == SHM_LARGE_CACHE)
		return search_large(search, fresh_slab);
	if (search->cache->kind == SHM_CACHE_PACKED)
		return packed_take_any(&search->slabs, search->object);
	if (search->cpu != UINT32_MAX && arena == search_local_arena(search)) {
		struct shm_list *list = view_list(search->view, cache, search->cpu);

		if (search->use_lists && !load_acquire(&list->end))
			doorbell_ask_list(search->view, cache, search->cpu);
		else if (search->use_lists && search_list(search, arena))
			return true;
		else if (search->use_lists && refill)
			search->slabs.batch = search->cache->batch;
		if (fresh_slab)
			store_release(&list->active_slab, fresh_slab);
		active_slab = &list->active_slab;
	}
	return slab_take_any(&search->slabs, active_slab, search->object);
}

static bool pool_is_exhausted(const struct search *search, uint32_t arena)
{
	uint32_t refused = load_relaxed(&search_pool(search, arena)->exhausted);

	return refused && refused <= MAX(search->slabs.size >> SHM_PAGE_SHIFT, 1);
}

/* Searches the arenas in order, but moves on only from one where the daemon has failed to grow the
 * cache. Stores the arena that is worth growing in `*arena`. If none is, it stores the first, and
 * sets `*exhausted`. */
static bool search_nearest(struct search *search, uint32_t *arena, bool *exhausted)
{
	*exhausted = false;
	for (uint32_t rank = 0; rank < search->arena_count; rank++) {
		*arena = search->arenas[rank];
		if (search_arena(search, *arena, 0, true))
			return true;
		if (!pool_is_exhausted(search, *arena))
			return false;
	}
	*arena = search->arenas[0];
	*exhausted = true;
	return false;
}

/* Searches again after the daemon has refused to grow the cache. It has drained the CPU lists
 * meanwhile, and a frozen slab may have thawed. */
static bool search_last(struct search *search)
{
	search->slabs.room = 0;
	for (int look = 0; look < LAST_LOOKS; look++) {
		search_locate(search);
		for (uint32_t rank = 0; rank < search->arena_count; rank++)
			if (search_arena(search, search->arenas[rank], 0, false))
				return true;
		sched_yield();
	}
	return false;
}

static int grow_without_waiting(const struct search *search, uint32_t arena, bool exhausted)
{
	/* The hint that growth has failed may be old, so it is reported only once. */
	for (uint32_t rank = 0; exhausted && rank < search->arena_count; rank++)
		store_relaxed(&search_pool(search, search->arenas[rank])->exhausted, 0);
	doorbell_ask_growth(search->view, search->slabs.lists.cache, arena,
			    MAX(search->slabs.size, 1), (uint32_t)search->slabs.align,
			    search->slabs.room);
	if (exhausted && load_relaxed(&search_pool(search, arena)->refusal) == SHM_AT_LIMIT)
		return error_note(-EDQUOT, "the cache is at its limit; free objects, or raise it "
					   "with slub_cache_set_limit()");
	if (exhausted)
		return error_note(
			-ENOMEM, "slubd could not grow the cache when it last tried; free objects, "
				 "or ask again without SLUB_NOWAIT to learn which limit it met");
	return error_note(-EAGAIN, "the cache must grow, and the call may not wait; slubd has "
				   "been asked, so try again");
}

/* While the daemon is slow or away, a slab may thaw, or another thread may free an object. The
 * request of a thread ahead in the queue may also have grown the cache. */
static bool search_meanwhile(void *context)
{
	struct search *search = context;
	uint32_t arena;
	bool exhausted;

	search->request->grants = load_acquire(&search_pool(search, search->arenas[0])->grants);
	search_locate(search);
	search->found_meanwhile = search_nearest(search, &arena, &exhausted);
	return search->found_meanwhile;
}

/* Asks for growth. Returns 0 with an object, 1 if others took the new ones first, or an error. */
static int grow_and_take(struct search *search, uint32_t grants, struct timeout *timeout)
{
	Slubd__CacheId *cache =
		MESSAGE(Slubd__CacheId, cache_id, .index = search->slabs.lists.cache,
			.serial = search->slabs.serial);
	const Slubd__Request *request =
		REQUEST(GROW, grow, .cache = cache, .arena = search->arenas[0],
			.this_arena = search->arena_count == 1, .grants = grants,
			.size = search->slabs.size, .align = search->slabs.align,
			.wants_list = search->use_lists, .cpu = search->cpu,
			.wants_room = search->slabs.room != 0);
	AUTO_REPLY Slubd__Reply *reply = NULL;

	search->request = request->grow;
	/* An earlier call that could not wait may have asked for the same object. */
	if (search->slabs.lists.cache == SHM_LARGE_CACHE)
		doorbell_withdraw(search->view, search->arenas[0], search->slabs.size);
	timeout->is_done = search_meanwhile;
	timeout->context = search;

	int error = rpc_call(search->heap, request, SLUBD__REPLY__BODY_GROWN, &reply, timeout);

	timeout->is_done = NULL;
	timeout->context = NULL;
	search->request = NULL;
	if (search->found_meanwhile)
		return 0;
	if (error)
		return search_last(search) ? 0 : error;
	/* The cache has grown for others, so a search that comes too late does not mean damage. */
	if (!reply->grown->slab &&
	    request->grow->grants != load_acquire(&search_pool(search, search->arenas[0])->grants))
		timeout->left = timeout->whole;
	search_locate(search);
	return !search_arena(search, reply->grown->arena, reply->grown->slab, true);
}

/* A cache at its limit may have few slabs, so one thread that is preempted in a refill can withhold
 * all of its free objects. It may also be stopped, so this waits only a little. */
static bool withheld_await(const struct search *search, int *looks, struct timeout *timeout)
{
	return load_relaxed(&search_pool(search, search->arenas[0])->refusal) == SHM_WITHHELD &&
	       ++*looks <= WITHHELD_LOOKS &&
	       !timeout_sleep(timeout, &(uint32_t){ 0 }, 0, *looks * WITHHELD_PAUSE);
}

static int search_by_growing(struct search *search, struct timeout *timeout)
{
	int looks = 0;
	int result;

	do {
		uint32_t grants = load_acquire(&search_pool(search, search->arenas[0])->grants);
		uint32_t arena;
		bool exhausted;

		if (search_nearest(search, &arena, &exhausted))
			return 0;
		if (load_relaxed(&search->cache->reserve) &&
		    reserve_take(&search->slabs, search->arenas, search->arena_count,
				 search->object))
			return 0;
		if (!timeout->waits)
			return grow_without_waiting(search, arena, exhausted);
		result = grow_and_take(search, grants, timeout);
	} while (result > 0 ? timeout->left > 0
			    : result == -EDQUOT && withheld_await(search, &looks, timeout));
	if (result > 0)
		return error_note(-ETIMEDOUT, "slubd kept growing the cache, but its new objects "
					      "were never found; run slubctl check");
	return result;
}

static int search_within_quota(struct search *search, struct timeout *timeout)
{
	uint64_t bytes = search->slabs.size ?: search->cache->stride;
	int error = quota_admit(search->heap, bytes, timeout);

	if (error)
		return error;
	search_locate(search);
	error = search_by_growing(search, timeout);
	quota_settle(search->heap, bytes,
		     error ? 0 : view_extent_of(search->view, search->object->index).size);
	return error;
}

static NOINLINE int search_with_timeout(struct search *search, unsigned flags)
{
	struct timeout timeout = timeout_for_call(search->heap, flags);

	return quota_is_counted(search->heap) ? search_within_quota(search, &timeout)
					      : search_by_growing(search, &timeout);
}

static NOINLINE int search_for_spare(struct search *search)
{
	uint64_t bytes =
		quota_is_counted(search->heap) ? search->slabs.size ?: search->cache->stride : 0;

	if (bytes && !quota_admit_plainly(search->heap, bytes))
		return -EAGAIN;

	bool found = search_arena(search, search->arenas[0], 0, true);

	if (bytes)
		quota_settle(search->heap, bytes, found ? bytes : 0);
	return found ? 0 : -EAGAIN;
}

int object_obtain(const struct alloc_request *request, struct shm_object *object)
{
	struct slub_heap *heap = request->heap;
	struct search search;
	int error = identity_ensure(heap, request->flags) ?: search_init(&search, request, object);

	if (likely(!error)) {
		quota_follow(heap);
		/* Most calls end with the first search, before the timeout has to be set up. */
		if (unlikely(request->is_spare))
			error = search_for_spare(&search);
		else if (quota_is_counted(heap) ||
			 !search_arena(&search, search.arenas[0], 0, true))
			error = search_with_timeout(&search, request->flags);
	}
	if (likely(!error))
		heap_enter_range(heap, object->index);
	if (error && error != -EAGAIN && error != -EINVAL)
		view_count_event(&heap->view, request->cache, 0, failures);
	return error;
}
