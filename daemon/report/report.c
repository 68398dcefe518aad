#include "daemon/report/report.h"

#include "base/number.h"
#include "daemon/heap/listing/leaks.h"
#include "proto/report-json.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio_ext.h>
#include <string.h>

void report_deinit(struct report *report)
{
	leaks_free(report->leaks);
	report->leaks = NULL;
	model_deinit(&report->model);
}

const char *report_argument(const struct report *report, const char *key)
{
	for (size_t at = 0; at < REPORT_KEYS && report->kind->keys[at]; at++)
		if (strcmp(report->kind->keys[at], key) == 0 && *report->values[at])
			return report->values[at];
	return NULL;
}

int report_number(const struct report *report, const char *key, uint64_t least, uint64_t most,
		  uint64_t *number, struct failure *failure)
{
	const char *text = report_argument(report, key);

	if (text && (number_parse(text, most, number) || *number < least))
		return fail(failure, -EINVAL,
			    "%s must be a number from %" PRIu64 " to %" PRIu64 ", not '%s'", key,
			    least, most, text);
	return 0;
}

int report_find_cache(const struct report *report, const char *name, struct heap_cache_id *id,
		      struct failure *failure)
{
	return heap_cache_find(report->heap, (struct heap_name){ name, strlen(name) }, id, failure);
}

int report_filter(const struct report *report, struct listing_request *request,
		  struct failure *failure)
{
	const char *program = report_argument(report, "program");
	const char *cache = report_argument(report, "cache");
	uint64_t pid = 0, owner = 0;
	int error = report_number(report, "client", 1, INT32_MAX, &pid, failure)
			    ?: report_number(report, "owner", 1, UINT32_MAX, &owner, failure);

	if (!error && program && (pid || owner))
		error = fail(failure, -EINVAL,
			     "an object is a program's or a client's; ask for one of them");
	error = error ?: listing_choose_program(request, program, failure);
	request->pid = (uint32_t)pid;
	request->owner = (uint32_t)owner;
	request->one_cache = cache;
	return error || !cache ? error : report_find_cache(report, cache, &request->cache, failure);
}

/* Makes the census's Statistics the report's message, and starts to look up the accounts. */
static void census_take(struct report *report)
{
	report->census_at = clock_now();
	report->census = heap_census(report->heap, &report->model);
	if (!report->census)
		return;

	Slubd__Statistics *statistics = report->message = &report->census->statistics;

	if (!report->kind->names_accounts)
		return;
	for (size_t at = 0; at < statistics->n_clients; at++)
		accounts_look_up(report->sources->accounts, statistics->clients[at]->uid);
	for (size_t at = 0; at < statistics->n_programs; at++)
		accounts_look_up(report->sources->accounts, statistics->programs[at]->uid);
}

static char *account_text(struct report *report, uid_t uid)
{
	struct account_name name = accounts_name(report->sources->accounts, uid);

	return model_name(&report->model, name.text);
}

static void owners_name(struct report *report, const Slubd__Statistics *statistics)
{
	for (size_t at = 0; at < statistics->n_clients; at++)
		statistics->clients[at]->account =
			account_text(report, statistics->clients[at]->uid);
	for (size_t at = 0; at < statistics->n_programs; at++) {
		Slubd__Program *program = statistics->programs[at];

		program->account = program->program ? account_text(report, program->uid) : "";
	}
}

int report_gather(struct report *report, struct heap *heap, int64_t deadline,
		  struct failure *failure)
{
	report->heap = heap;
	report->deadline = deadline;
	report->stacks.catalog = heap_catalog(heap);
	report->stacks.model = &report->model;
	if (report->kind->census != CENSUS_NONE)
		census_take(report);

	int error = report->kind->gather ? report->kind->gather(report, failure) : 0;

	return report->model.starved ? fail_report_memory(failure) : error;
}

bool report_finish(struct report *report)
{
	if (report->census)
		census_finish(report->census, &report->model);
	if (report->census && !report->model.starved)
		trend_apply(&report->sources->trend, &report->census->statistics, report->census_at,
			    &report->model);
	if (report->census && report->kind->names_accounts && !report->model.starved)
		owners_name(report, &report->census->statistics);
	if (report->kind->finish && !report->model.starved)
		report->kind->finish(report);
	if (report->stacks.n_requests)
		stacks_resolve(&report->stacks);
	return !report->model.starved;
}

char *message_render(const void *message, const struct report_kind *kind, enum report_format format,
		     size_t *length)
{
	char *text = NULL;
	FILE *out = open_memstream(&text, length);

	if (!out)
		return NULL;
	__fsetlocking(out, FSETLOCKING_BYCALLER);
	if (format == REPORT_JSON) {
		if (kind->write_json)
			kind->write_json(out, message);
		else
			json_write(out, message, kind->json_fields);
		fputc('\n', out);
	} else {
		kind->write_text(out, message);
	}

	bool whole = !ferror(out);

	if (fclose(out) == 0 && whole)
		return text;
	free(text);
	return NULL;
}

static char *reply_pack(const struct report *report, size_t *length)
{
	Slubd__Reply reply = SLUBD__REPLY__INIT;

	/* The bodies are pointers in one union, so any of them can stand for the kind's own. */
	reply.body_case = report->kind->reply;
	reply.statistics = report->message;
	*length = slubd__reply__get_packed_size(&reply);

	char *bytes = calloc(*length + 1, 1);

	if (bytes)
		slubd__reply__pack(&reply, (uint8_t *)bytes);
	return bytes;
}

static const char *media_type(const struct report *report)
{
	if (report->format == REPORT_TEXT)
		return report->kind->media_type ?: "text/plain; charset=utf-8";
	return report->format == REPORT_JSON ? "application/json" : "application/x-protobuf";
}

void report_render(struct report *report, struct query_result *result)
{
	*result = (struct query_result){ .media_type = media_type(report) };
	if (report_finish(report))
		result->text = report->format == REPORT_PROTOBUF
				       ? reply_pack(report, &result->length)
				       : message_render(report->message, report->kind,
							report->format, &result->length);
	if (!result->text)
		result->error = fail_report_memory(&result->failure);
}
