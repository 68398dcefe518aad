/* slubctl leaks. Prints the daemon's report, or the growth between two reports, of which the first
 * may come from a file. Their figures may be any numbers, so the arithmetic is unsigned. */
#include "base/clock.h"
#include "base/line.h"
#include "base/number.h"
#include "base/size.h"
#include "ctl/command.h"
#include "ctl/query.h"
#include "ctl/text.h"
#include "proto/model.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <errno.h>
#include <fcntl.h>
#include <json.h>

enum {
	DEFAULT_ROWS = 20,
	MAX_GROUPS = 16384, /* the most that the daemon gives */
	MAX_FILE_SIZE = 64 << 20,
	MAX_STACKS = 256,
	SITES_AT_ONCE = 20, /* whose numbers fit one request */
};

/* No heap is so large, and sums of such figures cannot overflow. */
#define MAX_FIGURE (INT64_C(1) << 43)

static void json_putp(json_object **tree)
{
	json_object_put(*tree);
}

static uint64_t number_of(json_object *tree, const char *key)
{
	int64_t number = json_object_get_int64(json_object_object_get(tree, key));

	return (uint64_t)MIN(MAX(number, 0), MAX_FIGURE);
}

static char *string_of(json_object *tree, const char *key)
{
	return (char *)json_object_get_string(json_object_object_get(tree, key)) ?: "";
}

static Slubd__LeakGroup *group_from(struct model *model, json_object *tree)
{
	bool in_map = json_object_object_get(tree, "map");
	Slubd__Owner *owner = MESSAGE(
		model, Owner, owner, .kind = string_of(tree, "kind"),
		.id = (uint32_t)number_of(tree, "id"), .pid = (int32_t)number_of(tree, "pid"),
		.command = string_of(tree, "command"),
		.channel = string_of(tree, in_map ? "map" : "channel"),
		.queue_case = in_map ? SLUBD__OWNER__QUEUE_MAP : SLUBD__OWNER__QUEUE_CHANNEL);

	return MESSAGE(model, LeakGroup, leak_group, .cache = string_of(tree, "cache"),
		       .owner_fields = json_object_is_type(tree, json_type_object) ? owner : NULL,
		       .site = (uint32_t)number_of(tree, "site"),
		       .objects = number_of(tree, "objects"), .bytes = number_of(tree, "bytes"));
}

/* Reads what a comparison needs from a saved report. Returns NULL if the tree is no such report. */
static Slubd__Leaks *leaks_from(struct model *model, json_object *tree)
{
	json_object *groups = json_object_object_get(tree, "groups");
	json_object *complete = json_object_object_get(tree, "complete");
	uint64_t heap_id;

	if (!json_object_is_type(groups, json_type_array) || !complete ||
	    number_parse_hex_too(string_of(tree, "heap_id"), UINT64_MAX, &heap_id))
		return NULL;

	Slubd__Leaks *leaks = MESSAGE(
		model, Leaks, leaks, .heap_id = heap_id, .time_ms = number_of(tree, "time_ms"),
		.objects = number_of(tree, "objects"), .bytes = number_of(tree, "bytes"),
		.complete = json_object_get_boolean(complete));

	for (size_t at = 0; at < json_object_array_length(groups); at++)
		model_add(model, leaks, groups,
			  group_from(model, json_object_array_get_idx(groups, at)));
	return leaks;
}

/* `leaks` may be NULL. `source` names it in the failure. */
static int leaks_check(const Slubd__Leaks *leaks, const char *source, struct failure *failure)
{
	bool sound = leaks && leaks->n_groups <= UINT16_MAX;

	for (size_t at = 0; sound && at < leaks->n_groups; at++)
		sound = leaks->groups[at]->owner_fields;
	if (!sound)
		return fail(failure, -EINVAL, "%.200s is not what slubctl leaks --json prints",
			    source);
	if (!leaks->complete)
		return fail(failure, -EINVAL,
			    "%.200s lacks some groups; save it without --limit, and if there are "
			    "too many, ask for one cache or owner",
			    source);
	return 0;
}

static int leaks_fetch(struct session *session, struct query *query, Slubd__Reply **reply,
		       struct failure *failure)
{
	return query_fetch(session, query, SLUBD__REPLY__BODY_LEAKS, reply, failure)
		       ?: leaks_check((*reply)->leaks, "the daemon's report", failure);
}

/* `*tree` is NULL if the file is not JSON. */
static int file_parse(const char *path, json_object **tree, struct failure *failure)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_NOCTTY | O_CLOEXEC);
	AUTO_FREE char *text = fd < 0 ? NULL : malloc(MAX_FILE_SIZE + 1);
	size_t length = 0;
	ssize_t got = text ? 1 : -1;

	while (got > 0 && length <= MAX_FILE_SIZE) {
		got = read(fd, text + length, MAX_FILE_SIZE + 1 - length);
		length += (size_t)MAX(got, 0);
	}
	if (got < 0)
		return fail(failure, -errno, "cannot read %.200s: %m", path);
	if (length > MAX_FILE_SIZE)
		return fail(failure, -EFBIG, "%.200s is larger than the limit of %d MiB", path,
			    MAX_FILE_SIZE >> 20);
	text[length] = '\0';
	*tree = json_tokener_parse(text);
	return 0;
}

