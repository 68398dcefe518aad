/* The report leaks, as text and as JSON. */
#include "base/clock.h"
#include "base/size.h"
#include "daemon/debug/tree.h"
#include "daemon/report/leaks.h"
#include "daemon/report/text.h"

#include <inttypes.h>
#include <string.h>

void holder_write(FILE *out, const struct listed_holder *holder)
{
	if (holder->kind == LISTED_CLIENT)
		fprintf(out, "%s (pid %d)", column_of(holder->command).text, holder->pid);
	else if (holder->kind == LISTED_CPU)
		fprintf(out, "CPU %u", holder->id);
	else if (*holder->channel)
		fprintf(out, "queued in %s", column_of(holder->channel).text);
	else if (holder->kind == LISTED_QUEUED)
		fprintf(out, "queued by %s (pid %d)", column_of(holder->command).text, holder->pid);
	else if (holder->kind == LISTED_HELD)
		fputs("held by readers", out);
	else
		fprintf(out, "%s (%s)", column_of(holder->command).text,
			listed_kind_name(holder->kind));
}

void holder_set(struct json_object **tree, const struct listed_holder *holder)
{
	tree_set_text(tree, "kind", listed_kind_name(holder->kind));
	tree_set_number(tree, "id", holder->id);
	tree_set_number(tree, "pid", (uint32_t)holder->pid);
	tree_set_text(tree, "command", holder->command);
	if (*holder->channel)
		tree_set_text(tree, "channel", holder->channel);
}

struct age_text {
	char text[32];
};

static struct age_text age_format(uint64_t age)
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
	size_t at = 0;

	while (at + 1 < ARRAY_SIZE(units) && age < 2 * units[at].length)
		at++;
	snprintf(result.text, sizeof(result.text), "%" PRIu64 " %s", age / units[at].length,
		 units[at].name);
	return result;
}

static void ages_write(FILE *out, const struct leak_group *group)
{
	struct age_text newest = age_format(group->newest), oldest = age_format(group->oldest);

	fprintf(out, "  aged %s", newest.text);
	if (strcmp(newest.text, oldest.text) != 0)
		fprintf(out, " to %s", oldest.text);
}

static void sum_write(FILE *out, struct leak_sum sum)
{
	fprintf(out, "%s in %" PRIu64 " object%s", size_format(sum.bytes).text, sum.objects,
		plural(sum.objects));
}

static void group_write(FILE *out, const struct leak_group *group, const struct stack *stack)
{
	const char *separator = ": ";

	sum_write(out, group->sum);
	fprintf(out, " of %s, ", column_of(group->cache).text);
	holder_write(out, &group->holder);
	fprintf(out, "; %s at offset %" PRIu64 "\n", group->dated ? "the oldest" : "one",
		group->example);
	if (!group->dated)
		return;
	ages_write(out, group);
	for (size_t at = 0; at < LEAK_AGES; at++) {
		if (!group->of_age[at])
			continue;
		fprintf(out, "%s%" PRIu64 " %s", separator, group->of_age[at], leak_ages[at].name);
		separator = ", ";
	}
	if (group->site)
		fprintf(out, "\n  allocated at site %u\n", group->site);
	else
		fputs("\n  the call stack was not recorded\n", out);
	if (stack)
		stack_write(out, stack, 4);
}

static void unreachable_write(FILE *out, const struct leaks *leaks)
{
	if (leaks->object_count)
		fprintf(out, "\n%-18s %14s %-17s %10s %s\n", "REF", "OFFSET", "CACHE", "SIZE",
			"COMMAND");
	for (size_t at = 0; at < leaks->object_count; at++) {
		const struct listed_object *object = &leaks->objects[at];

		fprintf(out, "0x%016" PRIx64 " %14" PRIu64 " %-17s %10" PRIu64 " %s\n", object->ref,
			object->offset, column_of(object->cache).text, object->size,
			column_of(object->holder.command).text);
	}
	if (leaks->total.objects > leaks->object_count)
		fprintf(out, "and %" PRIu64 " more\n", leaks->total.objects - leaks->object_count);
}

