/* slubctl free with filters, against a real daemon. */
#include "tests/support/client.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/prctl.h>
#include <unistd.h>

#define HEAP "--size", "64M", "--hugepages", "off"

static struct slubd *slubd;

static slub_heap *program_start(const char *command)
{
	must(prctl(PR_SET_NAME, command));
	return slubd_connect(slubd);
}

/* Returns the last. */
static void *persist(slub_heap *heap, size_t count, size_t size)
{
	void *object = NULL;

	while (count--)
		object = got(slub_alloc(heap, size, SLUB_PERSIST));
	return object;
}

static void program_leave(const char *command, size_t count, size_t size)
{
	slub_heap *heap = program_start(command);

	persist(heap, count, size);
	slub_disconnect(heap);
	assert_check_passes(slubd);
}

static uint64_t freed_by(const char *const *arguments)
{
	return json_number(slubctl_json(slubd, arguments), "objects");
}

static void test_a_filter_frees_what_objects_lists(void)
{
	for (const char *const *option =
		     ARGS("--size-classes=fine", "--size-classes=packed", "--debug=FZP");
	     *option; option++) {
		slubd = slubd_start(ARGS(HEAP, *option));
		program_leave("other", 10, 64);
		program_leave("builder", 5000, 64);
		program_leave("builder", 2, 1 << 20);

		slub_heap *heap = program_start("builder");

		got(slub_ref_of(heap, got(slub_alloc(heap, 64, 0))));
		assert_int_equal(freed_by(ARGS("free", "--program", "builder", "--limit", "4001")),
				 4001);
		assert_int_equal(json_number(command_json(), "of_running"), 4001);
		assert_int_equal(freed_by(ARGS("free", "--program", "builder")), 1001);
		assert_int_equal(freed_by(ARGS("free", "--program", "builder")), 0);
		assert_int_equal(freed_by(ARGS("leaks")), 11);
		slub_disconnect(heap);
		assert_int_equal(freed_by(ARGS("free", "--program", "1")), 10);
		assert_heap_all_free(slubd);
	}
}

static void test_filters_combine_and_a_dry_run_frees_nothing(void)
{
	slubd = slubd_start(ARGS(HEAP));
	program_leave("one", 3, 64);
	program_leave("one", 5, 128);
	program_leave("two", 7, 128);
	assert_string_equal(
		slubctl_text(slubd, ARGS("free", "--cache", "kmalloc-128", "--dry-run")),
		"would free 1.5 KiB in 12 objects\n");
	assert_string_equal(
		slubctl_text(slubd, ARGS("free", "--cache", "kmalloc-128", "--program", "one")),
		"freed 640 B in 5 objects\n");
	assert_int_equal(slubd_active_bytes(slubd), 3 * 64 + 7 * 128);
}

static void test_names_holds_and_queues_keep_their_objects(void)
{
	slubd = slubd_start(ARGS(HEAP));

	slub_heap *heap = program_start("builder");
	slub_channel *channel = got(slub_channel_open(heap, "inbox", 4));
	void *twice = persist(heap, 1, 64);
	slub_ref held = got(slub_ref_of(heap, stamped_new(heap, 64, SLUB_PERSIST, 7)));
	const void *read = got(slub_hold(heap, held));

	assert_ok(slub_publish(heap, "index", persist(heap, 1, 64)));
	assert_ok(slub_publish(heap, "first", twice));
	assert_ok(slub_publish(heap, "second", twice));
	assert_ok(slub_send(channel, persist(heap, 1, 64), 64, 0));
	assert_contains(slubctl_text(slubd, ARGS("free", "index", "--dry-run")), "would free 0x");
	assert_contains(slubctl_text(slubd, ARGS("free", "--program", "builder")),
			" in 1 object, 1 of them made by a program that still runs\n"
			"spared 2 published objects, but not what they point to;");
	got(slub_lookup(heap, "index"));
	assert_int_equal(freed_by(ARGS("free", "--program", "builder", "--include-published")), 2);
	assert_fails(slub_lookup(heap, "second"), ENOENT, "name");
	for (int left = 1000; left; left--)
		stamped_new(heap, 64, 0, 8);
	assert_true(stamp_holds(read, 64, 7));
	assert_contains(slubctl_text(slubd, ARGS("leaks")), "1 object of kmalloc-64, queued ");
	slub_channel_close(channel);
	slub_disconnect(heap);
}

