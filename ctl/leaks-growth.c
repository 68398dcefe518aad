/* Comparing two moments. Either may come from a file, so no member is taken on trust. */
#include "base/size.h"
#include "ctl/leaks.h"
#include "ctl/text.h"

#include <errno.h>
#include <inttypes.h>

enum {
	MAX_STACKS = 256,
	SITES_AT_ONCE = 20, /* whose numbers fit one request */
};

/* No heap is so large, and sums of such figures cannot overflow. */
#define MAX_FIGURE (INT64_C(1) << 43)

struct change {
	json_object *group; /* the later, if it exists at both moments */
	int64_t objects, bytes;
	int64_t objects_now, bytes_now;
	json_object *stack; /* its own, or NULL */
};

struct changes {
	struct change *all;
	size_t count;
};

static int64_t number_of(json_object *tree, const char *key)
{
	return MIN(MAX(json_object_get_int64(json_object_object_get(tree, key)), 0), MAX_FIGURE);
}

static const char *string_of(json_object *tree, const char *key)
{
	return json_object_get_string(json_object_object_get(tree, key)) ?: "";
}

static size_t length_of(json_object *array)
{
	return json_object_is_type(array, json_type_array) ? json_object_array_length(array) : 0;
}

int moment_check(json_object *moment, const char *source, struct failure *failure)
{
	json_object *groups = json_object_object_get(moment, "groups");
	bool sound = json_object_is_type(groups, json_type_array) &&
		     length_of(groups) <= UINT16_MAX &&
		     json_object_object_get(moment, "complete") && *string_of(moment, "heap_id");

	for (size_t at = 0; sound && at < length_of(groups); at++)
		sound = json_object_is_type(json_object_array_get_idx(groups, at),
					    json_type_object);
	if (!sound)
		return fail(failure, -EINVAL, "%.200s is not what slubctl leaks --json prints",
			    source);
	if (!json_object_get_boolean(json_object_object_get(moment, "complete")))
		return fail(failure, -EINVAL,
			    "%.200s lacks some groups; save it without --limit, and if there are "
			    "too many, ask for one cache or owner",
			    source);
	return 0;
}

static int change_compare_groups(const void *left, const void *right)
{
	json_object *one = ((const struct change *)left)->group;
	json_object *other = ((const struct change *)right)->group;

	return COMPARE(number_of(one, "site"), number_of(other, "site"))
		       ?: COMPARE(number_of(one, "id"), number_of(other, "id"))
		       ?: strcmp(string_of(one, "cache"), string_of(other, "cache"))
		       ?: strcmp(string_of(one, "kind"), string_of(other, "kind"));
}

static int change_compare_growth(const void *left, const void *right)
{
	const struct change *one = left, *other = right;

	return COMPARE(other->bytes, one->bytes) ?: change_compare_groups(left, right);
}

static void changes_add(struct changes *changes, json_object *groups, bool is_later)
{
	for (size_t at = 0; at < length_of(groups); at++) {
		json_object *group = json_object_array_get_idx(groups, at);
		int64_t objects = number_of(group, "objects"), bytes = number_of(group, "bytes");

		changes->all[changes->count++] =
			is_later ? (struct change){ group, objects, bytes, objects, bytes, NULL }
				 : (struct change){ group, -objects, -bytes, 0, 0, NULL };
	}
}

/* Joins the entries of each group, drops those that have not changed, and sorts the rest. */
static void changes_settle(struct changes *changes)
{
	struct change *all = changes->all;
	size_t kept = 0;

	qsort(all, changes->count, sizeof(*all), change_compare_groups);
	for (size_t at = 0; at < changes->count;) {
		struct change sum = all[at++];

		for (; at < changes->count && !change_compare_groups(&sum, &all[at]); at++) {
			sum.group = all[at].objects_now ? all[at].group : sum.group;
			sum.objects += all[at].objects;
			sum.bytes += all[at].bytes;
			sum.objects_now += all[at].objects_now;
			sum.bytes_now += all[at].bytes_now;
		}
		if (sum.objects || sum.bytes)
			all[kept++] = sum;
	}
	changes->count = kept;
	qsort(all, kept, sizeof(*all), change_compare_growth);
}

static void changes_deinit(struct changes *changes)
{
	for (size_t at = 0; at < changes->count; at++)
		json_object_put(changes->all[at].stack);
	free(changes->all);
}

/* A report has the stacks of its largest groups only, and what grows may still be small. */
static int stacks_fetch(struct session *session, struct change *changes, size_t count,
			struct failure *failure)
{
	char path[sizeof("sites/") + SITES_AT_ONCE * sizeof("4294967295")] = "sites";
	AUTO_JSON json_object *reply = NULL;
	struct query query;

	for (size_t at = 0, length = strlen(path); at < count; at++)
		length += (size_t)snprintf(path + length, sizeof(path) - length, "%c%u",
					   at ? ',' : '/',
					   (uint32_t)number_of(changes[at].group, "site"));
	query_init(&query, session, path);

	int error = query_fetch_json(session, &query, &reply, failure);
	json_object *sites = json_object_object_get(reply, "sites");

	for (size_t at = 0; at < MIN(count, length_of(sites)); at++)
		changes[at].stack = json_object_get(
			json_object_object_get(json_object_array_get_idx(sites, at), "stack"));
	return error;
}

