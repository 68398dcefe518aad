/* The table of reports. It finds the report that a path names, and takes in its arguments. */
#include "base/escape.h"
#include "daemon/report/report.h"

#include <errno.h>
#include <string.h>

extern const struct report_kind report_aliases, report_attribute, report_buddyinfo, report_cache,
	report_channels, report_clients, report_errors, report_leaks, report_map, report_maps,
	report_meminfo, report_metrics, report_names, report_objects, report_sites, report_slab,
	report_slabinfo, report_statistics, report_trace, report_whatis;

/* A request gets the first report whose path matches. */
static const struct report_kind *const kinds[] = {
	&report_slabinfo,   &report_meminfo, &report_buddyinfo, &report_clients,
	&report_statistics, &report_objects, &report_names,	&report_metrics,
	&report_slab,	    &report_cache,   &report_map,	&report_attribute,
	&report_leaks,	    &report_sites,   &report_whatis,	&report_errors,
	&report_trace,	    &report_aliases, &report_channels,	&report_maps,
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

	if (!error && ((request->format == REPORT_JSON && report->kind->media_type) ||
		       (request->format == REPORT_PROTOBUF && !report->kind->reply)))
		return fail(failure, -EINVAL, "the report '%s' has no %s form",
			    quote(request->path).text,
			    request->format == REPORT_JSON ? "JSON" : "protobuf");
	for (size_t at = 0; !error && at < request->argument_count; at++)
		error = argument_take(report, &request->arguments[at], failure);
	return error;
}
