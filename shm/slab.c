#include "shm/slab.h"

#include "base/probe.h"
#include "shm/account.h"
#include "shm/doorbell.h"
#include "shm/partial.h"

enum {
	/* A debugged large object may exceed the size asked for by one part in this many. */
	DEBUGGED_SLACK = 8,
};

static bool word_is_free(const uint64_t *word)
{
	return word_kind(load_acquire(word)) == HOLDER_FREE;
}

static void slab_claim(const struct slab_request *request, struct shm_slab *slab, uint32_t number,
		       struct shm_object *object)
{
	uint32_t index = slab->first_word + number;
	uint64_t *word = &request->lists.view->words[index];

	*object = (struct shm_object){ slab->offset + number * slab->stride,
				       word_pass(load_relaxed(word), request->holder), index };
	footprint_add(view_footprint(request->lists.view, request->holder), index);
	store_relaxed(word, object->word);
	store_relaxed(&slab->takes, slab->takes + 1);
}

/* Goes round the slab once from its cursor, and lists about `batch` FREE words. A big batch runs to
 * the end of a cache line of words, so that two CPUs do not share one. Returns whether more FREE
 * words are left. */
static bool slab_gather(const uint64_t *words, struct shm_slab *slab, uint32_t batch,
			uint16_t *numbers, uint32_t *count)
{
	uint32_t objects = slab->objects;
	uint32_t number = slab->cursor < objects ? slab->cursor : 0;
	uint32_t found = 0;
	uint32_t unseen = objects;

	for (; unseen; unseen--, number = number + 1 < objects ? number + 1 : 0) {
		if (!word_is_free(&words[number]))
			continue;
		if (found >= batch &&
		    (batch < SHM_LINE_WORDS ||
		     number / SHM_LINE_WORDS != numbers[found - 1] / SHM_LINE_WORDS))
			break;
		numbers[found++] = (uint16_t)number;
	}
	slab->cursor = number;
	*count = found;
	return unseen;
}

static bool slab_take_frozen(struct slab_request *request, struct shm_slab *slab,
			     struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	const uint64_t *words = &view->words[slab->first_word];
	uint32_t batch = MIN(MAX(request->batch, 1), SLAB_MAX_BATCH);
	uint16_t numbers[SLAB_MAX_BATCH + SHM_LINE_WORDS];
	uint32_t count;

	/* Without CPU lists, the object at the cursor is usually free, and the mark can stay. */
	if (batch == 1 && slab->cursor + 1 < slab->objects && word_is_free(&words[slab->cursor])) {
		slab_claim(request, slab, slab->cursor++, object);
		return true;
	}

	partial_unmark(view, slab->mark);

	bool more = slab_gather(words, slab, batch, numbers, &count);

	if (!count)
		return false;
	slab_claim(request, slab, numbers[0], object);

	uint32_t left = cpu_list_fill(&request->lists, slab, numbers + 1, count - 1);

	if (left || more)
		partial_mark(view, slab->mark);
	if (batch > 1) {
		view_count_event(view, request->lists.cache, request->arena, refills);
		PROBE(libslub, refill, request->lists.cache, count - left);
	}
	return true;
}

bool slab_take(struct slab_request *request, uint32_t id, struct shm_object *object)
{
	struct shm_slab *slab = &request->lists.view->slabs[id];

	/* The check before the freeze only avoids needless freezes. The one after it decides. */
	if (!id || !slab_is_of(request, slab) || !slab_freeze_for(request, slab))
		return false;

	bool taken = slab_is_of(request, slab) && slab_take_frozen(request, slab, object);

	slab_thaw(slab);
	return taken;
}

bool slab_take_any(struct slab_request *request, uint32_t *active_slab, struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	uint32_t root = load_acquire(&view_pool(view, request->lists.cache, request->arena)->root);
	uint32_t position = 0;

	if (slab_take(request, load_acquire(active_slab), object))
		return true;
	for (uint32_t id; (id = partial_next(view, root, &position));) {
		if (slab_take(request, id, object)) {
			store_release(active_slab, id);
			return true;
		}
	}
	return false;
}

/* A debugged object keeps its length, since its poison and its red zone end there. */
static bool large_keeps_length(const struct slab_request *request)
{
	return request->lists.view->caches[SHM_LARGE_CACHE].side_size;
}

ALWAYS_INLINE bool large_suits(const struct slab_request *request, const struct shm_slab *slab,
			       uint64_t room)
{
	uint64_t stride = load_relaxed(&slab->stride);
	uint64_t length = (uint64_t)load_relaxed(&slab->length) << SHM_PAGE_SHIFT;

	return stride >= request->size + room &&
	       stride <= large_limit(request->size + request->room) &&
	       !(load_relaxed(&slab->offset) & (request->align - 1)) && slab_is_of(request, slab) &&
	       (!large_keeps_length(request) ||
		length - request->size <= request->size / DEBUGGED_SLACK);
}

