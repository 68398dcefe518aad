/* The commands objects and names. A list comes in pages, and is printed as one. */
#include "ctl/command.h"
#include "ctl/query.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>

enum {
	PAGE_OBJECTS = 10000, /* the most that the daemon gives */
};

/* `printed` counts the objects of the pages before. */
static void list_print(const Slubd__ObjectList *page, bool json, bool is_first, uint64_t printed)
{
	if (!json) {
		if (is_first)
			objects_write_heading(stdout, page);
		objects_write_rows(stdout, page);
		return;
	}
	if (is_first)
		fputs("{\"objects\":[", stdout);
	for (size_t at = 0; at < page->n_objects; at++) {
		if (printed + at)
			putchar(',');
		json_write(stdout, &page->objects[at]->base, NULL);
	}
}

int object_list_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	uint64_t wanted = UINT64_MAX, printed = 0, pid;
	uint64_t cursor = 0; /* It is 0 before the first page and after the last. */

	if (option_number(arguments, OPTION_LIMIT, 1, &wanted, failure) ||
	    option_number(arguments, OPTION_CLIENT, 1, &pid, failure))
		return EXIT_USAGE;
	do {
		AUTO_REPLY Slubd__Reply *reply = NULL;
		struct query query;

		query_init(&query, session, arguments->command->name);
		query_add_filters(&query, arguments);
		query_add_number(&query, "limit", MIN(wanted - printed, PAGE_OBJECTS));
		query_add_number(&query, "cursor", cursor);

		int error =
			query_fetch(session, &query, SLUBD__REPLY__BODY_OBJECTS, &reply, failure);

		if (error)
			return error;
		if (cursor && reply->objects->next == cursor)
			return fail(failure, -EPROTO, "the daemon sends the same page again");
		list_print(reply->objects, session->json, !cursor, printed);
		printed += reply->objects->n_objects;
		cursor = reply->objects->next;
	} while (cursor && printed < wanted && !ferror(stdout));
	if (session->json)
		printf("],\"next\":%" PRIu64 "}\n", cursor);
	return 0;
}
