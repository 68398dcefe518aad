#include "shm/packed.h"

#include "shm/geometry.h"
#include "shm/partial.h"

#define GAP_BEING_MEASURED UINT32_MAX

enum {
	/* After skipping this many slabs without room, a search unmarks each further one, until its
	 * next free or the next sweep. So the cost of a search does not grow with the heap. */
	MAX_SKIPPED = 48,
};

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

static uint32_t survey_gap(const struct survey *survey)
{
	uint32_t gap = 0;

	for (uint32_t at = 0, end = 0; survey->free_words && at < survey->count; at++) {
		gap = MAX(gap, extent_start(survey->extents[at]) - end);
		end = extent_end(survey->extents[at]);
	}
	return gap;
}

/* Takes a slab out of the partial set, unless a concurrent free has cleared `gap`. */
static void slab_unmark(const struct shm_view *view, struct shm_slab *slab)
{
	uint32_t mark = load_relaxed(&slab->mark);

	partial_unmark(view, mark);
	if (!load_ordered(&slab->gap))
		partial_mark(view, mark);
}

static bool packed_take_frozen(const struct slab_request *request, struct shm_slab *slab,
			       uint32_t length, struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	uint32_t measuring = GAP_BEING_MEASURED;
	struct survey survey;

	exchange(&slab->gap, measuring);
	survey_take(view, slab, &survey);

	uint32_t extent =
		survey_fit(&survey, length, (uint32_t)div_round_up(request->align, SHM_GRANULE));

	if (extent) {
		uint32_t index = slab->first_word + survey.first_free;

		*object = (struct shm_object){
			slab->offset + (uint64_t)extent_start(extent) * SHM_GRANULE,
			word_renew(load_relaxed(&view->words[index]), request->holder), index
		};
		store_release((uint32_t *)view_sides(view, slab) + survey.first_free, extent);
		store_release(&view->words[index], object->word);
		store_relaxed(&slab->takes, slab->takes + 1);
		survey_add(&survey, extent);
		survey.free_words--;
	}

	uint32_t gap = survey_gap(&survey);
	uint64_t least = geometry_packed_least(view->caches[request->lists.cache].object_size);

	if (compare_swap(&slab->gap, &measuring, gap + 1) && (uint64_t)gap * SHM_GRANULE < least)
		slab_unmark(view, slab);
	return extent;
}

bool packed_take_any(const struct slab_request *request, struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	uint32_t root = load_acquire(&view_pool(view, request->lists.cache, request->arena)->root);
	uint32_t length = (uint32_t)(request->size / SHM_GRANULE);
	uint32_t position = 0;
	uint32_t skipped = 0;

	for (uint32_t id; (id = partial_next(view, root, &position));) {
		struct shm_slab *slab = &view->slabs[id];
		uint32_t gap = load_relaxed(&slab->gap);

		if (!gap || gap > length) {
			/* A slab that another has frozen keeps its mark, as it may have room. */
			if (!slab_freeze(slab, request->holder))
				continue;

			bool taken = slab_is_of(request, slab) &&
				     packed_take_frozen(request, slab, length, object);

			slab_thaw(slab);
			if (taken)
				return true;
		}
		if (++skipped > MAX_SKIPPED)
			slab_unmark(view, slab);
	}
	return false;
}

bool packed_find(const struct shm_view *view, const struct shm_slab *slab, uint64_t offset,
		 bool inside, uint32_t *index)
{
	uint32_t objects = MIN(load_relaxed(&slab->objects), GEOMETRY_MAX_PACKED_OBJECTS);
	bool found = false;

	for (uint32_t number = 0; number < objects; number++) {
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
