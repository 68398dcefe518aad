/* The same workload (workload.h) on the machines that users have. */
#include "tests/platform/surroundings/workload.h"
#include "tests/support/cgroup.h"
#include "tests/support/mount.h"

#include <fcntl.h>
#include <grp.h>
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

/* A short quarantine keeps a full heap from making each kill cost a second. */
#define SMALL ARGS("--size", "48M", "--quarantine", "0.02")
#define DEFAULT_SIZE ARGS("--quarantine", "0.02")

enum {
	NOBODY = 65534,
};

static const char *place;

static void root_require(void)
{
	if (geteuid())
		skip_because("it needs root");
}

static void test_with_the_defaults(void)
{
	workload_run(&(struct surroundings){ slubd_new(), .options = ARGS("--size", "256M") });
}

static void streams_close(void)
{
	must(close_range(STDIN_FILENO, STDERR_FILENO, 0));
}

static void *chatter(void *unused)
{
	for (int fd = STDIN_FILENO;; fd = (fd + 1) % 3, sched_yield())
		if (write(fd, "still working\n", 14) >= 0)
			abort();
	return unused;
}

static void streams_close_and_write(void)
{
	pthread_t thread;

	streams_close();
	assert_int_equal(pthread_create(&thread, NULL, chatter, NULL), 0);
}

static void test_with_closed_streams(void)
{
	workload_run(&(struct surroundings){ slubd_new(), SMALL, streams_close,
					     streams_close_and_write, .workers_connect = true });
}

static void log_into_full_pipe(void)
{
	int pipe = must(open(place, O_RDWR | O_NONBLOCK));

	while (write(pipe, "x", 1) == 1)
		continue;
	must(dup2(must(open(place, O_WRONLY)), STDERR_FILENO));
}

static void test_with_a_log_that_nobody_reads(void)
{
	place = text_format("%s/pipe", temp_dir());
	must(mkfifo(place, 0600));

	__attribute__((unused)) AUTO_CLOSE int reader = must(open(place, O_RDWR | O_CLOEXEC));

	workload_run(
		&(struct surroundings){ slubd_new(), SMALL, .prepare_daemon = log_into_full_pipe });
}

static void privileges_drop(void)
{
	must(chroot(place));
	must(chdir("/"));
	must(setgroups(0, NULL));
	must(setgid(NOBODY));
	must(setuid(NOBODY));
}

static void test_with_workers_in_a_chroot_without_root(void)
{
	root_require();
	place = temp_dir();
	workload_run(
		&(struct surroundings){ slubd_new(), SMALL, .prepare_worker = privileges_drop });
}

static void namespaces_enter(void)
{
	must(unshare(CLONE_NEWNS | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWUTS));
}

static void test_in_a_container_on_overlayfs(void)
{
	const char *files = mount_overlay();
	struct slubd *slubd = slubd_new();

	slubd->socket = text_format("%s/control", files);
	workload_run(&(struct surroundings){ slubd, SMALL, namespaces_enter, namespaces_enter,
					     .workers_connect = true });
}

static void test_on_a_small_tmpfs(void)
{
	const char *directory = mount_new("tmpfs", "size=64m");
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = directory;
	workload_run(&(struct surroundings){ slubd, DEFAULT_SIZE, .shortage = "file system" });
}

static void test_on_a_small_disk(void)
{
	root_require();

	const char *image = text_format("%s/image", temp_dir());

	assert_int_equal(
		command_run(ARGS("mkfs.ext4", "-q", "-b", "4096", image, "80M"), NULL)->status, 0);

	const char *directory = text_format("%s/heap", mount_image(image));
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = directory;
	workload_run(&(struct surroundings){ slubd, DEFAULT_SIZE, .shortage = "file system" });
}

static void cgroup_join(void)
{
	cgroup_enter(place, 0);
}

static void test_under_a_memory_limit(void)
{
	place = cgroup_with_memory(256 * MIB);
	workload_run(&(struct surroundings){ slubd_new(),
					     ARGS("--size", "1G", "--quarantine", "0.02"),
					     cgroup_join, .shortage = "cgroup" });
}

static void memory_lock(void)
{
	must(mlockall(MCL_FUTURE));
}

static void test_with_workers_that_lock_their_memory(void)
{
	root_require();
	workload_run(&(struct surroundings){ slubd_new(), SMALL, .prepare_worker = memory_lock,
					     .workers_connect = true });
}

static void limit_set(int resource, rlim_t most)
{
	must(setrlimit((__rlimit_resource_t)resource, &(struct rlimit){ most, most }));
}

static void daemon_limit(void)
{
	limit_set(RLIMIT_NOFILE, 128);
	limit_set(RLIMIT_MEMLOCK, 0);
	limit_set(RLIMIT_CORE, 0);
}

static void worker_limit(void)
{
	limit_set(RLIMIT_NOFILE, 24);
	limit_set(RLIMIT_MEMLOCK, 0);
	limit_set(RLIMIT_FSIZE, 0);
	limit_set(RLIMIT_NPROC, 0);
}

static void test_under_tight_resource_limits(void)
{
	workload_run(&(struct surroundings){ slubd_new(), SMALL, daemon_limit, worker_limit,
					     .workers_connect = true });
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_with_the_defaults),
		TEST(test_with_closed_streams),
		TEST(test_with_a_log_that_nobody_reads),
		TEST(test_with_workers_in_a_chroot_without_root),
		TEST(test_in_a_container_on_overlayfs),
		TEST(test_on_a_small_tmpfs),
		TEST(test_on_a_small_disk),
		TEST(test_under_a_memory_limit),
		TEST(test_with_workers_that_lock_their_memory),
		TEST(test_under_tight_resource_limits),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
