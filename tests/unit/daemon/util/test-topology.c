#include "daemon/util/topology.h"
#include "tests/support/support.h"

#include <sched.h>

static void test_a_list_may_have_gaps(void)
{
	static const bool wanted[8] = { true, true, false, false, true, false, true, true };
	bool members[8];

	assert_int_equal(topology_parse_list("0-1,4,6-4000000000\n", members, 8), 8);
	assert_memory_equal(members, wanted, sizeof(wanted));
	assert_int_equal(topology_parse_list("\n", members, 8), 0);
	assert_int_equal(topology_parse_list(NULL, members, 8), 0);
}

static void test_this_cpu_and_its_node_are_found(void)
{
	static struct topology topology;
	unsigned cpu, node;

	topology_read(&topology);
	cpu_pin(cpu_count() - 1);
	must(getcpu(&cpu, &node));
	assert_true(cpu < topology.cpu_count);
	assert_int_equal(topology.node_of_cpu[cpu], node);
	assert_true(topology.online[node]);
}

static void test_a_node_is_nearest_to_itself(void)
{
	static struct topology topology;

	topology_read(&topology);

	uint16_t nodes[] = { SHM_MAX_NODES - 1, topology.memory_nodes[0] };
	uint8_t order[2];

	topology_order(&topology, nodes[1], nodes, 2, order);
	assert_int_equal(order[0], 1);
	assert_int_equal(order[1], 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_list_may_have_gaps),
		TEST(test_this_cpu_and_its_node_are_found),
		TEST(test_a_node_is_nearest_to_itself),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
