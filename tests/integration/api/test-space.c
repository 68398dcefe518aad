/* Mapping a heap in a process that locks its memory, or is at one of its limits. */
#include "tests/support/client.h"

#include "shm/layout.h"

#include <linux/capability.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum {
	GUARD_INSTALL = 102, /* for madvise() */
};

static struct slubd *start(void)
{
	return slubd_start(ARGS("--size", "16M", "--max-size", "64M", "--hugepages", "off"));
}

static uint64_t own_status(const char *key)
{
	AUTO_FREE char *status = file_read("/proc/self/status");

	return strtoull(strstr(status, key) + strlen(key), NULL, 10) * KIB;
}

static void limit_set(unsigned resource, uint64_t value)
{
	struct rlimit limit;

	must(getrlimit(resource, &limit));
	limit.rlim_cur = MIN(value, limit.rlim_max);
	must(setrlimit(resource, &limit));
}

static void capabilities_drop(void)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3, 0 };
	struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = { 0 };

	must(syscall(SYS_capset, &header, none));
}

static void connect_with_future_locked(void *context)
{
	const struct slubd *slubd = context;

	must(mlockall(MCL_FUTURE));
	/* The second handle cannot have the heap's own address. */
	stamped_new(got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS)), 64, 0, 1);
	stamped_new(slubd_connect(slubd), 64, 0, 1);
	assert_in_range(own_status("RssShmem:"), 1, 8 * MIB);
}

/* What it touches is locked, as it asked. */
static void connect_with_all_locked(void *context)
{
	connect_with_future_locked(context);
	assert_true(own_status("VmLck:") > GIB);
}

static void connect_with_little_locked(void *context)
{
	capabilities_drop();
	limit_set(RLIMIT_MEMLOCK, 8 * MIB);
	connect_with_future_locked(context);
}

static void test_locking_future_mappings_backs_nothing(void)
{
	child_run(connect_with_little_locked, start());
	if (geteuid() == 0)
		child_run(connect_with_all_locked, start());
}

static void lock_current(void *heap)
{
	must(mlockall(MCL_CURRENT));
	stamped_new(heap, 64, 0, 1);
	assert_in_range(own_status("RssShmem:"), 1, 72 * MIB);
}

static void test_locking_current_mappings_backs_no_more_than_the_arenas(void)
{
	void *page = shared_new(1);

	if (geteuid() != 0)
		skip_because("locking a heap's address space needs CAP_IPC_LOCK");
	if (madvise(page, 1, GUARD_INSTALL) < 0)
		skip_because("the kernel has no guard pages in shared mappings");
	child_run(lock_current, client_new(start()));
}

static void connect_with_little_space(void *context)
{
	const struct slubd *slubd = context;

	limit_set(RLIMIT_AS, 2 * GIB);
	assert_fails(slub_connect(slubd->socket, 0), ENOMEM, "RLIMIT_AS");
	assert_fails(slub_connect(slubd->socket, SLUB_SAME_ADDRESS), ENOMEM, "ulimit -v ");
	limit_set(RLIMIT_AS, strtoull(strstr(slub_last_error(), "-v ") + 3, NULL, 10) * KIB);
	got(slub_alloc(slubd_connect(slubd), 64, 0));
}

static void test_the_limit_on_the_size_of_mappings_is_named_with_a_value_that_works(void)
{
	child_run(connect_with_little_space, start());
	child_run(connect_with_little_space,
		  slubd_start(ARGS("--size", "16M", "--max-size", "64G")));
}

static void connect_with_few_mappings(void *context)
{
	const struct slubd *slubd = context;
	size_t page = (size_t)getpagesize();
	char *pages = mmap(NULL, 64 * GIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	unsigned refusals = 0;

	assert_true(pages != MAP_FAILED);
	while (mprotect(pages += 2 * page, page, PROT_READ) == 0)
		;
	while (!slub_connect(slubd->socket, 0)) {
		refusals += !!strstr(slub_last_error(), "vm.max_map_count");
		must(munmap(pages -= 2 * page, page));
	}
	assert_true(refusals > 0);
}

static void test_the_limit_on_mappings_is_named(void)
{
	char *text = file_read("/proc/sys/vm/max_map_count");
	uint64_t limit = strtoull(text, NULL, 10);

	free(text);
	if (limit > 2 * MIB)
		skip_because("vm.max_map_count is too high to reach");
	child_run(connect_with_few_mappings, start());
}

static void test_a_taken_address_is_blamed_on_what_has_it(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = slubd_connect(slubd);
	void *base = slub_at(heap, SHM_OFFSET_BIAS);

	assert_fails(slub_connect(slubd->socket, SLUB_SAME_ADDRESS), EADDRINUSE, "other handle");
	slub_disconnect(heap);
	assert_ptr_equal(mmap(base, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), base);
	assert_fails(slub_connect(slubd->socket, SLUB_SAME_ADDRESS), EADDRINUSE, "another mapping");
	must(munmap(base, 1));
}

static void *fail_otherwise(void *heap)
{
	assert_contains(slub_last_error(), "no call has failed");
	assert_fails(slub_lookup(heap, ""), EINVAL, "empty");
	return NULL;
}

/* LeakSanitizer finds a text that outlives its thread. */
static void test_each_thread_has_its_own_last_error(void)
{
	slub_heap *heap = client_new(start());
	pthread_t thread;

	assert_fails(slub_lookup(heap, "\n"), EINVAL, "control character");
	assert_int_equal(pthread_create(&thread, NULL, fail_otherwise, heap), 0);
	pthread_join(thread, NULL);
	assert_contains(slub_last_error(), "control character");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_locking_future_mappings_backs_nothing),
		TEST(test_locking_current_mappings_backs_no_more_than_the_arenas),
		TEST(test_the_limit_on_the_size_of_mappings_is_named_with_a_value_that_works),
		TEST(test_the_limit_on_mappings_is_named),
		TEST(test_a_taken_address_is_blamed_on_what_has_it),
		TEST(test_each_thread_has_its_own_last_error),
	};

	support_init(&argc, argv);
#if defined(__SANITIZE_ADDRESS__)
	/* AddressSanitizer ignores mlockall() and needs terabytes of address space, so the cases
	 * about mappings belong to the ordinary build alone. */
	cmocka_set_skip_filter("*_mappings_*");
#endif
	return support_run(argv[1], tests);
}
