/* The reports that list single objects, in pages: objects, names and a cache's slab map. */
#include "daemon/report/report.h"
#include "proto/object-table.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	DEFAULT_OBJECTS = 1000,
	DEFAULT_SLABS = 256,
	LINE_OBJECTS = 64,
	LETTERS = 26,
};

static int listing_begin(struct report *report, struct failure *failure)
{
	bool is_map = report->kind->listing == LISTING_MAP;
	struct listing_request request = { .kind = report->kind->listing, .one_cache = is_map };
	uint64_t limit = is_map ? DEFAULT_SLABS : DEFAULT_OBJECTS;
	uint64_t most = is_map ? LISTING_MAX_SLABS : LISTING_MAX_OBJECTS;
	int error =
		is_map ? report_find_cache(report, report->wildcards[0], &request.cache, failure)
		       : 0;

	if (!error)
		error = report_number(report, "limit", 1, most, &limit, failure)
				?: report_number(report, "cursor", 0, UINT64_MAX, &request.cursor,
						 failure);
	if (!error && !is_map)
		error = report_filter(report, &request, failure);
	if (error)
		return error;
	request.limit = (uint32_t)limit;
	report->state = listing_new(heap_registry(report->heap), &report->model, &request);
	return report->state ? 0 : -ENOMEM;
}

static int listing_gather(struct report *report, struct failure *failure)
{
	int error = report->state ? 0 : listing_begin(report, failure);

	if (error)
		return error;
	report->message = listing_step(report->state, report->deadline);
	return report->message ? 0 : -EINPROGRESS;
}

static void cursor_write(FILE *out, uint64_t next)
{
	if (next)
		fprintf(out, "more: cursor=%" PRIu64 "\n", next);
}

static void objects_write_text(FILE *out, const void *message)
{
	const Slubd__ObjectTable *table = message;
	struct object_list list = { .out = out };

	object_list_begin(&list, table);
	object_list_add(&list, table);
	cursor_write(out, table->next);
}

static void objects_write_json(FILE *out, const void *message)
{
	const Slubd__ObjectTable *table = message;
	struct object_list list = { .out = out, .json = true };

	object_list_begin(&list, table);
	object_list_add(&list, table);
	object_list_end_json(&list, table->next);
}

const struct report_kind report_objects = {
	.path = "objects",
	.keys = { "cache", "program", "client", "owner", "limit", "cursor" },
	.listing = LISTING_OBJECTS,
	.gather = listing_gather,
	.write_text = objects_write_text,
	.write_json = objects_write_json,
	.reply = SLUBD__REPLY__BODY_OBJECTS,
};

const struct report_kind report_names = {
	.path = "names",
	.keys = { "cache", "program", "limit", "cursor" },
	.listing = LISTING_NAMES,
	.gather = listing_gather,
	.write_text = objects_write_text,
	.write_json = objects_write_json,
	.reply = SLUBD__REPLY__BODY_OBJECTS,
};

static bool holder_is(const Slubd__Holder *holder, enum listed_kind kind)
{
	return strcmp(holder->kind, listed_kind_name(kind)) == 0;
}

/* Gives each holder its symbol. Clients and programs get letters, while those last. */
static void map_finish(struct report *report)
{
	static const unsigned char symbols[LISTED_KINDS] = {
		[LISTED_FREE] = '.',	   [LISTED_CPU] = '+',	   [LISTED_CLIENT] = 'a',
		[LISTED_PERSISTENT] = 'A', [LISTED_QUEUED] = '>',  [LISTED_HELD] = '=',
		[LISTED_IN_MAP] = '%',	   [LISTED_UNKNOWN] = '?',
	};
	Slubd__SlabMap *map = report->message;

	map->cache = model_name(&report->model, report->wildcards[0]);
	for (enum listed_kind kind = 0; kind < LISTED_KINDS; kind++) {
		bool has_letters = kind == LISTED_CLIENT || kind == LISTED_PERSISTENT;
		unsigned taken = 0;

		for (size_t at = 0; at < map->n_holders; at++) {
			if (!holder_is(map->holders[at], kind))
				continue;
			map->holders[at]->symbol = taken < LETTERS ? symbols[kind] + taken : '#';
			taken += has_letters;
		}
	}
}

static void holder_write(FILE *out, const Slubd__Holder *holder)
{
	fprintf(out, "%c %8" PRIu64 " %s", (int)holder->symbol, holder->objects, holder->kind);
	if (holder_is(holder, LISTED_CPU))
		fprintf(out, " %u", holder->id);
	else if (holder_is(holder, LISTED_CLIENT))
		fprintf(out, " %s, %s", column_of(holder->command).text,
			client_id("PID", holder->pid, holder->id).text);
	else if (holder_is(holder, LISTED_PERSISTENT))
		fprintf(out, " %s, program %u", column_of(holder->command).text, holder->id);
	fputc('\n', out);
}

static void slab_write(FILE *out, const Slubd__Slab *slab, Slubd__Holder *const *holders)
{
	uint32_t number = 0;

	fprintf(out, "slab %u: node %u, offset %" PRIu64 ", %u object%s of %" PRIu64 " bytes",
		slab->slab, slab->node, slab->offset, slab->objects, plural(slab->objects),
		slab->stride);
	for (size_t at = 0; at < slab->n_runs; at += 2) {
		for (uint32_t left = slab->runs[at + 1]; left; left--) {
			if (number++ % LINE_OBJECTS == 0)
				fputs("\n  ", out);
			fputc((int)holders[slab->runs[at]]->symbol, out);
		}
	}
	fputc('\n', out);
}

static void map_write_text(FILE *out, const void *message)
{
	const Slubd__SlabMap *map = message;

	for (size_t at = 0; at < map->n_holders; at++)
		holder_write(out, map->holders[at]);
	for (size_t at = 0; at < map->n_slabs; at++)
		slab_write(out, map->slabs[at], map->holders);
	cursor_write(out, map->next);
}

const struct report_kind report_map = {
	.path = "slab/*/map",
	.keys = { "limit", "cursor" },
	.listing = LISTING_MAP,
	.gather = listing_gather,
	.finish = map_finish,
	.write_text = map_write_text,
	.reply = SLUBD__REPLY__BODY_SLAB_MAP,
};
