/* The reports leaks and sites: their arguments and their gathering. */
#include "daemon/report/leaks.h"
#include "daemon/heap/registry/registry.h"

#include "base/clock.h"
#include "daemon/debug/tree.h"

#include <errno.h>
#include <string.h>

enum {
	DEFAULT_GROUPS = 20,
	MAX_STACKS = 256,
	MAX_SITES = REPORT_VALUE_SIZE / 2, /* more than one argument can name */
};

static int filter_read(const struct report *report, const struct heap *heap,
		       struct listing_request *filter, struct failure *failure)
{
	const char *cache = report_argument(report, "cache");
	uint64_t limit = DEFAULT_GROUPS;
	int error = report_number(report, "limit", 1, LEAKS_MAX_GROUPS, &limit, failure)
			    ?: report_owner_filter(report, filter, failure);

	filter->limit = (uint32_t)limit;
	filter->one_cache = cache;
	if (error || !cache)
		return error;
	return heap_cache_find(heap, (struct heap_name){ cache, strlen(cache) }, &filter->cache,
			       failure);
}

static int leaks_begin(struct report *report, const struct heap *heap, struct failure *failure)
{
	struct leaks_request request = { 0 };
	uint64_t older = 0, unreachable = 0;
	int error = filter_read(report, heap, &request.filter, failure)
		?: report_number(report, "older_ms", 0, INT64_MAX / MILLISECOND, &older, failure)
		?: report_number(report, "unreachable", 0, 1, &unreachable, failure);

	if (error)
		return error;
	if (unreachable && report->remote)
		return fail(failure, -EPERM,
			    "the scan for unreachable objects reads their contents, and is never "
			    "served over the network; use the local socket");
	if (unreachable && (request.filter.pid || request.filter.owner))
		return fail(
			failure, -EINVAL,
			"only persistent objects can be unreachable, and those are no client's");
	request.least_age = older * MILLISECOND;
	request.unreachable = unreachable;
	report->heap_id = heap_id(heap);
	report->leaks = leaks_new(heap_registry(heap), &request);
	return report->leaks ? 0 : fail_report_memory(failure);
}

static bool leaks_scans(const struct report *report)
{
	const char *unreachable = report_argument(report, "unreachable");

	return !report->remote && unreachable && strtoull(unreachable, NULL, 10);
}

static int leaks_gather(struct report *report, struct heap *heap, int64_t deadline,
			struct failure *failure)
{
	int error = report->leaks ? 0 : leaks_begin(report, heap, failure);

	return error || leaks_step(report->leaks, deadline) ? error : -EINPROGRESS;
}

static void leaks_write(struct report *report, FILE *out)
{
	struct leaks *leaks = report->leaks;
	struct leaks_shown shown = { .groups =
					     MIN(leaks->group_count, leaks->request.filter.limit) };
	uint32_t sites[MAX_STACKS] = { 0 };

	leaks_sort(leaks);
	shown.stack_count = MIN(shown.groups, MAX_STACKS);
	for (size_t at = 0; at < shown.stack_count; at++)
		sites[at] = leaks->groups[at].site;

	struct stack *stacks = stacks_resolve(&leaks->registry->slabs->catalog, sites,
					      shown.stack_count, STACK_MAX_FRAMES);

	shown.stacks = stacks;
	if (!stacks)
		report->model.starved = true;
	else if (report->format == REPORT_JSON)
		report->model.starved |= !tree_write(out, leaks_json(report, &shown));
	else
		leaks_write_text(out, leaks, &shown);
	stacks_free(stacks, shown.stack_count);
}

const struct report_kind report_leaks = {
	.path = "leaks",
	.keys = { "cache", "program", "client", "owner", "older_ms", "unreachable", "limit" },
	.formats = REPORT_TEXT_AND_JSON,
	.scans = leaks_scans,
	.gather = leaks_gather,
	.write = leaks_write,
};

struct sites {
	const struct heap *heap;
	size_t count;
	uint32_t all[MAX_SITES];
};

static int sites_gather(struct report *report, struct heap *heap, int64_t deadline,
			struct failure *failure)
{
	struct sites *sites = calloc(1, sizeof(*sites));
	const char *text = report->wildcards[0];
	char *end;

	(void)deadline;
	report->flat = sites;
	if (!sites)
		return fail_report_memory(failure);
	sites->heap = heap;
	do {
		uint64_t site = strtoull(text, &end, 10);

		if (*text < '0' || *text > '9' || site > UINT32_MAX || (*end && *end != ','))
			return fail(failure, -EINVAL,
				    "sites are numbers with commas between them, not '%s'",
				    report->wildcards[0]);
		sites->all[sites->count++] = (uint32_t)site;
		text = end + 1;
	} while (*end);
	return 0;
}

static struct json_object *sites_json(const struct sites *sites, const struct stack *stacks)
{
	struct json_object *tree = json_object_new_object(), *list = json_object_new_array();

	for (size_t at = 0; at < sites->count; at++) {
		struct json_object *site = json_object_new_object();

		tree_set_number(&site, "site", sites->all[at]);
		tree_set(&site, "stack", stack_json(&stacks[at]));
		tree_append(&list, site);
	}
	tree_set(&tree, "sites", list);
	return tree;
}

static void sites_write(struct report *report, FILE *out)
{
	const struct sites *sites = report->flat;
	struct stack *stacks = stacks_resolve(heap_catalog(sites->heap), sites->all, sites->count,
					      STACK_MAX_FRAMES);

	report->model.starved |= !stacks;
	if (stacks && report->format == REPORT_JSON)
		report->model.starved |= !tree_write(out, sites_json(sites, stacks));
	for (size_t at = 0; stacks && report->format == REPORT_TEXT && at < sites->count; at++) {
		fprintf(out, "site %u\n", sites->all[at]);
		stack_write(out, &stacks[at], 4);
	}
	stacks_free(stacks, sites->count);
}

const struct report_kind report_sites = {
	.path = "sites/*",
	.formats = REPORT_TEXT_AND_JSON,
	.gather = sites_gather,
	.write = sites_write,
};
