/* The commands objects and names. A list comes in pages, and is printed as one. */
#include "ctl/command.h"
#include "ctl/query.h"
#include "proto/object-table.h"

#include <errno.h>

enum {
	PAGE_OBJECTS = 10000, /* the most that the daemon gives */
	OUTPUT_BUFFER = 64 << 10,
};

int object_list_run(struct session *session, struct failure *failure)
{
	static char buffer[OUTPUT_BUFFER];
	const struct arguments *arguments = &session->arguments;
	struct object_list list = { .out = stdout, .json = session->json };
	uint64_t wanted = UINT64_MAX, client;
	uint64_t cursor = 0; /* It is 0 before the first page and after the last. */

	if (option_number(arguments, OPTION_LIMIT, 1, &wanted, failure) ||
	    option_number(arguments, OPTION_CLIENT, 1, &client, failure) ||
	    option_number(arguments, OPTION_OWNER, 1, &client, failure))
		return EXIT_USAGE;
	setvbuf(stdout, buffer, _IOFBF, sizeof(buffer));
	do {
		AUTO_REPLY Slubd__Reply *reply = NULL;
		struct query query;

		query_init(&query, session, arguments->command->name);
		query_add_filters(&query, arguments);
		query_add_number(&query, "limit", MIN(wanted - list.written, PAGE_OBJECTS));
		query_add_number(&query, "cursor", cursor);

		int error =
			query_fetch(session, &query, SLUBD__REPLY__BODY_OBJECTS, &reply, failure);

		if (error)
			return error;
		if (cursor && reply->objects->next == cursor)
			return fail(failure, -EPROTO, "the daemon sends the same page again");
		if (!object_table_is_valid(reply->objects))
			return fail(failure, -EPROTO, "the daemon's list is malformed");
		if (!cursor)
			object_list_begin(&list, reply->objects);
		object_list_add(&list, reply->objects);
		cursor = reply->objects->next;
	} while (cursor && list.written < wanted && !fflush(stdout) && !ferror(stdout));
	if (session->json) {
		object_list_end_json(&list, cursor);
		putchar('\n');
	}
	return 0;
}
