/* Theory: a log that cannot stall the daemon.
 * Standard error is shared with other processes, so it cannot be made non-blocking, and that would
 * not help with a file. Only the writer thread writes to it, from a queue of bounded size.
 * A caller waits for its line, so that the line is normally written before the daemon acts on what
 * it says, or dies. These waits share a budget of time. Once a line has overrun that, no caller
 * waits until the queue is empty. Once the queue has overflowed, all lines are dropped until it is
 * empty, so the notice of the loss appears where the gap is. */
#include "daemon/util/log.h"

#include "base/clock.h"
#include "base/escape.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define BUDGET_CAP (250 * MILLISECOND)
#define EXIT_TIMEOUT SECOND

enum {
	BUDGET_SHARE = 20, /* callers wait for at most one part in so many of the time */
	QUEUE_SIZE = 256 << 10,
};

/* A line has at most PIPE_BUF bytes, so that it never mixes with the output of another process. */
struct line {
	size_t length;
	char text[PIPE_BUF];
};

static struct {
	pid_t pid; /* of the process that has the writer, or 0 */
	bool is_journal;
	pthread_t writer;
	uint64_t limit; /* of the file's size, or 0 */

	pthread_mutex_t mutex;
	pthread_cond_t changed;
	size_t start, end;	   /* of the lines in `text`; both are 0 if there are none */
	uint64_t queued, finished; /* lines, ever */
	uint64_t dropped, reported;
	bool overdue, overflowed; /* until the queue is empty */
	bool stopping;
	struct budget budget;
	char text[QUEUE_SIZE];
} queue; /* all zeros, so that it takes no room in the program's file */

/* $JOURNAL_STREAM is inherited, so it counts only if it names our standard error. */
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

static bool writer_runs(void)
{
	return queue.pid == getpid();
}

static void line_init(struct line *line, int priority, const char *message)
{
	const char *label = priority == LOG_ERR	      ? "error: "
			    : priority == LOG_WARNING ? "warning: "
						      : "";
	bool is_journal = writer_runs() ? queue.is_journal : log_is_journal();
	char *text = line->text;
	/* The journal adds the name itself. */
	size_t length = (size_t)(is_journal ? snprintf(text, PIPE_BUF, "<%d>%s", priority, label)
					    : snprintf(text, PIPE_BUF, "slubd: %s", label));

	length += escape(text + length, PIPE_BUF - length, message, strlen(message), "");
	text[length] = '\n';
	line->length = length + 1;
}

static bool stream_await(int timeout_ms)
{
	return poll(&(struct pollfd){ .fd = STDERR_FILENO, .events = POLLOUT }, 1, timeout_ms) > 0;
}

/* Another process may have made the stream non-blocking. */
static bool stream_write(const char *text, size_t length)
{
	uint64_t limit = load_relaxed(&queue.limit);

	if (limit && lseek(STDERR_FILENO, 0, SEEK_END) >= (off_t)limit &&
	    ftruncate(STDERR_FILENO, 0) < 0)
		return false;
	while (length) {
		ssize_t written = write(STDERR_FILENO, text, length);

		if (written > 0) {
			text += written;
			length -= (size_t)written;
		} else if (!written || (errno != EINTR && (errno != EAGAIN || !stream_await(-1)))) {
			return false;
		}
	}
	return true;
}

static bool writer_write(const char *text, size_t length)
{
	pthread_mutex_unlock(&queue.mutex);

	bool written = stream_write(text, length);

	pthread_mutex_lock(&queue.mutex);
	return written;
}

static void writer_report_loss(void)
{
	uint64_t lost = queue.dropped - queue.reported;
	char message[96];
	struct line line;

	if (!lost)
		return;
	snprintf(message, sizeof(message), "dropped %" PRIu64 " line%s that the log did not take",
		 lost, lost == 1 ? "" : "s");
	line_init(&line, LOG_WARNING, message);
	if (writer_write(line.text, line.length))
		queue.reported += lost;
}

