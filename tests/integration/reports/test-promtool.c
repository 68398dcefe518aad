/* Prometheus's own parser and linter read the metrics, which are those of the manual. */
#include "tests/integration/reports/odd-scene.h"

static void test_promtool_accepts_the_metrics(void)
{
	odd_scene_start();

	char *path = text_format("%s/metrics", asked->directory);

	file_write(path, "%s", ask_text("metrics"));

	const struct output *output = command_run(
		ARGS("sh", "-c",
		     "\"$SOURCE_DIR/tests/rigs/with-prometheus\" promtool check metrics <\"$0\"",
		     path),
		NULL);

	assert_string_equal(output->err, "");
	assert_int_equal(output->status, 0);
}

static void test_the_manual_has_every_metric_and_attribute(void)
{
	AUTO_FREE char *page =
		file_read(text_format("%s/docs/reports.md", test_variable("SOURCE_DIR")));

	ask_start(ARGS(SMALL_HEAP));
	for (const char *at = ask_text("metrics"); (at = strstr(at, "# TYPE "));) {
		at += strlen("# TYPE ");
		assert_contains(page, text_format("`%.*s`", (int)strcspn(at, " "), at));
	}
	for (const char *at = ask_text("slab/kmalloc-64"); *at; at += strcspn(at, "\n") + 1)
		assert_contains(page, text_format("`%.*s`", (int)strcspn(at, " "), at));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_promtool_accepts_the_metrics),
		TEST(test_the_manual_has_every_metric_and_attribute),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
