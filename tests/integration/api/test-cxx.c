/* The header compiles as strict C++11, and its calls link and work from there. */
#include "tests/support/client.h"

int cxx_use_heap(const char *socket);

static void test_cxx_program_uses_the_heap(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "8M")));

	assert_int_equal(cxx_use_heap(slubd->socket), 3 + 4);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_cxx_program_uses_the_heap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
