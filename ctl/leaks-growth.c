/* Works out and prints the growth between two reports "leaks". Their figures may be any numbers, so
 * the arithmetic is unsigned. */
#include "base/size.h"
#include "ctl/leaks.h"
#include "ctl/query.h"
#include "ctl/text.h"
#include "proto/model.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <errno.h>

enum {
	MAX_STACKS = 256,
	SITES_AT_ONCE = 20, /* whose numbers fit one request */
};

static int change_compare_groups(const void *left, const void *right)
{
	const Slubd__LeakChange *one = *(Slubd__LeakChange *const *)left;
	const Slubd__LeakChange *other = *(Slubd__LeakChange *const *)right;

	return COMPARE(one->site, other->site)
		       ?: COMPARE(one->id, other->id)
		       ?: strcmp(one->cache, other->cache)
		       ?: strcmp(one->kind, other->kind);
}

static int change_compare_growth(const void *left, const void *right)
{
	const Slubd__LeakChange *one = *(Slubd__LeakChange *const *)left;
	const Slubd__LeakChange *other = *(Slubd__LeakChange *const *)right;

	return COMPARE(other->bytes_change, one->bytes_change)
		       ?: change_compare_groups(left, right);
}

/* Adds each group as a change from nothing if it is the later, and as a change to nothing if not.
 */
static void changes_add(struct model *model, Slubd__LeakGrowth *growth, const Slubd__Leaks *leaks,
			bool is_later)
{
	for (size_t at = 0; at < leaks->n_groups; at++) {
		const Slubd__LeakGroup *group = leaks->groups[at];
		const Slubd__Owner *owner = group->owner_fields;

		model_add(model, growth, changes,
			  MESSAGE(model, LeakChange, leak_change, .cache = group->cache,
				  .kind = owner->kind, .command = owner->command,
				  .channel = owner->queue_case ? owner->channel : "",
				  .id = owner->id, .pid = owner->pid, .site = group->site,
				  .objects = is_later ? group->objects : 0,
				  .bytes = is_later ? group->bytes : 0,
				  .objects_change =
					  (int64_t)(is_later ? group->objects : -group->objects),
				  .bytes_change =
					  (int64_t)(is_later ? group->bytes : -group->bytes)));
	}
}

/* The sum keeps the later group's description, if the group still exists. */
static Slubd__LeakChange *changes_join(Slubd__LeakChange *one, Slubd__LeakChange *other)
{
	Slubd__LeakChange *sum = other->objects ? other : one;

	sum->objects = one->objects + other->objects;
	sum->bytes = one->bytes + other->bytes;
	__builtin_add_overflow(one->objects_change, other->objects_change, &sum->objects_change);
	__builtin_add_overflow(one->bytes_change, other->bytes_change, &sum->bytes_change);
	return sum;
}

/* Joins the changes of each group, drops the groups that have not changed, and sorts the rest. */
static void changes_settle(Slubd__LeakGrowth *growth)
{
	Slubd__LeakChange **all = growth->changes;
	size_t kept = 0;

	model_sort(growth, changes, change_compare_groups);
	for (size_t at = 0; at < growth->n_changes;) {
		Slubd__LeakChange *sum = all[at++];

		while (at < growth->n_changes && !change_compare_groups(&sum, &all[at]))
			sum = changes_join(sum, all[at++]);
		if (sum->objects_change || sum->bytes_change)
			all[kept++] = sum;
	}
	growth->n_changes = kept;
	model_sort(growth, changes, change_compare_growth);
}

/* A report has the stacks of its largest groups only, and what grows may still be small. The
 * changes then point into `*reply`. */
