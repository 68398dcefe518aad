#include "daemon/heap/listing/reach.h"

#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/listing/field.h"
#include "daemon/heap/listing/place.h"

enum {
	WORDS_FOR_GROWTH = 1 << 20,
	TAG_MASK = 7,
	WORK_OF_A_LINK = 8,
	LINKS_AT_ONCE = WORK_AT_ONCE / WORK_OF_A_LINK,
	PASSES = 2,
};

enum phase {
	PHASE_SLABS,
	PHASE_NAMES,
	PHASE_LINKS,
	PHASE_SUSPECTS,
	PHASE_DONE,
};

/* A pass has a bitmap of the words for each of these. */
enum flag {
	FLAG_REACHED,
	FLAG_FIRM,  /* reached by firm links alone */
	FLAG_START, /* a link points to the object's start */
	FLAG_END,   /* a link points past its end */
	FLAG_NAMED,
	FLAG_DEFERRED, /* it has a questionable link (field.h) */
	FLAGS,
};

/* The objects that wait for a step, in the order of precedence. Firm links are followed to their
 * end first, so an object is known to be firm when it is read. A word enters each stack at most
 * once in a pass. */
enum stack {
	STACK_FIRM,
	STACK_LOOSE,
	STACK_ENDS, /* it has both FLAG_START and FLAG_END */
	STACK_DEFERRED,
	STACKS,
};

/* A deferred object is read three times, and each time does this with its questionable links. */
enum reading {
	READING_DEFERS,
	READING_COUNTS,
	READING_JUDGES,
	READING_FOLLOWS, /* for a named object, and for one that a questionable link has led to */
};

/* What a link leads to. */
struct target {
	uint32_t index;
	bool at_start;
	bool past_end;
};

struct reach {
	const struct registry *registry;
	bool strict;
	uint64_t word_room; /* words beyond it were made during the scan, and are left out */
	uint64_t page_room;
	uint32_t *slab_of_page; /* a hint, which the ledger must confirm */
	uint64_t *flags;	/* the bitmaps, one after another */
	uint64_t *suspected;
	uint32_t *stacks; /* one after another */
	uint64_t heights[STACKS];
	struct field *fields; /* by pass, cache and position */

	unsigned pass;
	enum phase phase;
	uint32_t position; /* the slab, the name, or the deferred object to count */
	uint32_t reading;  /* the word of an object that is partly read, or 0 */
	uint64_t bytes_read;
	enum reading purpose;
	bool has_judged;
	uint32_t names;
	bool has_suspects;
};

struct reach *reach_new(const struct registry *registry, bool strict)
{
	struct reach *reach = calloc(1, sizeof(*reach));

	if (!reach)
		return NULL;
	reach->registry = registry;
	reach->strict = strict;
	reach->word_room = 2 * registry->storage->limits.words + WORDS_FOR_GROWTH;
	reach->page_room = view_span(registry->view) >> SHM_PAGE_SHIFT;
	reach->slab_of_page = sparse_new(reach->page_room, sizeof(*reach->slab_of_page));
	reach->flags =
		sparse_new(BITMAP_WORDS(reach->word_room) * PASSES * FLAGS, sizeof(uint64_t));
	reach->suspected = sparse_new(BITMAP_WORDS(reach->word_room), sizeof(uint64_t));
	reach->stacks = sparse_new(reach->word_room * STACKS, sizeof(*reach->stacks));
	reach->fields = sparse_new((size_t)PASSES * SHM_MAX_CACHES * FIELD_POSITIONS,
				   sizeof(*reach->fields));
	if (reach->fields && reach->slab_of_page && reach->flags && reach->suspected &&
	    reach->stacks)
		return reach;
	reach_free(reach);
	return NULL;
}

void reach_free(struct reach *reach)
{
	if (!reach)
		return;
	sparse_free(reach->slab_of_page);
	sparse_free(reach->flags);
	sparse_free(reach->suspected);
	sparse_free(reach->stacks);
	sparse_free(reach->fields);
	free(reach);
}

