/* Freeing by address. Nothing here waits, and all of it is safe in a signal handler. */
#include "client/alloc/alloc.h"

#include "shm/doorbell.h"
#include "shm/partial.h"

enum {
	/* A caller frees at most this many members of a group, and leaves the rest to the daemon.
	 */
	MOST_MEMBERS_FREED = 64,
};

/* Returns false if this CPU's list cannot take it. */
static bool release_to_list(struct slub_heap *heap, uint32_t cache, const struct shm_object *object)
{
	const struct shm_view *view = &heap->view;
	const struct shm_cache *shared = &view->caches[cache];
	struct cpu_lists lists = { view, heap->rseq_area, cache };
	uint32_t cpu = rseq_cpu(heap->rseq_area);

	if (cpu >= view->cpu_count || !shared->list_objects)
		return false;

	enum cpu_list_outcome outcome = cpu_list_push(&lists, object);

	if (outcome == CPU_LIST_FULL) {
		cpu_list_flush(&lists, shared->batch);
		view_count_event(view, cache, (uint32_t)(object->offset >> view->arena_shift),
				 flushes);
		outcome = cpu_list_push(&lists, object);
	}
	if (outcome != CPU_LIST_PUSHED && !load_relaxed(&view_list(view, cache, cpu)->end))
		doorbell_ask_list(view, cache, cpu);
	return outcome == CPU_LIST_PUSHED;
}

/* The next large object of this size on this CPU can then do without a search. */
static void large_remember(const struct slub_heap *heap, const struct shm_object *object)
{
	const struct shm_view *view = &heap->view;
	uint32_t cpu = heap_cpu(heap);

	if (cpu != UINT32_MAX)
		store_release(&view_list(view, SHM_LARGE_CACHE, cpu)->active_slab,
			      (uint32_t)(view_slab_of(view, object->index) - view->slabs));
}

/* Frees an object that is no root, and counts toward no quota any more. */
static void object_put(struct slub_heap *heap, uint32_t cache, struct shm_object *object)
{
	const struct shm_view *view = &heap->view;
	uint32_t arena = (uint32_t)(object->offset >> view->arena_shift);

	PROBE(libslub, free, object->offset);
	if (unlikely(cache_debug(heap, cache) || heap->is_checked) && !debug_release(heap, object))
		return;
	if (release_to_list(heap, cache, object))
		return;
	if (cache == SHM_LARGE_CACHE)
		large_remember(heap, object);
	if (view->arena_count > 1 && heap_arena_of(heap, heap_cpu(heap)) != arena)
		view_count_event(view, cache, arena, remote_frees);
	slab_put(view, object);
}

/* Takes a member out of its group, and frees it. Returns false if its word has changed. The memory
 * of a `shared` group goes on to other holders, whose pointers to it a checker must not refuse. */
static NOINLINE bool member_put(struct slub_heap *heap, struct shm_object *member, bool shared)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, member->index);
	uint32_t holder = identity_holder(heap);
	uint32_t freeing = holder_make(HOLDER_FREEING, holder);
	uint64_t won = (member->word & WORD_GENERATION_MASK) | freeing;
	uint8_t arena = (uint8_t)slab->arena;
	uint32_t cache = slab->cache;
	uint64_t end = shared && heap->is_checked ? object_describe(heap, member).end : 0;

	if (unlikely(!holder))
		return slab_put_shared(&heap->view, cache_debug(heap, cache), slab, member, 0);
	heap_enter_range(heap, member->index);
	if (!compare_swap(&heap->view.words[member->index], &member->word, won))
		return false;
	member->word = won;
	if (!push(heap, &freeing, cache * (uint32_t)sizeof(struct shm_list), member->index,
		  member->offset, &arena))
		object_put(heap, cache, member);
	if (unlikely(end))
		checker_allow_bytes(heap, heap->view.base + member->offset, end);
	return true;
}

bool member_release(struct slub_heap *heap, struct shm_object *member, uint64_t root)
{
	struct shm_group *group = group_record(heap, word_root(member->word));
	uint64_t bytes = view_extent_of(&heap->view, member->index).size;

	__atomic_sub_fetch(&group->bytes, bytes, __ATOMIC_RELAXED);
	if (unlikely(!member_put(heap, member, word_kind(root) == HOLDER_HEAP))) {
		__atomic_add_fetch(&group->bytes, bytes, __ATOMIC_RELAXED);
		return false;
	}
	if (unlikely(quota_may_apply(heap)))
		account_release(account_of(&heap->view, root), bytes);
	return true;
}

