/* A failure is the message that goes with a negative errno. It gives the cause and any remedy. */
#pragma once

#include "base/macros.h"

struct failure {
	char text[512];
};

PRINTF_LIKE(2) void failure_describe(struct failure *failure, const char *format, ...);

/* Describes the failure and yields `error`, a negative errno. The format may use %m. */
#define fail(failure, error, ...)                       \
	({                                              \
		int fail_error = (error);               \
		failure_describe(failure, __VA_ARGS__); \
		fail_error;                             \
	})
