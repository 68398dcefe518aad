#include "daemon/inspect/inspect.h"
#include "daemon/heap/store/directory.h"

#include "daemon/debug/incident.h"
#include "daemon/debug/tree.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/sweep/reclaim.h"
#include "daemon/inspect/specimen.h"
#include "daemon/report/outcome.h"
#include "daemon/report/report.h"

#include <errno.h>
#include <string.h>

#define LITERAL(text) ((struct heap_name){ text, sizeof(text) - 1 })

#define fail_memory(failure) fail(failure, -ENOMEM, "no memory to inspect the heap")

enum {
	MAX_INCIDENTS = 20,
};

struct audit {
	const struct heap *heap;
	bool looks; /* at the contents of objects */
	uint64_t heard;
	struct incident incidents[MAX_INCIDENTS];
};

static void on_fault(void *context, const struct heap_fault *fault)
{
	struct audit *audit = context;
	struct incident incident = incident_of(audit->heap, fault, audit->looks);

	if (!incident_is_proven(&incident))
		return;
	incident.number = ++audit->heard;
	if (incident.number <= MAX_INCIDENTS)
		audit->incidents[incident.number - 1] = incident;
}

static int audit_write(const struct audit *audit, struct sheet *sheet)
{
	size_t count = MIN(audit->heard, MAX_INCIDENTS);
	struct stack *stacks = incidents_resolve(audit->heap, audit->incidents, count);

	if (!stacks)
		return -ENOMEM;
	if (sheet->out) {
		for (size_t at = 0; at < count; at++) {
			fputc('\n', sheet->out);
			incident_write(sheet->out, &audit->incidents[at], stacks + at * ROLES,
				       true);
		}
	} else {
		struct json_object *faults = json_object_new_array();

		for (size_t at = 0; at < count; at++)
			tree_append(&faults, incident_json(&audit->incidents[at],
							   stacks + at * ROLES, true));
		tree_set_number(&sheet->tree, "fault_count", audit->heard);
		tree_set(&sheet->tree, "faults", faults);
	}
	stacks_free(stacks, count * ROLES);
	return 0;
}

/* Hears the faults that were posted while no daemon ran, then those that `looks` finds. */
static int faults_write(struct specimen *specimen, bool looks, struct sheet *sheet)
{
	struct heap *heap = specimen->heap;
	struct audit audit = { .heap = heap, .looks = looks };
	const struct slabs *slabs = heap_registry(heap)->slabs;
	uint64_t damaged = 0;

	heap_watch_faults(heap, on_fault, &audit);
	if (audit.heard)
		specimen_note(specimen, "clients found faults that no daemon has heard of: %lu",
			      audit.heard);
	for (uint32_t id = 1; looks && id < slabs->runs.count; id++) {
		uint32_t found = ledger_is_used(slabs->ledger, LEDGER_SLABS, id)
					 ? slab_audit(&slabs->catalog, id)
					 : 0;

		if (found)
			heap_collect_faults(heap);
		damaged += found;
	}
	heap_watch_faults(heap, NULL, NULL);
	if (damaged)
		specimen_note(specimen, "objects whose red zones or poison are damaged: %lu",
			      damaged);
	return audit_write(&audit, sheet);
}

static enum report_format sheet_format(const struct sheet *sheet)
{
	return sheet->out ? REPORT_TEXT : REPORT_JSON;
}

/* NULL without memory. */
static struct json_object *report_tree(struct report *report)
{
	AUTO_FREE char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	if (!out)
		return NULL;
	report->kind->write(report, out);
	return fclose(out) || !text ? NULL : json_tokener_parse(text);
}

static int leaks_write(struct heap *heap, bool unreachable, struct sheet *sheet,
		       struct failure *failure)
{
	struct query_argument argument = { LITERAL("unreachable"), LITERAL("1") };
	struct query_request request = { .path = LITERAL("leaks"),
					 .arguments = &argument,
					 .argument_count = unreachable,
					 .format = sheet_format(sheet) };
	__attribute__((cleanup(report_deinit))) struct report report;
	int error = report_init(&report, &request, failure)
			    ?: report.kind->gather(&report, heap, INT64_MAX, failure);

	if (error)
		return error;
	if (!sheet->out) {
		tree_set(&sheet->tree, unreachable ? "unreachable" : "leaks", report_tree(&report));
	} else {
		fputs(unreachable ? "\nPersistent objects that no name leads to:\n"
				  : "\nObjects in use:\n",
		      sheet->out);
		report.kind->write(&report, sheet->out);
	}
	return report.model.starved ? fail_memory(failure) : 0;
}

static int objects_examine(struct specimen *specimen, struct sheet *sheet, struct failure *failure)
{
	bool moving = specimen_clients_run(specimen);
	bool reads_contents = specimen->has_contents && !moving;

	check_some(heap_registry(specimen->heap), &specimen->check, INT64_MAX);

	int error = leaks_write(specimen->heap, false, sheet, failure);

	if (!error && reads_contents)
		error = leaks_write(specimen->heap, true, sheet, failure);
	if (!error && faults_write(specimen, reads_contents, sheet))
		error = fail_memory(failure);
	if (!sheet->out)
		tree_set(&sheet->tree, "contents_read", json_object_new_boolean(reads_contents));
	else if (!reads_contents)
		fprintf(sheet->out, "\n%s, so red zones, poison and links were not looked at.\n",
			moving ? "Clients still run and may have changed what was being read"
			       : "An arena is damaged");
	return error;
}

static int specimen_examine(struct specimen *specimen, struct sheet *sheet, struct failure *failure)
{
	if (specimen->ledger.header && specimen_list(specimen, sheet))
		return fail_memory(failure);

	int error = specimen->loaded ? objects_examine(specimen, sheet, failure) : 0;

	if (error)
		return error;

	AUTO_FREE char *verdict = outcome_of_check(&specimen->check.findings, sheet_format(sheet));

	if (!verdict)
		return fail_memory(failure);
	if (sheet->out)
		fprintf(sheet->out, "%s%s", specimen->ledger.header ? "\n" : "", verdict);
	else
		tree_set(&sheet->tree, "check", json_tokener_parse(verdict));
	if (specimen->check.findings.problems)
		return fail(failure, -EUCLEAN, "the heap in %s is damaged", specimen->stored.path);
	return 0;
}

int inspect_run(const char *directory, bool as_json, FILE *out, struct failure *failure)
{
	/* No daemon can start until the end, so a slow reader must not hold that up. */
	AUTO_FREE char *text = NULL;
	size_t length = 0;
	FILE *buffer = open_memstream(&text, &length);
	struct specimen specimen;

	if (!buffer)
		return fail_memory(failure);

	struct sheet sheet = { as_json ? NULL : buffer, as_json ? json_object_new_object() : NULL };
	int error = specimen_init(&specimen, directory, failure)
			    ?: specimen_examine(&specimen, &sheet, failure)
			    ?: directory_check_clean(specimen.stored.directory, directory, failure);

	specimen_deinit(&specimen);

	/* Part of an object would pass for all of it. */
	bool whole = !as_json || (error && error != -EUCLEAN) ||
		     tree_write(buffer, json_object_get(sheet.tree));

	json_object_put(sheet.tree);
	whole &= !ferror(buffer);

	if (fclose(buffer) || !whole)
		return fail_memory(failure);
	if (fwrite(text, 1, length, out) != length || fflush(out))
		return fail(failure, -EIO, "cannot write to standard output: %m");
	return error;
}
