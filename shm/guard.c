#include "shm/guard.h"

#include "base/copy.h"
#include "shm/debug.h"
#include "shm/group.h"

#include <string.h>

enum {
	STATE_LIVE = 1 << 0, /* with neither LIVE nor FREE, the state is UNKNOWN */
	STATE_FREE = 1 << 1,
	STATE_ROOT = STATE_LIVE | STATE_FREE, /* LIVE, and a group's record ends the red zone */
	STATE_POISONED = 1 << 2,
	STATE_REPORTED = 1 << 3,
	STATE_COUNT_ONE = 1 << 4,
	/* Padding for a large alignment is not all checked. */
	LONGEST_RED_ZONE = 2 * SHM_PAGE_SIZE,
};

struct guarded guard_describe(const struct shm_view *view, const struct shm_cache *cache,
			      const struct shm_slab *slab, const struct shm_object *object)
{
	uint32_t number = object->index - slab->first_word;
	struct guarded guarded = {
		.view = view,
		.object = *object,
		.side = cache->debug & SHM_DEBUG_STORED
				? (struct shm_side *)view_sides(view, slab) + number
				: NULL,
		.debug = cache->debug,
		.cache = slab->cache,
		.serial = slab->serial,
		.usable = cache->usable_size,
		.record = word_is_root(object->word) ? sizeof(struct shm_group) : 0,
	};

	if (slab->packed_granules || cache->kind == SHM_CACHE_LARGE)
		guarded.usable = slab_extent(view, slab, number).size - cache->right_pad;
	guarded.end = guarded.usable;
	if (cache->debug & SHM_DEBUG_RED_ZONE) {
		guarded.left = MIN(cache->left_pad, LONGEST_RED_ZONE);
		guarded.end += MIN(cache->right_pad, LONGEST_RED_ZONE);
	}
	return guarded;
}

static uint8_t *guard_bytes(const struct guarded *guarded)
{
	return (uint8_t *)guarded->view->base + guarded->object.offset;
}

uint64_t guard_size(const struct guarded *guarded)
{
	uint64_t slack = guarded->side ? load_relaxed(&guarded->side->slack) : guarded->record;

	return guarded->usable - MIN(slack, guarded->usable);
}

void guard_trace(const struct guarded *guarded, enum shm_event_kind kind, struct shm_track track)
{
	if (guarded->debug & SHM_DEBUG_TRACE)
		trace_add(guarded->view,
			  &(struct shm_trace_event){ .kind = kind,
						     .serial = guarded->serial,
						     .offset = guarded->object.offset,
						     .size = guard_size(guarded),
						     .track = track });
}

struct shm_fault guard_fault(const struct guarded *guarded, enum shm_fault_kind kind,
			     struct shm_track finder)
{
	struct shm_fault fault = { .kind = kind,
				   .cache = guarded->cache,
				   .serial = guarded->serial,
				   .index = guarded->object.index,
				   .word = guarded->object.word,
				   .offset = guarded->object.offset,
				   .size = guard_size(guarded),
				   .finder = finder };

	if (guarded->side) {
		fault.allocated = load_record(&guarded->side->allocated);
		fault.freed = load_record(&guarded->side->freed);
	}
	return fault;
}

/* Bytes from `from` up to `to` that should all be `value`. */
struct zone {
	int64_t from;
	int64_t to;
	uint8_t value;
	enum shm_fault_kind kind;
};

enum {
	MAX_ZONES = 4,
};

/* Lists the zones that `state` calls for. The first damaged one names the fault. */
static size_t zones_of(const struct guarded *guarded, uint32_t state,
		       struct zone zones[static MAX_ZONES])
{
	int64_t usable = (int64_t)guarded->usable;
	int64_t size = state & STATE_LIVE ? (int64_t)guard_size(guarded) : usable;
	int64_t record = (state & STATE_ROOT) == STATE_ROOT ? sizeof(struct shm_group) : 0;
	int64_t end = MAX((int64_t)guarded->end - record, size);
	uint8_t red = state & STATE_LIVE ? RED_ZONE_LIVE : RED_ZONE_FREE;
	size_t count = 0;

	if (!(state & (STATE_LIVE | STATE_FREE)))
		return 0;
	if (state & STATE_POISONED) {
		zones[count++] =
			(struct zone){ 0, usable - 1, POISON_FREE, FAULT_WRITE_AFTER_FREE };
		zones[count++] =
			(struct zone){ usable - 1, usable, POISON_END, FAULT_WRITE_AFTER_FREE };
	}
	if (guarded->debug & SHM_DEBUG_RED_ZONE) {
		zones[count++] = (struct zone){ size, end, red, FAULT_OVERFLOW };
		zones[count++] = (struct zone){ -(int64_t)guarded->left, 0, red, FAULT_UNDERFLOW };
	}
	return count;
}

