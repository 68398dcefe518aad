#include "shm/packed.h"

#include "shm/geometry.h"
#include "shm/partial.h"

#define GAP_BEING_MEASURED UINT32_MAX

/* A slab's `gap`. It is all zeros if unknown, and lengths are in granules. */
union gap {
	uint32_t bits;
	struct {
		uint32_t longest : 11; /* the longest free range, up to LONGEST_OBJECT, plus 1 */
		uint32_t shift : 4;    /* of the alignment that the last freezer asked for */
		uint32_t lost : 8;     /* how much less fits at that alignment */
		uint32_t free_words : 9;
	};
};

enum {
	LONGEST_OBJECT = 1024,
	UNKNOWN_ROOM = LONGEST_OBJECT + 1,
};

/* Returns an upper bound on the length that fits at an alignment of 1 << `shift` granules. */
static uint32_t gap_room(union gap gap, uint32_t shift)
{
	if (!gap.bits || gap.bits == GAP_BEING_MEASURED)
		return UNKNOWN_ROOM;
	return gap.longest - 1U - (shift >= gap.shift ? gap.lost : 0U);
}

static uint32_t slab_room(const struct shm_slab *slab, uint32_t shift)
{
	return gap_room((union gap){ load_ordered(&slab->gap) }, shift);
}

static uint32_t node_room(const struct shm_mark_node *node, uint32_t shift)
{
	uint32_t room = load_ordered(&node->gaps[shift]) - 1;

	return MIN(room, UNKNOWN_ROOM);
}

/* Returns whether the gap is too short for any object of the cache. */
static bool gap_is_useless(const struct shm_view *view, uint32_t cache, union gap gap)
{
	return (uint64_t)gap_room(gap, 0) * SHM_GRANULE <
	       geometry_packed_least(load_relaxed(&view->caches[cache].object_size));
}

static uint32_t extent_start(uint32_t extent)
{
	return extent >> SHM_EXTENT_SHIFT;
}

static uint32_t extent_end(uint32_t extent)
{
	return extent_start(extent) + (uint16_t)extent;
}

/* A slab's extents in the order of their starts, and an empty one at its end. */
struct survey {
	uint32_t extents[GEOMETRY_MAX_PACKED_OBJECTS + 2];
	uint32_t count;
	uint32_t free_words;
	uint32_t first_free;
};

static void survey_add(struct survey *survey, uint32_t extent)
{
	uint32_t at = survey->count++;

	for (; at && survey->extents[at - 1] > extent; at--)
		survey->extents[at] = survey->extents[at - 1];
	survey->extents[at] = extent;
}

static void survey_take(const struct shm_view *view, const struct shm_slab *slab,
			struct survey *survey)
{
	const uint32_t *extents = view_sides(view, slab);

	survey->count = 0;
	survey->free_words = 0;
	for (uint32_t number = 0; number < MIN(slab->objects, GEOMETRY_MAX_PACKED_OBJECTS);
	     number++) {
		if (word_kind(load_acquire(&view->words[slab->first_word + number])) != HOLDER_FREE)
			survey_add(survey, load_relaxed(&extents[number]));
		else if (!survey->free_words++)
			survey->first_free = number;
	}
	survey_add(survey, slab->packed_granules << SHM_EXTENT_SHIFT);
}

/* Returns the new extent, or 0. */
static uint32_t survey_fit(const struct survey *survey, uint32_t length, uint32_t align)
{
	for (uint32_t at = 0, end = 0; survey->free_words && at < survey->count; at++) {
		uint32_t start = (end + align - 1) & -align;

		if (start + length <= extent_start(survey->extents[at]))
			return start << SHM_EXTENT_SHIFT | length;
		end = extent_end(survey->extents[at]);
	}
	return 0;
}

static uint32_t survey_room(const struct survey *survey, uint32_t align)
{
	uint32_t room = 0;

	for (uint32_t at = 0, end = 0; survey->free_words && at < survey->count; at++) {
		uint32_t start = (end + align - 1) & -align;

		room = MAX(room, MAX(extent_start(survey->extents[at]), start) - start);
		end = extent_end(survey->extents[at]);
	}
	return MIN(room, LONGEST_OBJECT);
}

static union gap survey_gap(const struct survey *survey, uint32_t shift)
{
	uint32_t longest = survey_room(survey, 1);
	uint32_t lost = shift ? longest - survey_room(survey, 1U << shift) : 0;

	return (union gap){ .longest = (longest + 1) & 0x7ff,
			    .shift = shift & 0xf,
			    .lost = lost & 0xff,
			    .free_words = survey->free_words & 0x1ff };
}

struct packed_search {
	const struct shm_view *view;
	const struct slab_request *request;
	uint32_t length;
	uint32_t shift;
	struct shm_object *object;
};

/* Takes a slab out of the partial set, unless a concurrent free has cleared `gap`. */
static void slab_unmark(const struct shm_view *view, struct shm_slab *slab)
{
	uint32_t mark = load_relaxed(&slab->mark);

	partial_unmark(view, mark);
	if (!load_ordered(&slab->gap))
		partial_mark_packed(view, slab, mark);
}

static bool search_frozen(const struct packed_search *search, struct shm_slab *slab)
{
	const struct shm_view *view = search->view;
	uint32_t measuring = GAP_BEING_MEASURED;
	struct survey survey;

	exchange(&slab->gap, measuring);
	survey_take(view, slab, &survey);

	uint32_t extent = survey_fit(&survey, search->length, 1U << search->shift);

	if (extent) {
		uint32_t index = slab->first_word + survey.first_free;

		*search->object = (struct shm_object){
			slab->offset + (uint64_t)extent_start(extent) * SHM_GRANULE,
			word_renew(load_relaxed(&view->words[index]), search->request->holder),
			index
		};
		store_release((uint32_t *)view_sides(view, slab) + survey.first_free, extent);
		footprint_add(view_footprint(view, search->request->holder), index);
		store_release(&view->words[index], search->object->word);
		store_relaxed(&slab->takes, slab->takes + 1);
		survey_add(&survey, extent);
		survey.free_words--;
	}

	union gap gap = survey_gap(&survey, search->shift);

	if (compare_swap(&slab->gap, &measuring, gap.bits) &&
	    gap_is_useless(view, search->request->lists.cache, gap))
		slab_unmark(view, slab);
	return extent;
}

