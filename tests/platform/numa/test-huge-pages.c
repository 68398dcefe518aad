/* hugetlb pages on several nodes, of both sizes, and under a cgroup's limits. */
#include "tests/platform/numa/guest.h"

#define REQUIRED "--size", "48M", "--hugepages", "require"
#define REMEDY "add them with: "

static uint64_t free_pages(int node, uint64_t page_size)
{
	AUTO_FREE char *text = file_read(text_format(
		"/sys/devices/system/node/node%d/hugepages/hugepages-%lukB/free_hugepages", node,
		page_size / KIB));

	return strtoul(text, NULL, 10);
}

static uint64_t page_size_of(const void *address)
{
	AUTO_FREE char *maps = file_read("/proc/self/smaps");

	for (char *line = maps; *line; line = strchr(line, '\n') + 1) {
		char *rest;
		uint64_t start = strtoul(line, &rest, 16);

		if (*rest == '-' && start <= (uintptr_t)address &&
		    (uintptr_t)address < strtoul(rest + 1, NULL, 16))
			return KIB * strtoul(strchr(strstr(line, "KernelPageSize"), ' '), NULL, 10);
	}
	fail_msg("%p is not mapped", address);
}

static uint64_t page_size_on(slub_heap *heap, int node)
{
	void *object = got(slub_alloc_node(heap, 64, SLUB_THISNODE, node));

	assert_int_equal(node_of(object), node);
	return page_size_of(object);
}

static void remedy_run(const char *message)
{
	assert_contains(message, REMEDY);

	const char *command = strstr(message, REMEDY) + strlen(REMEDY);

	shell(text_format("%.*s", (int)strcspn(command, "\n"), command));
}

/* Writes to all that it gets, and frees it again. */
static uint64_t bytes_to_be_had(slub_heap *heap)
{
	size_t count;

	chain_free(heap, chain_fill(heap, NULL, 2 * MIB, &count));
	return count * 2 * MIB;
}

static uint64_t release(const struct slubd *slubd)
{
	return json_number(slubctl_json(slubd, ARGS("shrink", "--release")), "released_bytes");
}

static void assert_refused_for(const struct output *output, const char *cause)
{
	assert_int_equal(output->status, 1);
	assert_contains(output->err, cause);
}

static void test_require_names_each_node_s_lack_and_a_command_that_ends_it(void)
{
	pools_offer(5, 8, 1);

	const struct output *refusal = slubd_run(slubd_new(), ARGS(REQUIRED));

	assert_refused_for(refusal, "pages of 2 MiB are free: node 0 lacks 3, node 3 lacks 7;");
	remedy_run(refusal->err);

	struct slubd *slubd = expect_all_free(slubd_start(ARGS(REQUIRED)));
	slub_heap *heap = client_new(slubd);

	assert_contains(slubd_log(slubd), "2 MiB hugetlb pages on 3 nodes, backed");
	assert_int_equal(bytes_to_be_had(heap), 48 * MIB);
	assert_int_equal(free_pages(0, 2 * MIB) + free_pages(1, 2 * MIB) + free_pages(3, 2 * MIB),
			 0);
	assert_int_equal(page_size_on(heap, 3), 2 * MIB);
	assert_local_placement(slubd);
}

static void test_pages_promised_to_another_heap_count_as_lacking(void)
{
	pools_offer(12, 12, 12);

	slub_heap *first = client_new(slubd_start(ARGS(REQUIRED)));
	const struct output *refusal = slubd_run(slubd_new(), ARGS(REQUIRED));

	assert_refused_for(refusal, "node 0 lacks 4, node 1 lacks 4, node 3 lacks 4;");
	remedy_run(refusal->err);
	assert_int_equal(bytes_to_be_had(client_new(slubd_start(ARGS(REQUIRED)))), 48 * MIB);
	assert_int_equal(bytes_to_be_had(first), 48 * MIB);
}

