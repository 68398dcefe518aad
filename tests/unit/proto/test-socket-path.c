#include "proto/socket-path.h"
#include "tests/support/wire.h"

#include <sys/stat.h>

static struct sockaddr_un address;
static struct failure failure;

static void test_socket_path_must_fit(void)
{
	assert_int_equal(socket_path_set(&address, "", &failure), -EINVAL);
	assert_int_equal(socket_path_set(&address, "\"/run/a\"", &failure), -EINVAL);
	assert_int_equal(socket_path_set(&address, text_format("%0107d", 0), &failure), 0);
	assert_int_equal(strlen(address.sun_path), 107);
	assert_int_equal(socket_path_set(&address, text_format("%0108d", 0), &failure),
			 -ENAMETOOLONG);
	assert_contains(failure.text, "108");
}

static void test_socket_path_prefers_the_argument_to_the_variable(void)
{
	setenv("SLUB_SOCKET", "variable", 1);
	assert_string_equal(socket_path_chosen("given"), "given");
	assert_string_equal(socket_path_chosen(NULL), "variable");
	setenv("SLUB_SOCKET", "", 1);
	assert_null(socket_path_chosen(NULL));
}

/* Returns the directory that the socket would be in. */
static const char *runtime_dir_new(void)
{
	const char *runtime = temp_dir();

	setenv("XDG_RUNTIME_DIR", runtime, 1);
	return text_format("%s/slubd", runtime);
}

static void test_socket_path_makes_a_private_directory_on_request(void)
{
	const char *directory = runtime_dir_new();
	struct stat status;

	assert_int_equal(socket_path_of_user(&address, false, &failure), 0);
	assert_string_equal(address.sun_path, text_format("%s/control", directory));
	assert_false(file_exists(directory));
	assert_int_equal(socket_path_of_user(&address, true, &failure), 0);
	assert_int_equal(socket_path_of_user(&address, true, &failure), 0);
	must(stat(directory, &status));
	assert_int_equal(status.st_mode, S_IFDIR | 0700);
}

static void test_socket_path_falls_back_to_tmp(void)
{
	unsetenv("XDG_RUNTIME_DIR");
	socket_path_of_user(&address, false, &failure);
	assert_string_equal(address.sun_path, text_format("/tmp/slubd-%u/control", geteuid()));
}

static void test_socket_path_distrusts_a_directory_that_others_control(void)
{
	const char *directory = runtime_dir_new();

	must(symlink(temp_dir(), directory));
	assert_int_equal(socket_path_of_user(&address, true, &failure), -EACCES);
	must(unlink(directory));
	must(mkdir(directory, 0700));
	must(chmod(directory, 0770));
	assert_int_equal(socket_path_of_user(&address, false, &failure), -EACCES);
	assert_contains(failure.text, directory);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_socket_path_must_fit),
		TEST(test_socket_path_prefers_the_argument_to_the_variable),
		TEST(test_socket_path_makes_a_private_directory_on_request),
		TEST(test_socket_path_falls_back_to_tmp),
		TEST(test_socket_path_distrusts_a_directory_that_others_control),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
