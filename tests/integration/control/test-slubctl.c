/* Every command in both formats, against what a real client allocated. */
#include "shm/limits.h"
#include "tests/support/wire.h"

#include <sys/prctl.h>

enum {
	OBJECTS = 1000,
	OBJECT_SIZE = 1024,
};

static struct slubd *slubd;
static slub_heap *heap;
static void *objects[OBJECTS];

static void client_stop(void *context)
{
	(void)context;
	slub_disconnect(heap);
}

static void client_start(void)
{
	slubd = slubd_start(ARGS(SMALL_HEAP, "--min-partial", "100"));
	heap = slubd_connect(slubd);
	defer(client_stop, NULL);
	for (size_t at = 0; at < OBJECTS; at++) {
		objects[at] = slub_alloc(heap, OBJECT_SIZE, 0);
		assert_non_null(objects[at]);
	}
	assert_check_passes(slubd);
}

/* The `nth` number after `label`, from 0. */
static uint64_t number_after(const char *text, const char *label, int nth)
{
	uint64_t number = 0;

	assert_contains(text, label);
	for (char *at = strstr(text, label) + strlen(label); nth >= 0; nth--)
		number = strtoull(at, &at, 10);
	return number;
}

static void assert_fails(const struct output *output, int status, const char *cause)
{
	assert_contains(output->err, cause);
	assert_int_equal(line_count(output->err), 1);
	assert_string_equal(output->out, "");
	assert_int_equal(output->status, status);
}

static void test_slubctl_slabinfo(void)
{
	client_start();

	const char *text = slubctl_text(slubd, ARGS("slabinfo"));

	assert_int_equal(number_after(text, "\nkmalloc-1k ", 0), OBJECTS);
	assert_int_equal(number_after(text, "\nkmalloc-1k ", 2), OBJECT_SIZE);
	assert_int_equal(number_after(text, "\nkmalloc-large ", 0), 0);
	assert_int_equal(json_number(slubd_cache(slubd, "kmalloc-1k"), "active_objects"), OBJECTS);
}

static void test_slubctl_meminfo(void)
{
	client_start();

	const char *text = slubctl_text(slubd, ARGS("meminfo"));

	assert_int_equal(number_after(text, "HeapTotal:", 0), 64 * KIB);
	assert_int_equal(number_after(text, "HeapMax:", 0), 256 * KIB);
	assert_int_equal(number_after(text, "Active:", 0), OBJECTS);
	assert_in_range(number_after(text, "HeapFree:", 0), 32 * KIB, 64 * KIB - OBJECTS);
	assert_contains(text, " small\n");
	assert_int_equal(slubd_meminfo(slubd, "active_bytes"), OBJECTS * OBJECT_SIZE);
}

static void test_slubctl_buddyinfo_adds_up_to_the_free_memory(void)
{
	uint64_t text_bytes = 0;
	uint64_t json_bytes = 0;

	client_start();
	slubctl_text(slubd, ARGS("shrink"));
	for (const char *line = slubctl_text(slubd, ARGS("buddyinfo")); *line;
	     line += strcspn(line, "\n") + 1)
		for (int order = 0; order <= SHM_MAX_ORDER; order++)
			text_bytes += number_after(line, "Normal", order) * SHM_PAGE_SIZE << order;

	json_object *nodes = json_member(slubctl_json(slubd, ARGS("buddyinfo")), "nodes");

	for (size_t at = 0; at < json_object_array_length(nodes); at++) {
		json_object *blocks =
			json_member(json_object_array_get_idx(nodes, at), "free_blocks");

		for (size_t order = 0; order <= SHM_MAX_ORDER; order++)
			json_bytes +=
				json_object_get_uint64(json_object_array_get_idx(blocks, order)) *
					SHM_PAGE_SIZE
				<< order;
	}
	assert_int_equal(text_bytes, json_bytes);
	assert_int_equal(json_bytes, slubd_meminfo(slubd, "free_bytes"));
}

static void test_slubctl_clients_shows_any_command_as_text(void)
{
	char name[SHM_COMMAND_SIZE];

	must(prctl(PR_GET_NAME, name));
	must(prctl(PR_SET_NAME, "a \"b\"\n\x1b[2J\xff-end"));
	client_start();
	must(prctl(PR_SET_NAME, name));

	const char *text = slubctl_text(slubd, ARGS("clients"));
	const char *path = have_rseq() ? "rseq" : "direct";

	assert_int_equal(line_count(text), 3);
	assert_int_equal(number_after(text, "\n", 0), slub_self(heap));
	assert_contains(text, " a\\x20\"b\"\\x0a\\x1b[2J\\xff-end ");
	assert_int_equal(number_after(text, path, 0), OBJECTS);

	json_object *client = slubd_client(slubd, slub_self(heap));

	assert_int_equal(json_number(client, "pid"), getpid());
	assert_int_equal(json_number(client, "uid"), geteuid());
	assert_string_equal(json_text(client, "command"), "a \"b\"\\x0a\\x1b[2J\\xff-end");
	assert_string_equal(json_text(client, "path"), path);
	assert_int_equal(json_number(client, "bytes"), OBJECTS * OBJECT_SIZE);
}

