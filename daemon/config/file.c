/* inih splits the settings, and is fed one clean line at a time. Left to itself it would cut long
 * lines and headings short, stop at a NUL, join an indented line to the one before, keep a trailing
 * '#' comment in the value, and never mention a section without keys. */
#include "daemon/config/file.h"

#include <errno.h>
#include <fcntl.h>
#include <ini.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define BLANKS " \t"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define NO_BREAK_SPACE "\xc2\xa0"

struct reader {
	const struct config_file_handler *handler;
	void *context;
	struct failure *failure;
	char *next, *end;
	unsigned line;
	bool unanswered; /* inih has the line, and has not made a setting of it */
	int error;
};

int config_file_blame(const char *path, unsigned line, int error, struct failure *failure)
{
	struct failure cause = *failure;

	return fail(failure, error, "%.200s:%u: %s", path, line, cause.text);
}

static char *trim(char *text)
{
	size_t length = strlen(text);

	while (length && strchr(BLANKS, text[length - 1]))
		text[--length] = '\0';
	return text + strspn(text, BLANKS);
}

/* Inside a word, as in a path, '#' and ';' are ordinary. */
static void comment_cut(char *line)
{
	for (char *at = line; (at = strpbrk(at, "#;")); at++)
		if (at == line || strchr(BLANKS "]", at[-1]) || !at[1] || strchr(BLANKS, at[1])) {
			*at = '\0';
			return;
		}
}

static int line_check(const char *line, struct failure *failure)
{
	if (strlen(line) > CONFIG_FILE_MAX_LINE)
		return fail(failure, -EINVAL,
			    "the line has %zu bytes without its comment, and the limit is %d",
			    strlen(line), CONFIG_FILE_MAX_LINE);
	if (strstr(line, NO_BREAK_SPACE))
		return fail(failure, -EINVAL, "the line has a no-break space; type a plain one");
	for (const char *at = line; *at; at++)
		if ((unsigned char)*at < ' ' && *at != '\t')
			return fail(failure, -EINVAL, "the line has the control character %#04x",
				    (unsigned)*at);
	return 0;
}

/* Returns the next line, without its end, its comment and the blanks around it. */
static char *reader_take(struct reader *reader)
{
	char *line = reader->next;
	char *end = line + strcspn(line, "\r\n");

	reader->line++;
	if (!*end && end < reader->end) {
		reader->error = fail(reader->failure, -EINVAL,
				     "the line has a NUL byte; save the file as UTF-8 text");
		return line;
	}
	reader->next = end + (end[0] == '\r' && end[1] == '\n' ? 2 : 1);
	*end = '\0';
	/* On any line, since files get joined. */
	if (strncmp(line, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
		line += strlen(BYTE_ORDER_MARK);
	comment_cut(line);
	line = trim(line);
	reader->error = line_check(line, reader->failure);
	return line;
}

static int reader_heading(struct reader *reader, char *line)
{
	char *last = line + strlen(line) - 1;

	if (*last != ']')
		return fail(reader->failure, -EINVAL, "the heading '%s' must end with ']'", line);
	*last = '\0';
	return reader->handler->heading(reader->context, reader->line, trim(line + 1),
					reader->failure);
}

static char *on_line_wanted(char *buffer, int size, void *context)
{
	struct reader *reader = context;

	while (!reader->error && !reader->unanswered && reader->next < reader->end) {
		char *line = reader_take(reader);

		if (reader->error || !*line)
			continue;
		if (*line == '[') {
			reader->error = reader_heading(reader, line);
		} else if (snprintf(buffer, (size_t)size, "%s\n", line) >= size) {
			reader->error =
				fail(reader->failure, -EINVAL, "the line is too long for inih");
		} else {
			reader->unanswered = true;
			return buffer;
		}
	}
	return NULL;
}

static int reader_setting(struct reader *reader, const char *key, const char *value)
{
	char bare[CONFIG_FILE_MAX_LINE + 1];
	size_t length = strlen(value);

	if (*value == '"' || *value == '\'') {
		if (length < 2 || value[length - 1] != *value)
			return fail(reader->failure, -EINVAL, "the value %s has no closing quote",
				    value);
		snprintf(bare, sizeof(bare), "%.*s", (int)length - 2, value + 1);
		value = bare;
	}
	return reader->handler->setting(reader->context, reader->line, key, value, reader->failure);
}

static int on_setting(void *context, const char *section, const char *key, const char *value)
{
	struct reader *reader = context;

	(void)section;
	if (*key && value) {
		reader->unanswered = false;
		reader->error = reader_setting(reader, key, value);
	}
	return !reader->error;
}

/* Fills `text` and returns the length. A pipe could stall a reload, and be read only once. */
static ssize_t file_load(const char *path, char text[static CONFIG_FILE_MAX_SIZE + 1],
			 struct failure *failure)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	struct stat status;
	size_t length = 0;

	if (fd < 0 || fstat(fd, &status) < 0)
		return fail(failure, -errno, "cannot read %.200s: %m", path);
	if (S_ISFIFO(status.st_mode))
		return fail(failure, -EINVAL, "%.200s is a pipe, which a reload cannot read again",
			    path);
	while (length <= CONFIG_FILE_MAX_SIZE) {
		ssize_t got = read(fd, text + length, CONFIG_FILE_MAX_SIZE + 1 - length);

		if (got < 0)
			return fail(failure, -errno, "cannot read %.200s: %m", path);
		if (!got) {
			text[length] = '\0';
			return (ssize_t)length;
		}
		length += (size_t)got;
	}
	return fail(failure, -EFBIG, "%.200s is larger than the limit of %d MiB", path,
		    CONFIG_FILE_MAX_SIZE >> 20);
}

static int reader_run(struct reader *reader, const char *path)
{
	struct failure *failure = reader->failure;

	if (strncmp(reader->next, "\xff\xfe", 2) == 0 || strncmp(reader->next, "\xfe\xff", 2) == 0)
		return fail(failure, -EINVAL, "%.200s is in UTF-16; save it as UTF-8", path);
	/* The reader knows of every fault in the text, and of its real line. */
	if (ini_parse_stream(on_line_wanted, reader, on_setting, reader) < 0)
		return fail(failure, -ENOMEM, "no memory to read %.200s", path);
	if (!reader->error && reader->unanswered)
		reader->error = fail(failure, -EINVAL, "expected 'key = value' or '[section]'");
	return reader->error ? config_file_blame(path, reader->line, reader->error, failure) : 0;
}

int config_file_read(const char *path, const struct config_file_handler *handler, void *context,
		     struct failure *failure)
{
	char *text = malloc(CONFIG_FILE_MAX_SIZE + 1);

	if (!text)
		return fail(failure, -ENOMEM, "no memory to read %.200s", path);

	ssize_t length = file_load(path, text, failure);
	struct reader reader = { handler, context, failure, .next = text,
				 .end = text + MAX(length, 0) };
	int error = length < 0 ? (int)length : reader_run(&reader, path);

	free(text);
	return error;
}
