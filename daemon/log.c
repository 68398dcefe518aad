#include "daemon/log.h"

#include "daemon/escape.h"

#include <errno.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

/* One write of at most PIPE_BUF bytes, so that the lines of different threads never mix. */
__attribute__((format(printf, 2, 0))) static void log_line(const char *label, const char *format,
							   va_list arguments)
{
	int saved_errno = errno;
	char message[PIPE_BUF];
	char line[PIPE_BUF];

	vsnprintf(message, sizeof(message), format, arguments);

	size_t length = (size_t)snprintf(line, sizeof(line), "slubd: %s", label);

	length += escape(line + length, sizeof(line) - length, message, strlen(message), "");
	line[length++] = '\n';
	while (write(STDERR_FILENO, line, length) < 0 && errno == EINTR)
		continue;
	errno = saved_errno;
}

void log_info(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_line("", format, arguments);
	va_end(arguments);
}

void log_warning(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_line("warning: ", format, arguments);
	va_end(arguments);
}

void log_error(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_line("error: ", format, arguments);
	va_end(arguments);
}