static void test_resize_names_the_lacking_node_and_reserves_nothing(void)
{
	pools_offer(12, 12, 9);

	struct slubd *slubd = slubd_start(ARGS(REQUIRED));
	const struct output *refusal = slubctl_run(slubd, ARGS("resize", "72M"));

	assert_refused_for(refusal, "are free: node 3 lacks 3; as root, " REMEDY "echo 12 >");
	remedy_run(refusal->err);
	assert_string_equal(shell("cat /sys/kernel/mm/hugepages/hugepages-2048kB/resv_hugepages"),
			    "21\n");
	slubctl_json(slubd, ARGS("resize", "72M"));
	assert_int_equal(bytes_to_be_had(client_new(slubd)), 72 * MIB);
}

static void test_auto_falls_back_on_the_node_that_lacks_pages_and_says_so(void)
{
	pools_offer(8, 7, 8);

	struct slubd *slubd = slubd_start(ARGS("--size", "48M"));
	slub_heap *heap = client_new(slubd);

	assert_contains(slubd_log(slubd),
			"falling back to other pages, since too few hugetlb pages "
			"of 2 MiB are free: node 1 lacks 1;");
	assert_int_equal(page_size_on(heap, 0), 2 * MIB);
	assert_int_equal(page_size_on(heap, 1), 4 * KIB);
	assert_string_equal(node_text(slubd, 1, "page_kind"), "transparent");
	assert_string_equal(node_text(slubd, 3, "page_kind"), "hugetlb");
	assert_int_equal(free_pages(1, 2 * MIB), 7);
	slubd_kill(slubd);
	slubd_launch(slubd, ARGS("--size", "48M"));
	assert_contains(strstr(slubd_log(slubd), "recovered"),
			"2 MiB hugetlb pages on 2 nodes and transparent huge pages on 1 node (too "
			"few hugetlb pages were free)");
	assert_local_placement(slubd);
}

static void test_a_restart_counts_only_the_pages_that_the_heap_has(void)
{
	pools_offer(8, 8, 8);

	struct slubd *slubd = slubd_start(ARGS(REQUIRED));
	slub_heap *heap = client_new(slubd);
	void *kept = got(slub_alloc_node(heap, 2 * MIB, 0, 1));

	stamp_write(kept, 2 * MIB, 1);
	assert_ok(slub_free(heap, got(slub_alloc_node(heap, 4 * MIB, 0, 1))));
	slubd_kill(slubd);
	slubd_launch(slubd, ARGS(REQUIRED));

	uint64_t backed = (8 - free_pages(1, 2 * MIB)) * 2 * MIB;

	assert_in_range(backed, 6 * MIB, 8 * MIB);
	assert_int_equal(node_number(slubd, 1, "backed_bytes"), backed);
	assert_int_equal(node_number(slubd, 1, "huge_bytes"), backed);
	assert_int_equal(node_number(slubd, 0, "backed_bytes"), 2 * MIB);
	/* Node 1 keeps one page, and the others give back their first. */
	assert_int_equal(release(slubd), backed + 2 * MIB);
	assert_int_equal(slubd_meminfo(slubd, "backed_bytes"), 2 * MIB);
	assert_int_equal(free_pages(1, 2 * MIB), 7);
	assert_true(stamp_holds(kept, 2 * MIB, 1));
	assert_int_equal(bytes_to_be_had(heap), 46 * MIB);
}

static void test_a_cgroup_s_limit_is_named_by_require_and_avoided_by_auto(void)
{
	pools_offer(8, 8, 8);
	for (const char *const *limit = ARGS("hugetlb.2MB.max", "hugetlb.2MB.rsvd.max"); *limit;
	     limit++) {
		struct launch launch = { .cgroup = cgroup_new(*limit, "20M") };

		assert_refused_for(guest_run(launch.cgroup, ARGS(REQUIRED)),
				   text_format("raise %s/%s from %lu to %lu", launch.cgroup, *limit,
					       20 * MIB, 48 * MIB));

		struct slubd *slubd = guest_start(launch, ARGS("--size", "48M"));

		assert_contains(slubd_log(slubd), "since a cgroup allows too few");
		assert_contains(slubd_log(slubd), "hugetlb pages on 1 node and transparent");
		slubd_stop(slubd);
		wait_until(free_pages(0, 2 * MIB) == 8);
	}
}

