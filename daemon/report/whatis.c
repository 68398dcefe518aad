/* The report whatis, which finds what lies at an offset, or what a ref stands for. An address at
 * the heap's usual place may stand for an offset. It reads no object's contents. */
#include "base/clock.h"
#include "base/copy.h"
#include "base/number.h"
#include "base/size.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/sweep/held.h"
#include "daemon/report/report.h"
#include "proto/report-text.h"
#include "shm/hold.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	SLABS_AT_ONCE = 4096,
};

struct whatis {
	Slubd__Whatis message;
	struct report *report;
	uint32_t next_slab;
};

/* These name a word's kind, for programs and for people. */
struct state_names {
	const char *name;
	const char *meaning;
};

static struct state_names state_describe(uint64_t word, const struct claim *claim)
{
	static const struct state_names states[1 << (32 - HOLDER_KIND_SHIFT)] = {
		[HOLDER_RETIRED] = { "retired", "in no slab" },
		[HOLDER_FREE] = { "free", "free in its slab" },
		[HOLDER_CPU] = { "cpu", "free, on a CPU's list" },
		[HOLDER_CLIENT] = { "owned", "a client has it" },
		[HOLDER_OFFERED] = { "offered", "a client has it, and a ref to it is out" },
		[HOLDER_FREEING] = { "freeing", "a client is freeing it" },
		[HOLDER_HEAP] = { "persistent", "it outlives every process" },
		[HOLDER_DYING] = { "dying", "freed, and not yet ready for reuse" },
		[HOLDER_DAMAGED] = { "damaged", "set aside after a fault; see slubctl errors" },
		[HOLDER_QUARANTINED] = { "quarantined",
					 "its owner has died, and DMA may still reach it" },
		[HOLDER_SENT] = { "sent", "its sender has put it in a channel" },
		[HOLDER_SENT_PERSISTENT] = { "sent", "its sender has put it in a channel" },
		[HOLDER_CHANNEL] = { "queued", "it waits in a channel" },
		[HOLDER_LENT] = { "held", "it has no owner, but may still have readers" },
		[HOLDER_MAP] = { "map", "it is an entry or a value in a map" },
	};
	struct state_names names = states[word_reported_kind(word)];

	if (claim->claimer)
		return (struct state_names){ "claimed", "a worker has yet to acknowledge it" };
	if (claim->attempts)
		names.meaning = "it has come back, and waits in a channel";
	if (word_is_deferred(word) && !(word & HOLDER_HELD))
		names.meaning = "free; its owner has just died, so its reuse waits a moment";
	return names.name ? names : (struct state_names){ "invalid", "its state word is damaged" };
}

static char *name_find(const struct registry *registry, struct model *model, uint64_t ref)
{
	const struct ledger_name *name = name_of_ref(registry, ref);

	return name ? model_name(model, name->name) : "";
}

static void slab_note(struct whatis *whatis, const struct registry *registry,
		      const struct place *place)
{
	whatis->message.place = "slab";
	whatis->message.node = place_node(registry, place);
	whatis->message.cache = place_cache_name(registry, &whatis->report->model, place);
	whatis->message.slab = place->id;
	whatis->message.slab_offset = place_start(place);
	whatis->message.slab_size = (uint64_t)place->slab->pages << SHM_PAGE_SHIFT;
}

static Slubd__Actor *track_message(struct report *report, const struct shm_track *track)
{
	struct actor actor = actor_of(report->heap, load_record(track));

	return actor_message(&report->stacks, &actor);
}

static void readers_note(struct whatis *whatis, const struct registry *registry, uint32_t index,
			 uint64_t bytes)
{
	struct model *model = &whatis->report->model;
	struct held *held = heap_held(whatis->report->heap);

	for (struct reader_walk walk = { 0 }; reader_next(registry->view, &walk);) {
		Slubd__Reader *reader =
			client_live(registry, walk.slot) && held_by(held, walk.slot, index)
				? reader_message(registry, model, walk.slot)
				: NULL;

		if (!reader)
			continue;
		reader->objects = 1;
		reader->bytes = bytes;
		model_add(model, whatis->message.object, readers, reader);
	}
}

