/* What libslub exports and needs, as binutils tell it. */
#include "tests/support/support.h"

static char *inspect_file(const char *variable, const char *const *command)
{
	const struct output *output = command_run(command, ARGS(test_variable(variable)));

	assert_string_equal(output->err, "");
	assert_int_equal(output->status, 0);
	return output->out;
}

static char *inspect(const char *const *command)
{
	return inspect_file("LIBSLUB", command);
}

static bool starts_with(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start));
}

static void assert_are_the_calls_of_the_header(char *symbols)
{
	AUTO_FREE char *header =
		file_read(text_format("%s/client/include/slub.h", test_variable("SOURCE_DIR")));
	unsigned exported = 0, declared = 0;

	for (char *line; (line = strsep(&symbols, "\n")) && *line;) {
		/* The name of a symbol version, or of an archive's member. */
		if (strstr(line, " A ") || strstr(line, "]:"))
			continue;
		if (!starts_with(line, "slub_"))
			fail_msg("it exports %s", line);
		assert_contains(header, text_format("%.*s(", (int)strcspn(line, "@ "), line));
		exported++;
	}
	for (const char *at = header; (at = strstr(at, "\nSLUB_API ")); at++)
		declared++;
	assert_true(declared > 0);
	assert_int_equal(exported, declared);
}

static void test_exports_are_the_calls_of_the_header(void)
{
	assert_are_the_calls_of_the_header(
		inspect(ARGS("nm", "--dynamic", "--defined-only", "--format=posix")));
}

static void test_the_archive_has_no_other_name_to_clash_with_a_program_s(void)
{
	assert_are_the_calls_of_the_header(
		inspect_file("LIBSLUB_ARCHIVE",
			     ARGS("nm", "--extern-only", "--defined-only", "--format=posix")));
}

static void test_needs_only_libc_and_protobuf_c(void)
{
	/* The loader is part of libc, and a sanitized build adds its runtimes. */
	static const char *const allowed[] = { "libc.so.", "libprotobuf-c.so.", "ld-linux",
					       "libasan.so.", "libubsan.so." };
	const char *dynamic = inspect(ARGS("readelf", "--dynamic"));

	assert_contains(dynamic, "[libc.so.");
	for (const char *at = dynamic; (at = strstr(at, "(NEEDED)")); at++) {
		const char *name = strchr(at, '[') + 1;
		bool known = false;

		for (size_t i = 0; i < ARRAY_SIZE(allowed); i++)
			known |= starts_with(name, allowed[i]);
		if (!known)
			fail_msg("it needs %.*s", (int)strcspn(name, "]"), name);
	}
}

static void test_is_never_unloaded(void)
{
	assert_contains(inspect(ARGS("readelf", "--dynamic")), "NODELETE");
}

/* A library that is loaded late gets its static TLS from a reserve of about 1.6 KiB for all. */
static void test_needs_little_static_tls(void)
{
	char *field = strstr(inspect(ARGS("readelf", "--segments", "--wide")), " TLS ") + 4;
	uint64_t size = 0;

	/* The size in memory follows the offset, two addresses and the size in the file. */
	for (int column = 0; column < 5; column++)
		size = strtoull(field, &field, 16);
	assert_in_range(size, 1, 64);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_exports_are_the_calls_of_the_header),
		TEST(test_the_archive_has_no_other_name_to_clash_with_a_program_s),
		TEST(test_needs_only_libc_and_protobuf_c),
		TEST(test_is_never_unloaded),
		TEST(test_needs_little_static_tls),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
