#include "daemon/inspect/inspect.h"

#include "daemon/heap/store/directory.h"
#include "daemon/heap/sweep/reclaim.h"
#include "daemon/inspect/offline.h"
#include "daemon/report/outcome.h"
#include "daemon/report/report.h"
#include "proto/report-json.h"

#include <errno.h>

#define fail_memory(failure) fail(failure, -ENOMEM, "no memory to inspect the heap")

enum {
	MAX_INCIDENTS = 20,
};

/* The message, and the memory that it points into. */
struct inspection {
	Slubd__Inspection message;
	struct model model;
	struct report leaks, unreachable;
};

struct audit {
	const struct heap *heap;
	struct stacks stacks;
	Slubd__StoredObjects *objects;
};

static void on_fault(void *context, const struct heap_fault *fault)
{
	struct audit *audit = context;
	Slubd__StoredObjects *objects = audit->objects;
	struct incident incident = incident_of(audit->heap, fault, objects->contents_read);

	if (!incident_is_proven(&incident))
		return;
	incident.number = ++objects->fault_count;
	if (incident.number <= MAX_INCIDENTS)
		model_add(audit->stacks.model, objects, faults,
			  incident_message(&audit->stacks, &incident, true));
}

/* Lists the faults that were posted while no daemon ran, then those that the contents show. */
static void faults_list(struct offline_heap *offline, struct model *model,
			Slubd__StoredObjects *objects)
{
	struct heap *heap = offline->heap;
	struct audit audit = { heap, { .catalog = heap_catalog(heap), .model = model }, objects };
	const struct slabs *slabs = heap_registry(heap)->slabs;
	uint64_t damaged = 0;

	heap_watch_faults(heap, on_fault, &audit);
	if (objects->fault_count)
		offline_note(offline, "clients found faults that no daemon has heard of: %lu",
			     objects->fault_count);
	for (uint32_t id = 1; objects->contents_read && id < slabs->runs.count; id++) {
		uint32_t found = ledger_is_used(slabs->ledger, LEDGER_SLABS, id)
					 ? slab_check_guards(&slabs->catalog, id)
					 : 0;

		if (found)
			heap_collect_faults(heap);
		damaged += found;
	}
	heap_watch_faults(heap, NULL, NULL);
	if (damaged)
		offline_note(offline, "objects whose red zones or poison are damaged: %lu",
			     damaged);
	stacks_resolve(&audit.stacks);
}

static int leaks_list(struct report *report, struct heap *heap, bool unreachable,
		      struct failure *failure)
{
	struct query_argument argument = { LITERAL("unreachable"), LITERAL("1") };
	struct query_request request = { .path = LITERAL("leaks"),
					 .arguments = &argument,
					 .argument_count = unreachable };
	int error = report_init(report, &request, failure)
			    ?: report_gather(report, heap, INT64_MAX, failure);

	return error || report_finish(report) ? error : fail_memory(failure);
}

static int objects_examine(struct offline_heap *offline, struct inspection *inspection,
			   struct failure *failure)
{
	bool clients_run = offline_clients_run(offline);
	Slubd__StoredObjects *objects = MESSAGE(
		&inspection->model, StoredObjects, stored_objects, .clients_run = clients_run,
		.contents_read = offline->has_contents && !clients_run);

	if (!objects)
		return fail_memory(failure);
	check_some(heap_registry(offline->heap), &offline->check, INT64_MAX);

	int error = leaks_list(&inspection->leaks, offline->heap, false, failure);

	if (!error && objects->contents_read)
		error = leaks_list(&inspection->unreachable, offline->heap, true, failure);
	if (error)
		return error;
	objects->leaks = inspection->leaks.message;
	objects->unreachable = inspection->unreachable.message;
	faults_list(offline, &inspection->model, objects);
	inspection->message.object_fields = objects;
	return 0;
}

static int offline_examine(struct offline_heap *offline, struct inspection *inspection,
			   struct failure *failure)
{
	if (offline->ledger.header)
		inspection->message.ledger_fields = contents_message(offline, &inspection->model);

	int error = offline->loaded ? objects_examine(offline, inspection, failure) : 0;

	if (error)
		return error;
	inspection->message.check = check_message(&inspection->model, &offline->check.findings);
	if (offline->check.findings.problems)
		return fail(failure, -EUCLEAN, "the heap in %s is damaged", offline->stored.path);
	return 0;
}

static void objects_write_text(FILE *out, const Slubd__StoredObjects *objects)
{
	fputs("\nObjects in use:\n", out);
	leaks_write_text(out, objects->leaks);
	if (objects->unreachable) {
		fputs("\nPersistent objects that no name leads to:\n", out);
		leaks_write_text(out, objects->unreachable);
	}
	for (size_t at = 0; at < objects->n_faults; at++) {
		fputc('\n', out);
		fault_write_text(out, objects->faults[at]);
	}
	if (!objects->contents_read)
		fprintf(out, "\n%s, so red zones, poison and links were not looked at.\n",
			objects->clients_run
				? "Clients still run and may have changed what was being read"
				: "An arena is damaged");
}

static void inspection_write_text(FILE *out, const Slubd__Inspection *inspection)
{
	if (inspection->ledger_fields)
		contents_write_text(out, inspection->ledger_fields);
	if (inspection->object_fields)
		objects_write_text(out, inspection->object_fields);
	if (inspection->check) {
		fputs(inspection->ledger_fields ? "\n" : "", out);
		check_write_text(out, inspection->check);
	}
}

static void inspection_deinit(struct inspection *inspection)
{
	report_deinit(&inspection->leaks);
	report_deinit(&inspection->unreachable);
	model_deinit(&inspection->model);
}

int inspect_run(const char *directory, bool as_json, FILE *out, struct failure *failure)
{
	__attribute__((cleanup(inspection_deinit))) struct inspection inspection = {
		.message = SLUBD__INSPECTION__INIT
	};
	struct offline_heap offline;
	int error = offline_init(&offline, directory, failure)
			    ?: offline_examine(&offline, &inspection, failure)
			    ?: directory_check_clean(offline.stored.directory, directory, failure);

	/* The directory is released before anything is written, so that a slow reader of the output
	 * cannot keep a daemon from starting. */
	offline_deinit(&offline);
	if (inspection.model.starved)
		return fail_memory(failure);
	/* After another failure there is no JSON, since a part would pass for the whole. */
	if (!as_json) {
		inspection_write_text(out, &inspection.message);
	} else if (!error || error == -EUCLEAN) {
		json_write(out, &inspection.message.base, NULL);
		fputc('\n', out);
	}
	if (fflush(out) || ferror(out))
		return fail(failure, -EIO, "cannot write to standard output: %m");
	return error;
}
