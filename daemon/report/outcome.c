#include "daemon/report/outcome.h"

#include "base/size.h"
#include "daemon/report/json.h"
#include "daemon/report/model.h"
#include "daemon/report/text.h"

#include <inttypes.h>

static char *outcome_render(const struct model *model, const ProtobufCMessage *message,
			    enum report_format format,
			    void (*write_text)(FILE *out, const void *message))
{
	char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);
	bool whole = !model || !model->starved;

	if (!out)
		return NULL;
	if (format == REPORT_JSON)
		whole &= json_write(out, message, NULL);
	else
		write_text(out, message);
	whole &= !ferror(out);
	if (fclose(out) == 0 && whole)
		return text;
	free(text);
	return NULL;
}

static void check_write(FILE *out, const void *message)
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

char *outcome_of_check(const struct findings *findings, enum report_format format)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__Checked checked = SLUBD__CHECKED__INIT;
	char *sentences[FINDINGS_KEPT];

	checked.ok = !findings->problems;
	checked.problems = findings->problems;
	checked.slabs = findings->slabs;
	checked.objects = findings->objects;
	checked.findings = sentences;
	for (size_t at = 0; at < FINDINGS_KEPT && findings->sentences[at]; at++)
		sentences[checked.n_findings++] =
			model_text(&model, findings->sentences[at], sizeof(struct failure));
	return outcome_render(&model, &checked.base, format, check_write);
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
	return outcome_render(NULL, &shrunk.base, format, shrink_write);
}

static void resize_write(FILE *out, const void *message)
{
	const Slubd__Resized *resized = message;

	fprintf(out, "the heap's size is %s, and can be raised to %s\n",
		size_format(resized->total_bytes).text, size_format(resized->max_bytes).text);
}

char *outcome_of_resize(const struct census *census, enum report_format format)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__Resized resized = SLUBD__RESIZED__INIT;

	resized.total_bytes = model_memory(&model, census).total_bytes;
	resized.max_bytes = census->max_bytes;
	return outcome_render(&model, &resized.base, format, resize_write);
}

static void free_write(FILE *out, const void *message)
{
	const Slubd__Object *object = message;

	fprintf(out, "freed 0x%016" PRIx64 ": %s in %s, made by %s\n", object->ref,
		size_format(object->size).text, column_of(object->cache).text,
		column_of(object->command).text);
}

char *outcome_of_free(const struct listed_object *freed, enum report_format format)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__Object object = model_object(&model, freed);

	return outcome_render(&model, &object.base, format, free_write);
}
