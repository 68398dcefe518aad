/* The report whatis, which explains an offset or a ref. */
#include "daemon/heap/listing/whatis.h"

#include "base/number.h"
#include "base/size.h"
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

static int whatis_begin(struct report *report, struct failure *failure)
{
	const char *ref = report_argument(report, "ref");
	const char *offset = report_argument(report, "offset");
	struct whatis whatis = { .message = SLUBD__WHATIS__INIT, .model = &report->model };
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
	int error = report->state ? 0 : whatis_begin(report, failure);
	struct whatis *whatis = report->state;

	if (!error)
		error = whatis_step(whatis, heap_registry(report->heap), report->deadline, failure);
	if (error)
		return error;
	if (whatis->message.object) {
		struct actor allocator = actor_of(report->heap, whatis->allocated);
		struct actor freer = actor_of(report->heap, whatis->freed);

		whatis->message.object->allocated = actor_message(&report->stacks, &allocator);
		whatis->message.object->freed = actor_message(&report->stacks, &freer);
	}
	report->message = &whatis->message;
	return 0;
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