static uint64_t root_offset(const struct registry *registry, uint64_t member)
{
	struct place place;
	uint32_t number;

	if (!word_is_member(member) || !group_root_word(registry->view, member) ||
	    !place_of_word(registry, word_root(member), &place, &number))
		return 0;
	return SHM_OFFSET_BIAS + place_object(registry, &place, number).object.offset;
}

/* Returns the object's word. */
static uint64_t object_note(struct whatis *whatis, const struct registry *registry,
			    const struct place *place, uint32_t number)
{
	struct model *model = &whatis->report->model;
	struct guarded guarded = place_object(registry, place, number);
	uint64_t word = guarded.object.word;
	uint64_t size = word_is_in_use(word) ? guard_size(&guarded) : guarded.usable;
	uint64_t owner = group_owner(registry->view, word);
	uint64_t members = catalog_measure_members(&registry->slabs->catalog, guarded.object.index);
	struct claim claim = { 0 };
	struct listed_holder holder =
		holder_describe(registry, owner_find(registry, guarded.object.index, word, &claim));
	struct state_names names = state_describe(owner, &claim);
	Slubd__Object object = object_describe(registry, model, place, number, word);
	bool tracked = place_tracks(registry, place);

	if (whatis->message.ref)
		whatis->message.offset = object.offset;
	whatis->message.place = whatis->message.ref || whatis->message.offset - object.offset < size
					? "object"
					: "padding";
	whatis->message.object = MESSAGE(
		model, ObjectState, object_state, .number = number, .offset = object.offset,
		.size = size, .state = (char *)names.name, .meaning = (char *)names.meaning,
		.owner_fields = owner_message(model, &holder), .generation = (uint32_t)(word >> 32),
		.ref = object.ref, .name = name_find(registry, model, object.ref),
		.group = object.group, .root = root_offset(registry, word), .member_bytes = members,
		.channels = word_broadcast_count(owner), .tracked = tracked,
		.claimer = claim.claimer ? opener_message(registry, model, claim.claimer) : NULL,
		.attempts = claim.attempts,
		.allocated =
			tracked ? track_message(whatis->report, &guarded.side->allocated) : NULL,
		.freed = tracked ? track_message(whatis->report, &guarded.side->freed) : NULL);
	if (word_is_in_use(owner))
		readers_note(whatis, registry,
			     word_is_member(word) ? word_root(word) : guarded.object.index,
			     object.size + members);
	return word;
}

static int ref_explain(struct whatis *whatis, const struct registry *registry,
		       struct failure *failure)
{
	uint32_t index = ref_index(whatis->message.ref);
	struct place place;
	uint32_t number;
	uint64_t word = index && view_has_word(registry->view, index)
				? load_acquire(&registry->view->words[index])
				: 0;
	/* Generations wrap, so one that is half a turn behind counts as yet to come. */
	bool is_future =
		(int32_t)((uint32_t)(word >> 32) - (uint32_t)(whatis->message.ref >> 32)) < 0;

	if (!word || is_future)
		return fail(failure, -ENOENT,
			    "0x%016lx was never a ref of this heap; if it is an offset or an "
			    "address, say so with --offset",
			    whatis->message.ref);
	whatis->message.place = "released";
	if (place_of_word(registry, index, &place, &number)) {
		slab_note(whatis, registry, &place);
		word = object_note(whatis, registry, &place, number);
	}
	whatis->message.stale = !ref_is_good(whatis->message.ref, word);
	return 0;
}

static int offset_check(struct whatis *whatis, const struct registry *registry,
			struct failure *failure)
{
	const struct shm_view *view = registry->view;
	uint64_t distance = whatis->message.offset - SHM_OFFSET_BIAS;

	if (distance >= view_span(view))
		distance = whatis->message.offset - registry->storage->constants->format.address;

	uint64_t arena = distance >> view->arena_shift;

