#include "ctl/command.h"
#include "ctl/query.h"

#include <errno.h>
#include <strings.h>

int whatis_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *number = arguments->operands[0];
	bool is_hex = strncasecmp(number, "0x", 2) == 0;
	const char *digits = is_hex ? number + 2 : number;
	struct query query;

	errno = 0;
	if (!strtoull(digits, NULL, is_hex ? 16 : 10) || errno ||
	    digits[strspn(digits, is_hex ? "0123456789abcdefABCDEF" : "0123456789")])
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
