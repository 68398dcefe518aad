/* Who may use or remove the files under --backing-dir. */
#include "tests/support/client.h"

/* A stored heap with one named object, and its daemon still running. */
static struct slubd *start(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "4M", "--max-size", "8M"));
	slub_heap *heap = slubd_connect(slubd);

	assert_ok(slub_publish(heap, "root", stamped_new(heap, 5000, 0, 1)));
	slub_disconnect(heap);
	return slubd;
}

static void assert_root_stands(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);

	assert_true(stamp_holds(got(slub_peek(heap, got(slub_lookup(heap, "root")))), 5000, 1));
	slub_disconnect(heap);
	assert_check_passes(slubd);
}

/* The files' names and content. */
static const char *fingerprint(const struct slubd *slubd)
{
	const struct output *output = command_run(
		ARGS("sh", "-c", "cd \"$0\" && ls -A && tar --sparse --mtime=@0 -c * | cksum"),
		ARGS(slubd->backing_dir));

	assert_string_equal(output->err, "");
	return text_format("%s", output->out);
}

static void test_second_daemon_is_refused(void)
{
	struct slubd *first = start();
	struct slubd *second = slubd_new();

	second->backing_dir = first->backing_dir;

	const struct output *output = slubd_run(second, NULL);

	assert_int_equal(output->status, 1);
	assert_contains(output->err, first->backing_dir);
	assert_contains(output->err, "another");
	assert_root_stands(first);
	slubd_kill(first);
	slubd_launch(second, NULL);
	assert_root_stands(second);
}

static void test_options_that_do_not_fit_are_refused_and_change_nothing(void)
{
	static const char *const mismatches[][2] = {
		{ "--size", "16M" },	  { "--max-size", "64M" }, { "--size-classes", "kernel" },
		{ "--min-objects", "7" }, { "--min-order", "1" },  { "--max-order", "5" },
	};
	struct slubd *slubd = start();

	slubd_kill(slubd);

	const char *before = fingerprint(slubd);

	for (size_t i = 0; i < ARRAY_SIZE(mismatches); i++) {
		const struct output *output =
			slubd_run(slubd, ARGS(mismatches[i][0], mismatches[i][1]));

		assert_in_range(output->status, 1, 2);
		assert_contains(output->err, mismatches[i][0]);
		assert_contains(output->err, "--destroy");
		assert_string_equal(fingerprint(slubd), before);
	}
	slubd_launch(slubd,
		     ARGS("--size-classes", "fine", "--cpu-partial", "2", "--min-partial", "1"));
	assert_root_stands(slubd);
}

static void assert_destroy_refused(const struct slubd *slubd, const char *cause)
{
	const struct output *output = slubd_run(slubd, ARGS("--destroy"));

	assert_int_equal(output->status, 1);
	assert_contains(output->err, cause);
}

static void test_destroy_is_refused_while_the_heap_is_in_use(void)
{
	struct slubd *slubd = start();

	assert_destroy_refused(slubd, "slubd");
	client_new(slubd);
	slubd_stop(slubd);

	const char *before = fingerprint(slubd);

	assert_destroy_refused(slubd, "client");
	assert_string_equal(fingerprint(slubd), before);
	slubd_restart(slubd);
	assert_root_stands(slubd);
}

static void test_destroy_removes_the_heap_and_nothing_else(void)
{
	struct slubd *slubd = start();

	file_write(text_format("%s/notes", slubd->backing_dir), "mine");
	slubd_kill(slubd);
	assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 0);
	assert_string_equal(command_run(ARGS("ls", "-A"), ARGS(slubd->backing_dir))->out,
			    "notes\n");
	slubd_launch(slubd, ARGS("--size", "16M", "--size-classes", "kernel"));
	assert_fails(slub_lookup(client_new(slubd), "root"), ENOENT, "name");
	assert_heap_all_free(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_second_daemon_is_refused),
		TEST(test_options_that_do_not_fit_are_refused_and_change_nothing),
		TEST(test_destroy_is_refused_while_the_heap_is_in_use),
		TEST(test_destroy_removes_the_heap_and_nothing_else),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
