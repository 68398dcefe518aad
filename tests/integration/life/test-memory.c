/* The heap's memory comes and goes: release to the kernel, resizing, and a lack of descriptors. */
#include "tests/integration/life/churn.h"

#include <fcntl.h>
#include <glob.h>
#include <sys/resource.h>
#include <sys/stat.h>

/* What the kernel says that the daemon's arenas hold. */
static uint64_t arena_bytes(const struct slubd *slubd)
{
	char pattern[32];
	glob_t fds;
	uint64_t bytes = 0;
	bool found = false;

	snprintf(pattern, sizeof(pattern), "/proc/%d/fd/*", slubd->pid);
	assert_int_equal(glob(pattern, 0, NULL, &fds), 0);
	for (size_t i = 0; i < fds.gl_pathc; i++) {
		char target[256] = "";
		struct stat status;

		if (readlink(fds.gl_pathv[i], target, sizeof(target) - 1) < 0 ||
		    !strstr(target, "arena"))
			continue;
		must(stat(fds.gl_pathv[i], &status));
		bytes += (uint64_t)status.st_blocks * 512;
		found = true;
	}
	globfree(&fds);
	assert_true(found);
	return bytes;
}

static void test_free_memory_goes_back_to_the_kernel_unasked(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(
		ARGS("--size", "64M", "--hugepages", "off", "--release-delay", "0.05")));
	slub_heap *heap = client_new(slubd);
	void *kept = stamped_new(heap, 64, 0, 1);
	size_t count;

	for (size_t size = 4096; size <= MIB; size *= 256) {
		void *last = chain_fill(heap, NULL, size, &count);

		assert_int_equal(arena_bytes(slubd), 64 * MIB);
		chain_free(heap, last);
		wait_until(arena_bytes(slubd) <= 32 * MIB);
	}
	slubctl_json(slubd, ARGS("shrink"));
	wait_until(arena_bytes(slubd) == 2 * MIB);
	wait_until(slubd_meminfo(slubd, "backed_bytes") == 2 * MIB);
	assert_true(stamp_holds(kept, 64, 1));
}

static void test_free_memory_stays_until_the_delay_is_over(void)
{
	struct slubd *slubd =
		slubd_start(ARGS("--size", "32M", "--hugepages", "off", "--release-delay", "0.5"));
	slub_heap *heap = slubd_connect(slubd);

	/* A dead client's large object leaves its slab at once, so only the delay keeps it. */
	got(slub_alloc(heap, 32 * MIB, 0));

	int64_t freed = clock_now();

	slub_disconnect(heap);
	wait_until(arena_bytes(slubd) < 32 * MIB);
	assert_true(clock_now() - freed >= SECOND / 2);
}

static void test_backing_files_shrink_only_on_request(void)
{
	struct slubd *slubd =
		expect_all_free(slubd_start_backed(ARGS("--size", "32M", "--release-delay", "0")));
	slub_heap *heap = client_new(slubd);
	size_t count;

	for (int round = 0; round < 2; round++) {
		chain_free(heap, chain_fill(heap, NULL, 4096, &count));
		assert_heap_all_free(slubd);
		assert_int_equal(arena_bytes(slubd), 32 * MIB);
		assert_int_equal(json_number(slubctl_json(slubd, ARGS("shrink", "--release")),
					     "released_bytes"),
				 32 * MIB);
		assert_int_equal(arena_bytes(slubd), 0);
	}
}

/* A hole that is punched late would wipe an object. */
static void test_release_never_hits_memory_that_was_granted_again(void)
{
	struct slubd *slubd =
		expect_all_free(slubd_start(ARGS("--size", "16M", "--hugepages", "off")));
	slub_heap *heap = client_new(slubd);

	for (uint64_t round = 0; round < 20; round++) {
		assert_ok(slub_free(heap, got(slub_alloc(heap, 16 * MIB, 0))));

		AUTO_CLOSE int nowhere = must(open("/dev/null", O_WRONLY | O_CLOEXEC));
		pid_t shrink =
			command_start(ARGS(test_variable("SLUBCTL"), "--socket", slubd->socket),
				      ARGS("shrink"), nowhere, STDERR_FILENO);

		/* As soon as the first hole is there, and others may be on their way. */
		while (arena_bytes(slubd) == 16 * MIB)
			assert_true(!child_has_ended(shrink) || arena_bytes(slubd) < 16 * MIB);

		void *object = stamped_new(heap, 16 * MIB, 0, round);

		child_join(shrink);
		assert_true(stamp_holds(object, 16 * MIB, round));
		assert_ok(slub_free(heap, object));
	}
}