static bool search_slab(const struct packed_search *search, struct shm_slab *slab)
{
	if (!slab_freeze_for(search->request, slab))
		return false;

	bool taken = slab_is_of(search->request, slab) && search_frozen(search, slab);

	slab_thaw(slab);
	return taken;
}

/* A child of a node at level 0 is a slab. */
static uint32_t child_room(const struct packed_search *search, uint32_t child, int level)
{
	if (!child)
		return 0;
	return level ? node_room(&search->view->marks[child], search->shift)
		     : slab_room(&search->view->slabs[child], search->shift);
}

static uint32_t children_room(const struct packed_search *search, const struct shm_mark_node *node,
			      int level)
{
	uint32_t room = 0;

	for (uint64_t marks = load_ordered(&node->marks); marks; marks &= marks - 1) {
		uint32_t child = load_acquire(&node->children[lowest_bit(marks)]);
		uint32_t found = child_room(search, child, level);

		room = MAX(room, found);
	}
	return room;
}

/* NOLINTNEXTLINE(misc-no-recursion): it is SHM_MARK_LEVELS deep */
static bool search_node(const struct packed_search *search, uint32_t index, int level)
{
	struct shm_mark_node *node = &search->view->marks[index];
	uint32_t room = 0;

	for (uint64_t marks = load_ordered(&node->marks); marks; marks &= marks - 1) {
		uint32_t child = load_acquire(&node->children[lowest_bit(marks)]);

		if (child_room(search, child, level) >= search->length &&
		    (level ? search_node(search, child, level - 1)
			   : search_slab(search, &search->view->slabs[child])))
			return true;

		uint32_t left = child_room(search, child, level);

		room = MAX(room, left);
	}
	if (room < search->length) {
		store_ordered(&node->gaps[search->shift], room + 1);
		if (children_room(search, node, level) > room)
			partial_clear_gaps(search->view, index << 6);
	}
	return false;
}

bool packed_take_any(const struct slab_request *request, struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	uint32_t root = load_acquire(&view_pool(view, request->lists.cache, request->arena)->root);
	struct packed_search search = {
		.view = view,
		.request = request,
		.length = (uint32_t)(request->size / SHM_GRANULE),
		.shift = lowest_bit(MAX(request->align / SHM_GRANULE, 1)),
		.object = object,
	};

	return root && search_node(&search, root, SHM_MARK_LEVELS - 1);
}

static uint32_t free_words_count(const struct shm_view *view, const struct shm_slab *slab)
{
	uint32_t count = 0;

	for (uint32_t number = 0; number < slab->objects; number++)
		count += word_kind(load_acquire(&view->words[slab->first_word + number])) ==
			 HOLDER_FREE;
	return count;
}

/* Returns whether a node above the slab claims less room than the slab has. */
static bool gap_is_hidden(const struct shm_view *view, uint32_t mark, union gap gap)
{
	const struct shm_mark_node *node;

	for (int level = 0; level < SHM_MARK_LEVELS && (node = partial_node(view, mark)); level++) {
		for (uint32_t shift = 0; shift < SHM_PACKED_ALIGNS; shift++)
			if (node_room(node, shift) < gap_room(gap, shift))
				return true;
		mark = load_relaxed(&node->parent_mark);
	}
	return false;
}

void packed_repair(const struct shm_view *view, uint32_t id, const struct shm_slab *slab)
{
	uint32_t free_words = free_words_count(view, slab);
	union gap gap = { load_ordered(&view->slabs[id].gap) };

	if (!free_words)
		return;
	if (gap.free_words != free_words) {
		partial_mark_packed(view, &view->slabs[id], slab->mark);
	} else if (!gap_is_useless(view, slab->cache, gap)) {
		partial_repair(view, slab->mark);
		if (gap_is_hidden(view, slab->mark, gap))
			partial_clear_gaps(view, slab->mark);
	}
}

bool packed_find(const struct shm_view *view, const struct shm_slab *slab, uint64_t offset,
		 bool inside, uint32_t *index)
{
	uint32_t objects = load_relaxed(&slab->objects);
	bool found = false;

	for (uint32_t number = 0; number < MIN(objects, GEOMETRY_MAX_PACKED_OBJECTS); number++) {
		/* The word comes first: a FREE one may have any extent, and then be taken. */
		uint64_t word = load_acquire(&view->words[slab->first_word + number]);
		struct shm_extent extent = slab_extent(view, slab, number);

		if (offset - extent.offset >= (inside ? extent.size : MIN(extent.size, 1)))
			continue;
		*index = slab->first_word + number;
		found = true;
		if (word_kind(word) != HOLDER_FREE)
			break;
	}
	return found;
}

bool packed_is_sound(const struct shm_view *view, const struct shm_slab *slab)
{
	struct survey survey;

	survey_take(view, slab, &survey);
	for (uint32_t at = 0; at + 1 < survey.count; at++)
		if (!(uint16_t)survey.extents[at] ||
		    extent_end(survey.extents[at]) > extent_start(survey.extents[at + 1]))
			return false;
	return survey.extents[survey.count - 1] == slab->packed_granules << SHM_EXTENT_SHIFT;
}
