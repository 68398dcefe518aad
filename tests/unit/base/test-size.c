#include "base/size.h"
#include "tests/support/support.h"

static uint64_t parsed(const char *text)
{
	uint64_t bytes;

	if (size_parse(text, &bytes))
		fail_msg("'%s' was refused", text);
	return bytes;
}

static void test_size_parse_reads_units_as_people_write_them(void)
{
	assert_int_equal(parsed("0"), 0);
	assert_int_equal(parsed("4096"), 4096);
	assert_int_equal(parsed("010"), 10);
	assert_int_equal(parsed("7 B"), 7);
	assert_int_equal(parsed("64kB"), 64 * KIB);
	assert_int_equal(parsed("512M"), 512 * MIB);
	assert_int_equal(parsed("4 GiB"), 4 * GIB);
	assert_int_equal(parsed("4g"), 4 * GIB);
	assert_int_equal(parsed("512Mi"), 512 * MIB);
	assert_int_equal(parsed("1.5G"), 1536 * MIB);
	assert_int_equal(parsed("0.25t"), 256 * GIB);
	assert_int_equal(parsed("9223372036854775807"), INT64_MAX);
}

static void test_size_parse_refuses_the_rest(void)
{
	const char *const *bad =
		ARGS("", "G", "-1", "+1", " 1", "1.", "1.G", ".5G", "1.5", "1.024K", "1,5G", "0x10",
		     "1e3", "4X", "4GG", "4i", "4Gii", "4 GiBs", "4G 4G");
	const char *const *huge = ARGS("9223372036854775808", "18446744073709551616", "8192P",
				       "340282366920938463463374607431768211457");
	uint64_t bytes = 7;

	for (; *bad; bad++)
		if (size_parse(*bad, &bytes) != -EINVAL)
			fail_msg("'%s' is not EINVAL", *bad);
	for (; *huge; huge++)
		assert_int_equal(size_parse(*huge, &bytes), -ERANGE);
	assert_int_equal(bytes, 7);
}

static void test_size_format_rounds_down_to_a_tenth(void)
{
	assert_string_equal(size_format(0).text, "0 B");
	assert_string_equal(size_format(1023).text, "1023 B");
	assert_string_equal(size_format(1024).text, "1 KiB");
	assert_string_equal(size_format(1536 * KIB).text, "1.5 MiB");
	assert_string_equal(size_format(4 * GIB - 1).text, "3.9 GiB");
	assert_string_equal(size_format(UINT64_MAX).text, "16383.9 PiB");
}

static void test_size_parse_reads_what_size_format_writes(void)
{
	uint64_t state = random_seed(1);

	for (int round = 0; round < 10000; round++) {
		uint64_t bytes = random_size(&state, 62);

		assert_in_range(parsed(size_format(bytes).text), bytes - bytes / 10, bytes);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_size_parse_reads_units_as_people_write_them),
		TEST(test_size_parse_refuses_the_rest),
		TEST(test_size_format_rounds_down_to_a_tenth),
		TEST(test_size_parse_reads_what_size_format_writes),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
