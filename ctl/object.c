/* The commands for single objects. A list comes in pages, and is printed as one. */
#include "base/number.h"
#include "ctl/command.h"
#include "ctl/query.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>

enum {
	PAGE_OBJECTS = 10000, /* the most that the daemon gives */
	MAX_REF_LENGTH = 18,
};

struct listing {
	uint64_t wanted, printed; /* objects */
	uint64_t cursor;	  /* 0 before the first page and after the last */
};

static void page_print_json(const Slubd__ObjectList *page, const struct listing *listing)
{
	if (!listing->cursor)
		fputs("{\"objects\":[", stdout);
	for (size_t at = 0; at < page->n_objects; at++) {
		if (listing->printed + at)
			putchar(',');
		json_write(stdout, &page->objects[at]->base, NULL);
	}
}

static int listing_advance(struct session *session, struct listing *listing,
			   struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct query query;

	query_init(&query, session, session->arguments.command->name);
	query_add_filters(&query, &session->arguments);
	query_add_number(&query, "limit", MIN(listing->wanted - listing->printed, PAGE_OBJECTS));
	query_add_number(&query, "cursor", listing->cursor);

	int error = query_fetch(session, &query, SLUBD__REPLY__BODY_OBJECTS, &reply, failure);

	if (error)
		return error;
	if (listing->cursor && reply->objects->next == listing->cursor)
		return fail(failure, -EPROTO, "the daemon sends the same page again");
	if (session->json) {
		page_print_json(reply->objects, listing);
	} else {
		if (!listing->cursor)
			objects_write_heading(stdout, reply->objects);
		objects_write_rows(stdout, reply->objects);
	}
	listing->printed += reply->objects->n_objects;
	listing->cursor = reply->objects->next;
	return 0;
}

int object_list_run(struct session *session, struct failure *failure)
{
	struct listing listing = { .wanted = UINT64_MAX };
	uint64_t pid;
	int error = option_number(&session->arguments, OPTION_LIMIT, 1, &listing.wanted, failure)
			    ?: option_number(&session->arguments, OPTION_CLIENT, 1, &pid, failure);

	while (!error) {
		error = listing_advance(session, &listing, failure);
		if (!listing.cursor || listing.printed >= listing.wanted || ferror(stdout))
			break;
	}
	if (!error && session->json)
		printf("],\"next\":%" PRIu64 "}\n", listing.cursor);
	return error;
}

static int name_free(struct session *session, const char *name, struct failure *failure)
{
	return session_print(session,
			     REQUEST_WITH(FREE_OBJECT, free_object, .name = bytes_of(name),
					  .format = session_format(session)),
			     failure);
}

int object_free_run(struct session *session, struct failure *failure)
{
	const char *which = session->arguments.operands[0];
	Slubd__FreeObject object = SLUBD__FREE_OBJECT__INIT;
	bool by_ref = !session->arguments.options[OPTION_NAME] &&
		      strncasecmp(which, "0x", 2) == 0 && strlen(which) <= MAX_REF_LENGTH &&
		      !number_parse_hex_too(which, UINT64_MAX, &object.ref);

	if (by_ref ? !object.ref : !*which)
		return fail_usage(failure, "free takes a ref other than 0 or a name, not '%s'",
				  which);
	object.format = session_format(session);
	return by_ref ? session_print(session, REQUEST_OF(FREE_OBJECT, free_object, &object),
				      failure)
		      : session_for_name(session, which, name_free, failure);
}
