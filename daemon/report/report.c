#include "daemon/report/report.h"

#include "base/escape.h"
#include "daemon/heap/listing/leaks.h"
#include "daemon/report/json.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio_ext.h>
#include <string.h>

/* The first whose path matches is meant. */
static const struct report_kind *const kinds[] = {
	&report_slabinfo,   &report_meminfo, &report_buddyinfo, &report_clients,
	&report_statistics, &report_objects, &report_names,	&report_metrics,
	&report_slab,	    &report_cache,   &report_map,	&report_attribute,
	&report_leaks,	    &report_sites,   &report_whatis,	&report_errors,
	&report_trace,	    &report_aliases, &report_channels,
};

struct quoted {
	char text[2 * SHM_CACHE_NAME_SIZE];
};

static struct quoted quote(struct heap_name name)
{
	struct quoted quoted;

	escape(quoted.text, sizeof(quoted.text), name.bytes, name.length, "");
	return quoted;
}

static bool name_is(struct heap_name name, const char *text)
{
	return name.length == strlen(text) && memcmp(name.bytes, text, name.length) == 0;
}

static bool value_copy(char value[static REPORT_VALUE_SIZE], struct heap_name name)
{
	if (!name.length || name.length >= REPORT_VALUE_SIZE || memchr(name.bytes, 0, name.length))
		return false;
	memcpy(value, name.bytes, name.length);
	value[name.length] = '\0';
	return true;
}

static bool path_match(struct report *report, const char *pattern, struct heap_name path)
{
	size_t at = 0, wildcards = 0;

	for (; *pattern && at < path.length; pattern++) {
		if (*pattern != '*') {
			if (*pattern != path.bytes[at++])
				return false;
			continue;
		}

		const char *start = path.bytes + at;
		const char *slash = memchr(start, '/', path.length - at);
		struct heap_name part = { start,
					  slash ? (size_t)(slash - start) : path.length - at };

		if (!value_copy(report->wildcards[wildcards++], part))
			return false;
		at += part.length;
	}
	return !*pattern && at == path.length;
}

static void list_add(struct failure *list, const char *item)
{
	size_t used = strlen(list->text);

	snprintf(list->text + used, sizeof(list->text) - used, "%s%s", used ? ", " : "", item);
}

static int kind_find(struct report *report, struct heap_name path, struct failure *failure)
{
	struct failure known = { "" };

	for (size_t at = 0; at < ARRAY_SIZE(kinds); at++) {
		report->kind = kinds[at];
		if (path_match(report, kinds[at]->path, path))
			return 0;
		if (!strchr(kinds[at]->path, '*'))
			list_add(&known, kinds[at]->path);
	}
	return fail(failure, -ENOENT, "there is no report '%s'; ask for %s or slab/CACHE",
		    quote(path).text, known.text);
}

static int argument_take(struct report *report, const struct query_argument *argument,
			 struct failure *failure)
{
	const char *const *keys = report->kind->keys;
	struct failure known = { "" };

	for (size_t at = 0; at < REPORT_KEYS && keys[at]; at++) {
		list_add(&known, keys[at]);
		if (!name_is(argument->key, keys[at]))
			continue;
		if (*report->values[at])
			return fail(failure, -EINVAL, "the argument %s is given twice", keys[at]);
		if (!value_copy(report->values[at], argument->value))
			return fail(failure, -EINVAL,
				    "the value of %s must have 1 to %d bytes, and no NUL", keys[at],
				    REPORT_VALUE_SIZE - 1);
		return 0;
	}
	return fail(failure, -EINVAL, "this report has no argument '%s'; it takes %s",
		    quote(argument->key).text, keys[0] ? known.text : "none");
}

int report_init(struct report *report, const struct query_request *request, struct failure *failure)
{
	*report = (struct report){ .format = request->format,
				   .remote = request->remote,
				   .may_change = request->may_change };

	int error = kind_find(report, request->path, failure);

	if (!error && !(report->kind->formats & REPORT_FORMAT(request->format)))
		return fail(failure, -EINVAL, "the report '%s' has no %s form",
			    quote(request->path).text,
			    request->format == REPORT_JSON ? "JSON" : "protobuf");
	for (size_t at = 0; !error && at < request->argument_count; at++)
		error = argument_take(report, &request->arguments[at], failure);
	return error;
}

void report_deinit(struct report *report)
{
	model_deinit(&report->model);
	census_free(report->census);
	listing_free(report->listing);
	leaks_free(report->leaks);
	report->leaks = NULL;
	free(report->flat);
	report->flat = NULL;
	report->census = NULL;
	report->listing = NULL;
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

	if (!text)
		return 0;
	errno = 0;
	*number = strtoull(text, NULL, 10);
	if (errno || text[strspn(text, "0123456789")] || *number < least || *number > most)
		return fail(failure, -EINVAL,
			    "%s must be a number from %" PRIu64 " to %" PRIu64 ", not '%s'", key,
			    least, most, text);
	return 0;
}

int report_owner_filter(const struct report *report, struct listing_request *request,
			struct failure *failure)
{
	const char *program = report_argument(report, "program");
	uint64_t tag = 0, pid = 0, owner = 0;
	int error = report_number(report, "client", 1, INT32_MAX, &pid, failure);

	if (!error)
		error = report_number(report, "owner", 1, UINT32_MAX, &owner, failure);
	if (!error && program && (pid || owner))
		error = fail(failure, -EINVAL,
			     "an object is a program's or a client's; ask for one of them");
	request->one_program = program && !program[strspn(program, "0123456789")];
	if (!error && request->one_program)
		error = report_number(report, "program", 0, SHM_MAX_PROGRAMS, &tag, failure);
	request->command = request->one_program ? NULL : program;
	request->program = (uint32_t)tag;
	request->pid = (uint32_t)pid;
	request->owner = (uint32_t)owner;
	return error;
}

int report_gather_census(struct report *report, struct heap *heap, int64_t deadline,
			 struct failure *failure)
{
	(void)deadline;
	report->heap_id = heap_id(heap);
	report->census = heap_census(heap);
	return report->census ? 0 : fail_report_memory(failure);
}

void report_write_json(struct report *report, FILE *out, const ProtobufCMessage *message,
		       const char *const *only)
{
	report->model.starved |= !json_write(out, message, only);
}

struct file_buffer {
	ProtobufCBuffer base;
	FILE *file;
};

static void file_append(ProtobufCBuffer *buffer, size_t length, const uint8_t *bytes)
{
	fwrite(bytes, 1, length, ((struct file_buffer *)buffer)->file);
}

void report_write_reply(FILE *out, const Slubd__Reply *reply)
{
	struct file_buffer buffer = { { file_append }, out };

	slubd__reply__pack_to_buffer(reply, &buffer.base);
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

	FILE *out = open_memstream(&result->text, &result->length);

	if (out) {
		__fsetlocking(out, FSETLOCKING_BYCALLER);
		report->kind->write(report, out);

		bool whole = !ferror(out) && !report->model.starved;

		if (fclose(out) == 0 && whole && result->text)
			return;
	}
	free(result->text);
	*result = (struct query_result){ 0 };
	result->error = fail_report_memory(&result->failure);
}
