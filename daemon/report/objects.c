/* The reports that list single objects: objects and names. */
#include "daemon/report/report.h"
#include "daemon/report/text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	DEFAULT_OBJECTS = 1000,
};

static int objects_begin(struct report *report, const struct heap *heap, struct failure *failure)
{
	const char *cache = report_argument(report, "cache");
	struct listing_request request = {
		.kind = report->kind == &report_names ? LISTING_NAMES : LISTING_OBJECTS,
		.one_cache = cache != NULL,
	};
	uint64_t limit = DEFAULT_OBJECTS;
	int error = report_number(report, "limit", 1, LISTING_MAX_OBJECTS, &limit, failure);

	if (!error)
		error = report_number(report, "cursor", 0, UINT64_MAX, &request.cursor, failure);
	if (!error)
		error = report_owner_filter(report, &request, failure);
	if (!error && cache)
		error = heap_cache_find(heap, (struct heap_name){ cache, strlen(cache) },
					&request.cache, failure);
	if (error)
		return error;
	request.limit = (uint32_t)limit;
	report->listing = listing_new(&request);
	return report->listing ? 0 : fail_report_memory(failure);
}

static int objects_gather(struct report *report, struct heap *heap, int64_t deadline,
			  struct failure *failure)
{
	int error = report->listing ? 0 : objects_begin(report, heap, failure);

	return error || listing_step(report->listing, heap_registry(heap), deadline) ? error
										     : -EINPROGRESS;
}

static void objects_write(struct report *report, FILE *out)
{
	const struct listing_request *request = &report->listing->request;
	Slubd__ObjectList list = model_objects(&report->model, report->listing);

	if (report->format == REPORT_JSON) {
		report_write_json(report, out, &list.base, NULL);
		return;
	}
	fprintf(out, "%-18s %14s %-17s %10s %10s %-16s %s\n", "REF", "OFFSET", "CACHE", "SIZE",
		request->pid || request->owner ? "OWNER" : "PROGRAM", "COMMAND", "NAME");
	for (size_t at = 0; at < list.n_objects; at++) {
		const Slubd__Object *object = list.objects[at];

		if (object->ref)
			fprintf(out, "0x%016" PRIx64, object->ref);
		else
			fprintf(out, "%-18s", "-");
		fprintf(out, " %14" PRIu64 " %-17s %10" PRIu64 " %10u %-16s %s\n", object->offset,
			column_of(object->cache).text, object->size, object->id,
			column_of(object->command).text, column_of(object->name).text);
	}
	cursor_write(out, list.next);
}

const struct report_kind report_objects = {
	.path = "objects",
	.keys = { "cache", "program", "client", "owner", "limit", "cursor" },
	.formats = REPORT_TEXT_AND_JSON,
	.gather = objects_gather,
	.write = objects_write,
};

const struct report_kind report_names = {
	.path = "names",
	.keys = { "cache", "program", "limit", "cursor" },
	.formats = REPORT_TEXT_AND_JSON,
	.gather = objects_gather,
	.write = objects_write,
};
