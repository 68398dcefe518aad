#include "base/escape.h"

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

/* Returns the length of the first character, or 0 if it is not valid UTF-8. */
static size_t utf8_decode(const unsigned char *bytes, size_t length, uint32_t *code)
{
	static const uint32_t lowest[] = { [2] = 0x80, [3] = 0x800, [4] = 0x10000 };
	size_t width = 0;

	while (bytes[0] & (0x80U >> width))
		width++;
	*code = bytes[0] & (0x7fU >> width);
	if (!width)
		return 1;
	if (width < 2 || width > 4 || width > length)
		return 0;
	for (size_t at = 1; at < width; at++) {
		if ((bytes[at] & 0xc0) != 0x80)
			return 0;
		*code = *code << 6 | (bytes[at] & 0x3fU);
	}

	bool surrogate = *code >= 0xd800 && *code <= 0xdfff;

	return *code < lowest[width] || *code > 0x10ffff || surrogate ? 0 : width;
}

size_t escape_plain_length(const char *bytes, size_t length, const char *also)
{
	uint32_t code;
	size_t width = utf8_decode((const unsigned char *)bytes, length, &code);
	bool control = code < 0x20 || (code >= 0x7f && code <= 0x9f);
	bool moves_text = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);

	return control || moves_text || (code <= 0x7f && strchr(also, (int)code)) ? 0 : width;
}

size_t escape(char *out, size_t size, const char *bytes, size_t length, const char *also)
{
	const unsigned char *in = (const unsigned char *)bytes;
	size_t used = 0;

	for (size_t at = 0; at < length;) {
		size_t width = escape_plain_length(bytes + at, length - at, also);

		if (used + (width ?: strlen("\\xNN")) >= size)
			break;
		if (width) {
			memcpy(out + used, in + at, width);
			used += width;
			at += width;
		} else {
			used += (size_t)snprintf(out + used, size - used, "\\x%02x", in[at++]);
		}
	}
	out[used] = '\0';
	return used;
}
