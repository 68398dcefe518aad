/* top's arithmetic and layout, on samples with chosen times. */
#include "ctl/top-page.h"
#include "tests/support/support.h"

#include <locale.h>

static struct history history;
static struct page page;
static uint64_t heap_id;

static void forget(void *context)
{
	(void)context;
	page_deinit(&page);
	history_clear(&history);
}

/* A heap of 1 GiB in which "steady" has 100 MiB. */
static void sample_add(int64_t now, uint64_t age_ms, uint64_t leaked)
{
	Slubd__Client steady = SLUBD__CLIENT__INIT, leaky = SLUBD__CLIENT__INIT;
	Slubd__Statistics statistics = SLUBD__STATISTICS__INIT;
	Slubd__Reply reply = SLUBD__REPLY__INIT;
	uint8_t packed[512];

	steady.command = "steady";
	steady.pid = 1;
	steady.bytes = 100 * MIB;
	leaky.command = "leaky-with-a-rather-long-name";
	leaky.pid = 2;
	leaky.bytes = leaked;
	statistics.heap_id = heap_id;
	statistics.age_ms = age_ms;
	statistics.total_bytes = GIB;
	statistics.slab_bytes = statistics.active_bytes = steady.bytes + leaked;
	statistics.free_bytes = GIB - statistics.slab_bytes;
	statistics.clients = (Slubd__Client *[]){ &steady, &leaky };
	statistics.n_clients = leaked ? 2 : 1;
	reply.body_case = SLUBD__REPLY__BODY_STATISTICS;
	reply.statistics = &statistics;

	Slubd__Reply *copy = slubd__reply__unpack(NULL, slubd__reply__pack(&reply, packed), packed);

	if (!history.count)
		defer(forget, NULL);
	history_add(&history, &copy, now);
}

static const struct row *first_row(enum sort_key sort, int width)
{
	struct failure failure;

	assert_int_equal(
		page_fill(&page, &history, &(struct view){ .sort = sort }, width, &failure), 0);
	return page.table.rows;
}

static void test_growth_is_over_the_window_and_change_since_the_start(void)
{
	for (int64_t tenth = 0; tenth <= 600; tenth++)
		sample_add(tenth * SECOND / 10, 0,
			   tenth > 200 ? (uint64_t)(tenth - 200) * 2 * MIB / 10 : 0);
	assert_int_equal(first_row(SORT_GROWTH, 200)->subject.pid, 2);
	assert_in_range((uint64_t)page.table.rows->growth, 2 * MIB - 1, 2 * MIB + 1);
	assert_int_equal((uint64_t)page.table.rows->change, 80 * MIB);
	assert_int_equal(first_row(SORT_BYTES, 200)->subject.pid, 1);
	assert_string_equal(page_summary(&page, SUMMARY_TREND).bytes,
			    "Growth +2.0M/s, full in 7 min; fastest: leaky-with-a-rather-long-name "
			    "(pid 2) +2.0M/s");
	sample_add(120 * SECOND, 0, 20 * MIB);
	assert_int_equal(first_row(SORT_GROWTH, 200)->subject.pid, 1);
	assert_string_equal(page_summary(&page, SUMMARY_TREND).bytes, "Growth -1.0M/s");
}

static void test_growth_goes_by_the_time_of_the_count(void)
{
	sample_add(10 * SECOND, 0, MIB);
	sample_add(13 * SECOND, 3000, MIB);
	assert_contains(page_row(&page, first_row(SORT_BYTES, 200)).bytes, " -  ");
	assert_contains(page_summary(&page, SUMMARY_VIEW).bytes, "counted 3 s ago");
	sample_add(18 * SECOND, 4000, 5 * MIB);
	assert_int_equal((uint64_t)first_row(SORT_GROWTH, 200)->growth, MIB);
}

/* Over TCP, slubctl connects again without a word, so no failure marks a restart. */
static void test_another_heap_is_not_compared_with_the_last(void)
{
	sample_add(0, 0, 50 * MIB);
	heap_id++;
	sample_add(SECOND, 0, MIB);
	first_row(SORT_GROWTH, 200);
	assert_false(page.table.has_growth);
	sample_add(2 * SECOND, 0, 3 * MIB);
	assert_int_equal((int64_t)first_row(SORT_GROWTH, 200)->change, 2 * MIB);
}

static void test_every_width_keeps_the_name_and_the_sorted_figure(void)
{
	sample_add(0, 0, MIB);
	sample_add(SECOND, 0, 4 * MIB);
	for (int width = 1; width <= 120; width++) {
		struct text line = page_row(&page, first_row(SORT_GROWTH, width));

		assert_in_range(strlen(line.bytes), 1, width);
		assert_in_range(strlen(page_summary(&page, SUMMARY_HEAP).bytes), 1, width);
		if (width >= 17) {
			assert_contains(line.bytes, "leaky");
			assert_contains(line.bytes, "+3.0M/s");
		}
	}
}

static void test_text_is_cut_by_columns(void)
{
	assert_non_null(setlocale(LC_CTYPE, "C.UTF-8"));
	assert_string_equal(text_fit("日本語", 6).bytes, "日本語");
	assert_string_equal(text_fit("日本語", 4).bytes, "日~");
	assert_int_equal(text_fit("日本語", 4).width, 3);
	assert_string_equal(text_fit("a\xe2\x80\x8b", 99).bytes, "a\\xe2\\x80\\x8b");
	assert_string_equal(text_fit("abc", 0).bytes, "");
	assert_int_equal(text_fit(text_format("%9999s", ""), 9999).width, TEXT_MAX_WIDTH);
	assert_non_null(setlocale(LC_CTYPE, "C"));
	assert_string_equal(text_fit("é", 99).bytes, "\\xc3\\xa9");
}

static void test_long_lines_keep_their_characters_whole(void)
{
	for (int blanks = 1018; blanks <= 1025; blanks++) {
		const char *line = text_format("%*s😀\n", blanks, "");
		AUTO_FREE char *printed = NULL;
		size_t length;
		FILE *out = open_memstream(&printed, &length);

		text_print_lines(out, line, strlen(line));
		assert_int_equal(fclose(out), 0);
		assert_string_equal(printed, line);
	}
}

static void test_summary_has_what_channels_and_holds_keep(void)
{
	sample_add(0, 0, 0);
	first_row(SORT_BYTES, 200);
	assert_contains(page_summary(&page, SUMMARY_USE).bytes, "persistent; 1 client;");

	Slubd__Statistics *statistics = history_latest(&history)->reply->statistics;

	statistics->queued_bytes = MIB;
	statistics->lent_bytes = 2 * MIB;
	assert_contains(page_summary(&page, SUMMARY_USE).bytes, "persistent, 3.0M queued or held;");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_summary_has_what_channels_and_holds_keep),
		TEST(test_growth_is_over_the_window_and_change_since_the_start),
		TEST(test_growth_goes_by_the_time_of_the_count),
		TEST(test_another_heap_is_not_compared_with_the_last),
		TEST(test_every_width_keeps_the_name_and_the_sorted_figure),
		TEST(test_text_is_cut_by_columns),
		TEST(test_long_lines_keep_their_characters_whole),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