static void stack_print(json_object *stack)
{
	for (size_t at = 0; at < length_of(stack); at++) {
		json_object *frame = json_object_array_get_idx(stack, at);
		const char *function = string_of(frame, "function");

		printf("    %s%s", TEXT(function), *function ? " " : "");
		if (*string_of(frame, "file"))
			printf("at %s:%" PRId64 "\n", TEXT(string_of(frame, "file")),
			       number_of(frame, "line"));
		else
			printf("in %s+0x%" PRIx64 "\n", TEXT(string_of(frame, "module")),
			       (uint64_t)number_of(frame, "offset"));
	}
}

static void difference_print(int64_t bytes, int64_t objects)
{
	printf("%c%s in %+" PRId64 " object%s", bytes < 0 ? '-' : '+',
	       size_format((uint64_t)imaxabs(bytes)).text, objects,
	       imaxabs(objects) == 1 ? "" : "s");
}

static void change_print_text(const struct change *change)
{
	json_object *group = change->group;
	const char *owner = string_of(group, *string_of(group, "channel") ? "channel" : "command");

	difference_print(change->bytes, change->objects);
	printf(" of %s, %s%s", TEXT(string_of(group, "cache")), TEXT(owner), *owner ? " " : "");
	if (strcmp(string_of(group, "kind"), "client") == 0)
		printf("(pid %" PRId64 ")", number_of(group, "pid"));
	else
		printf("(%s)", TEXT(string_of(group, "kind")));
	printf("; now %s in %" PRId64 "\n", size_format((uint64_t)change->bytes_now).text,
	       change->objects_now);
	stack_print(change->stack);
	if (length_of(change->stack))
		putchar('\n');
}

static void change_print_json(const struct change *change)
{
	putchar('{');
	for (const char *const *key =
		     (const char *const[]){ "cache", "kind", "command", "channel", NULL };
	     *key; key++) {
		printf("\"%s\":", *key);
		text_print_quoted(stdout, string_of(change->group, *key));
		putchar(',');
	}
	printf("\"id\":%" PRId64 ",\"pid\":%" PRId64 ",\"site\":%" PRId64 ",\"objects\":%" PRId64
	       ",\"bytes\":%" PRId64 ",\"objects_change\":%" PRId64 ",\"bytes_change\":%" PRId64
	       ",\"stack\":",
	       number_of(change->group, "id"), number_of(change->group, "pid"),
	       number_of(change->group, "site"), change->objects_now, change->bytes_now,
	       change->objects, change->bytes);
	if (change->stack)
		text_print_json(stdout, change->stack);
	else
		fputs("[]", stdout);
	putchar('}');
}

static void changes_print(const struct changes *changes, size_t shown, json_object *before,
			  json_object *after, bool as_json)
{
	int64_t interval = number_of(after, "time_ms") - number_of(before, "time_ms");
	int64_t objects = number_of(after, "objects") - number_of(before, "objects");
	int64_t bytes = number_of(after, "bytes") - number_of(before, "bytes");

	if (as_json) {
		printf("{\"interval_ms\":%" PRId64 ",\"objects_change\":%" PRId64
		       ",\"bytes_change\":%" PRId64 ",\"changes\":[",
		       interval, objects, bytes);
		for (size_t at = 0; at < shown; at++) {
			fputs(at ? "," : "", stdout);
			change_print_json(&changes->all[at]);
		}
		puts("]}");
		return;
	}
	for (size_t at = 0; at < shown; at++)
		change_print_text(&changes->all[at]);
	printf("in %.1f s: ", (double)interval / 1000);
	difference_print(bytes, objects);
	printf(", %zu group%s changed", changes->count, changes->count == 1 ? "" : "s");
	if (shown < changes->count)
		printf(" (%zu shown)", shown);
	putchar('\n');
	if (number_of(after, "untracked_objects"))
		puts("some call sites are unknown; to record them, create the heap with slubd "
		     "--debug U[,CACHE...]");
}

int growth_print(struct session *session, json_object *before, json_object *after, uint64_t limit,
		 struct failure *failure)
{
	json_object *earlier = json_object_object_get(before, "groups");
	json_object *later = json_object_object_get(after, "groups");

	if (strcmp(string_of(before, "heap_id"), string_of(after, "heap_id")) != 0)
		return fail(failure, -ESTALE, "the earlier report is of another heap");
	if (!json_object_equal(json_object_object_get(before, "filter"),
			       json_object_object_get(after, "filter")))
		return fail_usage(failure,
				  "the earlier report has the filters %.200s; give the same",
				  string_of(before, "filter"));

	__attribute__((cleanup(changes_deinit))) struct changes changes = {
		calloc(length_of(earlier) + length_of(later) + 1, sizeof(*changes.all)), 0
	};

	if (!changes.all)
		return fail(failure, -ENOMEM, "no memory to compare the reports");
	changes_add(&changes, earlier, false);
	changes_add(&changes, later, true);
	changes_settle(&changes);

	size_t shown = MIN(changes.count, limit), stacks = MIN(shown, MAX_STACKS);
	int error = 0;

	for (size_t at = 0; !error && at < stacks; at += SITES_AT_ONCE)
		error = stacks_fetch(session, changes.all + at, MIN(stacks - at, SITES_AT_ONCE),
				     failure);
	if (!error)
		changes_print(&changes, shown, before, after, session->json);
	return error;
}
