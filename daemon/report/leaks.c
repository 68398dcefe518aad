/* The reports leaks and sites. */
#include "daemon/heap/listing/leaks.h"

#include "base/clock.h"
#include "base/number.h"
#include "base/size.h"
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	DEFAULT_GROUPS = 20,
	MAX_STACKS = 256,
};

static int leaks_begin(struct report *report, struct failure *failure)
{
	struct leaks_request request = { 0 };
	uint64_t limit = DEFAULT_GROUPS, older = 0, unreachable = 0, strict = 0;
	int error = report_number(report, "limit", 1, LEAKS_MAX_GROUPS, &limit, failure)
		?: report_filter(report, &request.filter, failure)
		?: report_number(report, "older_ms", 0, INT64_MAX / MILLISECOND, &older, failure)
		?: report_number(report, "unreachable", 0, 1, &unreachable, failure)
		?: report_number(report, "strict", 0, 1, &strict, failure);

	if (error)
		return error;
	if (strict && !unreachable)
		return fail(failure, -EINVAL, "strict needs unreachable=1");
	if (unreachable && report->remote)
		return fail(failure, -EPERM,
			    "the scan for unreachable objects reads their contents, and is never "
			    "served over the network; use the local socket");
	if (unreachable && (request.filter.pid || request.filter.owner))
		return fail(
			failure, -EINVAL,
			"only persistent objects can be unreachable, and those are no client's");
	request.filter.limit = (uint32_t)limit;
	request.least_age = older * MILLISECOND;
	request.unreachable = unreachable;
	request.strict = strict;
	report->leaks = leaks_new(heap_registry(report->heap), heap_held(report->heap),
				  &report->model, &request);
	return report->leaks ? 0 : fail_report_memory(failure);
}

static bool leaks_scans(const struct report *report)
{
	const char *unreachable = report_argument(report, "unreachable");

	return !report->remote && unreachable && strtoull(unreachable, NULL, 10);
}

static int leaks_gather(struct report *report, struct failure *failure)
{
	int error = report->leaks ? 0 : leaks_begin(report, failure);

	return error || leaks_step(report->leaks, report->deadline) ? error : -EINPROGRESS;
}

/* The message repeats the filter, so that whoever compares two can tell that they are about the
 * same objects. */
static void leaks_finish(struct report *report)
{
	Slubd__Leaks *leaks = leaks_message(report->leaks);
	const char *const *keys = report->kind->keys;
	struct model *model = &report->model;

	for (size_t at = 0; at < REPORT_KEYS && keys[at]; at++)
		if (*report->values[at] && strcmp(keys[at], "limit") != 0)
			model_add(model, leaks, filter,
				  MESSAGE(model, Filter, filter, .key = (char *)keys[at],
					  .value = model_name(model, report->values[at])));
	for (size_t at = 0; at < MIN(leaks->n_groups, MAX_STACKS); at++) {
		Slubd__LeakGroup *group = leaks->groups[at];

		stacks_request(&report->stacks, group->site, &group->stack, &group->n_stack);
	}
	report->message = leaks;
}

struct age_text {
	char text[32];
};

static struct age_text age_format(uint64_t age_ms)
{
	static const struct {
		const char *name;
		uint64_t length;
	} units[] = {
		{ "days", 86400 * SECOND }, { "h", 3600 * SECOND },
		{ "min", 60 * SECOND },	    { "s", SECOND },
		{ "ms", MILLISECOND },
	};
	struct age_text result;
	uint64_t age = age_ms * MILLISECOND;
	size_t at = 0;

	while (at + 1 < ARRAY_SIZE(units) && age < 2 * units[at].length)
		at++;
	snprintf(result.text, sizeof(result.text), "%" PRIu64 " %s", age / units[at].length,
		 units[at].name);
	return result;
}

static void ages_write(FILE *out, const Slubd__LeakGroup *group)
{
	struct age_text newest = age_format(group->newest_ms),
			oldest = age_format(group->oldest_ms);
	const char *separator = ": ";

	fprintf(out, "  aged %s", newest.text);
	if (strcmp(newest.text, oldest.text) != 0)
		fprintf(out, " to %s", oldest.text);
	for (size_t at = 0; at < group->n_ages; at++) {
		if (!group->ages[at])
			continue;
		fprintf(out, "%s%" PRIu64 " %s", separator, group->ages[at], leak_ages[at].name);
		separator = ", ";
	}
}

static void sum_write(FILE *out, uint64_t bytes, uint64_t objects)
{
	fprintf(out, "%s in %" PRIu64 " object%s", size_format(bytes).text, objects,
		plural(objects));
}

static void readers_write(FILE *out, const Slubd__LeakGroup *group)
{
	for (size_t at = 0; at < group->n_readers; at++) {
		fputs("  ", out);
		reader_write(out, group->readers[at]);
		fputs(" holds ", out);
		sum_write(out, group->readers[at]->bytes, group->readers[at]->objects);
		fputc('\n', out);
	}
	if (group->reader_count > group->n_readers)
		fprintf(out, "  and %zu more reader%s; see slubctl clients\n",
			group->reader_count - group->n_readers,
			plural(group->reader_count - group->n_readers));
	if (group->queued_broadcasts)
		fprintf(out,
			"  channels have yet to deliver %" PRIu64
			" broadcast object%s; see slubctl channels\n",
			group->queued_broadcasts, plural(group->queued_broadcasts));
}

