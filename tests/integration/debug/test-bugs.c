/* Each program of examples/bugs is caught, and the right line is named, after it has ended. */
#include "tests/integration/debug/errors.h"

#include <sys/resource.h>

static const char *program;

static int bug_run(const struct slubd *slubd, const char *name)
{
	const char *socket = text_format("SLUB_SOCKET=%s", slubd->socket);

	program = name;
	return command_run(ARGS("env", socket, text_format(BUGS "/%s", name)), NULL)->status;
}

/* The line of the program's source on which `code` first stands. */
static uint64_t line_with(const char *code)
{
	AUTO_FREE char *source = file_read(
		text_format("%s/examples/bugs/%s.c", test_variable("SOURCE_DIR"), program));
	char *found = strstr(source, code);

	assert_non_null(found);
	*found = '\0';
	return occurrences(source, "\n") + 1;
}

static void assert_frame(json_object *frame, const char *function, const char *code)
{
	assert_string_equal(json_text(frame, "function"), function);
	assert_contains(json_text(frame, "file"), text_format("bugs/%s.c", program));
	assert_int_equal(json_number(frame, "line"), line_with(code));
}

static void assert_did(json_object *fault, const char *role, const char *function, const char *code)
{
	assert_frame(actor_frame(json_member(fault, role), 0), function, code);
}

static void test_overflow(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZU");

	assert_int_equal(bug_run(slubd, "overflow"), 0);

	json_object *fault = only_fault(slubd, "overflow");

	assert_string_equal(json_text(fault, "cache"), "kmalloc-32");
	assert_int_equal(json_number(fault, "size"), 20);
	assert_int_equal(json_signed(fault, "first"), 20);
	assert_int_equal(json_signed(fault, "last"), 20);
	assert_string_equal(json_text(fault, "bytes"), "00");
	assert_string_equal(json_text(json_member(fault, "allocated"), "command"), "overflow");
	assert_did(fault, "allocated", "name_copy", "slub_alloc(");
	assert_frame(actor_frame(json_member(fault, "allocated"), 1), "main", "slub_free(");
	assert_did(fault, "found", "main", "slub_free(");

	/* The log has the same text, and has it once. */
	char *text = text_format("%s", slubctl_run(slubd, ARGS("errors"))->out);

	assert_contains(text, "fault 1: overflow in cache kmalloc-32\n");
	assert_contains(text, "  byte 20 should be red zone (0xcc)\n    20: 00\n");
	assert_contains(text, text_format("bugs/overflow.c:%" PRIu64, line_with("slub_alloc(")));
	assert_check_passes(slubd);
	slubd_stop(slubd);
	for (const char *line; *(line = strsep(&text, "\n"));)
		assert_contains(slubd_log(slubd), text_format("slubd: error: %s\n", line));
	assert_int_equal(occurrences(slubd_log(slubd), "overflow in cache"), 1);
}

static void test_underflow(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZU");

	assert_int_equal(bug_run(slubd, "underflow"), 0);

	json_object *fault = only_fault(slubd, "underflow");

	assert_int_equal(json_signed(fault, "first"), -4);
	assert_int_equal(json_signed(fault, "last"), -1);
	assert_string_equal(json_text(fault, "bytes"), "08000000");
	assert_did(fault, "allocated", "stack_new", "slub_calloc(");
	assert_did(fault, "found", "main", "slub_free(");
}

static void test_write_after_free(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "PU,job");

	assert_int_equal(bug_run(slubd, "write-after-free"), 0);
	slubctl_run(slubd, ARGS("check"));

	json_object *fault = only_fault(slubd, "write_after_free");
	json_object *freer = json_member(fault, "freed");

	assert_string_equal(json_text(fault, "cache"), "job");
	assert_int_equal(json_signed(fault, "first"), 8);
	assert_string_equal(json_text(fault, "bytes"), "01000000");
	assert_did(fault, "allocated", "job_submit", "slub_cache_alloc(");
	assert_did(fault, "freed", "job_consume", "slub_free(");
	assert_string_equal(json_text(freer, "command"), "consumer");
	assert_int_not_equal(json_number(freer, "pid"),
			     json_number(json_member(fault, "allocated"), "pid"));
	assert_true(json_object_get_boolean(json_member(json_member(fault, "found"), "daemon")));
}

static void test_double_free(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "FU");

	assert_int_equal(bug_run(slubd, "double-free"), 0);

	json_object *fault = only_fault(slubd, "double_free");

	assert_did(fault, "allocated", "main", "slub_alloc(");
	assert_did(fault, "freed", "request_parse", "slub_free(");
	assert_did(fault, "found", "main", "\tslub_free(");
	assert_heap_all_free(slubd);
}

static void test_leak(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "U");

	assert_int_equal(bug_run(slubd, "leak"), 0);

	json_object *groups =
		json_member(slubctl_json(slubd, ARGS("leaks", "--unreachable")), "groups");
	json_object *group = json_object_array_get_idx(groups, 0);

	assert_int_equal(json_object_array_length(groups), 1);
	assert_int_equal(json_number(group, "objects"), 100);
	assert_string_equal(json_text(group, "command"), "leak");
	assert_frame(actor_frame(group, 0), "handle_request", "slub_alloc(");
}

static void test_a_static_library_is_left_out_of_stacks(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "FU");

	assert_int_equal(bug_run(slubd, "double-free-static"), 0);
	program = "double-free";

	json_object *fault = only_fault(slubd, "double_free");

	assert_did(fault, "allocated", "main", "slub_alloc(");
	assert_did(fault, "freed", "request_parse", "slub_free(");
	assert_did(fault, "found", "main", "\tslub_free(");
}

static void test_cxx_functions_are_named_with_their_scopes(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZU");
	const char *socket = text_format("SLUB_SOCKET=%s", slubd->socket);

	assert_int_equal(command_run(ARGS("env", socket, test_variable("CXX_BUG")), NULL)->status,
			 0);

	json_object *allocator = json_member(only_fault(slubd, "overflow"), "allocated");

	assert_string_equal(json_text(actor_frame(allocator, 0), "function"), "app::pool::get");
	assert_string_equal(json_text(actor_frame(allocator, 1), "function"), "main::operator()");
}

static void test_unchecked_failure(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "A", "--fail-interval", "2");

	must(setrlimit(RLIMIT_CORE, &(struct rlimit){ 0 }));
	assert_int_not_equal(bug_run(slubd, "unchecked-failure"), 0);
	wait_until(errors_count(slubd, "suspect_count"));

	json_object *errors = slubctl_json(slubd, ARGS("errors"));
	json_object *suspect = json_object_array_get_idx(json_member(errors, "suspects"), 0);

	assert_int_equal(json_number(errors, "fault_count"), 0);
	assert_int_equal(json_number(errors, "suspect_count"), 1);
	assert_int_equal(json_number(suspect, "size"), 200);
	assert_did(suspect, "found", "message_new", "slub_alloc(heap, 200");
	wait_until(strstr(slubd_log(slubd), "warning: suspect 1: abrupt end"));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_overflow),
		TEST(test_underflow),
		TEST(test_write_after_free),
		TEST(test_double_free),
		TEST(test_leak),
		TEST(test_unchecked_failure),
		TEST(test_cxx_functions_are_named_with_their_scopes),
		TEST(test_a_static_library_is_left_out_of_stacks),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
