#include "daemon/log.h"

#include "base/clock.h"
#include "base/escape.h"

#include <errno.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>

/* The variable is inherited, so it counts only if it names our standard error. */
static bool log_is_journal(void)
{
	const char *stream = getenv("JOURNAL_STREAM");
	struct stat status;
	char own[48];

	if (!stream || fstat(STDERR_FILENO, &status) < 0)
		return false;
	snprintf(own, sizeof(own), "%lu:%lu", status.st_dev, status.st_ino);
	return strcmp(stream, own) == 0;
}

/* One write of at most PIPE_BUF bytes, so that the lines of different threads never mix. */
__attribute__((format(printf, 3, 0))) static void log_line(int priority, const char *label,
							   const char *format, va_list arguments)
{
	int saved_errno = errno;
	char message[PIPE_BUF];
	char line[PIPE_BUF];

	vsnprintf(message, sizeof(message), format, arguments);

	/* The journal adds the name itself. */
	size_t length =
		(size_t)(log_is_journal() ? snprintf(line, sizeof(line), "<%d>%s", priority, label)
					  : snprintf(line, sizeof(line), "slubd: %s", label));

	length += escape(line + length, sizeof(line) - length, message, strlen(message), "");
	line[length++] = '\n';
	while (write(STDERR_FILENO, line, length) < 0 && errno == EINTR)
		continue;
	errno = saved_errno;
}

bool log_is_due(int64_t *next)
{
	if (clock_now() < *next)
		return false;
	*next = clock_now() + 60 * SECOND;
	return true;
}

void log_info(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_line(LOG_INFO, "", format, arguments);
	va_end(arguments);
}

void log_warning(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_line(LOG_WARNING, "warning: ", format, arguments);
	va_end(arguments);
}

void log_error(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_line(LOG_ERR, "error: ", format, arguments);
	va_end(arguments);
}
