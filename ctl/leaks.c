/* slubctl leaks: its options, and getting the moments to compare. */
#include "ctl/leaks.h"

#include "base/clock.h"
#include "ctl/command.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

enum {
	DEFAULT_ROWS = 20,
	MAX_GROUPS = 16384, /* the most that the daemon gives */
	MAX_FILE_SIZE = 64 << 20,
};

struct leaks_query {
	struct query query;
	char older[24], limit[24];
};

static void leaks_query_init(struct leaks_query *leaks, const struct session *session,
			     int64_t older, uint64_t limit)
{
	const struct arguments *arguments = &session->arguments;

	snprintf(leaks->older, sizeof(leaks->older), "%" PRIu64,
		 div_round_up((uint64_t)older, MILLISECOND));
	snprintf(leaks->limit, sizeof(leaks->limit), "%" PRIu64, MIN(limit, MAX_GROUPS));
	query_init(&leaks->query, session, "leaks");
	query_add_filters(&leaks->query, arguments);
	query_add(&leaks->query, "older_ms", older ? leaks->older : NULL);
	query_add(&leaks->query, "unreachable",
		  arguments->options[OPTION_UNREACHABLE] ? "1" : NULL);
	query_add(&leaks->query, "limit", leaks->limit);
}

int query_fetch_json(struct session *session, struct query *query, json_object **tree,
		     struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;

	query->report.format = SLUBD__FORMAT__FORMAT_JSON;

	int error = session_call(session, QUERY_REQUEST(query), SLUBD__REPLY__BODY_OUTPUT, &reply,
				 failure);

	if (error)
		return error;

	ProtobufCBinaryData bytes = reply->output->text;
	char *text = strndup(bytes.len ? (const char *)bytes.data : "", bytes.len);

	*tree = text ? json_tokener_parse(text) : NULL;
	free(text);
	return *tree ? 0 : fail(failure, -EPROTO, "the daemon's report is malformed");
}

static int moment_fetch(struct session *session, struct query *query, json_object **moment,
			struct failure *failure)
{
	return query_fetch_json(session, query, moment, failure)
		       ?: moment_check(*moment, "the daemon's report", failure);
}

static int moment_load(const char *path, json_object **moment, struct failure *failure)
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
	*moment = json_tokener_parse(text);
	return moment_check(*moment, path, failure);
}

static int growth_run(struct session *session, struct query *query, int64_t delay, uint64_t rows,
		      struct failure *failure)
{
	const char *since = session->arguments.options[OPTION_SINCE];
	AUTO_JSON json_object *before = NULL;
	AUTO_JSON json_object *after = NULL;
	int error = since ? moment_load(since, &before, failure)
			  : moment_fetch(session, query, &before, failure);

	if (error)
		return error;

	struct timespec end = clock_timespec(clock_now() + delay);

	/* The daemon may drop an idle connection, or restart, meanwhile. */
	session_hang_up(session);
	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL) == EINTR)
		continue;
	return moment_fetch(session, query, &after, failure)
		       ?: growth_print(session, before, after, rows, failure);
}

int leaks_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	bool compares = arguments->options[OPTION_SINCE] || arguments->options[OPTION_DELAY];
	uint64_t rows = session->json ? MAX_GROUPS : DEFAULT_ROWS, pid;
	int64_t older = 0, delay = 0;
	struct leaks_query leaks;

	if (option_number(arguments, OPTION_LIMIT, 1, &rows, failure) ||
	    option_number(arguments, OPTION_CLIENT, 1, &pid, failure) ||
	    option_seconds(arguments, OPTION_OLDER, &older, failure) ||
	    option_seconds(arguments, OPTION_DELAY, &delay, failure) ||
	    options_exclude(arguments, OPTION(SINCE) | OPTION(DELAY), failure) ||
	    options_exclude(arguments, OPTION(CLIENT) | OPTION(PROGRAM), failure) ||
	    options_exclude(arguments, OPTION(CLIENT) | OPTION(UNREACHABLE), failure))
		return EXIT_USAGE;
	leaks_query_init(&leaks, session, older, compares ? MAX_GROUPS : rows);
	return compares ? growth_run(session, &leaks.query, delay, rows, failure)
			: session_print(session, QUERY_REQUEST(&leaks.query), failure);
}