static void test_a_doubtful_filter_frees_nothing(void)
{
	const struct {
		const char *const *arguments;
		int status;
		const char *cause;
	} cases[] = {
		{ ARGS("free"), 2, "needs REF|NAME, --program or --cache" },
		{ ARGS("free", "--limit", "9", "--include-published"), 2, "needs REF|NAME" },
		{ ARGS("free", "--program", "", "--cache", "kmalloc-64"), 2, "not an empty one" },
		{ ARGS("free", "--cache", "kmalloc-64", ""), 2, "not an empty argument" },
		{ ARGS("free", "--program", "--dry-run"), 2, "needs a value" },
		{ ARGS("free", "--cache", "kmalloc-64", "builder"), 2, "either filters or one" },
		{ ARGS("free", "--cache", "kmalloc-64", "--name"), 2, "needs the name" },
		{ ARGS("free", "--cache", "kmalloc-64", "--client", "1"), 2, "not to free" },
		{ ARGS("free", "--program", "builder", "--limit", "0"), 2, "from 1" },
		{ ARGS("free", "--program", "builder", "--dryrun"), 2, "unknown option" },
		{ ARGS("free", "--program", "build"), 1, "no program 'build'" },
		{ ARGS("free", "--program", "*"), 1, "no program '*'" },
		{ ARGS("free", "--cache", "\"kmalloc-64\""), 1, "the quotes count as part" },
		{ ARGS("free", "--program", "77"), 1, "no program '77'" },
		{ ARGS("free", "--program", "4294967297"), 1, "from 0 to 4096" },
		{ ARGS("free", "--program", "1"), 1, "also the command of program 2" },
		{ ARGS("free", "--program", text_format("%300s", "")), 1, "at most 255 bytes" },
		{ ARGS("free", "--program", "builder", "--cache", "kmalloc"), 1, "no cache" },
		{ ARGS("free", "--cache", "merged"), 1, "from the others in kmalloc-64" },
	};

	slubd = slubd_start(ARGS(HEAP, "--merge"));
	program_leave("builder", 3, 64);
	program_leave("1", 1, 64);
	slubctl_text(slubd, ARGS("cache", "create", "merged", "64"));
	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		const struct output *output = slubctl_run(slubd, cases[at].arguments);

		assert_contains(output->err, cases[at].cause);
		assert_int_equal(output->status, cases[at].status);
	}
	assert_int_equal(slubd_active_bytes(slubd), 4 * 64);
}

enum {
	CONTESTED = 200000,
};

struct contest {
	slub_ref refs[CONTESTED];
	uint64_t taken;
	bool ready;
};

/* Waits for the daemon to begin, and then takes the objects just ahead of it. Each becomes a
 * persistent object of this program, or is reused for one. */
static void rival_run(void *context)
{
	struct contest *contest = context;
	slub_heap *heap = program_start("rival");

	store_release(&contest->ready, true);
	while (slub_peek(heap, contest->refs[0]))
		sched_yield();
	for (size_t at = 0; at < CONTESTED; at++) {
		void *object = slub_take(heap, contest->refs[at]);

		if (!object)
			continue;
		if (contest->taken++ % 2) {
			got(slub_give(heap, object, SLUB_HEAP));
		} else {
			assert_ok(slub_free(heap, object));
			persist(heap, 1, 16);
		}
	}
}

static void test_each_object_goes_to_the_operator_or_to_a_rival(void)
{
	struct contest *contest = shared_new(sizeof(*contest));

	slubd = slubd_start(ARGS(HEAP));

	slub_heap *heap = program_start("builder");

	for (size_t at = 0; at < CONTESTED; at++)
		contest->refs[at] = got(slub_ref_of(heap, persist(heap, 1, 16)));
	slub_disconnect(heap);

	pid_t rival = child_start(rival_run, contest);

	wait_until(load_acquire(&contest->ready));

	uint64_t freed = freed_by(ARGS("free", "--program", "builder"));

	child_join(rival);
	assert_int_equal(freed + contest->taken, CONTESTED);
	assert_int_equal(slubd_active_bytes(slubd), contest->taken * 16);
}

static void test_a_terminal_shows_progress_and_is_left_clean(void)
{
	AUTO_CLOSE int terminal = must(posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC));
	char shown[4096] = "";

	slubd = slubd_start(ARGS(HEAP));
	program_leave("builder", 100, 64);
	must(unlockpt(terminal));

	int screen = must(open(ptsname(terminal), O_RDWR | O_NOCTTY | O_CLOEXEC));

	child_join(command_start(ARGS(test_variable("SLUBCTL"), "--socket", slubd->socket),
				 ARGS("free", "--program", "builder"), screen, screen));
	close(screen);
	while (read(terminal, strchr(shown, '\0'), sizeof(shown) - 1 - strlen(shown)) > 0)
		continue;
	assert_contains(shown, "\r  0%: freed 0 B in 0 objects");
	assert_contains(shown, text_format("%28s\rfreed 6.2", ""));
}

static void test_a_program_that_has_named_itself_counts_as_running(void)
{
	slubd = slubd_start(ARGS(HEAP));

	slub_heap *heap = program_start("builder");

	assert_ok(slub_set_name(heap, "indexer"));
	persist(heap, 1, 64);
	assert_contains(slubctl_text(slubd, ARGS("free", "--program", "indexer", "--dry-run")),
			"1 of them made by a program that still runs");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_program_that_has_named_itself_counts_as_running),
		TEST(test_a_filter_frees_what_objects_lists),
		TEST(test_filters_combine_and_a_dry_run_frees_nothing),
		TEST(test_names_holds_and_queues_keep_their_objects),
		TEST(test_a_doubtful_filter_frees_nothing),
		TEST(test_each_object_goes_to_the_operator_or_to_a_rival),
		TEST(test_a_terminal_shows_progress_and_is_left_clean),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