static NOINLINE int member_free(struct slub_heap *heap, struct shm_object *member)
{
	uint64_t root = group_root_word(&heap->view, member->word);
	int error = member_check_change(heap, member->word, root) ?: heap_check_writable(heap);

	return error ?: member_release(heap, member, root) ? 0 : object_refuse_word(HOLDER_FREE);
}

/* Frees the members of a small group. Returns false if any may be left. */
static bool members_put(struct slub_heap *heap, uint32_t root)
{
	const struct shm_view *view = &heap->view;
	const struct shm_group *group = group_record(heap, root);
	uint64_t limit = load_acquire(&view->limits->words);
	uint32_t wanted = (uint32_t)word_join(0, root);
	uint32_t budget = MOST_MEMBERS_FREED;

	if (group->seal != group_seal(root) || group->top.child)
		return false;
	for (uint32_t at = 0; at < GROUP_KEYS && group->top.keys[at]; at++) {
		uint64_t first = group_patch(group->top.keys[at]);
		uint64_t end = MIN(first + GROUP_PATCH_WORDS, limit);

		for (uint64_t index = first; index < end; index++) {
			uint64_t word = load_relaxed(&view->words[index]);

			if (likely(((uint32_t)word & ~(uint32_t)HOLDER_ALIGNED) != wanted) ||
			    word_root(word) != root)
				continue;
			if (!budget--)
				return false;
			member_put(heap,
				   &(struct shm_object){ view_offset_of(view, (uint32_t)index),
							 word, (uint32_t)index },
				   false);
		}
	}
	return true;
}

/* Frees a root's members and takes away its mark, or leaves the whole group to the daemon and
 * returns false. */
static NOINLINE bool group_end(struct slub_heap *heap, struct shm_object *root)
{
	uint64_t *word = &heap->view.words[root->index];
	uint32_t freeing = holder_make(HOLDER_FREEING, heap->process.holder);

	store_relaxed(word, word_pass(root->word, freeing));
	if (members_put(heap, root->index)) {
		root->word = word_renew(root->word & WORD_GENERATION_MASK, freeing);
		store_release(word, root->word);
		return true;
	}
	if (unlikely(heap->is_checked)) {
		checker_note_ending(heap, root->index);
		checker_note_free(heap, root);
	}
	PROBE(libslub, free, root->offset);
	store_release(word, word_reset(root->word, HOLDER_DYING));
	doorbell_report_stray(&heap->view, root->index);
	return false;
}

NOINLINE void object_release(struct slub_heap *heap, uint32_t cache, struct shm_object *object)
{
	if (unlikely(quota_is_counted(heap)) && word_is_charged(object->word))
		quota_release(heap, object_measure(heap, object->index, object->word));
	if (likely(!word_is_root(object->word)) || group_end(heap, object))
		object_put(heap, cache, object);
}

static bool anyone_holds(const struct shm_view *view, uint32_t index)
{
	for (struct reader_walk walk = { 0 }; reader_next(view, &walk);)
		if (hold_exists(&view->holds[walk.slot], hold_levels(view, walk.slot), index))
			return true;
	return false;
}

/* Frees a LENT 0 object, or clears HELD on a quarantined one, if no client holds it. */
static void lent_settle(struct slub_heap *heap, uint32_t index)
{
	const struct shm_view *view = &heap->view;
	uint64_t word = load_ordered(&view->words[index]);
	uint32_t freeing = holder_make(HOLDER_FREEING, heap->process.holder);
	uint64_t won = word_renew(word, freeing);

	if (unlikely(word_is_held_in_quarantine(word)) && !anyone_holds(view, index)) {
		compare_swap(&view->words[index], &word, word & ~(uint64_t)HOLDER_HELD);
		return;
	}
	if (word_holder(word) != holder_make(HOLDER_LENT, 0) || anyone_holds(view, index))
		return;
	/* Only the daemon can quarantine what a killed owner's reads may still land in. */
	if (unlikely(word_is_root(word) && word & HOLDER_KILLED)) {
		if (compare_swap(&view->words[index], &word,
				 word_reset(word, HOLDER_DYING) | HOLDER_KILLED))
			doorbell_report_stray(view, index);
		return;
	}
	heap_enter_range(heap, index);
	if (!compare_swap(&view->words[index], &word, won))
		return;

	object_release(heap, view_slab_of(view, index)->cache,
		       &(struct shm_object){ view_offset_of(view, index), won, index });
}

