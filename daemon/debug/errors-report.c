/* The report "errors": what the journal has kept. */
#include "daemon/debug/journal.h"
#include "daemon/debug/tree.h"
#include "daemon/report/report.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* The proven incidents, then the others. */
struct errors {
	const struct heap *heap;
	size_t count;
	struct incident incidents[JOURNAL_MAX_KEPT];
};

/* Adds the latest `limit` of one sort that are in the cache that was asked for. */
static void errors_add(struct errors *errors, const struct report *report, bool proven,
		       uint64_t limit)
{
	const char *cache = report_argument(report, "cache");
	struct incident *added = errors->incidents + errors->count;
	size_t copied = journal_copy(report->journal, proven, added);
	size_t matches = 0;

	for (size_t at = 0; at < copied; at++)
		if (!cache || strcmp(added[at].fault.cache_name, cache) == 0)
			added[matches++] = added[at];

	size_t kept = MIN(matches, limit);

	memmove(added, added + matches - kept, kept * sizeof(*added));
	errors->count += kept;
}

static int errors_gather(struct report *report, struct heap *heap, int64_t deadline,
			 struct failure *failure)
{
	uint64_t limit = UINT64_MAX;
	int error = report_number(report, "limit", 1, UINT64_MAX, &limit, failure);

	(void)deadline;
	if (error)
		return error;

	struct errors *errors = calloc(1, sizeof(*errors));

	if (!errors)
		return fail_report_memory(failure);
	report->flat = errors;
	report->faults = heap_collect_faults(heap);
	errors->heap = heap;
	errors_add(errors, report, true, limit);
	errors_add(errors, report, false, limit);
	return 0;
}

static uint64_t proven_total(const struct fault_totals *totals)
{
	uint64_t total = 0;

	for (size_t kind = 0; kind < FAULT_KINDS; kind++)
		total += kind == FAULT_END_AFTER_FAILURE ? 0 : totals->of_kind[kind];
	return total;
}

static void errors_write_text(const struct report *report, const struct stack *stacks, FILE *out)
{
	const struct errors *errors = report->flat;
	uint64_t faults = proven_total(&report->faults);
	uint64_t suspects = report->faults.of_kind[FAULT_END_AFTER_FAILURE];

	for (size_t at = 0; at < errors->count; at++) {
		incident_write(out, &errors->incidents[at], stacks + at * ROLES, !report->remote);
		fputc('\n', out);
	}
	fprintf(out, "%" PRIu64 " fault%s", faults, faults == 1 ? "" : "s");
	if (suspects)
		fprintf(out, " and %" PRIu64 " suspect%s", suspects, suspects == 1 ? "" : "s");
	fputs(" since slubd started", out);
	if (errors->count < faults + suspects)
		fprintf(out, "; %zu shown", errors->count);
	if (report->faults.lost)
		fprintf(out, "; %" PRIu64 " more came faster than slubd took them in",
			report->faults.lost);
	fputc('\n', out);
}

static struct json_object *errors_json(const struct report *report, const struct stack *stacks)
{
	const struct errors *errors = report->flat;
	struct json_object *tree = json_object_new_object();
	struct json_object *faults = json_object_new_array();
	struct json_object *suspects = json_object_new_array();

	for (size_t at = 0; at < errors->count; at++)
		tree_append(incident_is_proven(&errors->incidents[at]) ? &faults : &suspects,
			    incident_json(&errors->incidents[at], stacks + at * ROLES,
					  !report->remote));
	tree_set_number(&tree, "fault_count", proven_total(&report->faults));
	tree_set_number(&tree, "suspect_count", report->faults.of_kind[FAULT_END_AFTER_FAILURE]);
	tree_set_number(&tree, "lost", report->faults.lost);
	tree_set(&tree, "faults", faults);
	tree_set(&tree, "suspects", suspects);
	return tree;
}

static void errors_write(struct report *report, FILE *out)
{
	const struct errors *errors = report->flat;
	struct stack *stacks = incidents_resolve(errors->heap, errors->incidents, errors->count);

	if (!stacks)
		report->model.starved = true;
	else if (report->format == REPORT_JSON)
		report->model.starved |= !tree_write(out, errors_json(report, stacks));
	else
		errors_write_text(report, stacks, out);
	stacks_free(stacks, errors->count * ROLES);
}

const struct report_kind report_errors = {
	.path = "errors",
	.keys = { "cache", "limit" },
	.formats = REPORT_TEXT_AND_JSON,
	.gather = errors_gather,
	.write = errors_write,
};
