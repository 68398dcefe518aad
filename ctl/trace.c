/* slubctl trace: polls the report trace/CACHE, which keeps the cache traced, and prints its events.
 */
#include "base/clock.h"
#include "ctl/command.h"
#include "ctl/query.h"
#include "ctl/text.h"

#include <errno.h>
#include <inttypes.h>

#define POLL_PERIOD (20 * MILLISECOND)
#define MORE "more: cursor="

struct page {
	uint64_t events;
	uint64_t next;
	uint64_t missed;
	bool interrupted;
};

static int fail_malformed(struct failure *failure)
{
	return fail(failure, -EPROTO, "the daemon's trace is malformed");
}

static uint64_t number_after(const char *line, const char *label)
{
	const char *found = strstr(line, label);

	return found ? strtoull(found + strlen(label), NULL, 10) : 0;
}

/* A line for each event, its stack in lines that start with a space, and a last line MORE. */
static int page_print_text(const char *text, struct page *page, struct failure *failure)
{
	const char *line = text;

	for (const char *end; strncmp(line, MORE, strlen(MORE)) != 0; line = end + 1) {
		end = strchr(line, '\n');
		if (!end)
			return fail_malformed(failure);
		page->events += *line != ' ';
	}
	text_print_lines(stdout, text, (size_t)(line - text));
	page->next = number_after(line, MORE);
	page->missed = number_after(line, " missed=");
	page->interrupted = number_after(line, " interrupted=");
	return 0;
}

static int page_print_json(const char *text, struct page *page, struct failure *failure)
{
	json_object *tree = json_tokener_parse(text);
	json_object *events = json_object_object_get(tree, "events");
	bool is_sound = json_object_is_type(events, json_type_array);

	for (; is_sound && page->events < json_object_array_length(events); page->events++) {
		text_print_json(stdout, json_object_array_get_idx(events, page->events));
		putchar('\n');
	}
	page->next = json_object_get_uint64(json_object_object_get(tree, "next"));
	page->missed = json_object_get_uint64(json_object_object_get(tree, "missed"));
	page->interrupted = json_object_get_boolean(json_object_object_get(tree, "interrupted"));
	json_object_put(tree);
	return is_sound ? 0 : fail_malformed(failure);
}

static int page_print(struct session *session, const char *path, uint64_t cursor, uint64_t most,
		      struct page *page, struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	char cursor_text[24], most_text[24];
	struct query query;

	snprintf(cursor_text, sizeof(cursor_text), "%" PRIu64, cursor);
	snprintf(most_text, sizeof(most_text), "%" PRIu64, most);
	query_init(&query, session, path);
	query_add(&query, "cursor", cursor_text);
	query_add(&query, "limit", most_text);
	query_add(&query, "stacks", session->arguments.options[OPTION_STACKS] ? "1" : NULL);

	int error = session_call(session, QUERY_REQUEST(&query), SLUBD__REPLY__BODY_OUTPUT, &reply,
				 failure);

	if (error)
		return error;

	ProtobufCBinaryData bytes = reply->output->text;
	AUTO_FREE char *text = strndup(bytes.len ? (const char *)bytes.data : "", bytes.len);

	if (!text)
		return fail(failure, -ENOMEM, "no memory for the trace");
	return session->json ? page_print_json(text, page, failure)
			     : page_print_text(text, page, failure);
}

static void page_remark(const struct page *page, const char *cache, bool is_first)
{
	if (is_first)
		fprintf(stderr, "slubctl: tracing %s\n", TEXT(cache));
	if (page->interrupted)
		fputs("slubctl: tracing was off for a while, as nothing was read\n", stderr);
	if (page->missed)
		fprintf(stderr, "slubctl: missed %" PRIu64 " events\n", page->missed);
}

int trace_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *cache = arguments->operands[0];
	uint64_t left = UINT64_MAX, cursor = 0;
	AUTO_FREE char *path = NULL;
	int error = option_number(arguments, OPTION_LIMIT, 1, &left, failure);

	if (!error && asprintf(&path, "trace/%s", cache) < 0) {
		path = NULL;
		error = fail(failure, -ENOMEM, "no memory for the trace");
	}
	while (!error && left) {
		struct timespec pause = clock_timespec(POLL_PERIOD);
		struct page page = { 0 };

		error = page_print(session, path, cursor, left, &page, failure);
		if (error || fflush(stdout))
			break;
		page_remark(&page, cache, !cursor);
		left -= MIN(left, page.events);
		cursor = page.next;
		if (left)
			nanosleep(&pause, NULL);
	}
	return error;
}