/* Fills every page of the control file that is in use, as a client gone wild might. */
static void control_file_scribble(void)
{
	AUTO_CLOSE int socket = wire_greet(slubd->socket);
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct frame_fds fds = { 0 };
	struct failure failure;
	char junk[SHM_PAGE_SIZE];

	memset(junk, 0x5a, sizeof(junk));
	wire_send(socket, ATTACH(.want_memory = true));
	assert_int_equal(call_receive(socket, &reply, &fds, clock_now() + PATIENCE, &failure), 0);
	for (off_t at = 0; (at = lseek(fds.fds[1], at, SEEK_DATA)) >= 0; at += SHM_PAGE_SIZE)
		must(pwrite(fds.fds[1], junk, sizeof(junk), at));
	frame_fds_close(&fds);
}

static void test_slubctl_check_fails_once_the_heap_is_damaged(void)
{
	client_start();
	assert_contains(slubctl_text(slubd, ARGS("check")), "ok: 0 problems");
	assert_true(json_object_get_boolean(json_member(slubctl_json(slubd, ARGS("check")), "ok")));
	assert_true(json_number(command_json(), "objects") >= OBJECTS);
	control_file_scribble();

	const struct output *output = slubctl_run(slubd, ARGS("check"));

	assert_int_equal(output->status, 1);
	assert_contains(output->out, "\ndamaged: ");
	assert_int_equal(slubctl_run(slubd, ARGS("check", "--json"))->status, 1);
	assert_false(json_object_get_boolean(json_member(command_json(), "ok")));
	assert_true(json_object_array_length(json_member(command_json(), "findings")) > 0);
}

static void test_slubctl_shrink(void)
{
	client_start();
	for (size_t at = 0; at < OBJECTS; at++)
		assert_int_equal(slub_free(heap, objects[at]), 0);
	assert_true(json_number(slubctl_json(slubd, ARGS("shrink")), "slab_bytes") >=
		    OBJECTS * OBJECT_SIZE);
	assert_int_equal(slubd_meminfo(slubd, "slab_bytes"), 0);
	assert_contains(slubctl_text(slubd, ARGS("shrink")), "released 0 slabs");
}

static void test_slubctl_shrink_gives_stored_pages_back_only_with_release(void)
{
	slubd = slubd_start_backed(ARGS(SMALL_HEAP));
	heap = slubd_connect(slubd);
	assert_int_equal(slub_free(heap, slub_alloc(heap, 8 * MIB, 0)), 0);
	slub_disconnect(heap);
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("shrink")), "released_bytes"), 0);
	assert_true(json_number(slubctl_json(slubd, ARGS("--release", "shrink")),
				"released_bytes") >= 8 * MIB);
}

static void test_slubctl_resize(void)
{
	client_start();
	assert_contains(slubctl_text(slubd, ARGS("resize", "96M")), "is 96 MiB");
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("resize", "128 MiB")), "total_bytes"),
			 128 * MIB);
	assert_fails(slubctl_run(slubd, ARGS("resize", "1G")), 1, "256 MiB");
	assert_fails(slubctl_run(slubd, ARGS("resize", "32M", "--json")), 1, "128 MiB");
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 128 * MIB);
}

static void test_slubctl_takes_options_on_either_side_and_the_variable(void)
{
	const char *program = test_variable("SLUBCTL");

	slubd = slubd_start(ARGS(SMALL_HEAP));
	command_run(ARGS("env", "POSIXLY_CORRECT=1", program),
		    ARGS("--timeout", "0", "meminfo", "--socket", slubd->socket, "--json"));
	assert_int_equal(json_number(command_json(), "total_bytes"), 64 * MIB);
	command_run(ARGS("env", text_format("SLUB_SOCKET=%s", slubd->socket), program),
		    ARGS("--json", "--", "clients"));
	assert_int_equal(json_object_array_length(json_member(command_json(), "clients")), 0);
}

