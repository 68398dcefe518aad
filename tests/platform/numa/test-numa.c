/* Placement, as the kernel reports it. */
#include "client/handle/object.h"
#include "tests/platform/numa/guest.h"

#include <linux/mempolicy.h>
#include <sched.h>
#include <sys/syscall.h>

#define CPU_FILE(cpu) "/sys/devices/system/cpu/cpu" #cpu "/online"
#define SMALL_HEAP "--size", "48M", "--hugepages", "off"
#define SHARE (16 * MIB)

static struct slubd *start(void)
{
	return expect_all_free(slubd_start(ARGS(SMALL_HEAP)));
}

static void test_objects_words_and_lists_lie_on_the_cpu_s_node(void)
{
	assert_local_placement(start());
}

static int policy_of(const void *address)
{
	int policy;

	must(syscall(SYS_get_mempolicy, &policy, NULL, 0, address, MPOL_F_ADDR));
	return policy;
}

/* It moves the pages that have no policy. */
static void test_numa_balancing_has_no_say(void)
{
	slub_heap *heap = client_new(start());
	void *address = got(slub_alloc_node(heap, 64, 0, 1));

	assert_int_equal(policy_of(address), MPOL_PREFERRED);
	assert_int_equal(policy_of(word_of(heap, address)), MPOL_PREFERRED);
	assert_int_equal(policy_of(view_list(&heap->view, 1, 2)), MPOL_PREFERRED);
}

static void test_the_first_words_lie_on_their_node_wherever_the_daemon_runs(void)
{
	for (const char *const *size = ARGS("48M", "768M"); *size; size++) {
		cpu_pin(cpu_of_node(3));
		assert_placed(client_new(slubd_start(ARGS("--size", *size))), cpu_of_node(1), 1);
		cpu_pin(cpu_of_node(3));
		assert_placed(client_new(slubd_start(ARGS("--size", *size))), 0, 0);
	}
}

/* A heap this big has its words in huge pages too. */
static void test_transparent_huge_pages_lie_on_their_node(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "768M"));

	assert_local_placement(slubd);
	assert_string_equal(node_text(slubd, 1, "page_kind"), "transparent");
	assert_true(node_number(slubd, 1, "huge_bytes") > 0);
}

static void test_a_heap_in_files_is_placed_before_and_after_a_restart(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS(SMALL_HEAP));

	assert_local_placement(slubd);
	cpu_unpin();
	slubd_restart(slubd);
	assert_local_placement(slubd);
}

static void test_an_object_freed_on_another_node_goes_home(void)
{
	slub_heap *heap = client_new(start());
	size_t count;

	/* With node 0 full, all that it has later has come back from node 1. */
	cpu_pin(0);

	void **objects = shared_new(SHARE / 4096 * sizeof(*objects));

	for (count = 0; count < SHARE / 4096; count++)
		objects[count] = got(slub_alloc(heap, 4096, SLUB_THISNODE));
	assert_fails(slub_alloc(heap, 4096, SLUB_THISNODE), ENOMEM, "on that node");
	cpu_pin(cpu_of_node(1));
	for (size_t at = 0; at < count; at += 4) {
		assert_ok(slub_free(heap, objects[at]));
		assert_int_equal(node_of(got(slub_alloc(heap, 4096, 0))), 1);
	}
	cpu_pin(0);
	for (size_t at = 0; at < count; at += 4)
		assert_int_equal(node_of(got(slub_alloc(heap, 4096, SLUB_THISNODE))), 0);
}

static void test_full_nodes_fall_back_in_the_order_of_distance(void)
{
	static const int orders[][3] = { { 0, 3, 1 }, { 1, 3, 0 }, { 1, 3, 0 }, { 3, 0, 1 } };

	for (int node = 0; node < (int)ARRAY_SIZE(orders); node++) {
		cpu_unpin();

		slub_heap *heap = client_new(start());

		cpu_pin(cpu_of_node(node));
		for (uint64_t bytes = 0; bytes < 3 * SHARE; bytes += 2 * MIB)
			assert_int_equal(node_of(got(slub_alloc(heap, 2 * MIB, 0))),
					 orders[node][bytes / SHARE]);
		assert_fails(slub_alloc(heap, 2 * MIB, 0), ENOMEM, "full");
	}
}

static void test_a_full_node_falls_back_unless_told_not_to(void)
{
	slub_heap *heap = client_new(start());
	void *last = NULL;
	void *object;
	uint64_t bytes = 0;

	cpu_pin(0);
	for (; (object = slub_alloc(heap, 64 * KIB, SLUB_THISNODE)); bytes += 64 * KIB)
		last = object;
	assert_int_equal(errno, ENOMEM);
	assert_contains(slub_last_error(), "on that node");
	assert_int_equal(bytes, SHARE);
	assert_int_equal(node_of(got(slub_alloc(heap, 64 * KIB, 0))), 3);
	wait_until((object = slub_alloc(heap, 100, SLUB_NOWAIT)));
	assert_int_equal(node_of(object), 3);
	assert_ok(slub_free(heap, last));
	assert_int_equal(node_of(got(slub_alloc(heap, 64 * KIB, 0))), 0);
}

static void test_a_node_without_memory_uses_the_nearest(void)
{
	slub_heap *heap = client_new(start());

	assert_placed(heap, cpu_of_node(2), 1);
	cpu_pin(0);
	assert_int_equal(node_of(got(slub_alloc_node(heap, 64, 0, 2))), 1);
	assert_fails(slub_alloc_node(heap, 64, SLUB_THISNODE, 2), ENOMEM, "node");
	assert_fails(slub_alloc_node(heap, 64, 0, 4), EINVAL, "node");
}

