#include "daemon/debug/incident.h"

#include "base/copy.h"
#include "daemon/heap/listing/place.h"
#include "proto/report-text.h"

#include <inttypes.h>
#include <string.h>

enum {
	BYTES_PER_LINE = 16,
};

static const struct {
	const char *name;
	const char *title;
	const char *finder_action;
	const char *zone; /* that is damaged, or NULL */
} kinds[FAULT_KINDS] = {
	[FAULT_OVERFLOW] = { "overflow", "overflow", "found", "red zone" },
	[FAULT_UNDERFLOW] = { "underflow", "underflow", "found", "red zone" },
	[FAULT_WRITE_AFTER_FREE] = { "write_after_free", "write after free", "found", "poison" },
	[FAULT_DOUBLE_FREE] = { "double_free", "double free", "freed again", NULL },
	[FAULT_INVALID_FREE] = { "invalid_free", "free of an address inside an object", "attempted",
				 NULL },
	[FAULT_FOREIGN_FREE] = { "foreign_free", "free of another process's object", "attempted",
				 NULL },
	[FAULT_WRONG_CACHE] = { "wrong_cache", "free to another cache of an object", "attempted",
				NULL },
	[FAULT_END_AFTER_FAILURE] = { "end_after_failure", "abrupt end after an injected failure",
				      "requested", NULL },
};

const char *fault_kind_name(enum shm_fault_kind kind)
{
	return kinds[kind].name;
}

static struct listed_holder fault_owner(const struct registry *registry,
					const struct shm_fault *fault)
{
	if (word_is_queued(fault->word) || word_is_member(fault->word) ||
	    word_is_in_map(fault->word))
		return object_holder(registry, fault->index, fault->word);
	if (word_names_client(fault->word)) {
		struct listed_holder owner = client_recall(registry, word_id(fault->word));

		if (!track_is_of(fault->finder, (uint32_t)owner.pid, owner.id))
			return owner;
	}
	return (struct listed_holder){ .kind = LISTED_UNKNOWN };
}

/* Either pattern is accepted, since the object may be changing from one to the other. An object
 * that was never used has neither. */
static bool red_zone_is_broken(const struct guarded *guarded, int64_t at)
{
	if (!guarded->left || !load_relaxed(&guarded->side->allocated.time))
		return false;

	uint8_t byte = load_relaxed((uint8_t *)guarded->view->base + guarded->object.offset + at);

	return byte != RED_ZONE_LIVE && byte != RED_ZONE_FREE;
}

/* A long overflow damages the objects after its own, and one of those may be checked first. This
 * finds the earlier object of the slab from whose end the damage runs on. */
static void incident_find_origin(struct incident *incident, const struct heap *heap)
{
	const struct shm_fault *fault = &incident->fault.posted;
	const struct registry *registry = heap_registry(heap);
	struct shm_track allocated = { 0 };
	struct place place;
	uint32_t number;

	if (!place_of_word(registry, fault->index, &place, &number))
		return;

	struct guarded later = place_object(registry, &place, number);

	if (later.serial != fault->serial || later.object.offset != fault->offset)
		return;
	while (number-- && red_zone_is_broken(&later, -(int64_t)later.left)) {
		struct guarded earlier = place_object(registry, &place, number);

		if (!red_zone_is_broken(&earlier, (int64_t)earlier.end - 1))
			break;
		incident->origin_offset = earlier.object.offset + SHM_OFFSET_BIAS;
		allocated = load_record(&earlier.side->allocated);
		later = earlier;
	}
	incident->origin_allocator = actor_of(heap, allocated);
}

struct incident incident_of(const struct heap *heap, const struct heap_fault *fault,
			    bool reads_contents)
{
	struct incident incident = { .fault = *fault,
				     .owner = fault_owner(heap_registry(heap), &fault->posted),
				     .finder = actor_of(heap, fault->posted.finder),
				     .allocator = actor_of(heap, fault->posted.allocated),
				     .freer = actor_of(heap, fault->posted.freed) };

	if (reads_contents && kinds[fault->posted.kind].zone)
		incident_find_origin(&incident, heap);
	return incident;
}

