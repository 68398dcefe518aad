/* Arenas of hugetlb pages. Each test reserves what the machine's pool has free, adds the pages that
 * it wants the daemon to find, and takes them out again at its end. */
#include "tests/support/client.h"

#include <fcntl.h>
#include <linux/mman.h>
#include <sys/file.h>
#include <sys/mman.h>

#define POOL "/sys/kernel/mm/hugepages/hugepages-2048kB/"
#define HUGE_PAGE (2 * MIB)

static struct {
	uint64_t pages_before;
	int lock;
	pid_t janitor;
	void *hoard;
	size_t hoard_size;
} pool;

static uint64_t pool_read(const char *path)
{
	AUTO_FREE char *text = file_read(path);

	return strtoull(text, NULL, 10);
}

static uint64_t pool_available(void)
{
	return pool_read(POOL "free_hugepages") - pool_read(POOL "resv_hugepages");
}

static void *pool_reserve(size_t size)
{
	void *pages = mmap(NULL, size, PROT_READ,
			   MAP_SHARED | MAP_ANONYMOUS | MAP_HUGETLB | MAP_HUGE_2MB, -1, 0);

	assert_true(pages != MAP_FAILED);
	return pages;
}

static void pool_restore(void *unused)
{
	(void)unused;
	file_write(POOL "nr_hugepages", "%" PRIu64, pool.pages_before);
}

static void pool_undo(void *unused)
{
	(void)unused;
	if (pool.hoard_size)
		munmap(pool.hoard, pool.hoard_size);
	janitor_finish(pool.janitor);
}

static void pool_unlock(void *unused)
{
	(void)unused;
	close(pool.lock);
}

static void pool_offer(uint64_t pages)
{
	if (access(POOL "nr_hugepages", W_OK))
		skip_because("changing the pool of 2 MiB pages needs root and a writable /sys");
	if (pool_read(POOL "nr_overcommit_hugepages"))
		skip_because("the pool cannot be emptied while nr_overcommit_hugepages is set");
	/* Two runs at once would each restore the other's figure. */
	pool.lock = must(open(POOL "nr_hugepages", O_RDONLY | O_CLOEXEC));
	defer(pool_unlock, NULL);
	must(flock(pool.lock, LOCK_EX));
	/* Pages that were in use when the pool last shrank are still counted, as surplus. */
	wait_until(!pool_read(POOL "surplus_hugepages"));
	pool.pages_before = pool_read(POOL "nr_hugepages");
	pool.janitor = janitor_start(pool_restore, NULL);
	pool.hoard_size = pool_available() * HUGE_PAGE;
	defer(pool_undo, NULL);
	if (pool.hoard_size)
		pool.hoard = pool_reserve(pool.hoard_size);
	file_write(POOL "nr_hugepages", "%" PRIu64, pool.pages_before + pages);
	assert_int_equal(pool_available(), pages);
}

static struct slubd *start(const char *hugepages)
{
	return expect_all_free(slubd_start(
		ARGS("--size", "32M", "--hugepages", hugepages, "--release-delay", "0")));
}

static bool uses_hugetlb(struct slubd *slubd)
{
	json_object *nodes = json_member(slubctl_json(slubd, ARGS("meminfo")), "nodes");

	return !strcmp(json_text(json_object_array_get_idx(nodes, 0), "page_kind"), "hugetlb");
}

/* Touches all that it gets, and frees it again. */
static uint64_t bytes_to_be_had(slub_heap *heap)
{
	size_t count;

	chain_free(heap, chain_fill(heap, NULL, 4096, &count));
	return count * 4096;
}

static void assert_serves_hugetlb(const char *hugepages)
{
	pool_offer(16);

	struct slubd *slubd = start(hugepages);
	slub_heap *heap = client_new(slubd);
	AUTO_FREE char *mappings = file_read("/proc/self/smaps");

	assert_true(uses_hugetlb(slubd));
	assert_contains(slubd_log(slubd), "hugetlb");
	assert_contains(mappings, "KernelPageSize:     2048 kB");
	assert_int_equal(bytes_to_be_had(heap), 32 * MIB);
	assert_int_equal(slubd_meminfo(slubd, "huge_bytes"), 32 * MIB);
	assert_int_equal(pool_available(), 0);
}

