/* The commands for single objects. A list comes in pages, and is printed as one. */
#include "ctl/object.h"

#include "ctl/command.h"
#include "ctl/text.h"

#include <errno.h>
#include <inttypes.h>

#define MORE "more: cursor="

enum {
	PAGE_OBJECTS = 10000, /* the most that the daemon gives */
	MAX_REF_DIGITS = 16,
};

struct listing {
	uint64_t wanted, printed; /* objects */
	uint64_t cursor;	  /* 0 before the first page and after the last */
	bool has_heading;
};

void query_add_filters(struct query *query, const struct arguments *arguments)
{
	query_add(query, "cache", arguments->options[OPTION_CACHE]);
	query_add(query, "client", arguments->options[OPTION_CLIENT]);
	query_add(query, "program", arguments->options[OPTION_PROGRAM]);
}

static int page_fetch(struct session *session, const struct listing *listing, Slubd__Reply **reply,
		      struct failure *failure)
{
	struct query query;
	char limit[24], cursor[24];

	snprintf(limit, sizeof(limit), "%" PRIu64,
		 MIN(listing->wanted - listing->printed, (uint64_t)PAGE_OBJECTS));
	snprintf(cursor, sizeof(cursor), "%" PRIu64, listing->cursor);
	query_init(&query, session, session->arguments.command->name);
	query_add_filters(&query, &session->arguments);
	query_add(&query, "limit", limit);
	query_add(&query, "cursor", listing->cursor ? cursor : NULL);
	return session_call(session, QUERY_REQUEST(&query), SLUBD__REPLY__BODY_OUTPUT, reply,
			    failure);
}

/* A page is a heading, a line for each object, and a last line MORE if it was cut. */
static void page_print_text(struct listing *listing, const char *page)
{
	listing->cursor = 0;
	for (const char *line = page, *next; *line; line = next) {
		next = strchrnul(line, '\n');
		next += *next == '\n';
		if (!*next && strncmp(line, MORE, strlen(MORE)) == 0) {
			listing->cursor = strtoull(line + strlen(MORE), NULL, 10);
		} else if (line != page || !listing->has_heading) {
			text_print_lines(stdout, line, (size_t)(next - line));
			listing->printed += line != page;
		}
	}
}

static int page_print_json(struct listing *listing, const char *text, struct failure *failure)
{
	json_object *page = json_tokener_parse(text);
	json_object *objects = json_object_object_get(page, "objects");

	if (!json_object_is_type(objects, json_type_array)) {
		json_object_put(page);
		return fail(failure, -EPROTO, "the daemon's list of objects is malformed");
	}
	if (!listing->has_heading)
		fputs("{\"objects\":[", stdout);
	for (size_t at = 0; at < json_object_array_length(objects); at++) {
		if (listing->printed++)
			putchar(',');
		text_print_json(stdout, json_object_array_get_idx(objects, at));
	}
	listing->cursor = json_object_get_uint64(json_object_object_get(page, "next"));
	json_object_put(page);
	return 0;
}

static int listing_advance(struct session *session, struct listing *listing,
			   struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	uint64_t cursor = listing->cursor;
	int error = page_fetch(session, listing, &reply, failure);

	if (error)
		return error;

	ProtobufCBinaryData bytes = reply->output->text;
	char *page = strndup(bytes.len ? (const char *)bytes.data : "", bytes.len);

	if (!page)
		return fail(failure, -ENOMEM, "no memory for the list");
	if (session->json)
		error = page_print_json(listing, page, failure);
	else
		page_print_text(listing, page);
	free(page);
	listing->has_heading = true;
	if (!error && cursor && listing->cursor == cursor)
		return fail(failure, -EPROTO, "the daemon sends the same page again");
	return error;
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

static bool is_ref(const char *text)
{
	size_t digits =
		strncasecmp(text, "0x", 2) == 0 ? strspn(text + 2, "0123456789abcdefABCDEF") : 0;

	return digits && digits <= MAX_REF_DIGITS && !text[2 + digits];
}

static int object_free(struct session *session, Slubd__FreeObject *object, struct failure *failure)
{
	object->format = session_format(session);
	return session_print(session, REQUEST_OF(FREE_OBJECT, free_object, object), failure);
}

static int name_free(struct session *session, const char *name, struct failure *failure)
{
	Slubd__FreeObject object = SLUBD__FREE_OBJECT__INIT;

	object.name = bytes_of(name);
	return object_free(session, &object, failure);
}

int object_free_run(struct session *session, struct failure *failure)
{
	const char *which = session->arguments.operands[0];
	bool by_ref = is_ref(which) && !session->arguments.options[OPTION_NAME];
	Slubd__FreeObject object = SLUBD__FREE_OBJECT__INIT;

	object.ref = by_ref ? strtoull(which, NULL, 16) : 0;
	if (by_ref ? !object.ref : !*which)
		return fail_usage(failure, "free takes a ref other than 0 or a name, not '%s'",
				  which);
	return by_ref ? object_free(session, &object, failure)
		      : session_for_name(session, which, name_free, failure);
}
