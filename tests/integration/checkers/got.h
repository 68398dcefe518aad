/* For the programs that checkers watch, which are built without the test harness. */
#pragma once

#include <err.h>
#include <slub.h>

#define got(call)                                                    \
	({                                                           \
		__typeof__(call) result = (call);                    \
		if (!result)                                         \
			errx(2, "%s: %s", #call, slub_last_error()); \
		result;                                              \
	})
