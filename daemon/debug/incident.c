#include "daemon/debug/incident.h"

#include "base/escape.h"
#include "daemon/debug/tree.h"
#include "daemon/report/leaks.h"

#include <inttypes.h>
#include <string.h>

enum {
	BYTES_PER_LINE = 16,
};

static const struct {
	const char *name;
	const char *title;
	const char *finder_did;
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

struct incident incident_of(const struct heap *heap, const struct heap_fault *fault,
			    bool reads_contents)
{
	struct origin origin = reads_contents && kinds[fault->posted.kind].zone
				       ? fault_origin(heap, &fault->posted)
				       : (struct origin){ 0 };

	return (struct incident){ .fault = *fault,
				  .owner = fault_owner(heap, &fault->posted),
				  .origin_offset = origin.offset,
				  .actors = { [ROLE_FINDER] = actor_of(heap, fault->posted.finder),
					      [ROLE_ALLOCATOR] =
						      actor_of(heap, fault->posted.allocated),
					      [ROLE_FREER] = actor_of(heap, fault->posted.freed),
					      [ROLE_ORIGIN] = actor_of(heap, origin.allocated) } };
}

struct stack *incidents_resolve(const struct heap *heap, const struct incident *incidents,
				size_t count)
{
	AUTO_FREE uint32_t *sites = calloc(count * ROLES + 1, sizeof(*sites));

	if (!sites)
		return NULL;
	for (size_t at = 0; at < count * ROLES; at++)
		sites[at] = track_site(incidents[at / ROLES].actors[at % ROLES].track);
	return stacks_resolve(heap_catalog(heap), sites, count * ROLES, STACK_MAX_FRAMES);
}

/* As slub_offset_of() gives it. */
static uint64_t object_offset(const struct incident *incident)
{
	return incident_is_proven(incident) ? incident->fault.posted.offset + SHM_OFFSET_BIAS : 0;
}

static void damage_write(FILE *out, const struct shm_fault *fault, bool with_bytes)
{
	if (fault->first == fault->last)
		fprintf(out, "  byte %" PRId64, fault->first);
	else
		fprintf(out, "  bytes %" PRId64 " to %" PRId64, fault->first, fault->last);
	fprintf(out, " should be %s (0x%02x)", kinds[fault->kind].zone, fault->expected);
	for (unsigned at = 0; with_bytes && at < fault->byte_count; at++) {
		if (at % BYTES_PER_LINE == 0)
			fprintf(out, "\n    %" PRId64 ":", (int64_t)((uint64_t)fault->first + at));
		fprintf(out, " %02x", fault->bytes[at]);
	}
	fputc('\n', out);
}

static void role_write(FILE *out, const char *did, const struct actor *actor,
		       const struct stack *stack)
{
	if (!actor_is_known(actor))
		return;
	fprintf(out, "  %s by ", did);
	actor_write(out, actor);
	fputs(" at ", out);
	actor_write_time(out, actor);
	fputc('\n', out);
	stack_write(out, stack, 4);
}

static void owner_write(FILE *out, const struct listed_holder *owner)
{
	if (owner->kind == LISTED_UNKNOWN)
		return;
	fputs(owner->kind == LISTED_CLIENT ? "  owned by " : "  ", out);
	holder_write(out, owner);
	fputc('\n', out);
}

/* The free that is on record for a live object ended its previous life. */
static const char *freer_did(const struct shm_fault *fault)
{
	if (fault->freed.time < fault->allocated.time)
		return fault->freed.who ? "before that, freed" : "before that, reclaimed";
	return fault->freed.who ? "freed" : "reclaimed";
}

void incident_write(FILE *out, const struct incident *incident, const struct stack *stacks,
		    bool with_bytes)
{
	const struct shm_fault *fault = &incident->fault.posted;
	const char *name = incident->fault.cache_name;
	char cache[ESCAPED_SIZE(SHM_CACHE_NAME_SIZE)];

	escape(cache, sizeof(cache), name, strlen(name), " ");
	fprintf(out, "%s %" PRIu64 ": %s in %s%s\n",
		incident_is_proven(incident) ? "fault" : "suspect", incident->number,
		kinds[fault->kind].title, *cache ? "cache " : "a destroyed cache", cache);
	if (incident_is_proven(incident))
		fprintf(out, "  object of %" PRIu64 " bytes at offset %" PRIu64 "\n", fault->size,
			object_offset(incident));
	else
		fprintf(out, "  an allocation of %" PRIu64 " bytes failed\n", fault->size);
	if (kinds[fault->kind].zone)
		damage_write(out, fault, with_bytes);
	if (fault->kind == FAULT_INVALID_FREE)
		fprintf(out, "  the address points to byte %" PRId64 "\n", fault->first);
	if (incident->origin_offset)
		fprintf(out,
			"  the damage runs on from the object at offset %" PRIu64
			", which may have overflowed\n",
			incident->origin_offset);
	owner_write(out, &incident->owner);
	role_write(out, "allocated", &incident->actors[ROLE_ALLOCATOR], &stacks[ROLE_ALLOCATOR]);
	role_write(out, freer_did(fault), &incident->actors[ROLE_FREER], &stacks[ROLE_FREER]);
	role_write(out, kinds[fault->kind].finder_did, &incident->actors[ROLE_FINDER],
		   &stacks[ROLE_FINDER]);
	role_write(out, "the earlier object was allocated", &incident->actors[ROLE_ORIGIN],
		   &stacks[ROLE_ORIGIN]);
}

struct json_object *incident_json(const struct incident *incident, const struct stack *stacks,
				  bool with_bytes)
{
	static const char *const keys[ROLES] = { [ROLE_FINDER] = "found",
						 [ROLE_ALLOCATOR] = "allocated",
						 [ROLE_FREER] = "freed",
						 [ROLE_ORIGIN] = "origin_allocated" };
	const struct shm_fault *fault = &incident->fault.posted;
	struct json_object *tree = json_object_new_object();
	char bytes[2 * SHM_FAULT_BYTES + 1] = "";

	for (size_t at = 0; with_bytes && at < fault->byte_count; at++)
		sprintf(bytes + 2 * at, "%02x", fault->bytes[at]);
	tree_set_number(&tree, "number", incident->number);
	tree_set_text(&tree, "kind", fault_kind_name(fault->kind));
	tree_set_text(&tree, "cache", incident->fault.cache_name);
	tree_set_number(&tree, "offset", object_offset(incident));
	tree_set_number(&tree, "size", fault->size);
	tree_set(&tree, "first", json_object_new_int64(fault->first));
	tree_set(&tree, "last", json_object_new_int64(fault->last));
	tree_set_number(&tree, "expected", fault->expected);
	tree_set_text(&tree, "bytes", bytes);
	if (incident->origin_offset)
		tree_set_number(&tree, "origin_offset", incident->origin_offset);
	if (incident->owner.kind != LISTED_UNKNOWN) {
		struct json_object *owner = json_object_new_object();

		holder_set(&owner, &incident->owner);
		tree_set(&tree, "owner", owner);
	}
	for (size_t role = 0; role < ROLES; role++)
		if (actor_is_known(&incident->actors[role]))
			tree_set(&tree, keys[role],
				 actor_json(&incident->actors[role], &stacks[role]));
	return tree;
}
