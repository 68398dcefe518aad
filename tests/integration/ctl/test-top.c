/* top's arithmetic and layout, on samples that are made up. */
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

/* A heap of 1 GiB in which "steady" has 100 MiB, and the leaker grows by 3 MiB/s. */
static void sample_add(uint64_t leaked, uint64_t pinned)
{
	Slubd__Holding *owned = LOCAL_MESSAGE(Slubd__Holding, slubd__holding, .cache = "version",
					      .objects = 1, .bytes = 100 * MIB);
	Slubd__Holding *held = LOCAL_MESSAGE(Slubd__Holding, slubd__holding, .cache = "version",
					     .objects = 7, .bytes = pinned);
	Slubd__Client *clients[] = {
		LOCAL_MESSAGE(Slubd__Client, slubd__client, .command = "steady", .owner = 77,
			      .bytes = 100 * MIB, .caches = &owned, .n_caches = 1,
			      .pinned_bytes = pinned, .pinned = &held, .n_pinned = pinned > 0),
		LOCAL_MESSAGE(Slubd__Client, slubd__client, .pid = 2, .bytes = leaked,
			      .command = "leaky-with-a-rather-long-name", .growth = 3 * MIB),
	};
	Slubd__Statistics statistics = SLUBD__STATISTICS__INIT;
	Slubd__Reply reply = SLUBD__REPLY__INIT;
	uint8_t packed[512];

	statistics.heap_id = heap_id;
	statistics.total_bytes = GIB;
	statistics.slab_bytes = statistics.active_bytes = 100 * MIB + leaked + pinned;
	statistics.lent_bytes = pinned;
	statistics.free_bytes = GIB - statistics.slab_bytes;
	statistics.clients = clients;
	statistics.n_clients = leaked ? 2 : 1;
	statistics.trend = LOCAL_MESSAGE(Slubd__Trend, slubd__trend, .growth = 3 * MIB);
	reply.body_case = SLUBD__REPLY__BODY_STATISTICS;
	reply.statistics = &statistics;

	Slubd__Reply *copy = slubd__reply__unpack(NULL, slubd__reply__pack(&reply, packed), packed);

	if (!history.latest)
		defer(forget, NULL);
	history_add(&history, &copy);
}

static const struct row *first_row(enum sort_key sort, int width)
{
	struct failure failure;

	assert_int_equal(
		page_fill(&page, &history, &(struct view){ .sort = sort }, width, &failure), 0);
	return page.table.rows;
}

static void test_change_is_since_the_start(void)
{
	for (uint64_t mebibytes = 1; mebibytes <= 81; mebibytes++)
		sample_add(mebibytes * MIB, 0);
	assert_int_equal(first_row(SORT_CHANGE, 200)->subject.pid, 2);
	assert_int_equal((uint64_t)page.table.rows->change, 80 * MIB);
	assert_int_equal(first_row(SORT_BYTES, 200)->subject.id, 77);
	history.latest->statistics->age_ms = 3000;
	assert_contains(page_summary(&page, SUMMARY_VIEW).bytes, "counted 3 s ago");
}

/* Over TCP, slubctl connects again without a word, so no failure marks a restart. */
static void test_another_heap_is_not_compared_with_the_last(void)
{
	sample_add(50 * MIB, 0);
	heap_id++;
	sample_add(MIB, 0);
	first_row(SORT_GROWTH, 200);
	assert_false(page.table.has_change);
	sample_add(3 * MIB, 0);
	assert_int_equal((int64_t)first_row(SORT_GROWTH, 200)->change, 2 * MIB);
}

static void test_a_reader_is_shown_with_what_it_pins(void)
{
	const struct view in_cache = { .kind = VIEW_CACHE, .focus.name = "version" };
	struct failure failure;

	sample_add(120 * MIB, 32 * MIB);
	assert_contains(page_row(&page, first_row(SORT_BYTES, 200)).bytes, "100.0M   32.0M");
	assert_contains(page_row(&page, page.table.rows).bytes, "owner 77  steady");
	assert_contains(page_row(&page, NULL).bytes, "BYTES  PINNED");
	assert_string_equal(page_summary(&page, SUMMARY_KEPT).bytes,
			    "Kept   32.0M pinned by steady (owner 77)");
	assert_int_equal(page_fill(&page, &history, &in_cache, 200, &failure), 0);
	assert_int_equal(page.table.count, 1);
	assert_int_equal(page.table.rows->objects, 1);
	assert_int_equal(page.table.rows->bytes, 100 * MIB);
	assert_int_equal(page.table.rows->pinned, 32 * MIB);
}

static void test_the_growing_cache_fits_80_columns(void)
{
	Slubd__Grower *grower =
		LOCAL_MESSAGE(Slubd__Grower, slubd__grower, .kind = "client", .pid = 123456,
			      .name = "server", .cache = "kmalloc-256", .growth = 3 * MIB);
	Slubd__Trend trend =
		*LOCAL_MESSAGE(Slubd__Trend, slubd__trend, .growth = 3 * MIB,
			       .full_in_seconds = 510, .growers = &grower, .n_growers = 1);

	sample_add(MIB, 0);
	first_row(SORT_BYTES, 80);

	Slubd__Statistics statistics = *page.statistics;
	struct page growing = page;

	statistics.trend = &trend;
	growing.statistics = &statistics;
	assert_string_equal(
		page_summary(&growing, SUMMARY_TREND).bytes,
		"Growth +3.0M/s, full in 9 min; fastest: server (pid 123456) in kmalloc-256");
}

static void test_every_width_keeps_the_name_and_the_sorted_figure(void)
{
	sample_add(MIB, 0);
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
	sample_add(0, 0);
	first_row(SORT_BYTES, 200);
	assert_contains(page_summary(&page, SUMMARY_USE).bytes, "persistent; 1 client;");

	Slubd__Statistics *statistics = history.latest->statistics;

	statistics->queued_bytes = MIB;
	statistics->lent_bytes = 2 * MIB;
	assert_contains(page_summary(&page, SUMMARY_USE).bytes, "persistent, 3.0M queued or held;");
}

static void test_summary_names_a_map_that_grows(void)
{
	Slubd__Grower *grower = LOCAL_MESSAGE(Slubd__Grower, slubd__grower, .kind = "map",
					      .name = "users", .cache = "", .growth = KIB);
	Slubd__Statistics *statistics = LOCAL_MESSAGE(
		Slubd__Statistics, slubd__statistics,
		.trend = LOCAL_MESSAGE(Slubd__Trend, slubd__trend, .growth = KIB, .grower_count = 1,
				       .n_growers = 1, .growers = &grower));
	struct page shown = { .statistics = statistics, .width = 200 };

	assert_string_equal(page_summary(&shown, SUMMARY_TREND).bytes,
			    "Growth +1.0K/s; fastest: map users +1.0K/s");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_summary_has_what_channels_and_holds_keep),
		TEST(test_summary_names_a_map_that_grows),
		TEST(test_change_is_since_the_start),
		TEST(test_a_reader_is_shown_with_what_it_pins),
		TEST(test_another_heap_is_not_compared_with_the_last),
		TEST(test_the_growing_cache_fits_80_columns),
		TEST(test_every_width_keeps_the_name_and_the_sorted_figure),
		TEST(test_text_is_cut_by_columns),
		TEST(test_long_lines_keep_their_characters_whole),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
