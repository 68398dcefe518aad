#include "base/escape.h"
#include "tests/support/support.h"

#include <iconv.h>
#include <wchar.h>

static const char *escaped(const char *text, size_t size)
{
	static char out[256];
	size_t length = escape(out, size, text, strlen(text), "'");

	assert_int_equal(length, strlen(out));
	return out;
}

#define assert_escapes(text, expected) assert_string_equal(escaped(text, 256), expected)

static void test_escape_keeps_text(void)
{
	assert_escapes("", "");
	assert_escapes("a \"b\" \\ <c> ~", "a \"b\" \\ <c> ~");
	assert_escapes("é € 😀 \xf4\x8f\xbf\xbf", "é € 😀 \xf4\x8f\xbf\xbf");
}

static void test_escape_spells_out_what_could_steer_a_terminal(void)
{
	char out[16];

	assert_escapes("a\nb\t\x1b[2J\x7f", "a\\x0ab\\x09\\x1b[2J\\x7f");
	assert_escapes("\xc2\x9b", "\\xc2\\x9b");
	assert_escapes("\xe2\x80\xa8", "\\xe2\\x80\\xa8");
	assert_escapes("\xe2\x81\xa6\xe2\x81\xa9", "\\xe2\\x81\\xa6\\xe2\\x81\\xa9");
	assert_escapes("it's", "it\\x27s");
	escape(out, sizeof(out), "a\0b", 3, "");
	assert_string_equal(out, "a\\x00b");
}

static void test_escape_spells_out_invalid_utf8(void)
{
	assert_escapes("\xff\x80", "\\xff\\x80");
	assert_escapes("\xe2\x82", "\\xe2\\x82");
	assert_escapes("\xe2\x82z", "\\xe2\\x82z");
	assert_escapes("\xc1\x81", "\\xc1\\x81");
	assert_escapes("\xed\xa0\x80", "\\xed\\xa0\\x80");
	assert_escapes("\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80");
}

static void test_escape_cuts_between_characters(void)
{
	assert_string_equal(escaped("abc", 1), "");
	assert_string_equal(escaped("a€", 4), "a");
	assert_string_equal(escaped("a€", 5), "a€");
	assert_string_equal(escaped("a\nb", 5), "a");
	assert_string_equal(escaped("a\nb", 6), "a\\x0a");
}

static void test_escape_makes_utf8_of_any_bytes(void)
{
	iconv_t decoder = iconv_open("WCHAR_T", "UTF-8");
	uint64_t state = random_seed(2);

	for (int round = 0; round < 20000; round++) {
		char bytes[8];
		char text[ESCAPED_SIZE(sizeof(bytes))];
		wchar_t codes[sizeof(text)] = { 0 };
		char *in = text;
		char *out = (char *)codes;
		size_t room = sizeof(codes);

		for (size_t at = 0; at < sizeof(bytes); at++)
			bytes[at] = (char)(random_next(&state) | (at % 4 ? 0x80 : 0));

		size_t length = escape(text, sizeof(text), bytes, sizeof(bytes), "");

		assert_true(length >= sizeof(bytes));
		assert_int_equal(iconv(decoder, &in, &length, &out, &room), 0);
		for (const wchar_t *code = codes; *code; code++)
			assert_true((*code >= ' ' && *code <= '~') ||
				    (*code >= 0xa0 && *code <= 0x10ffff));
	}
	iconv_close(decoder);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_escape_keeps_text),
		TEST(test_escape_spells_out_what_could_steer_a_terminal),
		TEST(test_escape_spells_out_invalid_utf8),
		TEST(test_escape_cuts_between_characters),
		TEST(test_escape_makes_utf8_of_any_bytes),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