static void test_slubctl_ignores_nothing(void)
{
	const struct {
		const char *const *arguments;
		const char *cause;
	} cases[] = {
		{ NULL, "a command is needed" },
		{ ARGS("slab\x1b\n"), "unknown command 'slab\\x1b\\x0a'" },
		{ ARGS("check", "--colour"), "unknown option '--colour'" },
		{ ARGS("-j", "check"), "unknown option '-j'" },
		{ ARGS("check", "shrink"), "unexpected argument 'shrink'" },
		{ ARGS("check", "--", "--json"), "unexpected argument '--json'" },
		{ ARGS("check", "--release"), "belongs to shrink" },
		{ ARGS("check", "--json=no"), "--json takes no value" },
		{ ARGS("check", "--socket", "other"), "--socket is given twice" },
		{ ARGS("check", "--timeout"), "--timeout needs a value" },
		{ ARGS("check", "--timeout", "--json"), "--timeout needs a value, but '--json'" },
		{ ARGS("top", "-d", "-n", "1"), "--delay needs a value, but '-n'" },
		{ ARGS("objects", "--cache", "--", "a"), "--cache needs a value, but '--'" },
		{ ARGS("objects", "--cache="), "--cache needs a value, not an empty one" },
		{ ARGS("cache", "shrink", ""), "not an empty argument" },
		{ ARGS("check", "--timeout=--json"), "not '--json'" },
		{ ARGS("check", "--timeout", "-1"), "not '-1'" },
		{ ARGS("check", "--timeout", "5s"), "not '5s'" },
		{ ARGS("cache"), "needs one of create, destroy, shrink, show, limit" },
		{ ARGS("cache", "make", "a"), "not 'make'" },
		{ ARGS("cache", "create", "a"), "needs NAME SIZE" },
		{ ARGS("cache", "create", "a", "8", "--align", "x"), "--align takes a size" },
		{ ARGS("cache", "show", "a", "b", "c", "d", "e", "f", "g", "h"),
		  "unexpected argument 'c'" },
		{ ARGS("cache", "limit", "a", "1M"), "whole number" },
		{ ARGS("top", "-d", "0"), "at least 0.1" },
		{ ARGS("top", "-n"), "--count needs a value" },
		{ ARGS("top", "-n", "2", "--once"), "does not go with" },
		{ ARGS("top", "--by", "cache", "--client", "1"), "does not go with" },
		{ ARGS("top", "--sort", "size"), "one of bytes, growth" },
		{ ARGS("map", "a", "--limit", "0"), "from 1" },
		{ ARGS("map", "a", "--color", "yes"), "auto, always, never" },
		{ ARGS("names", "--cache", "a"), "belongs to top, objects" },
		{ ARGS("objects", "--client", "me"), "not 'me'" },
		{ ARGS("objects", "--client", "0"), "from 1" },
		{ ARGS("check", "--host", "127.0.0.1:1"), "does not go with --socket" },
		{ ARGS("check", "--tls-ca", "a"), "TLS needs all of" },
		{ ARGS("objects", "--program", "\"a\""), "quotes as part of its value" },
		{ ARGS("cache", "create", "'a'", "8"), "without quotes" },
		{ ARGS("cache", "create", "a", "8", "--debug=\"U\""), "count as part of \"U\"" },
		{ ARGS("free", "0x00"), "a ref other than 0" },
		{ ARGS("cache", "create", "a", "8", "--debug", "FX"), "not 'FX'" },
		{ ARGS("resize"), "resize needs SIZE" },
		{ ARGS("resize", "lots"), "not 'lots'" },
		{ ARGS("resize", "4", "G"), "unexpected argument 'G'" },
	};

	slubd = slubd_new();
	for (size_t at = 0; at < ARRAY_SIZE(cases); at++)
		assert_fails(slubctl_run(slubd, cases[at].arguments), 2, cases[at].cause);
}

static void test_slubctl_help_and_version_need_no_daemon(void)
{
	slubd = slubd_new();
	assert_contains(slubctl_text(slubd, ARGS("resize", "--help")), "resize SIZE");
	assert_string_equal(slubctl_text(slubd, ARGS("--version")), "slubctl " SLUBD_VERSION "\n");
}

static void test_slubctl_says_why_no_daemon_answers(void)
{
	slubd = slubd_new();
	assert_fails(slubctl_run(slubd, ARGS("check")), 1, slubd->socket);
	slubd_launch(slubd, ARGS(SMALL_HEAP));
	child_stop(slubd->pid);
	assert_fails(slubctl_run(slubd, ARGS("check", "--timeout", "0.05")), 1, "in time");
}

static void test_slubctl_fails_if_it_cannot_write(void)
{
	slubd = slubd_start(ARGS(SMALL_HEAP));
	for (const char *const *to = ARGS("/dev/full", "&-"); *to; to++)
		for (const char *const *word = ARGS("slabinfo", "check", "--help"); *word; word++)
			assert_fails(
				command_run(ARGS("sh", "-c", text_format("exec \"$@\" >%s", *to),
						 "sh", test_variable("SLUBCTL")),
					    ARGS("--socket", slubd->socket, "--json", *word)),
				1, "cannot write");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_slubctl_slabinfo),
		TEST(test_slubctl_meminfo),
		TEST(test_slubctl_buddyinfo_adds_up_to_the_free_memory),
		TEST(test_slubctl_clients_shows_any_command_as_text),
		TEST(test_slubctl_check_fails_once_the_heap_is_damaged),
		TEST(test_slubctl_shrink),
		TEST(test_slubctl_shrink_gives_stored_pages_back_only_with_release),
		TEST(test_slubctl_resize),
		TEST(test_slubctl_takes_options_on_either_side_and_the_variable),
		TEST(test_slubctl_ignores_nothing),
		TEST(test_slubctl_help_and_version_need_no_daemon),
		TEST(test_slubctl_says_why_no_daemon_answers),
		TEST(test_slubctl_fails_if_it_cannot_write),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