Slubd__Fault *incident_message(struct stacks *stacks, const struct incident *incident,
			       bool with_bytes)
{
	const struct shm_fault *fault = &incident->fault.posted;
	struct model *model = stacks->model;
	char bytes[2 * SHM_FAULT_BYTES + 1] = "";

	for (size_t at = 0; with_bytes && at < fault->byte_count; at++)
		sprintf(bytes + 2 * at, "%02x", fault->bytes[at]);
	return MESSAGE(model, Fault, fault, .number = incident->number,
		       .kind = (char *)kinds[fault->kind].name,
		       .cache = model_name(model, incident->fault.cache_name),
		       .offset = incident_is_proven(incident) ? fault->offset + SHM_OFFSET_BIAS : 0,
		       .size = fault->size, .first = fault->first, .last = fault->last,
		       .expected = fault->expected, .bytes = model_name(model, bytes),
		       .origin_case =
			       incident->origin_offset ? SLUBD__FAULT__ORIGIN_ORIGIN_OFFSET : 0,
		       .origin_offset = incident->origin_offset,
		       .owner = incident->owner.kind == LISTED_UNKNOWN
					? NULL
					: owner_message(model, &incident->owner),
		       .found = actor_message(stacks, &incident->finder),
		       .allocated = actor_message(stacks, &incident->allocator),
		       .freed = actor_message(stacks, &incident->freer),
		       .origin_allocated = actor_message(stacks, &incident->origin_allocator));
}

static void damage_write(FILE *out, const Slubd__Fault *fault, const char *zone)
{
	if (fault->first == fault->last)
		fprintf(out, "  byte %" PRId64, fault->first);
	else
		fprintf(out, "  bytes %" PRId64 " to %" PRId64, fault->first, fault->last);
	fprintf(out, " should be %s (0x%02x)", zone, fault->expected);
	for (size_t at = 0; fault->bytes[2 * at]; at++) {
		if (at % BYTES_PER_LINE == 0)
			fprintf(out, "\n    %" PRId64 ":", (int64_t)((uint64_t)fault->first + at));
		fprintf(out, " %.2s", fault->bytes + 2 * at);
	}
	fputc('\n', out);
}

/* The free that is on record for a live object ended its previous life. */
static const char *freer_action(const Slubd__Fault *fault)
{
	if (fault->allocated && (uint64_t)fault->freed->time < (uint64_t)fault->allocated->time)
		return fault->freed->daemon ? "before that, reclaimed" : "before that, freed";
	return fault->freed->daemon ? "reclaimed" : "freed";
}

void fault_write_text(FILE *out, const Slubd__Fault *fault)
{
	enum shm_fault_kind kind = FAULT_OVERFLOW;

	while (strcmp(kinds[kind].name, fault->kind) != 0)
		kind++;

	bool proven = kind != FAULT_END_AFTER_FAILURE;

	fprintf(out, "%s %" PRIu64 ": %s in ", proven ? "fault" : "suspect", fault->number,
		kinds[kind].title);
	if (*fault->cache)
		fprintf(out, "cache %s\n", column_of(fault->cache).text);
	else
		fputs("a destroyed cache\n", out);
	if (proven)
		fprintf(out, "  object of %" PRIu64 " bytes at offset %" PRIu64 "\n", fault->size,
			fault->offset);
	else
		fprintf(out, "  an allocation of %" PRIu64 " bytes failed\n", fault->size);
	if (kinds[kind].zone)
		damage_write(out, fault, kinds[kind].zone);
	if (kind == FAULT_INVALID_FREE)
		fprintf(out, "  the address points to byte %" PRId64 "\n", fault->first);
	if (fault->origin_case)
		fprintf(out,
			"  the damage runs on from the object at offset %" PRIu64
			", which may have overflowed\n",
			fault->origin_offset);
	if (fault->owner) {
		fputs(strcmp(fault->owner->kind, "client") == 0 ? "  owned by " : "  ", out);
		owner_write(out, fault->owner);
		fputc('\n', out);
	}
	action_write(out, "  ", "allocated", fault->allocated);
	if (fault->freed)
		action_write(out, "  ", freer_action(fault), fault->freed);
	action_write(out, "  ", kinds[kind].finder_action, fault->found);
	action_write(out, "  ", "the earlier object was allocated", fault->origin_allocated);
}
