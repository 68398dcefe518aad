/* The report errors, which lists what the journal has kept. */
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <inttypes.h>
#include <string.h>

/* Adds the latest `limit` faults or suspects that are in the cache that was asked for. */
static void errors_add(struct report *report, Slubd__Errors *errors, bool proven, uint64_t limit)
{
	const char *cache = report_argument(report, "cache");
	const struct incident *incidents[JOURNAL_KEPT];
	size_t kept = journal_list(report->sources->journal, proven, incidents);
	size_t matches = 0;

	for (size_t at = 0; at < kept; at++)
		if (!cache || strcmp(incidents[at]->fault.cache_name, cache) == 0)
			incidents[matches++] = incidents[at];
	for (size_t at = matches - MIN(matches, limit); at < matches; at++) {
		Slubd__Fault *fault =
			incident_message(&report->stacks, incidents[at], !report->remote);

		if (proven)
			model_add(&report->model, errors, faults, fault);
		else
			model_add(&report->model, errors, suspects, fault);
	}
}

static int errors_gather(struct report *report, struct failure *failure)
{
	uint64_t limit = UINT64_MAX, proven = 0;
	int error = report_number(report, "limit", 1, UINT64_MAX, &limit, failure);

	if (error)
		return error;

	struct fault_totals totals = heap_collect_faults(report->heap);

	for (size_t kind = 0; kind < FAULT_KINDS; kind++)
		proven += kind == FAULT_END_AFTER_FAILURE ? 0 : totals.of_kind[kind];
	report->message = MESSAGE(&report->model, Errors, errors, .fault_count = proven,
				  .suspect_count = totals.of_kind[FAULT_END_AFTER_FAILURE],
				  .lost = totals.lost);
	errors_add(report, report->message, true, limit);
	errors_add(report, report->message, false, limit);
	return 0;
}

static void errors_write_text(FILE *out, const void *message)
{
	const Slubd__Errors *errors = message;
	size_t shown = errors->n_faults + errors->n_suspects;

	for (size_t at = 0; at < shown; at++) {
		fault_write_text(out, at < errors->n_faults
					      ? errors->faults[at]
					      : errors->suspects[at - errors->n_faults]);
		fputc('\n', out);
	}
	fprintf(out, "%" PRIu64 " fault%s", errors->fault_count, plural(errors->fault_count));
	if (errors->suspect_count)
		fprintf(out, " and %" PRIu64 " suspect%s", errors->suspect_count,
			plural(errors->suspect_count));
	fputs(" since slubd started", out);
	if (shown < errors->fault_count + errors->suspect_count)
		fprintf(out, "; %zu shown", shown);
	if (errors->lost)
		fprintf(out, "; %" PRIu64 " more came faster than slubd took them in",
			errors->lost);
	fputc('\n', out);
}

const struct report_kind report_errors = {
	.path = "errors",
	.keys = { "cache", "limit" },
	.gather = errors_gather,
	.write_text = errors_write_text,
	.reply = SLUBD__REPLY__BODY_ERRORS,
};
