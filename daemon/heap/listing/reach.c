#include "daemon/heap/listing/reach.h"

#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/listing/place.h"

enum {
	WORDS_FOR_GROWTH = 1 << 20,
};

enum phase {
	PHASE_SLABS,
	PHASE_NAMES,
	PHASE_LINKS,
	PHASE_SUSPECTS,
	PHASE_DONE,
};

struct reach {
	const struct registry *registry;
	uint64_t word_room; /* words beyond it were made during the scan, and are left out */
	uint64_t page_room;
	uint32_t *slab_of_page; /* a hint, which the ledger must confirm */
	uint64_t *reached[2];	/* a bit for each word, in each pass */
	uint64_t *suspected;
	uint32_t *waiting; /* reached, and not yet read */
	uint64_t waiting_count;

	unsigned pass;
	enum phase phase;
	uint32_t position; /* the slab or the name */
	uint32_t reading;  /* the word of an object that is partly read, or 0 */
	uint64_t bytes_read;
	uint32_t names;
	bool has_suspects;
};

struct reach *reach_new(const struct registry *registry)
{
	struct reach *reach = calloc(1, sizeof(*reach));

	if (!reach)
		return NULL;
	reach->registry = registry;
	reach->word_room = 2 * registry->storage->limits.words + WORDS_FOR_GROWTH;
	reach->page_room = view_span(registry->view) >> SHM_PAGE_SHIFT;
	reach->slab_of_page = sparse_new(reach->page_room, sizeof(*reach->slab_of_page));
	reach->reached[0] = sparse_new(BITMAP_WORDS(reach->word_room), sizeof(uint64_t));
	reach->reached[1] = sparse_new(BITMAP_WORDS(reach->word_room), sizeof(uint64_t));
	reach->suspected = sparse_new(BITMAP_WORDS(reach->word_room), sizeof(uint64_t));
	reach->waiting = sparse_new(reach->word_room, sizeof(*reach->waiting));
	if (reach->slab_of_page && reach->reached[0] && reach->reached[1] && reach->suspected &&
	    reach->waiting)
		return reach;
	reach_free(reach);
	return NULL;
}

void reach_free(struct reach *reach)
{
	if (!reach)
		return;
	sparse_free(reach->slab_of_page);
	sparse_free(reach->reached[0]);
	sparse_free(reach->reached[1]);
	sparse_free(reach->suspected);
	sparse_free(reach->waiting);
	free(reach);
}

static void word_reach(struct reach *reach, uint32_t index)
{
	uint64_t *reached = reach->reached[reach->pass];

	if (index >= reach->word_room || bitmap_test(reached, index))
		return;
	bitmap_set(reached, index);
	reach->waiting[reach->waiting_count++] = index;
}

static bool ref_follow(struct reach *reach, uint64_t ref)
{
	struct place place;
	uint32_t number;

	if (!place_of_word(reach->registry, ref_index(ref), &place, &number))
		return false;

	uint64_t word = load_acquire(&place.words[number]);

	if (!ref_is_good(ref, word))
		return false;
	word_reach(reach, ref_index(ref));
	return true;
}

/* `distance` counts from the start of the first arena. */
static void distance_follow(struct reach *reach, uint64_t distance)
{
	struct place place;
	uint32_t number;

	if (distance >> SHM_PAGE_SHIFT < reach->page_room &&
	    place_of_slab(reach->registry, reach->slab_of_page[distance >> SHM_PAGE_SHIFT],
			  &place) &&
	    place_find(reach->registry, &place, SHM_OFFSET_BIAS + distance, &number) &&
	    word_is_in_use(load_acquire(&place.words[number])))
		word_reach(reach, place.run->first_word + number);
}

static uint64_t phase_next(struct reach *reach, enum phase phase)
{
	reach->phase = phase;
	reach->position = 0;
	return 0;
}