static void cpu_set_online(void *file)
{
	file_write(file, "1");
}

static void cpu_set_offline(char *file)
{
	file_write(file, "0");
	defer(cpu_set_online, file);
}

static uint64_t unreachable_cpus(const struct slubd *slubd)
{
	return json_number(slubctl_json(slubd, ARGS("shrink")), "unreachable_cpus");
}

static void test_an_offline_cpu_is_reported_and_drained_once_it_is_back(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);

	cpu_pin(1);
	assert_ok(slub_free(heap, got(slub_alloc(heap, 64, 0))));
	cpu_pin(0);
	cpu_set_offline(CPU_FILE(1));
	assert_int_equal(unreachable_cpus(slubd), 1);
	cpu_set_online(CPU_FILE(1));
	slubd_shrink(slubd);
}

static void test_cpus_beyond_a_gap_and_those_that_fill_it_have_their_nodes(void)
{
	cpu_set_offline(CPU_FILE(1));
	cpu_set_offline(CPU_FILE(2));
	assert_string_equal(shell("cat /sys/devices/system/cpu/online"), "0,3-4\n");

	slub_heap *heap = client_new(start());

	assert_placed(heap, cpu_of_node(3), 3);
	assert_int_equal(node_of(got(slub_alloc_node(heap, 64, SLUB_THISNODE, 1))), 1);
	cpu_set_online(CPU_FILE(2));
	assert_placed(heap, cpu_of_node(1), 1);
}

static void test_a_daemon_in_a_cpuset_has_only_its_nodes(void)
{
	struct launch launch = { .cgroup = cgroup_new("cpuset.mems", "1,3") };

	/* It must know its nodes without get_mempolicy() too. */
	for (int forbidden = 0; forbidden < 2; forbidden++) {
		launch.forbids_policies = forbidden;
		cpu_unpin();

		struct slubd *slubd = expect_all_free(guest_start(launch, ARGS(SMALL_HEAP)));
		slub_heap *heap = client_new(slubd);

		assert_contains(slubd_log(slubd), "small pages on 2 nodes");
		assert_placed(heap, cpu_of_node(1), 1);
		assert_placed(heap, 0, 3);
		assert_fails(slub_alloc_node(heap, 64, SLUB_THISNODE, 0), ENOMEM, "node");
	}
}

static void test_a_daemon_on_one_cpu_serves_all_and_names_those_it_cannot_drain(void)
{
	struct launch launch = { .cgroup = cgroup_new("cpuset.cpus", "0") };
	struct slubd *slubd = guest_start(launch, ARGS(SMALL_HEAP));

	assert_local_placement(slubd);
	assert_int_equal(unreachable_cpus(slubd), 2);
	assert_check_passes(slubd);
	cgroup_set(launch.cgroup, "cpuset.cpus", "0-4");
	slubd_shrink(slubd);
}

static void confined_client(void *slubd)
{
	slub_heap *heap = slubd_connect(slubd);
	size_t count;

	assert_placed(heap, cpu_of_node(1), 1);
	assert_int_equal(node_of(got(slub_alloc_node(heap, 64, SLUB_THISNODE, 3))), 3);
	chain_fill(heap, NULL, MIB, &count);
	assert_true(count * MIB > 2 * SHARE);
}

static void test_a_client_s_cpuset_does_not_bound_the_heap(void)
{
	const char *cgroup = cgroup_new("cpuset.mems", "0");

	cgroup_set(cgroup, "cpuset.cpus", "2");
	cgroup_run(cgroup, confined_client, start());
}

static void test_pages_are_placed_where_memory_policies_are_forbidden(void)
{
	struct launch launch = { .forbids_policies = true };

	pools_offer(8, 8, 8);
	for (const char *const *mode = ARGS("off", "require", "auto"); *mode; mode++) {
		cpu_unpin();

		struct slubd *slubd =
			guest_start(launch, ARGS("--size", "48M", "--hugepages", *mode));
		cpu_set_t cpus;

		assert_contains(slubd_log(slubd),
				"cannot bind pages to node 3 (mbind: Operation not");
		assert_local_placement(slubd);
		must(sched_getaffinity(slubd->pid, sizeof(cpus), &cpus));
		assert_int_equal(CPU_COUNT(&cpus), cpu_count());
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_objects_words_and_lists_lie_on_the_cpu_s_node),
		TEST(test_numa_balancing_has_no_say),
		TEST(test_the_first_words_lie_on_their_node_wherever_the_daemon_runs),
		TEST(test_transparent_huge_pages_lie_on_their_node),
		TEST(test_a_heap_in_files_is_placed_before_and_after_a_restart),
		TEST(test_an_object_freed_on_another_node_goes_home),
		TEST(test_full_nodes_fall_back_in_the_order_of_distance),
		TEST(test_a_full_node_falls_back_unless_told_not_to),
		TEST(test_a_node_without_memory_uses_the_nearest),
		TEST(test_an_offline_cpu_is_reported_and_drained_once_it_is_back),
		TEST(test_cpus_beyond_a_gap_and_those_that_fill_it_have_their_nodes),
		TEST(test_a_daemon_in_a_cpuset_has_only_its_nodes),
		TEST(test_a_daemon_on_one_cpu_serves_all_and_names_those_it_cannot_drain),
		TEST(test_a_client_s_cpuset_does_not_bound_the_heap),
		TEST(test_pages_are_placed_where_memory_policies_are_forbidden),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
