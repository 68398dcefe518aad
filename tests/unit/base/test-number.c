#include "base/clock.h"
#include "base/number.h"
#include "tests/support/support.h"

static const char *const malformed[] = { "",	".",	 "-1",	"+1",  " 1",  "1e1",
					 "0x1", "1.2.3", "0,5", "nan", "inf", "1s" };

static int64_t duration(const char *text)
{
	int64_t nanoseconds;
	int error = duration_parse(text, 60 * SECOND, &nanoseconds);

	return error ?: nanoseconds;
}

static int64_t millionths(const char *text)
{
	uint64_t share;
	int error = percentage_parse(text, 1000000, &share);

	return error ?: (int64_t)share;
}

static void test_number_parse_stops_at_its_limit(void)
{
	uint64_t number = 0;

	assert_int_equal(number_parse("010", 10, &number), 0);
	assert_int_equal(number_parse("11", 10, &number), -ERANGE);
	assert_int_equal(number_parse("18446744073709551616", UINT64_MAX, &number), -ERANGE);
	for (size_t at = 0; at < ARRAY_SIZE(malformed); at++)
		assert_int_equal(number_parse(malformed[at], UINT64_MAX, &number), -EINVAL);
	assert_int_equal(number, 10);
	assert_int_equal(number_parse_hex_too("0XfF", 255, &number), 0);
	assert_int_equal(number, 255);
}

static void test_duration_parse_is_exact_and_never_rounds_to_zero(void)
{
	assert_int_equal(duration("1.001"), 1001 * MILLISECOND);
	assert_int_equal(duration(".5"), 500 * MILLISECOND);
	assert_int_equal(duration("60."), 60 * SECOND);
	assert_int_equal(duration("0.0"), 0);
	assert_int_equal(duration("0.0000000000001"), 1);
	assert_int_equal(duration("60.001"), -ERANGE);
	assert_int_equal(duration(text_format("1%0400d", 0)), -ERANGE);
	for (size_t at = 0; at < ARRAY_SIZE(malformed); at++)
		assert_int_equal(duration(malformed[at]), -EINVAL);
}

static void test_percentage_parse_refuses_a_share_that_would_be_lost(void)
{
	assert_int_equal(millionths("0"), 0);
	assert_int_equal(millionths("0.0001"), 1);
	assert_int_equal(millionths("0.07 %"), 700);
	assert_int_equal(millionths("100%"), 1000000);
	assert_int_equal(millionths("0.00005"), -ERANGE);
	assert_int_equal(millionths("100.1"), -ERANGE);
	for (size_t at = 0; at < ARRAY_SIZE(malformed); at++)
		assert_int_equal(millionths(malformed[at]), -EINVAL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_number_parse_stops_at_its_limit),
		TEST(test_duration_parse_is_exact_and_never_rounds_to_zero),
		TEST(test_percentage_parse_refuses_a_share_that_would_be_lost),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