/* Each step from here on returns the work that it did. */
static uint64_t slabs_step(struct reach *reach)
{
	struct place place;

	if (reach->position >= reach->registry->slabs->runs.count) {
		reach->names = 0;
		return phase_next(reach, PHASE_NAMES);
	}
	if (!place_of_slab(reach->registry, reach->position++, &place))
		return 0;

	uint32_t *pages =
		&reach->slab_of_page[(place_start(&place) - SHM_OFFSET_BIAS) >> SHM_PAGE_SHIFT];

	for (uint32_t page = 0; page < place.slab->pages; page++)
		pages[page] = place.id;
	/* What is in use without being a client's or persistent is queued or has readers. */
	for (uint32_t number = 0; number < place.slab->objects; number++) {
		uint64_t word = load_relaxed(&place.words[number]);

		if (word_is_in_use(word) && !word_names_client(word) &&
		    word_kind(word) != HOLDER_HEAP)
			word_reach(reach, place.run->first_word + number);
	}
	return place.slab->pages + place.slab->objects;
}

static uint64_t names_step(struct reach *reach)
{
	if (reach->position >= ledger_get(reach->registry->ledger, LEDGER_NAMES))
		return phase_next(reach, PHASE_LINKS);

	const struct ledger_name *name = name_record(reach->registry, reach->position++);

	if (name)
		reach->names += ref_follow(reach, name->ref);
	return 0;
}

static uint64_t links_step(struct reach *reach)
{
	const struct registry *registry = reach->registry;
	struct place place;
	uint32_t number;

	if (!reach->reading && !reach->waiting_count)
		return phase_next(reach, reach->pass ? PHASE_DONE : PHASE_SUSPECTS);
	if (!reach->reading) {
		reach->reading = reach->waiting[--reach->waiting_count];
		reach->bytes_read = 0;
	}
	/* Looked up at each step: its slab may have gone, and reading a hole would fill it. */
	if (!place_of_word(registry, reach->reading, &place, &number)) {
		reach->reading = 0;
		return 0;
	}

	struct guarded object = place_object(registry, &place, number);
	uint64_t size = guard_size(&object);
	uint64_t start = MIN(reach->bytes_read, size);
	uint64_t count = MIN((size - start) / sizeof(uint64_t), WORK_AT_ONCE);
	const uint64_t *links = (const void *)(registry->view->base + object.object.offset + start);
	uint64_t address = registry->storage->constants->format.address;

	for (uint64_t at = 0; at < count; at++) {
		uint64_t link = load_relaxed(&links[at]);

		if (!link)
			continue;
		ref_follow(reach, link);
		distance_follow(reach, link - SHM_OFFSET_BIAS);
		distance_follow(reach, link - address);
	}
	reach->bytes_read += count * sizeof(uint64_t);
	if (count < WORK_AT_ONCE)
		reach->reading = 0;
	return count;
}

static uint64_t suspects_step(struct reach *reach)
{
	struct place place;

	if (reach->position >= reach->registry->slabs->runs.count) {
		reach->pass++;
		return phase_next(reach, reach->has_suspects ? PHASE_SLABS : PHASE_DONE);
	}
	if (!place_of_slab(reach->registry, reach->position++, &place))
		return 0;
	for (uint32_t number = 0; number < place.slab->objects; number++) {
		uint32_t index = place.run->first_word + number;

		if (index >= reach->word_room || bitmap_test(reach->reached[0], index) ||
		    word_kind(load_relaxed(&place.words[number])) != HOLDER_HEAP)
			continue;
		bitmap_set(reach->suspected, index);
		reach->has_suspects = true;
	}
	return place.slab->objects;
}

bool reach_step(struct reach *reach, int64_t deadline)
{
	static uint64_t (*const steps[])(struct reach *) = {
		[PHASE_SLABS] = slabs_step,
		[PHASE_NAMES] = names_step,
		[PHASE_LINKS] = links_step,
		[PHASE_SUSPECTS] = suspects_step,
	};

	do {
		for (uint64_t work = 0; work < WORK_AT_ONCE && reach->phase != PHASE_DONE;)
			work += WORK_OF_A_SLAB + steps[reach->phase](reach);
	} while (reach->phase != PHASE_DONE && clock_now() < deadline);
	return reach->phase == PHASE_DONE;
}

bool reach_has_lost(const struct reach *reach, uint32_t index)
{
	return index < reach->word_room && bitmap_test(reach->suspected, index) &&
	       !bitmap_test(reach->reached[1], index);
}

uint32_t reach_names(const struct reach *reach)
{
	return reach->names;
}