bool object_lend(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t lent = word_lend(object->word);

	checker_note_offer(heap, object);
	footprint_note_lent(heap->process.footprint, object->index);
	if (!compare_swap(&heap->view.words[object->index], &object->word, lent))
		return false;
	quota_pass(heap, object->index, object->word, lent);
	return true;
}

bool hold_drop(struct slub_heap *heap, uint64_t key, uint64_t *entry)
{
	footprint_note_lent(heap->process.footprint, hold_index(key));
	if (!hold_table_remove(heap, key, entry))
		return false;
	lent_settle(heap, hold_index(key));
	return true;
}

bool share_is_held(struct slub_heap *heap, const struct shm_object *object)
{
	return word_kind(object->word) == HOLDER_LENT && identity_may_hold(heap) &&
	       hold_table_find(heap, share_key(object->index));
}

static NOINLINE bool free_held(struct slub_heap *heap, struct shm_object *object)
{
	if (!object_lend(heap, object))
		return false;
	lent_settle(heap, object->index);
	return true;
}

/* A forked child would have to wait for an identity, so it frees straight to the slab. */
static NOINLINE bool free_without_identity(struct slub_heap *heap, struct shm_object *object)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, object->index);
	uint64_t members = object_measure(heap, object->index, object->word) -
			   view_extent_of(&heap->view, object->index).size;

	return slab_put_shared(&heap->view, cache_debug(heap, load_relaxed(&slab->cache)), slab,
			       object, members);
}

ALWAYS_INLINE bool free_shared(struct slub_heap *heap, struct shm_object *object)
{
	uint32_t holder = identity_holder(heap);

	if (unlikely(!holder))
		return free_without_identity(heap, object);
	if (unlikely(object->word & HOLDER_HELD))
		return free_held(heap, object);
	return object_free_unheld(heap, object, holder);
}

bool object_free_shared(struct slub_heap *heap, struct shm_object *object)
{
	return free_shared(heap, object);
}

ALWAYS_INLINE int object_free(struct slub_heap *heap, uint32_t cache, struct shm_object *object)
{
	while (word_is_for(object->word, identity_holder(heap))) {
		/* With debugging, of two racing frees only one may win. */
		if (word_is_private(object->word) && likely(!cache_debug(heap, cache))) {
			object_release(heap, cache, object);
			return 0;
		}
		/* Since the page was read, the object may have been freed and its word reused. */
		if (unlikely(view_offset_of(&heap->view, object->index) != object->offset))
			return object_refuse_word(HOLDER_RETIRED);
		if (likely(free_shared(heap, object)))
			return 0;
	}
	if (word_is_member(object->word))
		return member_free(heap, object);
	if (share_is_held(heap, object) && hold_drop(heap, share_key(object->index), NULL))
		return 0;
	return object_refuse_word(object->word);
}

/* Lets the fast path see the part of the page map that has been backed since it last looked. */
static NOINLINE void fast_span_refresh(struct slub_heap *heap)
{
	struct heap_process *process = &heap->process;
	uint64_t span = (uint64_t)load_acquire(&heap->view.limits->pages[0]) << SHM_PAGE_SHIFT;
	uint64_t *own = load_acquire(&process->rseq_cpus)      ? &process->fast_span
			: load_acquire(&process->counted_cpus) ? &process->counted_span
							       : NULL;

	if (own && span != load_relaxed(own))
		store_release(own, span);
}

static NOINLINE int free_slow(struct slub_heap *heap, void *address, const struct slub_cache *cache)
{
	const struct shm_page *page;
	struct shm_object object;

	if (unlikely(is_nothing(address)))
		return 0;
	if (unlikely(!heap))
		return error_no_heap();

	int error = object_find_in(heap, cache, address, &object, &page);

	if (likely(!error))
		error = object_free(heap, page_cache(page), &object);
	return unlikely(error) ? debug_refuse_free(heap, address, error) : 0;
}