static int stacks_fetch(struct session *session, Slubd__LeakChange **changes, size_t count,
			Slubd__Reply **reply, struct failure *failure)
{
	char path[sizeof("sites/") + SITES_AT_ONCE * sizeof("4294967295")] = "sites";
	struct query query;

	for (size_t at = 0, length = strlen(path); at < count; at++)
		length += (size_t)snprintf(path + length, sizeof(path) - length, "%c%u",
					   at ? ',' : '/', changes[at]->site);
	query_init(&query, session, path);

	int error = query_fetch(session, &query, SLUBD__REPLY__BODY_SITES, reply, failure);

	for (size_t at = 0; !error && at < MIN(count, (*reply)->sites->n_sites); at++) {
		changes[at]->stack = (*reply)->sites->sites[at]->stack;
		changes[at]->n_stack = (*reply)->sites->sites[at]->n_stack;
	}
	return error;
}

static void frame_print(const Slubd__Frame *frame)
{
	printf("    %s%s", TEXT(frame->function), *frame->function ? " " : "");
	if (*frame->file)
		printf("at %s:%u\n", TEXT(frame->file), frame->line);
	else
		printf("in %s+0x%" PRIx64 "\n", TEXT(frame->module), frame->offset);
}

static void difference_print(int64_t bytes, int64_t objects)
{
	printf("%c%s in %+" PRId64 " object%s", bytes < 0 ? '-' : '+',
	       size_format(bytes < 0 ? -(uint64_t)bytes : (uint64_t)bytes).text, objects,
	       objects == 1 || objects == -1 ? "" : "s");
}

static void change_print(const Slubd__LeakChange *change)
{
	const char *owner = *change->channel ? change->channel : change->command;

	difference_print(change->bytes_change, change->objects_change);
	printf(" of %s, %s%s", TEXT(change->cache), TEXT(owner), *owner ? " " : "");
	if (strcmp(change->kind, "client") == 0)
		printf("(pid %d)", change->pid);
	else
		printf("(%s)", TEXT(change->kind));
	printf("; now %s in %" PRIu64 "\n", size_format(change->bytes).text, change->objects);
	for (size_t at = 0; at < change->n_stack; at++)
		frame_print(change->stack[at]);
	if (change->n_stack)
		putchar('\n');
}

static void growth_print_text(const Slubd__LeakGrowth *growth, size_t changed, bool has_untracked)
{
	for (size_t at = 0; at < growth->n_changes; at++)
		change_print(growth->changes[at]);
	printf("in %.1f s: ", (double)growth->interval_ms / 1000);
	difference_print(growth->bytes_change, growth->objects_change);
	printf(", %zu group%s changed", changed, plural(changed));
	if (growth->n_changes < changed)
		printf(" (%zu shown)", growth->n_changes);
	putchar('\n');
	if (has_untracked)
		puts("some call sites are unknown; to record them, create the heap with slubd "
		     "--debug U[,CACHE...]");
}

int growth_print(struct session *session, const Slubd__Leaks *before, const Slubd__Leaks *after,
		 uint64_t limit, struct failure *failure)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__LeakGrowth growth = SLUBD__LEAK_GROWTH__INIT;
	Slubd__Reply *replies[MAX_STACKS / SITES_AT_ONCE + 1] = { 0 };
	int error = 0;

	growth.interval_ms = (int64_t)(after->time_ms - before->time_ms);
	growth.objects_change = (int64_t)(after->objects - before->objects);
	growth.bytes_change = (int64_t)(after->bytes - before->bytes);
	changes_add(&model, &growth, before, false);
	changes_add(&model, &growth, after, true);
	if (model.starved)
		return fail(failure, -ENOMEM, "no memory to compare the reports");
	changes_settle(&growth);

	size_t changed = growth.n_changes, stacks = MIN(MIN(changed, limit), MAX_STACKS);

	growth.n_changes = MIN(changed, limit);
	for (size_t at = 0; !error && at < stacks; at += SITES_AT_ONCE)
		error = stacks_fetch(session, growth.changes + at, MIN(stacks - at, SITES_AT_ONCE),
				     &replies[at / SITES_AT_ONCE], failure);
	if (!error && session->json) {
		json_write(stdout, &growth.base, NULL);
		putchar('\n');
	} else if (!error) {
		growth_print_text(&growth, changed, after->untracked_objects);
	}
	for (size_t at = 0; at < ARRAY_SIZE(replies); at++)
		reply_freep(&replies[at]);
	return error;
}