static bool zone_is_whole(const uint8_t *bytes, const struct zone *zone)
{
	const uint8_t *start = bytes + zone->from;

	return zone->from == zone->to ||
	       (*start == zone->value &&
		memcmp(start, start + 1, (size_t)(zone->to - zone->from - 1)) == 0);
}

static void zone_describe_damage(const uint8_t *bytes, const struct zone *zone,
				 struct shm_fault *fault)
{
	fault->expected = zone->value;
	fault->first = zone->from;
	fault->last = zone->to - 1;
	while (fault->first < fault->last && bytes[fault->first] == zone->value)
		fault->first++;
	while (fault->first < fault->last && bytes[fault->last] == zone->value)
		fault->last--;
	fault->byte_count = (uint8_t)MIN(fault->last - fault->first + 1, SHM_FAULT_BYTES);
	memcpy(fault->bytes, bytes + fault->first, fault->byte_count);
}

static bool damage_find(const struct guarded *guarded, uint32_t state, struct shm_track finder,
			struct shm_fault *fault)
{
	struct zone zones[MAX_ZONES];
	size_t count = zones_of(guarded, state, zones);

	for (const struct zone *zone = zones; zone < zones + count; zone++) {
		if (zone_is_whole(guard_bytes(guarded), zone))
			continue;
		*fault = guard_fault(guarded, zone->kind, finder);
		zone_describe_damage(guard_bytes(guarded), zone, fault);
		return true;
	}
	return false;
}

/* Leaves the state UNKNOWN, and its new count in `*state`. Returns false for a damaged object. */
static bool change_begin(const struct guarded *guarded, struct shm_track by, uint32_t reporter,
			 uint32_t *state)
{
	struct shm_fault fault;

	*state = (load_relaxed(&guarded->side->state) | (STATE_COUNT_ONE - 1)) + 1;

	uint32_t was = exchange(&guarded->side->state, *state);

	__atomic_thread_fence(__ATOMIC_RELEASE);
	if (was & STATE_REPORTED)
		return false;
	if (!damage_find(guarded, was, by, &fault))
		return true;
	fault_post(guarded->view, reporter, &fault);
	return false;
}

static void change_finish(const struct guarded *guarded, uint32_t state)
{
	struct zone zones[MAX_ZONES];
	size_t count = zones_of(guarded, state, zones);

	for (const struct zone *zone = zones; zone < zones + count; zone++)
		memset(guard_bytes(guarded) + zone->from, zone->value,
		       (size_t)(zone->to - zone->from));
	store_release(&guarded->side->state, state);
}

bool guard_acquire(const struct guarded *guarded, uint64_t size, struct shm_track by,
		   uint32_t reporter)
{
	uint32_t state;

	if (!guarded->side)
		return true;
	if (!change_begin(guarded, by, reporter, &state))
		return false;
	store_relaxed(&guarded->side->slack, (uint32_t)MIN(guarded->usable - size, UINT32_MAX));
	guarded->side->allocated = by;
	change_finish(guarded, state | (guarded->record ? STATE_ROOT : STATE_LIVE));
	return true;
}

void guard_suspend(const struct guarded *guarded, struct shm_track by, uint32_t reporter)
{
	if (guarded->side)
		change_begin(guarded, by, reporter, &(uint32_t){ 0 });
}

bool guard_release(struct guarded *guarded, struct shm_track by, uint32_t reporter)
{
	uint32_t state = 0;

	if (guarded->side && !change_begin(guarded, by, reporter, &state))
		return false;
	if (guarded->debug & SHM_DEBUG_ZERO)
		guarded->object.word &= ~(uint64_t)HOLDER_CONSTRUCTED;
	/* As in Linux, a constructed object keeps its contents. */
	if (guarded->debug & SHM_DEBUG_POISON && !(guarded->object.word & HOLDER_CONSTRUCTED))
		state |= STATE_POISONED;
	else if (guarded->debug & SHM_DEBUG_ZERO)
		memset(guard_bytes(guarded), 0, guarded->usable);
	if (guarded->side) {
		guarded->side->freed = by;
		change_finish(guarded, state | STATE_FREE);
	}
	return true;
}

bool guard_audit(const struct guarded *guarded, struct shm_track by)
{
	uint32_t state = load_acquire(&guarded->side->state);
	struct shm_fault fault;

	if (state & STATE_REPORTED)
		return false;
	if (!damage_find(guarded, state, by, &fault) ||
	    !compare_swap(&guarded->side->state, &state, state | STATE_REPORTED))
		return true;
	fault_post(guarded->view, FAULT_BY_DAEMON, &fault);
	return false;
}
