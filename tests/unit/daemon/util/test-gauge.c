/* The gauge on trees of files that stand in for /proc and /sys. */
#include "daemon/util/gauge.h"
#include "tests/support/support.h"

#include <sys/stat.h>

static const char *root;
static struct gauge gauge;

static void put(const char *name, const char *text)
{
	char *path = text_format("%s/%s", root, name);

	for (char *slash = path + strlen(root); (slash = strchr(slash + 1, '/')); *slash = '/') {
		*slash = '\0';
		mkdir(path, 0700);
	}
	file_write(path, "%s\n", text);
}

static void put_mib(const char *name, uint64_t mib)
{
	put(name, text_format("%lu", mib * MIB));
}

static void machine_new(void)
{
	root = temp_dir();
	gauge_init(&gauge, root);
	put("proc/meminfo", "MemTotal:  16777216 kB\nMemFree: 1 kB\nMemAvailable:  8388608 kB\n"
			    "CommitLimit: 1048576 kB\nCommitted_AS: 524288 kB");
}

static int64_t room_mib(void)
{
	assert_true(gauge_measure(&gauge));
	return gauge.room[CHARGE_BLOCKS] / (int64_t)MIB;
}

static void assert_nearest(const char *cgroup, const char *file)
{
	assert_int_equal(gauge.nearest.kind, LIMIT_CGROUP);
	assert_string_equal(text_format("%.*s", (int)gauge.nearest.path_length, gauge.cgroup.path),
			    text_format("%s/%s", root, cgroup));
	assert_string_equal(gauge.nearest.file, file);
}

static void test_missing_files_are_no_limit(void)
{
	gauge_init(&gauge, temp_dir());
	assert_true(room_mib() > (int64_t)(TIB / MIB));
	assert_int_equal(gauge.nearest.kind, LIMIT_NONE);
}

static void test_the_commit_limit_counts_only_where_it_is_enforced(void)
{
	machine_new();
	assert_int_equal(room_mib(), 8192 - 256);
	assert_int_equal(gauge.lowest_limit, 16 * GIB);
	put("proc/sys/vm/overcommit_memory", "2");
	put("proc/sys/vm/user_reserve_kbytes", "131072");
	assert_int_equal(room_mib(), 512 - 128 - 40);
	assert_int_equal(gauge.nearest.kind, LIMIT_COMMIT);
}

static void test_every_level_of_v2_counts_and_its_file_cache_does_not(void)
{
	machine_new();
	put("proc/self/cgroup", "0::/pod/box");
	put("proc/self/mountinfo", "1 0 0:1 / / rw - ext4 /dev/a rw\n"
				   "2 1 0:2 / /my\\040groups rw shared:4 - cgroup2 none rw");
	put("my groups/pod/box/memory.max", "max");
	put_mib("my groups/pod/box/memory.current", 10);
	put_mib("my groups/pod/memory.max", 256);
	put_mib("my groups/pod/memory.current", 200);
	put("my groups/pod/memory.stat",
	    "file 99999999\ninactive_file 10485760\nactive_file 2097152");
	assert_int_equal(room_mib(), 256 - 200 + 12 - 16);
	assert_int_equal(gauge.room[CHARGE_SMALL], (256 - 200 + 12 - 4) * MIB);
	assert_nearest("my groups/pod", "memory.max");

	put_mib("my groups/pod/box/memory.high", 32);
	assert_int_equal(room_mib(), 32 - 10 - 9);
	assert_nearest("my groups/pod/box", "memory.high");
	assert_int_equal(gauge.lowest_limit, 32 * MIB);

	put("proc/self/cgroup", "0::/");
	assert_int_equal(room_mib(), 8192 - 256);
}

static void test_a_container_in_v1_knows_the_limit_of_a_hidden_parent(void)
{
	machine_new();
	put("proc/self/cgroup", "5:pids:/other\n4:cpu,memory:/docker/a:b\n0::/");
	put("proc/self/mountinfo", "2 1 0:2 /docker/a:b /memory ro - cgroup cgroup rw,cpu,memory\n"
				   "3 1 0:2 /docker/a /pids ro - cgroup cgroup rw,cpu,memory\n"
				   "4 1 0:3 / /pids ro - cgroup cgroup rw,pids");
	put_mib("pids/memory.limit_in_bytes", 1);
	put("memory/memory.limit_in_bytes", "9223372036854771712");
	put_mib("memory/memory.usage_in_bytes", 100);
	put("memory/memory.stat",
	    "hierarchical_memory_limit 268435456\ntotal_inactive_file 1048576");
	assert_int_equal(room_mib(), 256 - 99 - 16);
	assert_int_equal(gauge.nearest.kind, LIMIT_HIDDEN_CGROUP);
	put_mib("memory/memory.limit_in_bytes", 128);
	assert_int_equal(room_mib(), 128 - 99 - 12);
	assert_nearest("memory", "memory.limit_in_bytes");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_missing_files_are_no_limit),
		TEST(test_the_commit_limit_counts_only_where_it_is_enforced),
		TEST(test_every_level_of_v2_counts_and_its_file_cache_does_not),
		TEST(test_a_container_in_v1_knows_the_limit_of_a_hidden_parent),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
