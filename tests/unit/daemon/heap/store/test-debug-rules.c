#include "daemon/heap/store/debug-rules.h"
#include "tests/support/support.h"

static void test_rules_give_each_cache_its_letters(void)
{
	static const char *const cases[][3] = {
		{ NULL, "a", "" },
		{ "atupzf", "a", "FZPUTA" },
		{ ",a", "a", "FZPU" },
		{ ",a", "b", "" },
		{ "Z,kmalloc-*", "kmalloc-1k", "Z" },
		{ "Z,a", "ab", "" },
		{ " Z , a , b ; ", "b", "Z" },
		{ "P;Z,a", "a", "Z" },
		{ "Z,a;P", "a", "Z" },
		{ "Z,a;P;U", "b", "U" },
		{ "Z,a*;P,ab", "ab", "Z" },
		{ "FZ;-,a", "a", "" },
	};
	struct failure failure;

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		struct debug_settings settings = { .rules = cases[at][0], .zero_on_free = at % 2 };
		uint32_t flags = debug_flags_for(&settings, cases[at][1]);
		char letters[8] = "";

		for (size_t bit = 0, length = 0; bit < 6; bit++)
			if (flags & (uint32_t)SHM_DEBUG_CHECKS << bit)
				letters[length++] = "FZPUTA"[bit];
		assert_int_equal(debug_settings_check(&settings, &failure), 0);
		assert_string_equal(letters, cases[at][2]);
		assert_int_equal(!!(flags & SHM_DEBUG_ZERO), at % 2);
	}
}

static void assert_settings_refused(struct debug_settings settings, const char *cause)
{
	struct failure failure;

	assert_int_equal(debug_settings_check(&settings, &failure), -EINVAL);
	assert_contains(failure.text, cause);
}

static void test_bad_settings_are_explained(void)
{
	assert_settings_refused((struct debug_settings){ .rules = "Z,a;PQ" }, "letter 'Q'");
	assert_settings_refused((struct debug_settings){ .rules = "Z,a," }, "no cache after it");
	assert_settings_refused(
		(struct debug_settings){ .rules = text_format("%*s", DEBUG_RULES_LENGTH + 1, "Z") },
		"longer than");
	assert_settings_refused((struct debug_settings){ .fail_probability = DEBUG_CERTAIN + 1 },
				"0 to 100");
	assert_settings_refused((struct debug_settings){ .fail_interval = UINT64_C(1) << 32 },
				"at most");
}

static void test_a_pattern_that_cannot_match_is_refused(void)
{
	struct debug_settings escaped = { .rules = "U,a\\\"b*" };
	struct failure failure;

	for (const char *const *rules = ARGS("U,\"a*\"", "'U,a'", "U,a;Z,b-'1'*", "U,“a”", "U,`a`");
	     *rules; rules++)
		assert_settings_refused((struct debug_settings){ .rules = *rules }, "has a quote");
	for (const char *const *rules = ARGS("U,a b", "U,a,slab/b", "U,kmalloc–64"); *rules;
	     rules++)
		assert_settings_refused((struct debug_settings){ .rules = *rules },
					"name is ASCII");
	assert_int_equal(debug_settings_check(&escaped, &failure), 0);
	assert_int_equal(debug_flags_for(&escaped, "a\"bc"), SHM_DEBUG_USERS);
}

static void test_an_interval_alone_is_certain_and_a_probability_of_0_is_never(void)
{
	struct debug_settings settings = { 0 };

	assert_int_equal(debug_injection(&settings).per_million, 0);
	settings.fail_interval = 5;
	assert_int_equal(debug_injection(&settings).per_million, DEBUG_CERTAIN);
	assert_int_equal(debug_injection(&settings).count, UINT64_MAX);
	settings.has_probability = true;
	assert_int_equal(debug_injection(&settings).per_million, 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_rules_give_each_cache_its_letters),
		TEST(test_bad_settings_are_explained),
		TEST(test_a_pattern_that_cannot_match_is_refused),
		TEST(test_an_interval_alone_is_certain_and_a_probability_of_0_is_never),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