static void summary_write(FILE *out, const struct leaks *leaks, const struct leaks_shown *shown)
{
	fputs(leaks->request.unreachable ? "unreachable: " : "in use: ", out);
	sum_write(out, leaks->total);
	fprintf(out, ", %zu group%s", leaks->group_count, plural(leaks->group_count));
	if (shown->groups < leaks->group_count)
		fprintf(out, " (%zu shown)", shown->groups);
	if (leaks->request.unreachable)
		fprintf(out, "; scanned from %u name%s", leaks->names, plural(leaks->names));
	fputc('\n', out);
	if (leaks->ungrouped.objects) {
		fprintf(out, "beyond the limit of %d groups: ", LEAKS_MAX_GROUPS);
		sum_write(out, leaks->ungrouped);
		fputs("; ask for one cache or owner\n", out);
	}
	if (leaks->undated)
		fprintf(out,
			"no call site or age is known of %" PRIu64 " object%s%s; to record them, "
			"create the heap with slubd --debug U[,CACHE...]\n",
			leaks->undated, plural(leaks->undated),
			leaks->request.least_age ? ", left out above" : "");
}

void leaks_write_text(FILE *out, const struct leaks *leaks, const struct leaks_shown *shown)
{
	for (size_t at = 0; at < shown->groups; at++) {
		if (at && (leaks->groups[at].dated || leaks->groups[at - 1].dated))
			fputc('\n', out);
		group_write(out, &leaks->groups[at],
			    at < shown->stack_count ? &shown->stacks[at] : NULL);
	}
	if (leaks->request.unreachable)
		unreachable_write(out, leaks);
	if (shown->groups)
		fputc('\n', out);
	summary_write(out, leaks, shown);
}

static struct json_object *group_json(const struct leak_group *group, const struct stack *stack)
{
	struct json_object *tree = json_object_new_object(), *ages = json_object_new_array();

	tree_set_text(&tree, "cache", group->cache);
	holder_set(&tree, &group->holder);
	tree_set_number(&tree, "site", group->site);
	tree_set_number(&tree, "objects", group->sum.objects);
	tree_set_number(&tree, "bytes", group->sum.bytes);
	tree_set_number(&tree, "example", group->example);
	tree_set_number(&tree, "oldest_ms", group->oldest / MILLISECOND);
	tree_set_number(&tree, "newest_ms", group->newest / MILLISECOND);
	for (size_t at = 0; group->dated && at < LEAK_AGES; at++)
		tree_append(&ages, json_object_new_uint64(group->of_age[at]));
	tree_set(&tree, "ages", ages);
	tree_set(&tree, "stack", stack ? stack_json(stack) : json_object_new_array());
	return tree;
}

void tree_set_hex(struct json_object **tree, const char *key, uint64_t number)
{
	char text[sizeof("0x") + 16];

	snprintf(text, sizeof(text), "0x%016" PRIx64, number);
	tree_set_text(tree, key, text);
}

static struct json_object *unreachable_json(const struct leaks *leaks)
{
	struct json_object *list = json_object_new_array();

	for (size_t at = 0; at < leaks->object_count; at++) {
		const struct listed_object *object = &leaks->objects[at];
		struct json_object *tree = json_object_new_object();

		tree_set_hex(&tree, "ref", object->ref);
		tree_set_number(&tree, "offset", object->offset);
		tree_set_text(&tree, "cache", object->cache);
		tree_set_number(&tree, "size", object->size);
		holder_set(&tree, &object->holder);
		tree_append(&list, tree);
	}
	return list;
}

/* So that whoever compares two reports can tell that they are about the same objects. */
static struct json_object *filter_json(const struct report *report)
{
	struct json_object *tree = json_object_new_object();

	for (size_t at = 0; at < REPORT_KEYS && report->kind->keys[at]; at++)
		if (*report->values[at] && strcmp(report->kind->keys[at], "limit") != 0)
			tree_set_text(&tree, report->kind->keys[at], report->values[at]);
	return tree;
}

struct json_object *leaks_json(const struct report *report, const struct leaks_shown *shown)
{
	const struct leaks *leaks = report->leaks;
	struct json_object *tree = json_object_new_object(), *groups = json_object_new_array();

	tree_set_hex(&tree, "heap_id", report->heap_id);
	tree_set_number(&tree, "time_ms", leaks->time / MILLISECOND);
	tree_set(&tree, "filter", filter_json(report));
	tree_set_number(&tree, "objects", leaks->total.objects);
	tree_set_number(&tree, "bytes", leaks->total.bytes);
	tree_set_number(&tree, "untracked_objects", leaks->undated);
	tree_set(&tree, "complete",
		 json_object_new_boolean(shown->groups == leaks->group_count &&
					 !leaks->ungrouped.objects));
	for (size_t at = 0; at < shown->groups; at++)
		tree_append(&groups,
			    group_json(&leaks->groups[at],
				       at < shown->stack_count ? &shown->stacks[at] : NULL));
	tree_set(&tree, "groups", groups);
	tree_set_number(&tree, "names", leaks->names);
	tree_set(&tree, "unreachable", unreachable_json(leaks));
	return tree;
}
