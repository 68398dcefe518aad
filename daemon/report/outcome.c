#include "daemon/report/outcome.h"

#include "base/size.h"
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <inttypes.h>

static char *outcome_render(const void *message, enum report_format format,
			    void (*write_text)(FILE *out, const void *message))
{
	size_t length;

	return message_render(message, &(struct report_kind){ .write_text = write_text }, format,
			      &length);
}

void check_write_text(FILE *out, const void *message)
{
	const Slubd__Checked *checked = message;

	for (size_t at = 0; at < checked->n_findings; at++)
		fprintf(out, "%s\n", checked->findings[at]);
	if (checked->problems > checked->n_findings)
		fprintf(out, "and %" PRIu64 " more\n", checked->problems - checked->n_findings);
	fprintf(out, "%s: %" PRIu64 " problem%s in %" PRIu64 " slab%s with %" PRIu64 " object%s\n",
		checked->ok ? "ok" : "damaged", checked->problems, plural(checked->problems),
		checked->slabs, plural(checked->slabs), checked->objects, plural(checked->objects));
}

Slubd__Checked *check_message(struct model *model, const struct findings *findings)
{
	Slubd__Checked *checked = MESSAGE(model, Checked, checked, .ok = !findings->problems,
					  .problems = findings->problems, .slabs = findings->slabs,
					  .objects = findings->objects);

	for (size_t at = 0; at < FINDINGS_KEPT && findings->sentences[at]; at++)
		model_add(model, checked, findings,
			  model_text(model, findings->sentences[at], sizeof(struct failure)));
	return checked;
}

char *outcome_of_check(const struct findings *findings, enum report_format format)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__Checked *checked = check_message(&model, findings);

	return model.starved ? NULL : outcome_render(checked, format, check_write_text);
}

static void shrink_write(FILE *out, const void *message)
{
	const Slubd__Shrunk *shrunk = message;

	fprintf(out, "released %" PRIu64 " slab%s (%s); %s went back to the kernel\n",
		shrunk->slabs, plural(shrunk->slabs), size_format(shrunk->slab_bytes).text,
		size_format(shrunk->released_bytes).text);
	if (shrunk->unreachable_cpus)
		fprintf(out, "the lists of %u CPU%s were out of slubd's reach, and stay\n",
			shrunk->unreachable_cpus, plural(shrunk->unreachable_cpus));
}

char *outcome_of_shrink(const struct heap_job *job, enum report_format format)
{
	Slubd__Shrunk shrunk = SLUBD__SHRUNK__INIT;

	shrunk.slabs = job->shrink.slabs;
	shrunk.slab_bytes = job->shrink.slab_bytes;
	shrunk.released_bytes = job->shrink.released_bytes;
	shrunk.unreachable_cpus = job->shrink.unreachable_cpus;
	return outcome_render(&shrunk, format, shrink_write);
}

static void resize_write(FILE *out, const void *message)
{
	const Slubd__Resized *resized = message;

	fprintf(out, "the heap's size is %s, and can be raised to %s\n",
		size_format(resized->total_bytes).text, size_format(resized->max_bytes).text);
}

char *outcome_of_resize(const Slubd__Resized *resized, enum report_format format)
{
	return outcome_render(resized, format, resize_write);
}

static void object_write(FILE *out, const char *verb, const Slubd__Object *object)
{
	fprintf(out, "%s 0x%016" PRIx64 ": %s in %s, ", verb, object->ref,
		size_format(object->size).text, column_of(object->cache).text);
	if (object->member_bytes)
		fprintf(out, "and %s of members, ", size_format(object->member_bytes).text);
	fprintf(out, "made by %s\n", column_of(object->command).text);
}

static void free_write(FILE *out, const void *message)
{
	object_write(out, "freed", message);
}

static void dry_run_write(FILE *out, const void *message)
{
	object_write(out, "would free", message);
}

char *outcome_of_free(const Slubd__Object *freed, bool dry_run, enum report_format format)
{
	return outcome_render(freed, format, dry_run ? dry_run_write : free_write);
}