static void test_a_limit_that_cannot_be_read_is_found_by_trying(void)
{
	pools_offer(8, 8, 8);
	for (const char *const *limit = ARGS("hugetlb.2MB.max", "hugetlb.2MB.rsvd.max"); *limit;
	     limit++) {
		struct launch launch = { .cgroup = cgroup_new(*limit, "0"), .hides_cgroups = true };
		struct slubd *slubd = guest_start(launch, ARGS("--size", "48M"));

		assert_contains(slubd_log(slubd), "does a cgroup limit them?");
		assert_int_equal(page_size_on(client_new(slubd), 0), 4 * KIB);
	}
}

static void test_a_limit_that_is_lowered_later_gives_enomem(void)
{
	pools_offer(12, 12, 12);
	for (const char *const *limit = ARGS("hugetlb.2MB.max", "hugetlb.2MB.rsvd.max"); *limit;
	     limit++) {
		struct launch launch = { .cgroup = cgroup_new(*limit, "max") };
		struct slubd *slubd = guest_start(launch, ARGS(REQUIRED));
		slub_heap *heap = slubd_connect(slubd);

		/* Pages that went back are no longer reserved, so both limits bite at a fault. */
		assert_int_equal(bytes_to_be_had(heap), 48 * MIB);
		assert_int_equal(release(slubd), 48 * MIB);
		cgroup_set(launch.cgroup, *limit, "10M");
		assert_int_equal(bytes_to_be_had(heap), 10 * MIB);
		assert_fails(slub_alloc(heap, 12 * MIB, 0), ENOMEM, "a cgroup's limit");
		assert_refused_for(slubctl_run(slubd, ARGS("resize", "72M")), *limit);
		cgroup_set(launch.cgroup, *limit, "max");
		wait_until(bytes_to_be_had(heap) == 48 * MIB);
		slub_disconnect(heap);
		slubd_stop(slubd);
		wait_until(free_pages(0, 2 * MIB) + free_pages(1, 2 * MIB) +
				   free_pages(3, 2 * MIB) ==
			   36);
	}
}

static void limited_client(void *slubd)
{
	assert_int_equal(bytes_to_be_had(slubd_connect(slubd)), 48 * MIB);
}

static void test_a_client_needs_no_allowance_of_its_own(void)
{
	const char *cgroup = cgroup_new("hugetlb.2MB.max", "0");

	cgroup_set(cgroup, "hugetlb.2MB.rsvd.max", "0");
	pools_offer(8, 8, 8);
	cgroup_run(cgroup, limited_client, slubd_start(ARGS(REQUIRED)));
}

static void test_too_few_1_gib_pages_are_named_or_done_without(void)
{
	pools_offer(8, 0, 0);
	assert_refused_for(slubd_run(slubd_new(), ARGS(REQUIRED, "--hugepage-size", "1G")),
			   "pages of 1 GiB are free: node 0 lacks 1, node 1 lacks 1;");

	struct slubd *slubd = slubd_start(ARGS("--size", "48M", "--hugepage-size", "1G"));
	slub_heap *heap = client_new(slubd);
	slub_heap *elsewhere = client_new(slubd);

	assert_contains(slubd_log(slubd),
			"falling back to other pages, since too few hugetlb pages of 1 GiB");
	assert_int_equal(page_size_on(heap, 0), 2 * MIB);
	assert_int_equal(page_size_on(heap, 1), 4 * KIB);
	assert_int_equal(page_size_on(heap, 3), GIB);
	assert_int_equal(page_size_on(elsewhere, 3), GIB);
	assert_int_equal(node_number(slubd, 3, "total_bytes"), 16 * MIB);
	assert_int_equal(node_number(slubd, 3, "huge_bytes"), GIB);
	assert_local_placement(slubd);
}