static uint64_t *flag_bitmap(const struct reach *reach, unsigned pass, enum flag flag)
{
	return reach->flags + BITMAP_WORDS(reach->word_room) * (pass * FLAGS + flag);
}

static bool flag_test(const struct reach *reach, unsigned pass, enum flag flag, uint32_t index)
{
	return index < reach->word_room && bitmap_test(flag_bitmap(reach, pass, flag), index);
}

/* Returns whether the flag is new. */
static bool flag_set(struct reach *reach, enum flag flag, uint32_t index)
{
	if (index >= reach->word_room || flag_test(reach, reach->pass, flag, index))
		return false;
	bitmap_set(flag_bitmap(reach, reach->pass, flag), index);
	return true;
}

static void stack_push(struct reach *reach, enum stack stack, uint32_t index)
{
	reach->stacks[stack * reach->word_room + reach->heights[stack]++] = index;
}

static uint32_t stack_pop(struct reach *reach, enum stack stack)
{
	return reach->stacks[stack * reach->word_room + --reach->heights[stack]];
}

static void word_reach_alone(struct reach *reach, uint32_t index, bool firmly)
{
	bool is_new = flag_set(reach, FLAG_REACHED, index);

	if (firmly ? flag_set(reach, FLAG_FIRM, index) : is_new)
		stack_push(reach, firmly ? STACK_FIRM : STACK_LOOSE, index);
}

/* A member keeps its root, since freeing that would free the member. */
static void word_reach(struct reach *reach, uint32_t index, bool firmly)
{
	const struct shm_view *view = reach->registry->view;
	uint64_t word = load_relaxed(&view->words[index]);

	word_reach_alone(reach, index, firmly);
	if (word_is_member(word) && group_root_word(view, word))
		word_reach_alone(reach, word_root(word), firmly);
}

/* `bound` is FLAG_START or FLAG_END. */
static void bound_note(struct reach *reach, enum flag bound, uint32_t index)
{
	if (flag_set(reach, bound, index) &&
	    flag_test(reach, reach->pass, bound == FLAG_END ? FLAG_START : FLAG_END, index))
		stack_push(reach, STACK_ENDS, index);
}

static bool ref_follow(struct reach *reach, uint64_t ref, bool firmly)
{
	struct place place;
	uint32_t number;

	if (!place_of_word(reach->registry, ref_index(ref), &place, &number))
		return false;

	uint64_t word = load_acquire(&place.words[number]);

	if (!ref_is_good(ref, word))
		return false;
	word_reach(reach, ref_index(ref), firmly);
	return true;
}

/* Here and below, a distance counts from the start of the first arena. */
static uint64_t start_distance(const struct reach *reach, const struct place *place,
			       uint32_t number)
{
	struct shm_slab slab = slab_describe(reach->registry->slabs, place->id);

	return slab_extent(reach->registry->view, &slab, number).offset;
}

/* Finds the object in use that has this byte, in itself or in its padding. */
static bool object_at(const struct reach *reach, uint64_t distance, struct place *place,
		      uint32_t *number)
{
	return distance >> SHM_PAGE_SHIFT < reach->page_room &&
	       place_of_slab(reach->registry, reach->slab_of_page[distance >> SHM_PAGE_SHIFT],
			     place) &&
	       place_find(reach->registry, place, SHM_OFFSET_BIAS + distance, number) &&
	       word_is_in_use(load_acquire(&place->words[*number]));
}

static bool end_find(const struct reach *reach, uint64_t distance, struct target *target)
{
	struct place place;
	uint32_t number;

	if (reach->strict || !object_at(reach, distance - 1, &place, &number))
		return false;
	*target = (struct target){ place.run->first_word + number, .past_end = true };
	return true;
}

static bool target_find(const struct reach *reach, uint64_t distance, struct target *target)
{
	uint64_t untagged = distance & ~(uint64_t)TAG_MASK;
	struct place place;
	uint32_t number;

	if (!object_at(reach, distance, &place, &number))
		return end_find(reach, untagged, target);
	*target = (struct target){ place.run->first_word + number,
				   .at_start = untagged == start_distance(reach, &place, number) };
	return true;
}

