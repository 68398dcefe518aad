/* The report whatis. */
#include "daemon/heap/listing/whatis.h"

#include "base/size.h"
#include "daemon/debug/actor.h"
#include "daemon/debug/tree.h"
#include "daemon/report/leaks.h"
#include "daemon/report/text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	ALLOCATOR,
	FREER,
	USERS,
};

struct explanation {
	const struct heap *heap;
	struct whatis whatis;
	struct actor users[USERS];
};

static const char *const user_keys[USERS] = { "allocated", "freed" };

static bool number_read(const char *text, uint64_t *number)
{
	bool is_hex = text[0] == '0' && (text[1] == 'x' || text[1] == 'X');
	const char *digits = is_hex ? text + 2 : text;

	errno = 0;
	*number = strtoull(digits, NULL, is_hex ? 16 : 10);
	return !errno && *digits &&
	       !digits[strspn(digits, is_hex ? "0123456789abcdefABCDEF" : "0123456789")];
}

static int whatis_begin(struct report *report, const struct heap *heap, struct failure *failure)
{
	const char *ref = report_argument(report, "ref");
	const char *offset = report_argument(report, "offset");
	uint64_t number;

	if (!ref == !offset)
		return fail(failure, -EINVAL, "whatis takes either offset=N or ref=N");
	if (!number_read(ref ?: offset, &number) || !number)
		return fail(
			failure, -EINVAL,
			"%s is a number above 0 and below 2^64, in decimal or after 0x, not '%s'",
			ref ? "a ref" : "an offset", ref ?: offset);

	struct explanation *explanation = calloc(1, sizeof(*explanation));

	if (!explanation)
		return fail_report_memory(failure);
	explanation->heap = heap;
	*(ref ? &explanation->whatis.ref : &explanation->whatis.offset) = number;
	report->flat = explanation;
	return 0;
}

static int whatis_gather(struct report *report, struct heap *heap, int64_t deadline,
			 struct failure *failure)
{
	int error = report->flat ? 0 : whatis_begin(report, heap, failure);

	if (error)
		return error;

	struct explanation *explanation = report->flat;

	error = whatis_step(&explanation->whatis, heap_registry(heap), deadline, failure);
	if (!error) {
		explanation->users[ALLOCATOR] = actor_of(heap, explanation->whatis.allocated);
		explanation->users[FREER] = actor_of(heap, explanation->whatis.freed);
	}
	return error;
}

static bool has_object(const struct whatis *whatis)
{
	return whatis->place == WHATIS_OBJECT || whatis->place == WHATIS_PADDING;
}

static bool has_slab(const struct whatis *whatis)
{
	return has_object(whatis) || whatis->place == WHATIS_SLAB;
}

static void headline_write(FILE *out, const struct whatis *whatis)
{
	uint64_t start = whatis->object.offset, offset = whatis->offset;

	if (whatis->ref) {
		fprintf(out, "ref 0x%016" PRIx64 " is %s\n", whatis->ref,
			!whatis->stale ? "good"
			: whatis->place == WHATIS_RELEASED
				? "stale, and its slab has been released"
				: "stale; this is what has its place now");
		return;
	}
	fprintf(out, "offset %" PRIu64 " is ", offset);
	if (whatis->place == WHATIS_FREE_PAGE)
		fprintf(out, "in a free page of node %u, in no slab\n", whatis->node);
	else if (whatis->place == WHATIS_SLAB)
		fputs("in a slab, but in none of its objects\n", out);
	else if (offset == start)
		fputs("the start of an object\n", out);
	else if (whatis->place == WHATIS_OBJECT)
		fprintf(out, "%" PRIu64 " byte%s into an object\n", offset - start,
			plural(offset - start));
	else if (offset < start)
		fprintf(out, "%" PRIu64 " byte%s before an object, in its padding\n",
			start - offset, plural(start - offset));
	else
		fprintf(out, "%" PRIu64 " byte%s past the end of an object, in its padding\n",
			offset - start - whatis->usable, plural(offset - start - whatis->usable));
}

