#include "ctl/text.h"

#include "base/escape.h"
#include "base/number.h"

#include <string.h>
#include <wchar.h>

enum {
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
	/* Text that overflows this buffer is wider than TEXT_MAX_WIDTH, and is cut anyway. */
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

void text_print_lines(FILE *out, const char *bytes, size_t length)
{
	for (size_t at = 0; at < length;) {
		size_t plain =
			bytes[at] == '\n' ? 1 : escape_plain_length(bytes + at, length - at, "");

		if (!plain)
			fprintf(out, "\\x%02x", (unsigned char)bytes[at++]);
		while (plain--)
			putc_unlocked(bytes[at++], out);
	}
}

void text_complain(const struct failure *failure, const char *advice)
{
	char safe[ESCAPED_SIZE(sizeof(failure->text))];

	escape(safe, sizeof(safe), failure->text, strlen(failure->text), "");
	fprintf(stderr, "slubctl: %s%s\n", safe, advice);
}

int text_wants_color(const struct arguments *arguments, bool *color, struct failure *failure)
{
	const char *refusal = getenv("NO_COLOR"), *terminal = getenv("TERM");
	bool automatic = isatty(STDOUT_FILENO) && !(refusal && *refusal) && terminal &&
			 strcmp(terminal, "dumb") != 0;
	unsigned when = 0;
	int error = option_choice(arguments, OPTION_COLOR, CHOICES("auto", "always", "never"),
				  &when, failure);

	*color = (bool[]){ automatic, true, false }[when];
	return error;
}
