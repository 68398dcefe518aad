#include "daemon/heap/store/settings.h"
#include "tests/support/support.h"

static struct heap_settings unset(void)
{
	struct heap_settings settings;

	heap_settings_init(&settings);
	return settings;
}

static struct heap_settings completed(struct heap_settings settings)
{
	struct failure failure;

	assert_int_equal(heap_settings_complete(&settings, &failure), 0);
	return settings;
}

static void assert_refused(struct heap_settings settings, const char *cause)
{
	struct failure failure;

	assert_int_equal(heap_settings_complete(&settings, &failure), -EINVAL);
	assert_contains(failure.text, cause);
}

static void test_defaults_make_way_for_what_is_given(void)
{
	struct heap_settings settings = unset();

	assert_int_equal(completed(settings).size, 4 * GIB);
	assert_int_equal(completed(settings).max_size, 16 * GIB);
	settings.max_size = GIB;
	settings.max_order = 1;
	assert_int_equal(completed(settings).size, GIB);
	assert_int_equal(completed(settings).min_order, 1);
	settings = unset();
	settings.size = 2 * TIB;
	settings.min_order = 9;
	assert_int_equal(completed(settings).max_size, SHM_MAX_SIZE);
	assert_int_equal(completed(settings).max_order, 9);
}

static void test_a_value_out_of_range_is_named(void)
{
	struct heap_settings settings = unset();

	settings.size = 4 * KIB;
	assert_refused(settings, "--size is 4 KiB, and must be from 1 MiB to 4 TiB");
	settings = unset();
	settings.max_order = 11;
	assert_refused(settings, "--max-order is 11");
	settings = unset();
	settings.hugepage_size = 4 * MIB;
	assert_refused(settings, "--hugepage-size is 4 MiB, and must be 2 MiB or 1 GiB");
}

static void test_values_that_contradict_each_other_are_named(void)
{
	struct heap_settings settings = unset();

	settings.size = 2 * GIB;
	settings.max_size = GIB;
	assert_refused(settings, "--size 2 GiB is above --max-size 1 GiB");
	settings = unset();
	settings.min_order = 4;
	settings.max_order = 3;
	assert_refused(settings, "--min-order 4 is above --max-order 3");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_defaults_make_way_for_what_is_given),
		TEST(test_a_value_out_of_range_is_named),
		TEST(test_values_that_contradict_each_other_are_named),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