static bool large_take(const struct slab_request *request, uint32_t id, uint64_t room,
		       struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	struct shm_slab *slab = &view->slabs[id];
	bool taken = false;

	if (!large_suits(request, slab, room))
		return false;
	/* Whoever freed the object has these lines, and each atomic step would wait for one. */
	prefetch_for_writing(&view->marks[load_relaxed(&slab->mark) / 64]);
	prefetch_for_writing(&view->words[load_relaxed(&slab->first_word)]);
	prefetch_for_writing(view->base + load_relaxed(&slab->offset));
	if (!slab_freeze_for(request, slab))
		return false;
	if (large_suits(request, slab, room)) {
		/* Unlike partial_unmark(), this is not counted, which only a reserve needs. */
		fetch_and(&view->marks[slab->mark / 64].marks, ~bit64(slab->mark));
		taken = word_is_free(&view->words[slab->first_word]);
	}
	if (taken && !large_keeps_length(request))
		store_relaxed(&slab->length, (uint32_t)(request->size >> SHM_PAGE_SHIFT));
	if (taken)
		slab_claim(request, slab, 0, object);
	slab_thaw(slab);
	return taken;
}

/* Returns the slab that served, or 0. */
static uint32_t large_search(const struct slab_request *request, struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	const struct shm_pool *pool = view_pool(view, SHM_LARGE_CACHE, request->arena);
	uint32_t root = load_acquire(&pool->root);
	uint32_t first = large_class(request->size + request->room);
	uint32_t last = large_class(large_limit(request->size + request->room));
	uint32_t position = 64 * first;
	uint32_t id;

	for (uint32_t looks = 0;
	     looks < LARGE_MOST_UNSUITABLE && (id = partial_next(view, root, &position)); looks++) {
		uint32_t leaf = (position - 1) / 64;
		uint32_t class = leaf % LARGE_CLASSES;

		if (class < first || class > last)
			position = 64 * (leaf - class + first + (class > last ? LARGE_CLASSES : 0));
		else if (large_take(request, id, request->room, object))
			return id;
	}
	id = load_acquire(&pool->hinted_slab);
	return id && !load_relaxed(&view->slabs[id].takes) && large_take(request, id, 0, object)
		       ? id
		       : 0;
}

static bool large_had_size(const struct slab_request *request, uint32_t id)
{
	return id && load_relaxed(&request->lists.view->slabs[id].length) ==
			     request->size >> SHM_PAGE_SHIFT;
}

/* Returns another freed slab of the class of slab `id`, or 0. A producer will want that next, and
 * its descriptor can arrive meanwhile. */
static uint32_t large_foresee(const struct shm_view *view, uint32_t id)
{
	const struct shm_mark_node *leaf = &view->marks[load_relaxed(&view->slabs[id].mark) / 64];
	uint64_t marks = load_relaxed(&leaf->marks);

	id = marks ? load_acquire(&leaf->children[lowest_bit(marks)]) : 0;
	if (id)
		prefetch_for_writing(&view->slabs[id]);
	return id;
}

bool slab_take_large(const struct slab_request *request, uint32_t fresh_slab, uint32_t *next_slab,
		     struct shm_object *object)
{
	uint32_t id = load_acquire(next_slab);

	if (fresh_slab && large_take(request, fresh_slab, 0, object))
		return true;
	if (!large_had_size(request, id) || !large_take(request, id, request->room, object))
		id = large_search(request, object);
	store_release(next_slab, id ? large_foresee(request->lists.view, id) : 0);
	return id;
}

void slab_put(const struct shm_view *view, const struct shm_object *object)
{
	struct shm_slab *slab = view_slab_of(view, object->index);
	uint32_t mark = load_relaxed(&slab->mark);
	uint32_t cache = load_relaxed(&slab->cache);
	uint32_t arena = load_relaxed(&slab->arena);
	bool packed = load_relaxed(&slab->packed_granules);

	prefetch_for_writing(&view->marks[mark / 64]);
	store_release(&view->words[object->index],
		      word_pass(object->word, holder_make(HOLDER_FREE, 0)));
	if (packed)
		partial_mark_packed(view, slab, mark);
	else
		partial_mark(view, mark);
	view_unsettle(view, cache, arena);
}

bool slab_put_shared(const struct shm_view *view, uint32_t debug, const struct shm_slab *slab,
		     struct shm_object *object, uint64_t member_bytes)
{
	uint32_t mark = load_relaxed(&slab->mark);
	uint32_t cache = load_relaxed(&slab->cache);
	uint32_t arena = load_relaxed(&slab->arena);
	uint64_t bytes = slab_extent(view, slab, object->index - slab->first_word).size;
	bool held = object->word & HOLDER_HELD && !word_is_member(object->word);
	bool needs_sweep =
		held || debug || load_relaxed(&slab->packed_granules) || word_is_root(object->word);
	/* An operator cannot put the object back into its constructed state. */
	uint64_t freed = word_reset(object->word, held		? HOLDER_LENT
						  : needs_sweep ? HOLDER_DYING
								: HOLDER_FREE);

	if (!compare_swap(&view->words[object->index], &object->word, freed))
		return false;
	account_release(account_of(view, object->word), bytes + member_bytes);
	if (!held)
		PROBE(libslub, free, object->offset);
	if (needs_sweep) {
		doorbell_report_stray(view, object->index);
	} else {
		partial_mark(view, mark);
		view_unsettle(view, cache, arena);
	}
	return true;
}