static void object_write(FILE *out, const struct whatis *whatis)
{
	const struct listed_object *object = &whatis->object;

	fprintf(out, "object:    number %u, %" PRIu64 " bytes at offset %" PRIu64 "\n",
		whatis->number, whatis->usable, object->offset);
	fprintf(out, "state:     %s (%s)\n", whatis->state, whatis->meaning);
	if (object->holder.kind != LISTED_FREE && object->holder.kind != LISTED_UNKNOWN) {
		fputs("owner:     ", out);
		holder_write(out, &object->holder);
		fputc('\n', out);
	}
	if (object->ref)
		fprintf(out, "ref:       0x%016" PRIx64 "\n", object->ref);
	if (*object->name)
		fprintf(out, "name:      %s\n", column_of(object->name).text);
}

static void whatis_write_text(FILE *out, const struct explanation *explanation,
			      const struct stack *stacks)
{
	const struct whatis *whatis = &explanation->whatis;

	headline_write(out, whatis);
	if (has_slab(whatis))
		fprintf(out, "cache:     %s\nslab:      %u, %s at offset %" PRIu64 ", on node %u\n",
			column_of(whatis->object.cache).text, whatis->slab,
			size_format(whatis->slab_size).text, whatis->slab_offset, whatis->node);
	if (has_object(whatis))
		object_write(out, whatis);
	for (size_t at = 0; at < USERS; at++) {
		if (!actor_is_known(&explanation->users[at]))
			continue;
		fprintf(out, "last %s by ", user_keys[at]);
		actor_write(out, &explanation->users[at]);
		fputs(" at ", out);
		actor_write_time(out, &explanation->users[at]);
		fputc('\n', out);
		stack_write(out, &stacks[at], 4);
	}
	if (has_object(whatis) && !whatis->tracked)
		fputs("who allocated and freed it is recorded only with slubd --debug U\n", out);
}

static struct json_object *object_json(const struct explanation *explanation,
				       const struct stack *stacks)
{
	const struct whatis *whatis = &explanation->whatis;
	struct json_object *tree = json_object_new_object();

	tree_set_number(&tree, "number", whatis->number);
	tree_set_number(&tree, "offset", whatis->object.offset);
	tree_set_number(&tree, "size", whatis->usable);
	tree_set_text(&tree, "state", whatis->state);
	holder_set(&tree, &whatis->object.holder);
	tree_set_number(&tree, "generation", whatis->generation);
	tree_set_hex(&tree, "ref", whatis->object.ref);
	tree_set_text(&tree, "name", whatis->object.name);
	for (size_t at = 0; at < USERS; at++)
		if (actor_is_known(&explanation->users[at]))
			tree_set(&tree, user_keys[at],
				 actor_json(&explanation->users[at], &stacks[at]));
	return tree;
}

static struct json_object *whatis_json(const struct explanation *explanation,
				       const struct stack *stacks)
{
	static const char *const places[] = {
		[WHATIS_OBJECT] = "object",	[WHATIS_PADDING] = "padding",
		[WHATIS_SLAB] = "slab",		[WHATIS_FREE_PAGE] = "free_page",
		[WHATIS_RELEASED] = "released",
	};
	const struct whatis *whatis = &explanation->whatis;
	struct json_object *tree = json_object_new_object();

	tree_set_text(&tree, "place", places[whatis->place]);
	tree_set(&tree, "stale", json_object_new_boolean(whatis->stale));
	tree_set_number(&tree, "offset", whatis->offset);
	tree_set_number(&tree, "node", whatis->node);
	tree_set_text(&tree, "cache", whatis->object.cache);
	tree_set_number(&tree, "slab", whatis->slab);
	tree_set_number(&tree, "slab_offset", whatis->slab_offset);
	tree_set_number(&tree, "slab_size", whatis->slab_size);
	if (has_object(whatis))
		tree_set(&tree, "object", object_json(explanation, stacks));
	return tree;
}

static void whatis_write(struct report *report, FILE *out)
{
	const struct explanation *explanation = report->flat;
	const uint32_t sites[USERS] = { track_site(explanation->whatis.allocated),
					track_site(explanation->whatis.freed) };
	struct stack *stacks =
		stacks_resolve(heap_catalog(explanation->heap), sites, USERS, STACK_MAX_FRAMES);

	if (!stacks)
		report->model.starved = true;
	else if (report->format == REPORT_JSON)
		report->model.starved |= !tree_write(out, whatis_json(explanation, stacks));
	else
		whatis_write_text(out, explanation, stacks);
	stacks_free(stacks, USERS);
}

const struct report_kind report_whatis = {
	.path = "whatis",
	.keys = { "offset", "ref" },
	.formats = REPORT_TEXT_AND_JSON,
	.gather = whatis_gather,
	.write = whatis_write,
};