static void target_reach(struct reach *reach, struct target target, bool firmly)
{
	word_reach(reach, target.index, firmly && !target.past_end);
	if (target.at_start || target.past_end)
		bound_note(reach, target.at_start ? FLAG_START : FLAG_END, target.index);
}

/* Returns whether the link is the offset of an object's start. */
static bool absolute_follow(struct reach *reach, uint64_t link, bool firmly)
{
	struct target target;

	ref_follow(reach, link, firmly);
	if (target_find(reach, link - reach->registry->storage->constants->format.address, &target))
		target_reach(reach, target, firmly);
	if (!target_find(reach, link - SHM_OFFSET_BIAS, &target))
		return false;
	target_reach(reach, target, firmly);
	return target.at_start;
}

/* A value in the object that is being read. */
struct link {
	uint64_t value;
	uint32_t cache;
	uint64_t position; /* in units of 8 bytes */
	bool is_offset;
};

static void relative_follow(struct reach *reach, const struct link *link, struct target target)
{
	struct field *field = &reach->fields[(reach->pass * SHM_MAX_CACHES + link->cache) *
						     (size_t)FIELD_POSITIONS +
					     MIN(link->position, FIELD_POSITIONS - 1)];
	bool is_backward = (int64_t)link->value < 0;
	bool is_questionable =
		!is_backward && (link->is_offset || !(target.at_start || target.past_end));
	bool is_needed = !flag_test(reach, reach->pass, FLAG_REACHED, target.index);

	if (reach->purpose == READING_DEFERS) {
		field->distances++;
		field->backward += is_backward;
		field->odd += link->value & 1;
		field->offsets += link->is_offset;
		field->questionable += is_questionable;
	}
	if (!is_questionable || reach->purpose == READING_FOLLOWS ||
	    (reach->purpose == READING_JUDGES && !field_has_numbers(field, link->position)))
		target_reach(reach, target, false);
	else if (reach->purpose == READING_COUNTS)
		field->needed += is_needed;
	else if (is_needed && flag_set(reach, FLAG_DEFERRED, reach->reading))
		stack_push(reach, STACK_DEFERRED, reach->reading);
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
		reach->has_judged = false;
		return phase_next(reach, PHASE_NAMES);
	}
	if (!place_of_slab(reach->registry, reach->position++, &place))
		return 0;

	uint32_t *pages =
		&reach->slab_of_page[(place_start(&place) - SHM_OFFSET_BIAS) >> SHM_PAGE_SHIFT];

	for (uint32_t page = 0; page < place.slab->pages; page++)
		pages[page] = place.id;
	/* What is in use without being a client's or persistent is queued, in a map or held. */
	for (uint32_t number = 0; number < place.slab->objects; number++) {
		uint64_t word = load_relaxed(&place.words[number]);

		if (word_is_in_use(word) && !word_names_client(word) &&
		    word_kind(word) != HOLDER_HEAP && !word_is_member(word))
			word_reach(reach, place.run->first_word + number, true);
	}
	return place.slab->pages + place.slab->objects;
}

static uint64_t names_step(struct reach *reach)
{
	if (reach->position >= ledger_get(reach->registry->ledger, LEDGER_NAMES))
		return phase_next(reach, PHASE_LINKS);

	const struct ledger_name *name = name_record(reach->registry, reach->position++);

	if (name && ref_follow(reach, name->ref, true)) {
		flag_set(reach, FLAG_NAMED, ref_index(name->ref));
		reach->names++;
	}
	return 0;
}

