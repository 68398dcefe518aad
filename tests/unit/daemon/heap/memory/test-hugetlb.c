/* The message for too few hugetlb pages, with more nodes than the guest has. */
#include "daemon/heap/memory/hugetlb.h"
#include "shm/limits.h"
#include "tests/support/support.h"

#include <sys/mman.h>

static void test_a_command_is_given_whole_or_not_at_all(void)
{
	struct hugetlb_lack lacks[SHM_MAX_ARENAS];
	uint32_t most = 0;

	for (int node = 0; node < SHM_MAX_ARENAS; node++)
		lacks[node] = (struct hugetlb_lack){ node, 2 * MIB, 262144, 1 };
	for (uint32_t count = 2; count <= SHM_MAX_ARENAS; count++) {
		struct failure failure;

		if (!hugetlb_describe(lacks, count, &failure)) {
			assert_null(strstr(failure.text, "echo"));
			continue;
		}
		most = count;
		assert_contains(failure.text, text_format("node %u lacks 262144;", count - 1));
		assert_contains(failure.text, text_format(" %u:262145; do", count - 1));
		assert_contains(failure.text, "/nr_hugepages; done");
	}
	assert_in_range(most, 8, SHM_MAX_ARENAS - 1);
}

static void test_too_many_nodes_for_one_message_go_to_the_log(void)
{
	struct hugetlb_need needs[SHM_MAX_ARENAS];
	struct failure failure;

	if (access("/sys/kernel/mm/hugepages/hugepages-2048kB", F_OK))
		skip_because("the kernel has no hugetlb pages of 2 MiB");
	for (uint32_t node = 0; node < SHM_MAX_ARENAS; node++)
		needs[node] = (struct hugetlb_need){ node, 2 * MIB, 1 << 30, 1 << 30 };

	AUTO_CLOSE int log = must(memfd_create("log", 0));
	AUTO_CLOSE int usual = must(dup(STDERR_FILENO));

	must(dup2(log, STDERR_FILENO));

	int error = hugetlb_check(needs, SHM_MAX_ARENAS, &failure);

	must(dup2(usual, STDERR_FILENO));
	assert_int_equal(error, -ENOMEM);
	assert_contains(failure.text, "64 nodes lack");

	AUTO_FREE char *lines = fd_read_all(log);
	unsigned commands = 0;

	for (const char *at = lines; (at = strstr(at, "/nr_hugepages\n")); at++)
		commands++;
	assert_int_equal(commands, SHM_MAX_ARENAS);
}

static void test_without_nodes_the_command_is_for_the_machine_s_pool(void)
{
	struct failure failure;

	assert_true(hugetlb_describe(&(struct hugetlb_lack){ -1, GIB, 3, 2 }, 1, &failure));
	assert_contains(failure.text,
			"echo 5 >/sys/kernel/mm/hugepages/hugepages-1048576kB/nr_hugepages");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_command_is_given_whole_or_not_at_all),
		TEST(test_too_many_nodes_for_one_message_go_to_the_log),
		TEST(test_without_nodes_the_command_is_for_the_machine_s_pool),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