static NOINLINE int free_by_offset(struct slub_heap *heap, uint64_t offset,
				   const struct slub_cache *cache)
{
	return free_slow(heap, (void *)((uintptr_t)heap->view.base + offset), cache);
}

ALWAYS_INLINE struct rseq_thread freeing_thread(const struct slub_heap *heap,
						const struct slub_cache *cache)
{
	return cache ? cache_thread(cache) : heap_thread(heap, &heap->process.holder);
}

/* With several arenas, the page map has a limit for each, and a list takes only its own arena's
 * objects. With one arena, this serves the first free beyond the span that the process knows. */
static NOINLINE int free_among_arenas(struct slub_heap *heap, uint64_t offset,
				      const struct slub_cache *cache)
{
	const struct shm_page *page = view_page(&heap->view, offset);
	struct rseq_thread thread = freeing_thread(heap, cache);
	bool counts = load_relaxed(&heap->process.counted_cpus);
	uint32_t index;

	if (heap->view.arena_count == 1)
		fast_span_refresh(heap);
	if (unlikely(!page || !page_find(page, offset, &index) ||
		     (cache && page->list_offset != cache->list_offset)))
		return free_by_offset(heap, offset, cache);

	uint64_t bytes = heap->view.caches[page_cache(page)].stride;

	if (counts)
		thread = thread_counted(heap, thread);
	if (unlikely(!push_onto(thread, heap->view.cpus + page->list_offset, index, offset,
				&page->arena)))
		return free_by_offset(heap, offset, cache);
	return counts ? quota_release(heap, bytes) : 0;
}

/* The fast path of a process that has a quota. */
ALWAYS_INLINE int free_counted(struct slub_heap *heap, uint64_t offset,
			       const struct slub_cache *cache)
{
	if (offset >= load_acquire(&heap->process.counted_span))
		return free_among_arenas(heap, offset, cache);

	const struct shm_page *page = &heap->view.pages[offset >> SHM_PAGE_SHIFT];
	uint32_t index;

	if (unlikely(!page_find(page, offset, &index)))
		return free_by_offset(heap, offset, cache);

	/* Once the object is free, its page may go to another cache. */
	uint32_t list_offset = page->list_offset;

	if (unlikely((cache && list_offset != cache->list_offset) ||
		     !push_onto(thread_counted(heap, freeing_thread(heap, cache)),
				heap->view.cpus + list_offset, index, offset, NULL)))
		return free_by_offset(heap, offset, cache);
	return quota_release(heap, cache_of_list(heap, list_offset)->stride);
}

static NOINLINE int heap_free_counted(struct slub_heap *heap, uint64_t offset)
{
	return free_counted(heap, offset, NULL);
}

static NOINLINE int cache_free_counted(const struct slub_cache *cache, uint64_t offset)
{
	return free_counted(cache->heap, offset, cache);
}

FAST_PATH int slub_free(slub_heap *heap, void *object)
{
	if (unlikely(!heap))
		return free_slow(NULL, object, NULL);

	uint64_t offset = heap_offset(heap, object);
	uint32_t index;

	if (unlikely(offset >= load_acquire(&heap->process.fast_span)))
		return heap_free_counted(heap, offset);

	const struct shm_page *page = &heap->view.pages[offset >> SHM_PAGE_SHIFT];

	if (likely(page_find(page, offset, &index)) &&
	    likely(push(heap, &heap->process.holder, page->list_offset, index, offset, NULL)))
		return 0;
	return free_by_offset(heap, offset, NULL);
}

static NOINLINE int refuse_no_cache(void)
{
	return error_no_cache();
}

FAST_PATH int slub_cache_free(slub_cache *cache, void *object)
{
	if (unlikely(!cache))
		return refuse_no_cache();

	uint64_t offset = (uintptr_t)object - (uintptr_t)cache->view.base;
	uint32_t index;

	if (unlikely(offset >= load_acquire(&cache->heap->process.fast_span)))
		return cache_free_counted(cache, offset);
	if (cache_find_word(cache, offset, &index) &&
	    likely(push_onto(cache_thread(cache), cache->lists, index, offset, NULL)))
		return 0;
	return free_by_offset(cache->heap, offset, cache);
}
