/* The report on who has each object of a cache. */
#include "daemon/report/report.h"
#include "daemon/report/text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	DEFAULT_SLABS = 256,
	LINE_OBJECTS = 64,
	LETTERS = 26,
};

static int map_begin(struct report *report, const struct heap *heap, struct failure *failure)
{
	struct heap_name cache = { report->wildcards[0], strlen(report->wildcards[0]) };
	struct listing_request request = { .kind = LISTING_MAP, .one_cache = true };
	uint64_t limit = DEFAULT_SLABS;
	int error = heap_cache_find(heap, cache, &request.cache, failure);

	if (!error)
		error = report_number(report, "limit", 1, LISTING_MAX_SLABS, &limit, failure);
	if (!error)
		error = report_number(report, "cursor", 0, UINT64_MAX, &request.cursor, failure);
	if (error)
		return error;
	request.limit = (uint32_t)limit;
	report->listing = listing_new(&request);
	return report->listing ? 0 : fail_report_memory(failure);
}

static int map_gather(struct report *report, struct heap *heap, int64_t deadline,
		      struct failure *failure)
{
	int error = report->listing ? 0 : map_begin(report, heap, failure);

	return error || listing_step(report->listing, heap_registry(heap), deadline) ? error
										     : -EINPROGRESS;
}

static char letter_take(char first, unsigned *taken)
{
	return (char)(*taken < LETTERS ? first + (int)(*taken)++ : '#');
}

/* Writes a line for each holder, and stores its symbol. */
static void legend_write(FILE *out, const Slubd__SlabMap *map, const struct listing *listing,
			 char *symbols)
{
	unsigned clients = 0, programs = 0;

	for (size_t at = 0; at < map->n_holders; at++) {
		const Slubd__Holder *holder = map->holders[at];
		enum listed_kind kind = listing->holders[at].kind;

		if (kind == LISTED_CLIENT)
			symbols[at] = letter_take('a', &clients);
		else if (kind == LISTED_PERSISTENT)
			symbols[at] = letter_take('A', &programs);
		else if (kind == LISTED_CPU)
			symbols[at] = '+';
		else if (kind == LISTED_QUEUED)
			symbols[at] = '>';
		else if (kind == LISTED_HELD)
			symbols[at] = '=';
		else
			symbols[at] = kind == LISTED_FREE ? '.' : '?';
		fprintf(out, "%c %8" PRIu64 " %s", symbols[at], holder->objects, holder->kind);
		if (kind == LISTED_CPU)
			fprintf(out, " %u", holder->id);
		else if (kind == LISTED_CLIENT)
			fprintf(out, " %s, PID %d", column_of(holder->command).text, holder->pid);
		else if (kind == LISTED_PERSISTENT)
			fprintf(out, " %s, program %u", column_of(holder->command).text,
				holder->id);
		fputc('\n', out);
	}
}

static void slab_write(FILE *out, const Slubd__Slab *slab, const char *symbols)
{
	uint32_t number = 0;

	fprintf(out, "slab %u: node %u, offset %" PRIu64 ", %u object%s of %" PRIu64 " bytes",
		slab->slab, slab->node, slab->offset, slab->objects, plural(slab->objects),
		slab->stride);
	for (size_t at = 0; at < slab->n_runs; at += 2) {
		for (uint32_t left = slab->runs[at + 1]; left; left--) {
			if (number++ % LINE_OBJECTS == 0)
				fputs("\n  ", out);
			fputc(symbols[slab->runs[at]], out);
		}
	}
	fputc('\n', out);
}

static void map_write_text(struct report *report, FILE *out, const Slubd__SlabMap *map)
{
	char *symbols = calloc(map->n_holders + 1, 1);

	if (!symbols) {
		report->model.starved = true;
		return;
	}
	legend_write(out, map, report->listing, symbols);
	for (size_t at = 0; at < map->n_slabs; at++)
		slab_write(out, map->slabs[at], symbols);
	cursor_write(out, map->next);
	free(symbols);
}

static void map_write(struct report *report, FILE *out)
{
	Slubd__SlabMap map = model_map(&report->model, report->listing, report->wildcards[0]);
	Slubd__Reply reply = SLUBD__REPLY__INIT;

	if (report->format == REPORT_PROTOBUF) {
		reply.body_case = SLUBD__REPLY__BODY_SLAB_MAP;
		reply.slab_map = &map;
		report_write_reply(out, &reply);
	} else if (report->format == REPORT_JSON) {
		report_write_json(report, out, &map.base, NULL);
	} else {
		map_write_text(report, out, &map);
	}
}

const struct report_kind report_map = {
	.path = "slab/*/map",
	.keys = { "limit", "cursor" },
	.formats = REPORT_TEXT_AND_JSON | REPORT_FORMAT(REPORT_PROTOBUF),
	.gather = map_gather,
	.write = map_write,
};
