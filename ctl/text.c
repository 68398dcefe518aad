#include "ctl/text.h"

#include "base/escape.h"

#include <string.h>
#include <wchar.h>

enum {
	CHUNK_SIZE = 1024,
	MAX_CHARACTER_SIZE = 4,
};

static void text_add(struct text *text, size_t *length, const char *bytes, size_t size, int width)
{
	memcpy(text->bytes + *length, bytes, size);
	*length += size;
	text->bytes[*length] = '\0';
	text->width += width;
}

struct text text_fit(const char *untrusted, int width)
{
	/* What does not fit here is wider than any width. */
	char safe[MAX_CHARACTER_SIZE * (TEXT_MAX_WIDTH + 2)];
	size_t size = escape(safe, sizeof(safe), untrusted, strnlen(untrusted, sizeof(safe)), "");
	struct text text;
	size_t length = 0, length_to_cut = 0;
	int width_to_cut = 0;

	text.bytes[0] = '\0';
	text.width = 0;
	width = MIN(width, TEXT_MAX_WIDTH);
	for (size_t at = 0; at < size && width > 0;) {
		wchar_t code;
		char number[sizeof("\\xNN")];
		size_t taken = mbrtowc(&code, safe + at, size - at, &(mbstate_t){ 0 });
		int columns = taken <= MAX_CHARACTER_SIZE ? wcwidth(code) : 0;

		if (text.width + (columns > 0 ? columns : 4) > width) {
			text.width = width_to_cut;
			text_add(&text, &length_to_cut, "~", 1, 1);
			break;
		}
		if (columns > 0) {
			text_add(&text, &length, safe + at, taken, columns);
			at += taken;
		} else {
			snprintf(number, sizeof(number), "\\x%02x", (unsigned char)safe[at++]);
			text_add(&text, &length, number, 4, 4);
		}
		if (text.width < width) {
			length_to_cut = length;
			width_to_cut = text.width;
		}
	}
	return text;
}

/* How many bytes to escape at once, so that no character is split. */
static size_t chunk_length(const char *bytes, size_t length)
{
	size_t chunk = MIN(length, CHUNK_SIZE);

	while (chunk < length && chunk > CHUNK_SIZE - MAX_CHARACTER_SIZE &&
	       (bytes[chunk] & 0xc0) == 0x80)
		chunk--;
	return chunk;
}

void text_print_lines(FILE *out, const char *bytes, size_t length)
{
	while (length) {
		char safe[ESCAPED_SIZE(CHUNK_SIZE)];
		size_t chunk = chunk_length(bytes, length);
		const char *end = memchr(bytes, '\n', chunk);

		escape(safe, sizeof(safe), bytes, end ? (size_t)(end - bytes) : chunk, "");
		fprintf(out, "%s%s", safe, end ? "\n" : "");
		chunk = end ? (size_t)(end - bytes) + 1 : chunk;
		bytes += chunk;
		length -= chunk;
	}
}

void text_complain(const struct failure *failure, const char *advice)
{
	char safe[ESCAPED_SIZE(sizeof(failure->text))];

	escape(safe, sizeof(safe), failure->text, strlen(failure->text), "");
	fprintf(stderr, "slubctl: %s%s\n", safe, advice);
}

void text_print_quoted(FILE *out, const char *untrusted)
{
	fputc('"', out);
	for (size_t length = strlen(untrusted); length;) {
		char safe[ESCAPED_SIZE(CHUNK_SIZE)];
		size_t chunk = chunk_length(untrusted, length);

		escape(safe, sizeof(safe), untrusted, chunk, "");
		for (const char *at = safe; *at; at++)
			fprintf(out, "%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
		untrusted += chunk;
		length -= chunk;
	}
	fputc('"', out);
}

void text_print_json(FILE *out, json_object *value)
{
	size_t length = 0;
	const char *bytes = json_object_to_json_string_length(
		value, JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE, &length);

	text_print_lines(out, bytes, length);
}

int text_wants_color(const struct arguments *arguments, bool *color, struct failure *failure)
{
	enum {
		AUTO,
		ALWAYS
	};
	static const char *const choices[] = { "auto", "always", "never", NULL };
	const char *refusal = getenv("NO_COLOR"), *terminal = getenv("TERM");
	unsigned when = AUTO;
	int error = option_choice(arguments, OPTION_COLOR, choices, &when, failure);

	*color = when == ALWAYS ||
		 (when == AUTO && isatty(STDOUT_FILENO) && !(refusal && *refusal) && terminal &&
		  strcmp(terminal, "dumb") != 0);
	return error;
}