static void group_write(FILE *out, const Slubd__LeakGroup *group)
{
	sum_write(out, group->bytes, group->objects);
	fprintf(out, " of %s, ", column_of(group->cache).text);
	owner_write(out, group->owner_fields);
	fprintf(out, "; %s at offset %" PRIu64 "\n", group->n_ages ? "the oldest" : "one",
		group->example);
	readers_write(out, group);
	if (!group->n_ages)
		return;
	ages_write(out, group);
	if (group->site)
		fprintf(out, "\n  allocated at site %u\n", group->site);
	else
		fputs("\n  the call stack was not recorded\n", out);
	stack_write(out, group->stack, group->n_stack, 4);
}

static void unreachable_write(FILE *out, const Slubd__Leaks *leaks)
{
	if (leaks->n_unreachable)
		fprintf(out, "\n%-18s %14s %-17s %10s %s\n", "REF", "OFFSET", "CACHE", "SIZE",
			"COMMAND");
	for (size_t at = 0; at < leaks->n_unreachable; at++) {
		const Slubd__Unreachable *object = leaks->unreachable[at];

		if (object->ref)
			fprintf(out, "0x%016" PRIx64, object->ref);
		else
			fprintf(out, "(group %s)%*s", object->group,
				10 - (int)strlen(object->group), "");
		fprintf(out, " %14" PRIu64 " %-17s %10" PRIu64 " %s\n", object->offset,
			column_of(object->cache).text, object->size,
			column_of(object->owner_fields->command).text);
	}
	if (leaks->objects > leaks->n_unreachable)
		fprintf(out, "and %" PRIu64 " more\n", leaks->objects - leaks->n_unreachable);
}

static void summary_write(FILE *out, const Slubd__Leaks *leaks)
{
	fputs(leaks->only_unreachable ? "unreachable: " : "in use: ", out);
	sum_write(out, leaks->bytes, leaks->objects);
	fprintf(out, ", %" PRIu64 " group%s", leaks->group_count, plural(leaks->group_count));
	if (leaks->n_groups < leaks->group_count)
		fprintf(out, " (%zu shown)", leaks->n_groups);
	if (leaks->only_unreachable)
		fprintf(out, "; scanned from %u name%s", leaks->names, plural(leaks->names));
	fputc('\n', out);
	if (leaks->doubtful_objects) {
		fputs("reached only by self-relative or past-the-end links: ", out);
		sum_write(out, leaks->doubtful_bytes, leaks->doubtful_objects);
		fputs("; if no program makes such links, these are leaks too, which --strict "
		      "lists\n",
		      out);
	}
	if (leaks->ungrouped_objects) {
		fprintf(out, "beyond the limit of %d groups: ", LEAKS_MAX_GROUPS);
		sum_write(out, leaks->ungrouped_bytes, leaks->ungrouped_objects);
		fputs("; ask for one cache or owner\n", out);
	}
	if (leaks->untracked_objects)
		fprintf(out,
			"no call site or age is known of %" PRIu64 " object%s%s; to record them, "
			"create the heap with slubd --debug U[,CACHE...]\n",
			leaks->untracked_objects, plural(leaks->untracked_objects),
			leaks->only_older ? ", left out above" : "");
}

void leaks_write_text(FILE *out, const void *message)
{
	const Slubd__Leaks *leaks = message;

	for (size_t at = 0; at < leaks->n_groups; at++) {
		if (at && (leaks->groups[at]->n_ages || leaks->groups[at - 1]->n_ages))
			fputc('\n', out);
		group_write(out, leaks->groups[at]);
	}
	if (leaks->only_unreachable)
		unreachable_write(out, leaks);
	if (leaks->n_groups)
		fputc('\n', out);
	summary_write(out, leaks);
}

const struct report_kind report_leaks = {
	.path = "leaks",
	.keys = { "cache", "program", "client", "owner", "older_ms", "unreachable", "strict",
		  "limit" },
	.scans = leaks_scans,
	.gather = leaks_gather,
	.finish = leaks_finish,
	.write_text = leaks_write_text,
	.reply = SLUBD__REPLY__BODY_LEAKS,
};

static int sites_gather(struct report *report, struct failure *failure)
{
	Slubd__SiteList *list = MESSAGE(&report->model, SiteList, site_list, .n_sites = 0);
	char numbers[REPORT_VALUE_SIZE];

	memcpy(numbers, report->wildcards[0], sizeof(numbers));
	for (char *rest = numbers, *text; (text = strsep(&rest, ","));) {
		uint64_t number;

		if (number_parse(text, UINT32_MAX, &number))
			return fail(failure, -EINVAL,
				    "sites are numbers with commas between them, not '%s'",
				    report->wildcards[0]);

		Slubd__Site *site = MESSAGE(&report->model, Site, site, .site = (uint32_t)number);

		if (site)
			stacks_request(&report->stacks, site->site, &site->stack, &site->n_stack);
		model_add(&report->model, list, sites, site);
	}
	report->message = list;
	return 0;
}

static void sites_write_text(FILE *out, const void *message)
{
	const Slubd__SiteList *list = message;

	for (size_t at = 0; at < list->n_sites; at++) {
		fprintf(out, "site %u\n", list->sites[at]->site);
		stack_write(out, list->sites[at]->stack, list->sites[at]->n_stack, 4);
	}
}

const struct report_kind report_sites = {
	.path = "sites/*",
	.gather = sites_gather,
	.write_text = sites_write_text,
	.reply = SLUBD__REPLY__BODY_SITES,
};
