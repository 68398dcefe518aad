/* slubctl whatis. */
#include "base/number.h"
#include "ctl/command.h"
#include "ctl/query.h"

#include <strings.h>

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
