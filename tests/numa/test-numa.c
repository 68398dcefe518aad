/* Placement, as the kernel reports it. Runs in tests/rigs/numa-guest: CPUs 0 and 1 are on node 0,
 * CPU 2 is on node 1, and CPU 3 is on node 2, which has no memory. */
#include "client/object.h"
#include "shm/cpu-list.h"
#include "tests/support/client.h"

#include <linux/mempolicy.h>
#include <sys/syscall.h>

enum {
	CPU_OF_NODE_1 = 2,
	CPU_WITHOUT_MEMORY = 3,
	NODE_WITHOUT_MEMORY = 2,
};

static int node_of(const void *address)
{
	int node;

	must(syscall(SYS_get_mempolicy, &node, NULL, 0, address, MPOL_F_NODE | MPOL_F_ADDR));
	return node;
}

static struct slubd *start(const char *hugepages)
{
	return expect_all_free(slubd_start(ARGS("--size", "32M", "--hugepages", hugepages)));
}

static void assert_local_placement(struct slubd *slubd)
{
	slub_heap *heap = client_new(slubd);

	for (int node = 0; node < 2; node++) {
		unsigned cpu = cpu_pin(node ? CPU_OF_NODE_1 : 0);
		void *small = got(slub_alloc(heap, 64, 0));
		struct shm_object object;
		const struct shm_page *page = object_locate(heap, small, &object);

		assert_non_null(page);

		struct shm_list *list = view_list(&heap->view, page_cache(page), cpu);

		assert_int_equal(node_of(small), node);
		assert_int_equal(node_of(&heap->view.words[object.index]), node);
		assert_int_equal(node_of(list), node);
		assert_int_equal(node_of(cpu_list_hint(list, list->end)), node);
		assert_int_equal(node_of((char *)got(slub_alloc(heap, 5 * MIB, 0)) + 4 * MIB),
				 node);
		assert_int_equal(node_of(got(slub_alloc_node(heap, 64, 0, !node))), !node);
	}
}

static void test_objects_words_and_lists_lie_on_the_cpu_s_node(void)
{
	assert_local_placement(start("off"));
}

static void test_each_node_has_its_own_hugetlb_pages(void)
{
	struct slubd *slubd = start("require");

	assert_contains(slubd_log(slubd), "hugetlb pages on 2 nodes");
	assert_local_placement(slubd);
}

static void test_too_few_hugetlb_pages_fall_back_or_are_named(void)
{
	const struct output *refusal =
		slubd_run(slubd_new(), ARGS("--size", "80M", "--hugepages", "require"));

	assert_int_equal(refusal->status, 1);
	assert_contains(refusal->err, "node 0 has 16 free hugetlb pages of 2 MiB and lacks 4");
	assert_local_placement(expect_all_free(slubd_start(ARGS("--size", "80M"))));
}

static void test_an_object_freed_on_another_node_goes_home(void)
{
	slub_heap *heap = client_new(start("off"));
	void *objects[1000];

	for (int round = 0; round < 4; round++) {
		cpu_pin(round % 2 ? CPU_OF_NODE_1 : 0);
		for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
			if (round)
				assert_ok(slub_free(heap, objects[at]));
			objects[at] = got(slub_alloc(heap, 64, 0));
			assert_int_equal(node_of(objects[at]), round % 2);
		}
	}
}

static void test_a_full_node_falls_back_unless_told_not_to(void)
{
	slub_heap *heap = client_new(start("off"));
	void *last = NULL;
	void *object;
	uint64_t bytes = 0;

	cpu_pin(0);
	for (; (object = slub_alloc(heap, 64 * KIB, SLUB_THISNODE)); bytes += 64 * KIB)
		last = object;
	assert_int_equal(errno, ENOMEM);
	assert_contains(slub_last_error(), "on that node");
	assert_int_equal(bytes, 16 * MIB);
	assert_int_equal(node_of(got(slub_alloc(heap, 64 * KIB, 0))), 1);
	wait_until((object = slub_alloc(heap, 100, SLUB_NOWAIT)));
	assert_int_equal(node_of(object), 1);
	assert_ok(slub_free(heap, last));
	assert_int_equal(node_of(got(slub_alloc(heap, 64 * KIB, 0))), 0);
}

static void test_a_node_without_memory_uses_a_neighbour(void)
{
	slub_heap *heap = client_new(start("off"));

	cpu_pin(CPU_WITHOUT_MEMORY);
	assert_in_range(node_of(got(slub_alloc(heap, 64, 0))), 0, 1);
	assert_in_range(node_of(got(slub_alloc_node(heap, 64, 0, NODE_WITHOUT_MEMORY))), 0, 1);
	assert_fails(slub_alloc_node(heap, 64, SLUB_THISNODE, NODE_WITHOUT_MEMORY), ENOMEM, "node");
	assert_fails(slub_alloc_node(heap, 64, 0, NODE_WITHOUT_MEMORY + 1), EINVAL, "node");
}

static void cpu_1_online(void *unused)
{
	(void)unused;
	file_write("/sys/devices/system/cpu/cpu1/online", "1");
}

static void test_an_offline_cpu_is_reported_and_drained_once_it_is_back(void)
{
	struct slubd *slubd = start("off");
	slub_heap *heap = client_new(slubd);

	cpu_pin(1);
	assert_ok(slub_free(heap, got(slub_alloc(heap, 64, 0))));
	cpu_pin(0);
	file_write("/sys/devices/system/cpu/cpu1/online", "0");
	defer(cpu_1_online, NULL);
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("shrink")), "unreachable_cpus"), 1);
	cpu_1_online(NULL);
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("shrink")), "unreachable_cpus"), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_objects_words_and_lists_lie_on_the_cpu_s_node),
		TEST(test_each_node_has_its_own_hugetlb_pages),
		TEST(test_too_few_hugetlb_pages_fall_back_or_are_named),
		TEST(test_an_object_freed_on_another_node_goes_home),
		TEST(test_a_full_node_falls_back_unless_told_not_to),
		TEST(test_a_node_without_memory_uses_a_neighbour),
		TEST(test_an_offline_cpu_is_reported_and_drained_once_it_is_back),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