static void test_a_heap_of_1_gib_pages_is_resized_restarted_and_released(void)
{
	struct launch launch = { .cgroup = cgroup_new("cpuset.mems", "3") };
	const char *const *arguments =
		ARGS("--size", "1020M", "--hugepages", "require", "--hugepage-size", "1G");

	wait_until(free_pages(3, GIB) == 2);

	struct slubd *slubd = guest_start(launch, arguments);
	slub_heap *heap = client_new(slubd);
	void *first = stamped_new(heap, 1016 * MIB, 0, 1);

	assert_contains(slubd_log(slubd), "1 GiB hugetlb pages on 1 node, backed");
	assert_fails(slub_alloc(heap, 6 * MIB, 0), ENOMEM, "the heap is full");
	slubctl_json(slubd, ARGS("resize", "1G"));

	const struct output *refusal = slubctl_run(slubd, ARGS("resize", "2100M"));

	assert_refused_for(refusal, "pages of 1 GiB are free: node 3 lacks 1;");
	assert_contains(refusal->err,
			"echo 3 >/sys/devices/system/node/node3/hugepages/hugepages-1048576kB/");
	slubctl_json(slubd, ARGS("resize", "1100M"));

	/* The page size is the heap's, whatever the setting. */
	slubd_kill(slubd);
	slubd_launch(slubd, ARGS("--size", "1020M"));
	assert_contains(strstr(slubd_log(slubd), "recovered"), "1 GiB hugetlb pages on 1 node, b");
	assert_int_equal(slubd_meminfo(slubd, "backed_bytes"), GIB);

	/* The first page stays charged to the cgroup. */
	cgroup_set(launch.cgroup, "hugetlb.1GB.max", "1G");
	cgroup_set(launch.cgroup, "cgroup.procs", text_format("%d", slubd->pid));
	assert_fails(slub_alloc(heap, 32 * MIB, 0), ENOMEM, "a cgroup's limit");
	cgroup_set(launch.cgroup, "hugetlb.1GB.max", "max");

	char *across = stamped_new(heap, 32 * MIB, 0, 2);

	assert_int_equal(page_size_of(across + 31 * MIB), GIB);
	assert_int_equal(node_of(across + 31 * MIB), 3);
	assert_int_equal(free_pages(3, GIB), 0);
	assert_int_equal(slubd_meminfo(slubd, "huge_bytes"), 2 * GIB);
	assert_int_equal(release(slubd), 0);
	assert_true(stamp_holds(across, 32 * MIB, 2));
	assert_ok(slub_free(heap, across));
	assert_int_equal(release(slubd), GIB);
	assert_int_equal(free_pages(3, GIB), 1);
	assert_int_equal(slubd_meminfo(slubd, "backed_bytes"), GIB);
	assert_true(stamp_holds(first, 1016 * MIB, 1));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_require_names_each_node_s_lack_and_a_command_that_ends_it),
		TEST(test_pages_promised_to_another_heap_count_as_lacking),
		TEST(test_resize_names_the_lacking_node_and_reserves_nothing),
		TEST(test_auto_falls_back_on_the_node_that_lacks_pages_and_says_so),
		TEST(test_a_restart_counts_only_the_pages_that_the_heap_has),
		TEST(test_a_cgroup_s_limit_is_named_by_require_and_avoided_by_auto),
		TEST(test_a_limit_that_cannot_be_read_is_found_by_trying),
		TEST(test_a_limit_that_is_lowered_later_gives_enomem),
		TEST(test_a_client_needs_no_allowance_of_its_own),
		TEST(test_too_few_1_gib_pages_are_named_or_done_without),
		TEST(test_a_heap_of_1_gib_pages_is_resized_restarted_and_released),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