	if (arena >= registry->slabs->arenas->count ||
	    (distance - (arena << view->arena_shift)) >> SHM_PAGE_SHIFT >=
		    registry->slabs->arenas->all[arena].buddy.pages)
		return fail(failure, -ENOENT,
			    "%lu is outside the heap, whose first node has the offsets %lu to %lu; "
			    "a ref starts with 0x",
			    whatis->message.offset, SHM_OFFSET_BIAS,
			    SHM_OFFSET_BIAS - 1 +
				    ((uint64_t)registry->slabs->arenas->all[0].buddy.pages
				     << SHM_PAGE_SHIFT));
	whatis->message.offset = SHM_OFFSET_BIAS + distance;
	whatis->message.node = registry->slabs->arenas->all[arena].node;
	return 0;
}

/* Returns the slab that the page map suggests for an offset in the heap, or 0. Only the pages in
 * which objects start have entries. */
static uint32_t slab_guess(const struct registry *registry, uint64_t offset)
{
	const struct shm_page *page = view_page(registry->view, offset);
	uint64_t earlier_pages = offset % bit64(registry->view->arena_shift) >> SHM_PAGE_SHIFT;
	struct place place;
	uint32_t number;

	for (; page && earlier_pages && !load_relaxed(&page->first_word); earlier_pages--)
		page--;
	return page && place_of_word(registry, load_relaxed(&page->first_word), &place, &number)
		       ? place.id
		       : 0;
}

/* Clients can write to the page map, so the ledger must confirm the guess. If it does not, all
 * slabs are searched, over several calls. */
static int offset_explain(struct whatis *whatis, const struct registry *registry, int64_t deadline)
{
	const struct shm_view *view = registry->view;
	uint64_t offset = whatis->message.offset - SHM_OFFSET_BIAS;
	const struct buddy *buddy =
		&registry->slabs->arenas->all[offset >> view->arena_shift].buddy;
	bool is_free = buddy_is_free(
		buddy, (uint32_t)(offset % bit64(view->arena_shift) >> SHM_PAGE_SHIFT), 1);
	struct place place;
	uint32_t number;

	for (uint32_t id = is_free || whatis->next_slab ? whatis->next_slab
							: slab_guess(registry, offset);
	     !place_of_slab(registry, id, &place) || !place_covers(&place, whatis->message.offset);
	     id = whatis->next_slab) {
		if (is_free || ++whatis->next_slab >= registry->slabs->runs.count) {
			whatis->message.place = "free_page";
			return 0;
		}
		if (whatis->next_slab % SLABS_AT_ONCE == 0 && clock_now() >= deadline)
			return -EINPROGRESS;
	}
	slab_note(whatis, registry, &place);
	if (place_find(registry, &place, whatis->message.offset, &number))
		object_note(whatis, registry, &place, number);
	return 0;
}

static int whatis_begin(struct report *report, struct failure *failure)
{
	const char *ref = report_argument(report, "ref");
	const char *offset = report_argument(report, "offset");
	struct whatis whatis = { .message = SLUBD__WHATIS__INIT, .report = report };
	uint64_t *number = ref ? &whatis.message.ref : &whatis.message.offset;

	if (!ref == !offset)
		return fail(failure, -EINVAL, "whatis takes either offset=N or ref=N");
	if (number_parse_hex_too(ref ?: offset, UINT64_MAX, number) || !*number)
		return fail(
			failure, -EINVAL,
			"%s is a number above 0 and below 2^64, in decimal or after 0x, not '%s'",
			ref ? "a ref" : "an offset", ref ?: offset);
	report->state = model_copy(&report->model, &whatis, sizeof(whatis));
	return report->state ? 0 : -ENOMEM;
}

static int whatis_gather(struct report *report, struct failure *failure)
{
	const struct registry *registry = heap_registry(report->heap);
	int error = report->state ? 0 : whatis_begin(report, failure);
	struct whatis *whatis = report->state;

	if (error)
		return error;
	report->message = &whatis->message;
	if (whatis->message.ref)
		return ref_explain(whatis, registry, failure);
	return offset_check(whatis, registry, failure)
		       ?: offset_explain(whatis, registry, report->deadline);
}