static void test_resize_serves_clients_that_are_running(void)
{
	struct slubd *slubd = expect_all_free(
		slubd_start(ARGS("--size", "16M", "--max-size", "100M", "--hugepages", "off")));
	struct churn *churn = churn_start(slubd, 1, 10);
	slub_heap *heap = client_new(slubd);

	assert_fails(slub_alloc(heap, 20 * MIB, 0), ENOMEM, "heap");
	for (uint64_t size = 37; size <= 100; size += 21) {
		slubctl_json(slubd, ARGS("resize", text_format("%" PRIu64 "M", size)));
		stamped_new(heap, 20 * MIB, 0, size);
		churn_await(churn, 1000);
	}
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 100 * MIB);
	assert_fails(slub_alloc(heap, 20 * MIB, 0), ENOMEM, "heap");
	churn_finish(churn);
}

static void test_resize_only_raises_and_only_to_the_maximum(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	const struct output *output = slubctl_run(slubd, ARGS("resize", "65M"));

	assert_int_equal(output->status, 1);
	assert_contains(output->err, "--max-size");
	output = slubctl_run(slubd, ARGS("resize", "8M"));
	assert_int_equal(output->status, 1);
	assert_contains(output->err, "16 MiB");
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 16 * MIB);
}

static void descriptors_allow(rlim_t count)
{
	struct rlimit limit;

	must(getrlimit(RLIMIT_NOFILE, &limit));
	limit.rlim_cur = MIN(STDERR_FILENO + 1 + count, limit.rlim_max);
	must(setrlimit(RLIMIT_NOFILE, &limit));
}

static void assert_no_descriptor_is_open(void)
{
	for (int fd = STDERR_FILENO + 1; fd < 100; fd++)
		assert_true(fcntl(fd, F_GETFD) < 0);
}

static void connect_with_ever_more_descriptors(void *context)
{
	const struct slubd *slubd = context;
	slub_heap *heap;
	rlim_t count = 0;

	closefrom(STDERR_FILENO + 1);
	for (; descriptors_allow(count), !(heap = slub_connect(slubd->socket, 0)); count++) {
		assert_int_equal(errno, EMFILE);
		assert_true(strstr(slub_last_error(), "descriptors") ||
			    strstr(slub_last_error(), "open files"));
		assert_no_descriptor_is_open();
		assert_true(count < 100);
	}
	assert_true(count > 1);
	stamped_new(heap, MIB, 0, 1);
	slub_disconnect(heap);
	assert_no_descriptor_is_open();
}

static void test_connecting_without_descriptors_is_an_error_and_leaks_none(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "8M")));

	child_run(connect_with_ever_more_descriptors, slubd);
	assert_check_passes(slubd);
	assert_int_equal(json_object_array_length(
				 json_member(slubctl_json(slubd, ARGS("clients")), "clients")),
			 0);
}

static void attach_without_descriptors(void *heap)
{
	closefrom(STDERR_FILENO + 1);
	for (rlim_t count = 0; count < 2; count++) {
		descriptors_allow(count);
		assert_fails(slub_alloc(heap, 64, 0), EMFILE, "");
	}
	descriptors_allow(100);
	got(slub_alloc(heap, 64, 0));

	closefrom(STDERR_FILENO + 1);
	descriptors_allow(0);
	got(slub_alloc(heap, 64, 0));
	assert_fails(slub_alloc(heap, MIB, 0), EMFILE, "ulimit -n");
	descriptors_allow(1);
	got(slub_alloc(heap, MIB, 0));
}

static void test_reconnecting_without_descriptors_is_an_error_that_passes(void)
{
	child_run(attach_without_descriptors,
		  client_new(expect_all_free(slubd_start(ARGS("--size", "8M")))));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_free_memory_goes_back_to_the_kernel_unasked),
		TEST(test_free_memory_stays_until_the_delay_is_over),
		TEST(test_backing_files_shrink_only_on_request),
		TEST(test_release_never_hits_memory_that_was_granted_again),
		TEST(test_resize_serves_clients_that_are_running),
		TEST(test_resize_only_raises_and_only_to_the_maximum),
		TEST(test_connecting_without_descriptors_is_an_error_and_leaks_none),
		TEST(test_reconnecting_without_descriptors_is_an_error_that_passes),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
