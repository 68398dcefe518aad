#include "daemon/config/file.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#define BLANKS " \t"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define NO_BREAK_SPACE "\xc2\xa0"

int config_file_blame(const char *path, unsigned line, int error, struct failure *failure)
{
	if (!error || !line)
		return error;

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

/* Returns the quote that closes `value`, or NULL if that is not in quotes. */
static char *closing_quote(char *value)
{
	return *value == '"' || *value == '\'' ? strchr(value + 1, *value) : NULL;
}

/* A '#' or ';' does not start a comment in a quoted value, nor inside a word, as in a path. */
static void comment_cut(char *line)
{
	char *at = line + strcspn(line, "=:#;");

	if (*at == '=' || *at == ':')
		at = closing_quote(at + 1 + strspn(at + 1, BLANKS)) ?: at;
	for (; (at = strpbrk(at, "#;")); at++)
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

/* Takes the next line, without its end, its comment and the blanks around it. */
static int line_take(struct config_file *file, char **linep, struct failure *failure)
{
	char *line = file->next;
	char *end = line + strcspn(line, "\r\n");

	file->line++;
	if (!*end && end < file->end)
		return fail(failure, -EINVAL,
			    "the line has a NUL byte; save the file as UTF-8 text");
	file->next = end + (end[0] == '\r' && end[1] == '\n' ? 2 : 1);
	*end = '\0';
	/* Any line may start with a byte-order mark, because people concatenate files. */
	if (strncmp(line, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
		line += strlen(BYTE_ORDER_MARK);
	comment_cut(line);
	*linep = trim(line);
	return line_check(*linep, failure);
}

static int heading_parse(struct config_file *file, char *line, struct failure *failure)
{
	char *last = line + strlen(line) - 1;

	if (*last != ']')
		return fail(failure, -EINVAL, "the heading '%s' must end with ']'", line);
	*last = '\0';
	file->heading = trim(line + 1);
	return 1;
}

static int setting_parse(struct config_file *file, char *line, struct failure *failure)
{
	char *separator = strpbrk(line, "=:");

	if (!separator || separator == line)
		return fail(failure, -EINVAL, "expected 'key = value' or '[section]'");
	*separator = '\0';

	char *value = trim(separator + 1);
	char *closing = closing_quote(value);

	if (*value == '"' || *value == '\'') {
		if (!closing)
			return fail(failure, -EINVAL, "the value %s has no closing quote", value);
		if (closing[1])
			return fail(failure, -EINVAL,
				    "the value %s goes on after its closing quote; quote all of it "
				    "or none",
				    value);
		*closing = '\0';
		value++;
	}
	file->heading = NULL;
	file->key = trim(line);
	file->value = value;
	return 1;
}

int config_file_next(struct config_file *file, struct failure *failure)
{
	while (file->next < file->end) {
		char *line;

		if (line_take(file, &line, failure))
			return -EINVAL;
		if (*line)
			return (*line == '[' ? heading_parse : setting_parse)(file, line, failure);
	}
	return 0;
}

int config_file_open(struct config_file *file, const char *path, char **textp,
		     struct failure *failure)
{
	char *text = *textp = malloc(CONFIG_FILE_MAX_SIZE + 1);
	/* Without O_NONBLOCK, a pipe that has no writer would stall a reload. */
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	struct stat status;
	size_t length = 0;

	if (!text)
		return fail(failure, -ENOMEM, "no memory to read %.200s", path);
	if (fd < 0 || fstat(fd, &status) < 0)
		return fail(failure, -errno, "cannot read %.200s: %m", path);
	if (S_ISFIFO(status.st_mode))
		return fail(failure, -EINVAL, "%.200s is a pipe, which a reload cannot read again",
			    path);
	for (ssize_t got; (got = read(fd, text + length, CONFIG_FILE_MAX_SIZE + 1 - length));) {
		if (got < 0)
			return fail(failure, -errno, "cannot read %.200s: %m", path);
		length += (size_t)got;
		if (length > CONFIG_FILE_MAX_SIZE)
			return fail(failure, -EFBIG, "%.200s is larger than the limit of %d MiB",
				    path, CONFIG_FILE_MAX_SIZE >> 20);
	}
	text[length] = '\0';
	if (strncmp(text, "\xff\xfe", 2) == 0 || strncmp(text, "\xfe\xff", 2) == 0)
		return fail(failure, -EINVAL, "%.200s is in UTF-16; save it as UTF-8", path);
	*file = (struct config_file){ .next = text, .end = text + length };
	return 0;
}