static bool filter_is_equal(json_object *saved, const Slubd__Leaks *leaks)
{
	bool equal = json_object_is_type(saved, json_type_object) &&
		     (size_t)json_object_object_length(saved) == leaks->n_filter;

	for (size_t at = 0; equal && at < leaks->n_filter; at++)
		equal = strcmp(string_of(saved, leaks->filter[at]->key),
			       leaks->filter[at]->value) == 0;
	return equal;
}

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

/* Adds each group as a change from nothing if the report is the later, or else to nothing. */
static void changes_add(struct model *model, Slubd__LeakGrowth *growth, const Slubd__Leaks *leaks,
			bool is_later)
{
	for (size_t at = 0; at < leaks->n_groups; at++) {
		const Slubd__LeakGroup *group = leaks->groups[at];
		const Slubd__Owner *owner = group->owner_fields;
		bool in_map = owner->queue_case == SLUBD__OWNER__QUEUE_MAP;

		model_add(model, growth, changes,
			  MESSAGE(model, LeakChange, leak_change, .cache = group->cache,
				  .kind = owner->kind, .command = owner->command,
				  .channel = owner->queue_case && !in_map ? owner->channel : "",
				  .map = in_map ? owner->map : "", .id = owner->id,
				  .pid = owner->pid, .site = group->site,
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
	struct line path = { "sites" };
	struct query query;

	for (size_t at = 0; at < count; at++)
		line_add(&path, "%c%u", at ? ',' : '/', changes[at]->site);
	query_init(&query, session, path.text);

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
	const char *owner = *change->channel ? change->channel
			    : *change->map   ? change->map
					     : change->command;

	difference_print(change->bytes_change, change->objects_change);
	printf(" of %s, %s%s", TEXT(change->cache), TEXT(owner), *owner ? " " : "");
	if (strcmp(change->kind, "client") == 0)
		printf("(%s)", client_id("pid", change->pid, change->id).text);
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

/* Prints the `limit` groups that grew most. Both reports must have passed leaks_check(). */
static int growth_print(struct session *session, const Slubd__Leaks *before,
			const Slubd__Leaks *after, uint64_t limit, struct failure *failure)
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

static int growth_run(struct session *session, struct query *query, int64_t delay, uint64_t rows,
		      struct failure *failure)
{
	const char *since = session->arguments.options[OPTION_SINCE];
	__attribute__((cleanup(json_putp))) json_object *saved = NULL;
	AUTO_MODEL struct model model = { 0 };
	AUTO_REPLY Slubd__Reply *first = NULL;
	AUTO_REPLY Slubd__Reply *second = NULL;
	int error = since ? file_parse(since, &saved, failure)
			  : leaks_fetch(session, query, &first, failure);

	if (error)
		return error;

	const Slubd__Leaks *before = since ? leaks_from(&model, saved) : first->leaks;

	if (model.starved)
		return fail(failure, -ENOMEM, "no memory to compare the reports");
	error = since ? leaks_check(before, since, failure) : 0;
	if (error)
		return error;

	struct timespec end = clock_timespec(clock_now() + delay);

	/* The daemon may drop an idle connection, or restart, meanwhile. */
	connection_close(&session->connection);
	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL) == EINTR)
		continue;
	error = leaks_fetch(session, query, &second, failure);
	if (error)
		return error;
	if (before->heap_id != second->leaks->heap_id)
		return fail(failure, -ESTALE, "the earlier report is of another heap");
	if (since && !filter_is_equal(json_object_object_get(saved, "filter"), second->leaks))
		return fail_usage(failure,
				  "the earlier report has the filters %.200s; give the same",
				  string_of(saved, "filter"));
	return growth_print(session, before, second->leaks, rows, failure);
}

int leaks_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	bool compares = arguments->options[OPTION_SINCE] || arguments->options[OPTION_DELAY];
	uint64_t rows = session->json ? MAX_GROUPS : DEFAULT_ROWS, client;
	int64_t older = 0, delay = 0;
	struct query query;

	if (option_number(arguments, OPTION_LIMIT, 1, &rows, failure) ||
	    option_number(arguments, OPTION_CLIENT, 1, &client, failure) ||
	    option_number(arguments, OPTION_OWNER, 1, &client, failure) ||
	    option_seconds(arguments, OPTION_OLDER, &older, failure) ||
	    option_seconds(arguments, OPTION_DELAY, &delay, failure) ||
	    options_exclude(arguments, OPTION(SINCE) | OPTION(DELAY), failure) ||
	    options_exclude(arguments, OPTION(CLIENT) | OPTION(OWNER) | OPTION(PROGRAM), failure) ||
	    options_exclude(arguments, OPTION(CLIENT) | OPTION(UNREACHABLE), failure))
		return EXIT_USAGE;
	if (arguments->options[OPTION_STRICT] && !arguments->options[OPTION_UNREACHABLE])
		return fail_usage(failure, "--strict needs --unreachable");
	query_init(&query, session, "leaks");
	query_add_filters(&query, arguments);
	query_add_number(&query, "older_ms", div_round_up((uint64_t)older, MILLISECOND));
	query_add(&query, "unreachable", arguments->options[OPTION_UNREACHABLE] ? "1" : NULL);
	query_add(&query, "strict", arguments->options[OPTION_STRICT] ? "1" : NULL);
	query_add_number(&query, "limit", compares ? MAX_GROUPS : MIN(rows, MAX_GROUPS));
	return compares ? growth_run(session, &query, delay, rows, failure)
			: session_print(session, QUERY_REQUEST(&query), failure);
}