/* Reads on in the object that is partly read. */
static uint64_t object_read(struct reach *reach)
{
	const struct registry *registry = reach->registry;
	bool is_firm = flag_test(reach, reach->pass, FLAG_FIRM, reach->reading);
	struct place place;
	uint32_t number;

	/* Looked up at each step: its slab may have gone, and reading a hole would fill it. */
	if (!place_of_word(registry, reach->reading, &place, &number)) {
		reach->reading = 0;
		return 0;
	}

	struct guarded object = place_object(registry, &place, number);
	uint64_t size = guard_size(&object);
	uint64_t start = MIN(reach->bytes_read, size);
	uint64_t count = MIN((size - start) / sizeof(uint64_t), LINKS_AT_ONCE);
	const uint64_t *values = (const void *)(registry->view->base + object.object.offset);

	for (uint64_t at = start / sizeof(*values), end = at + count; at < end; at++) {
		struct link link = { load_relaxed(&values[at]), place.slab->cache, at, false };
		uint64_t from_start = at * sizeof(*values) + link.value;
		struct target target;

		if (!link.value)
			continue;
		link.is_offset = absolute_follow(reach, link.value, is_firm);
		if (!reach->strict && from_start >= size &&
		    target_find(reach, object.object.offset + from_start, &target))
			relative_follow(reach, &link, target);
	}
	reach->bytes_read += count * sizeof(uint64_t);
	if (count < LINKS_AT_ONCE)
		reach->reading = 0;
	return count * WORK_OF_A_LINK;
}

static uint64_t reading_begin(struct reach *reach, uint32_t index, enum reading purpose)
{
	reach->reading = index;
	reach->bytes_read = 0;
	reach->purpose = purpose;
	reach->has_judged |= purpose == READING_JUDGES;
	return object_read(reach);
}

/* Every deferred object is counted before the first is judged. */
static uint64_t deferred_step(struct reach *reach)
{
	const uint32_t *deferred = &reach->stacks[STACK_DEFERRED * reach->word_room];

	if (reach->position < reach->heights[STACK_DEFERRED])
		return reading_begin(reach, deferred[reach->position++], READING_COUNTS);
	return reading_begin(reach, stack_pop(reach, STACK_DEFERRED), READING_JUDGES);
}

/* Keeps the object that ends where this one starts. */
static uint64_t predecessor_reach(struct reach *reach, uint32_t index)
{
	struct target target;
	struct place place;
	uint32_t number;

	if (place_of_word(reach->registry, index, &place, &number) &&
	    end_find(reach, start_distance(reach, &place, number), &target))
		target_reach(reach, target, false);
	return 0;
}

static uint64_t links_step(struct reach *reach)
{
	enum stack stack = STACK_FIRM;

	if (reach->reading)
		return object_read(reach);
	while (stack < STACKS && !reach->heights[stack])
		stack++;
	if (stack == STACKS)
		return phase_next(reach, reach->pass ? PHASE_DONE : PHASE_SUSPECTS);
	if (stack == STACK_DEFERRED)
		return deferred_step(reach);

	uint32_t index = stack_pop(reach, stack);
	bool follows = reach->has_judged || flag_test(reach, reach->pass, FLAG_NAMED, index);

	if (stack == STACK_ENDS)
		return predecessor_reach(reach, index);
	if (stack == STACK_LOOSE && flag_test(reach, reach->pass, FLAG_FIRM, index))
		return 0;
	return reading_begin(reach, index, follows ? READING_FOLLOWS : READING_DEFERS);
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
		uint64_t owner =
			group_owner(reach->registry->view, load_relaxed(&place.words[number]));

		if (index >= reach->word_room || flag_test(reach, 0, FLAG_REACHED, index) ||
		    word_kind(owner) != HOLDER_HEAP)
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
	       !flag_test(reach, 1, FLAG_REACHED, index);
}

bool reach_has_doubt(const struct reach *reach, uint32_t index)
{
	return (flag_test(reach, 0, FLAG_REACHED, index) ||
		flag_test(reach, 1, FLAG_REACHED, index)) &&
	       !flag_test(reach, 0, FLAG_FIRM, index) && !flag_test(reach, 1, FLAG_FIRM, index);
}

uint32_t reach_names(const struct reach *reach)
{
	return reach->names;
}