static void offset_write(FILE *out, const Slubd__Whatis *whatis)
{
	const Slubd__ObjectState *object = whatis->object;
	uint64_t start = object ? object->offset : 0, offset = whatis->offset;

	fprintf(out, "offset %" PRIu64 " is ", offset);
	if (!whatis->slab_size)
		fprintf(out, "in a free page of node %u, in no slab\n", whatis->node);
	else if (!object)
		fputs("in a slab, but in none of its objects\n", out);
	else if (offset == start)
		fputs("the start of an object\n", out);
	else if (offset < start)
		fprintf(out, "%" PRIu64 " byte%s before an object, in its padding\n",
			start - offset, plural(start - offset));
	else if (offset - start < object->size)
		fprintf(out, "%" PRIu64 " byte%s into an object\n", offset - start,
			plural(offset - start));
	else
		fprintf(out, "%" PRIu64 " byte%s past the end of an object, in its padding\n",
			offset - start - object->size, plural(offset - start - object->size));
}

static void object_write(FILE *out, const Slubd__ObjectState *object)
{
	const Slubd__Owner *owner = object->owner_fields;

	fprintf(out, "object:    number %u, %" PRIu64 " bytes at offset %" PRIu64 "\n",
		object->number, object->size, object->offset);
	fprintf(out, "state:     %s (%s)\n", object->state, object->meaning);
	if (strcmp(owner->kind, "free") != 0 && strcmp(owner->kind, "unknown") != 0) {
		fputs("owner:     ", out);
		owner_write(out, owner);
		fputc('\n', out);
	}
	if (object->claimer)
		fprintf(out, "claimer:   %s (%s)\n", column_of(object->claimer->command).text,
			client_id("pid", object->claimer->pid, object->claimer->owner).text);
	if (object->attempts)
		fprintf(out, "attempts:  %u\n", object->attempts);
	if (strcmp(object->group, "root") == 0)
		fprintf(out, "group:     it is a root, whose members take %" PRIu64 " bytes\n",
			object->member_bytes);
	else if (object->root)
		fprintf(out, "group:     it is %s of the root at offset %" PRIu64 "\n",
			strcmp(object->group, "index") == 0 ? "part of the index" : "a member",
			object->root);
	for (size_t at = 0; at < object->n_readers; at++) {
		fputs("reader:    ", out);
		reader_write(out, object->readers[at]);
		fputc('\n', out);
	}
	if (object->channels)
		fprintf(out, "queued:    in %u channel%s, as a broadcast\n", object->channels,
			plural(object->channels));
	if (object->ref)
		fprintf(out, "ref:       0x%016" PRIx64 "\n", object->ref);
	if (*object->name)
		fprintf(out, "name:      %s\n", column_of(object->name).text);
	action_write(out, "", "last allocated", object->allocated);
	action_write(out, "", "last freed", object->freed);
	if (!object->tracked)
		fputs("who allocated and freed it is recorded only with slubd --debug U\n", out);
}

static void whatis_write_text(FILE *out, const void *message)
{
	const Slubd__Whatis *whatis = message;

	if (whatis->ref)
		fprintf(out, "ref 0x%016" PRIx64 " is %s\n", whatis->ref,
			!whatis->stale	 ? "good"
			: whatis->object ? "stale; this is what has its place now"
					 : "stale, and its slab has been released");
	else
		offset_write(out, whatis);
	if (whatis->slab_size)
		fprintf(out, "cache:     %s\nslab:      %u, %s at offset %" PRIu64 ", on node %u\n",
			column_of(whatis->cache).text, whatis->slab,
			size_format(whatis->slab_size).text, whatis->slab_offset, whatis->node);
	if (whatis->object)
		object_write(out, whatis->object);
}

const struct report_kind report_whatis = {
	.path = "whatis",
	.keys = { "offset", "ref" },
	.gather = whatis_gather,
	.write_text = whatis_write_text,
	.reply = SLUBD__REPLY__BODY_WHATIS,
};
