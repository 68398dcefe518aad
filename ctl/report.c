/* The commands that print the daemon's answer as it comes: the reports, check, shrink and resize.
 */
#include "base/number.h"
#include "ctl/command.h"
#include "ctl/query.h"

#include <errno.h>
#include <strings.h>

static int report_print(struct session *session, const char *path, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	struct query query;
	uint64_t limit;

	query_init(&query, session, path);
	query_add(&query, "cache", arguments->options[OPTION_CACHE]);
	query_add(&query, "limit", arguments->options[OPTION_LIMIT]);
	return option_number(arguments, OPTION_LIMIT, 1, &limit, failure)
		       ?: session_print(session, QUERY_REQUEST(&query), failure);
}

int report_run(struct session *session, struct failure *failure)
{
	return report_print(session, session->arguments.command->name, failure);
}

/* The metrics have no JSON of their own: the statistics are what they are made from. */
int metrics_run(struct session *session, struct failure *failure)
{
	return report_print(session, session->json ? "statistics" : "metrics", failure);
}

int cache_show_run(struct session *session, struct failure *failure)
{
	const char *name = session->arguments.operands[0],
		   *attribute = session->arguments.operands[1];
	char path[FRAME_MAX_REQUEST + 1];

	if (!*name || strchr(name, '/'))
		return fail(failure, -ENOENT, "no cache is named '%.200s'", name);
	snprintf(path, sizeof(path), "slab/%s%s%s", name, attribute ? "/" : "", attribute ?: "");
	return report_print(session, path, failure);
}

int whatis_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *number = arguments->operands[0];
	bool is_hex = strncasecmp(number, "0x", 2) == 0;
	struct query query;
	uint64_t value;

	if (number_parse_hex_too(number, UINT64_MAX, &value) || !value)
		return fail_usage(
			failure,
			"whatis takes an offset in decimal or a ref after 0x, above 0 and "
			"below 2^64, not '%.200s'",
			number);
	if (options_exclude(arguments, OPTION(OFFSET) | OPTION(REF), failure))
		return EXIT_USAGE;

	bool is_ref =
		arguments->options[OPTION_REF] || (is_hex && !arguments->options[OPTION_OFFSET]);

	query_init(&query, session, "whatis");
	query_add(&query, is_ref ? "ref" : "offset", number);
	return session_print(session, QUERY_REQUEST(&query), failure);
}

int check_run(struct session *session, struct failure *failure)
{
	return session_print(session, REQUEST_WITH(CHECK, check, .format = session_format(session)),
			     failure);
}

/* Shrinks the cache that the operand names, or every cache if there is no operand. */
int shrink_run(struct session *session, struct failure *failure)
{
	const char *name = session->arguments.operands[0];
	Slubd__Shrink shrink = SLUBD__SHRINK__INIT;
	AUTO_REPLY Slubd__Reply *found = NULL;
	int error = name ? cache_look_up(session, name, &found, failure) : 0;

	if (error)
		return error;
	shrink.cache = found ? found->cache : NULL;
	shrink.format = session_format(session);
	shrink.release = session->arguments.options[OPTION_RELEASE] != NULL;
	return session_print(session, REQUEST_OF(SHRINK, shrink, &shrink), failure);
}

int resize_run(struct session *session, struct failure *failure)
{
	Slubd__Resize resize = SLUBD__RESIZE__INIT;

	resize.format = session_format(session);
	return argument_size("resize", session->arguments.operands[0], &resize.size, failure)
		       ?: session_print(session, REQUEST_OF(RESIZE, resize, &resize), failure);
}