static void writer_write_first(void)
{
	const char *text = queue.text + queue.start;
	size_t length = (size_t)((const char *)rawmemchr(text, '\n') - text) + 1;

	/* This loss came from failed writes, so it lies before the line. */
	if (!queue.overflowed)
		writer_report_loss();
	if (!writer_write(text, length))
		queue.dropped++;
	queue.start += length;
	if (queue.start == queue.end) {
		bool overflowed = queue.overflowed;

		queue.start = queue.end = 0;
		queue.overdue = queue.overflowed = false;
		if (overflowed)
			writer_report_loss();
	}
	queue.finished++;
	pthread_cond_broadcast(&queue.changed);
}

static void *writer_run(void *context)
{
	pthread_mutex_lock(&queue.mutex);
	while (queue.end || !queue.stopping) {
		if (queue.end)
			writer_write_first();
		else
			pthread_cond_wait(&queue.changed, &queue.mutex);
	}
	pthread_mutex_unlock(&queue.mutex);
	return context;
}

/* Waits for the lines that are queued now, and returns whether they are finished. */
static bool queue_await(int64_t deadline)
{
	struct timespec until = clock_timespec(deadline);
	uint64_t wanted = queue.queued;

	pthread_cond_broadcast(&queue.changed);
	while (queue.finished < wanted &&
	       !pthread_cond_clockwait(&queue.changed, &queue.mutex, CLOCK_MONOTONIC, &until))
		continue;
	return queue.finished >= wanted;
}

static void queue_add(const struct line *line)
{
	int64_t now = clock_now();

	queue.overflowed |= line->length > QUEUE_SIZE - queue.end;
	if (queue.overflowed) {
		queue.dropped++;
		return;
	}
	memcpy(queue.text + queue.end, line->text, line->length);
	queue.end += line->length;
	queue.queued++;
	if (queue.overdue)
		return;
	if (!queue_await(now + budget_refill(&queue.budget, BUDGET_SHARE, BUDGET_CAP)) && queue.end)
		queue.overdue = true;
	queue.budget.left = MAX(queue.budget.left - (clock_now() - now), 0);
}

/* A writer that is stuck ends with the process. */
static void log_stop(void)
{
	if (!writer_runs())
		return;
	pthread_mutex_lock(&queue.mutex);
	queue.stopping = true;

	bool finished = queue_await(clock_now() + EXIT_TIMEOUT) && !queue.end;

	pthread_mutex_unlock(&queue.mutex);
	if (finished)
		pthread_join(queue.writer, NULL);
}

void log_start(void)
{
	pthread_mutex_init(&queue.mutex, NULL);
	pthread_cond_init(&queue.changed, NULL);
	queue.is_journal = log_is_journal();
	queue.budget.left = BUDGET_CAP;
	if (!atexit(log_stop) && !thread_start(&queue.writer, "log", -1, writer_run, NULL))
		queue.pid = getpid();
}

void log_limit(uint64_t bytes)
{
	store_relaxed(&queue.limit, bytes);
}

uint64_t log_dropped(void)
{
	if (!writer_runs())
		return 0;
	pthread_mutex_lock(&queue.mutex);

	uint64_t dropped = queue.dropped;

	pthread_mutex_unlock(&queue.mutex);
	return dropped;
}

void log_line(int priority, const char *format, ...)
{
	int saved_errno = errno;
	char message[PIPE_BUF];
	struct line line;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	line_init(&line, priority, message);
	if (writer_runs()) {
		pthread_mutex_lock(&queue.mutex);
		queue_add(&line);
		pthread_mutex_unlock(&queue.mutex);
	} else if (stream_await(BUDGET_CAP / MILLISECOND)) {
		/* A daemon that can have no thread must still say why it does not start. */
		stream_write(line.text, line.length);
	}
	errno = saved_errno;
}

bool log_is_due(int64_t *next)
{
	if (clock_now() < *next)
		return false;
	*next = clock_now() + 60 * SECOND;
	return true;
}