static void test_auto_takes_hugetlb_pages_from_a_full_pool(void)
{
	assert_serves_hugetlb("auto");
}

static void test_require_takes_hugetlb_pages_from_a_full_pool(void)
{
	assert_serves_hugetlb("require");
}

static void assert_leaves_pool_alone(const char *hugepages, uint64_t pages)
{
	pool_offer(pages);

	struct slubd *slubd = start(hugepages);

	assert_false(uses_hugetlb(slubd));
	assert_int_equal(bytes_to_be_had(client_new(slubd)), 32 * MIB);
	assert_int_equal(pool_available(), pages);
}

static void test_off_leaves_a_full_pool_alone(void)
{
	assert_leaves_pool_alone("off", 16);
}

static void test_auto_does_without_an_empty_pool(void)
{
	assert_leaves_pool_alone("auto", 0);
}

static void test_auto_does_without_a_pool_that_is_too_small(void)
{
	assert_leaves_pool_alone("auto", 15);
}

static void test_require_refuses_an_empty_pool_and_names_the_remedy(void)
{
	pool_offer(0);

	const struct output *output =
		slubd_run(slubd_new(), ARGS("--size", "32M", "--hugepages", "require"));

	assert_int_equal(output->status, 1);
	assert_contains(output->err, "nr_hugepages");
}

static void test_pages_go_back_only_on_request_and_may_then_be_missing(void)
{
	pool_offer(16);

	struct slubd *slubd = start("require");
	slub_heap *heap = client_new(slubd);

	assert_int_equal(bytes_to_be_had(heap), 32 * MIB);
	assert_heap_all_free(slubd);
	assert_int_equal(pool_available(), 0);
	assert_int_equal(
		json_number(slubctl_json(slubd, ARGS("shrink", "--release")), "released_bytes"),
		32 * MIB);
	assert_int_equal(pool_available(), 16);

	void *rival = pool_reserve(12 * HUGE_PAGE);

	assert_int_equal(bytes_to_be_had(heap), 8 * MIB);
	assert_fails(slub_alloc(heap, 16 * MIB, 0), ENOMEM, "huge");
	must(munmap(rival, 12 * HUGE_PAGE));
	wait_until(bytes_to_be_had(heap) == 32 * MIB);
}

static void test_resize_beyond_the_pool_never_faults(void)
{
	pool_offer(20);

	struct slubd *slubd = start("require");
	slub_heap *heap = client_new(slubd);

	slubctl_json(slubd, ARGS("resize", "40M"));
	assert_int_equal(bytes_to_be_had(heap), 40 * MIB);
	slubctl_run(slubd, ARGS("resize", "64M"));
	assert_int_equal(bytes_to_be_had(heap), 40 * MIB);
}

static void test_a_private_heap_takes_pages_only_if_asked(void)
{
	pool_offer(16);

	slub_heap *unasked = got(slub_start(ARGS("--size", "32M"), 0));

	assert_int_equal(pool_available(), 16);
	slub_disconnect(unasked);

	slub_heap *asked = got(slub_start(ARGS("--size", "32M", "--hugepages", "auto"), 0));

	assert_int_equal(pool_available(), 0);
	slub_disconnect(asked);
	wait_until(pool_available() == 16);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_auto_takes_hugetlb_pages_from_a_full_pool),
		TEST(test_require_takes_hugetlb_pages_from_a_full_pool),
		TEST(test_off_leaves_a_full_pool_alone),
		TEST(test_a_private_heap_takes_pages_only_if_asked),
		TEST(test_auto_does_without_an_empty_pool),
		TEST(test_auto_does_without_a_pool_that_is_too_small),
		TEST(test_require_refuses_an_empty_pool_and_names_the_remedy),
		TEST(test_pages_go_back_only_on_request_and_may_then_be_missing),
		TEST(test_resize_beyond_the_pool_never_faults),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
