/* The daemon under the limits of real cgroups, which the test makes below its own. */
#include "tests/support/cgroup.h"
#include "tests/support/client.h"

#include <sys/stat.h>

static const char *limit_name(const char *cgroup)
{
	return cgroup_memory_limit_file(strrchr(cgroup, '/'));
}

static void launch_in(const char *cgroup, struct slubd *slubd, const char *const *arguments)
{
	const char *home = cgroup_own("memory");

	cgroup_enter(cgroup, 0);
	slubd_spawn(slubd, arguments);
	cgroup_enter(home, 0);
	slubd_await(slubd);
}

static struct slubd *start_in(const char *cgroup, const char *const *arguments)
{
	struct slubd *slubd = slubd_new();

	launch_in(cgroup, slubd, arguments);
	return slubd;
}

/* Keeps the objects, and returns their bytes. */
static uint64_t fill_to_limit(slub_heap *heap, size_t size, const char *cgroup, void **last)
{
	size_t count;

	*last = chain_fill(heap, NULL, size, &count);
	assert_contains(slub_last_error(), limit_name(cgroup));
	return count * size;
}

#define LARGE_HEAP "--size", "1G", "--hugepages", "off"

static void test_the_default_size_fits_the_limit(void)
{
	struct slubd *slubd = start_in(cgroup_with_memory(256 * MIB), NULL);
	size_t count;

	assert_contains(slubd_log(slubd), "heap of 192 MiB (at most 16 GiB)");
	chain_fill(client_new(slubd), NULL, MIB, &count);
	assert_int_equal(count, 192);
}

static void test_a_parent_s_limit_is_named_and_followed_as_it_changes(void)
{
	const char *parent = cgroup_with_memory(512 * MIB);
	struct slubd *slubd = start_in(cgroup_new(parent), ARGS(LARGE_HEAP));
	slub_heap *heap = client_new(slubd);
	void *last;

	cgroup_limit_set(cgroup_memory_limit_file(parent), 128 * MIB);
	assert_in_range(fill_to_limit(heap, MIB, parent, &last), 48 * MIB, 120 * MIB);
	client_new(slubd);
	assert_check_passes(slubd);
	cgroup_limit_set(cgroup_memory_limit_file(parent), 192 * MIB);
	assert_in_range(fill_to_limit(heap, MIB, parent, &last), 48 * MIB, 72 * MIB);
}

static void test_a_daemon_that_is_moved_keeps_to_its_new_limit(void)
{
	const char *cgroup = cgroup_with_memory(64 * MIB);
	struct slubd *slubd = slubd_start(ARGS(LARGE_HEAP));
	slub_heap *heap = client_new(slubd);
	void *last;

	cgroup_enter(cgroup, slubd->pid);
	assert_in_range(fill_to_limit(heap, 4096, cgroup, &last), 16 * MIB, 64 * MIB);
}

static void test_an_emptied_heap_at_its_limit_serves_every_need(void)
{
	const char *cgroup = cgroup_with_memory(96 * MIB);
	struct slubd *slubd = slubd_new();
	void *last;

	slubd->backing_dir = temp_memory_dir();
	launch_in(cgroup, slubd, ARGS(LARGE_HEAP));

	slub_heap *heap = client_new(slubd);

	assert_fails(slub_alloc(heap, 256 * MIB, 0), ENOMEM, "memory limit of 96 MiB");
	assert_true(slubd_meminfo(slubd, "backed_bytes") <= 2 * MIB);

	uint64_t bytes = fill_to_limit(heap, MIB, cgroup, &last);

	/* What a restarted daemon finds backed is not counted twice. */
	slubd_kill(slubd);
	launch_in(cgroup, slubd, ARGS(LARGE_HEAP));
	chain_free(heap, last);
	assert_true(fill_to_limit(heap, 16, cgroup, &last) > bytes / 3);
	chain_free(heap, last);
	slubd_shrink(slubd);
	got(slub_channel_open(heap, "wide", 1 << 19));
	assert_check_passes(slubd);
}

static void test_idle_blocks_make_way_for_an_object_that_fits_between_none(void)
{
	const char *cgroup = cgroup_with_memory(128 * MIB);
	struct slubd *slubd = start_in(cgroup, ARGS(LARGE_HEAP, "--release-delay", "3600"));
	slub_heap *heap = client_new(slubd);
	void *objects[64];
	size_t count = 0;

	while ((objects[count] = slub_alloc(heap, 2 * MIB, 0)))
		assert_true(++count < ARRAY_SIZE(objects));
	for (size_t at = 0; at < count; at++)
		if (at % 4)
			assert_ok(slub_free(heap, objects[at]));
	stamped_new(heap, 40 * MIB, 0, 1);
}

static void test_rings_stop_at_the_limit_too(void)
{
	const char *cgroup = cgroup_with_memory(96 * MIB);
	struct slubd *slubd = start_in(cgroup, ARGS(LARGE_HEAP));
	slub_heap *heap = client_new(slubd);
	unsigned count = 0;

	while (slub_channel_open(heap, text_format("%u", count), 1 << 18))
		count++;
	assert_contains(slub_last_error(), limit_name(cgroup));
	assert_in_range(count, 4, 23);
	client_new(slubd);
}

static void test_the_limit_on_tasks_is_named(void)
{
	const char *cgroup = cgroup_new(cgroup_home("pids"));
	const char *file = text_format("%s/pids.max", cgroup);

	cgroup_limit_set(file, 1);

	struct slubd *slubd = slubd_start(ARGS("--size", "8M"));

	cgroup_enter(cgroup, slubd->pid);
	assert_fails(slub_connect(slubd->socket, 0), EUSERS,
		     text_format("%s/pids.max", strrchr(cgroup, '/')));
	cgroup_limit_set(file, 100);
	client_new(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_default_size_fits_the_limit),
		TEST(test_a_parent_s_limit_is_named_and_followed_as_it_changes),
		TEST(test_a_daemon_that_is_moved_keeps_to_its_new_limit),
		TEST(test_an_emptied_heap_at_its_limit_serves_every_need),
		TEST(test_idle_blocks_make_way_for_an_object_that_fits_between_none),
		TEST(test_rings_stop_at_the_limit_too),
		TEST(test_the_limit_on_tasks_is_named),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
