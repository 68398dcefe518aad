/* What works with system calls taken away by seccomp. */
#include "tests/support/client.h"

#include <glob.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

struct trial {
	struct slubd *slubd;
	void (*work)(slub_heap *heap, slub_cache *cache);
	int made; /* the system call that was caught */
};

static struct trial *trial;

/* Gives the system calls from `first` to `last` one verdict, and all others another. */
static void filter_install(uint32_t first, uint32_t last, uint32_t inside, uint32_t outside)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, first, 0, 2),
		BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, last, 1, 0),
		BPF_STMT(BPF_RET | BPF_K, inside),
		BPF_STMT(BPF_RET | BPF_K, outside),
	};
	struct sock_fprog program = { ARRAY_SIZE(code), code };

	must(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	must(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

/* Not _exit(): ASan makes a system call before a function that does not return. */
static void leave(int status)
{
	syscall(SYS_exit_group, status);
}

static void on_system_call(int signal, siginfo_t *info, void *context)
{
	(void)context;
	trial->made = info->si_syscall;
	leave(signal);
}

static void trial_run(void *unused)
{
	slub_heap *heap = client_new(trial->slubd);
	slub_cache *cache = got(slub_cache_create(heap, "warm", 200, 0, 0, NULL));
	struct sigaction action = { .sa_sigaction = on_system_call, .sa_flags = SA_SIGINFO };

	(void)unused;
	cpu_pin(0);
	trial->work(heap, cache);
	/* Lists are made in the order of first use, so the others are there by then. */
	cpu_list_await(trial->slubd, heap, "kmalloc-8", 8);
	trial->work(heap, cache);
	must(sigaction(SIGSYS, &action, NULL));
	filter_install(SYS_exit_group, SYS_exit_group, SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP);
	for (int i = 0; i < 2000; i++)
		trial->work(heap, cache);
	leave(0);
}

static void assert_no_system_call(void (*work)(slub_heap *heap, slub_cache *cache))
{
	trial = shared_new(sizeof(*trial));
	trial->slubd = expect_all_free(slubd_start(ARGS("--size", "64M")));
	trial->work = work;

	int status = child_wait(child_start(trial_run, NULL));

	if (status == SIGSYS)
		fail_msg("it made system call %d", trial->made);
	assert_int_equal(status, 0);
}

static void use_small_objects(slub_heap *heap, slub_cache *cache)
{
	void *objects[16];

	assert_ok(slub_free(heap, got(slub_alloc(heap, 64, 0))));
	assert_ok(slub_free(heap, got(slub_alloc(heap, 1000, SLUB_ZERO))));
	assert_ok(slub_cache_free(cache, got(slub_cache_alloc(cache, 0))));
	assert_ok(slub_cache_alloc_bulk(cache, 0, ARRAY_SIZE(objects), objects));
	assert_ok(slub_cache_free_bulk(cache, ARRAY_SIZE(objects), objects));
}

static void test_warm_allocation_and_free_make_no_system_call(void)
{
	assert_no_system_call(use_small_objects);
}

static void hand_objects_on(slub_heap *heap, slub_cache *cache)
{
	void *object = got(slub_cache_alloc(cache, SLUB_PERSIST));

	object = got(slub_take(heap, slub_ref_of(heap, object)));
	assert_ok(slub_free_ref(heap, slub_give(heap, object, slub_self(heap))));
}

static void test_handing_on_makes_no_system_call(void)
{
	assert_no_system_call(hand_objects_on);
}

static void reuse_big_buffer(slub_heap *heap, slub_cache *cache)
{
	char *buffer = got(slub_alloc(heap, 6 * MIB, 0));

	(void)cache;
	buffer[6 * MIB - 1] = 1;
	assert_ok(slub_free(heap, buffer));
}

static void test_reusing_a_big_buffer_makes_no_system_call(void)
{
	assert_no_system_call(reuse_big_buffer);
}

static bool has_io_uring(pid_t pid)
{
	glob_t fds;
	bool found = false;

	assert_int_equal(glob(text_format("/proc/%d/fd/*", pid), GLOB_NOSORT, NULL, &fds), 0);
	for (size_t i = 0; i < fds.gl_pathc; i++) {
		char target[64] = "";

		if (readlink(fds.gl_pathv[i], target, sizeof(target) - 1) > 0)
			found |= strstr(target, "[io_uring]") != NULL;
	}
	globfree(&fds);
	return found;
}

static void back_and_release_pages(struct slubd *slubd)
{
	slub_heap *heap = client_new(slubd);
	size_t count;

	for (int round = 0; round < 2; round++) {
		void *last = chain_fill(heap, NULL, 64 * KIB, &count);

		assert_int_equal(count, 512);
		assert_int_equal(slubd_meminfo(slubd, "backed_bytes"), 32 * MIB);
		chain_free(heap, last);
		assert_heap_all_free(slubd);
		wait_until(slubd_meminfo(slubd, "backed_bytes") == 0);
	}
}

static void serve_without_io_uring(void *slubd)
{
	filter_install(SYS_io_uring_setup, SYS_io_uring_register, SECCOMP_RET_ERRNO | EPERM,
		       SECCOMP_RET_ALLOW);
	slubd_launch(slubd, ARGS("--size", "32M", "--hugepages", "off", "--release-delay", "0.01"));
	back_and_release_pages(slubd);
	assert_false(has_io_uring(((struct slubd *)slubd)->pid));
	slubd_stop(slubd);
}

static void test_daemon_works_where_io_uring_is_forbidden(void)
{
	child_run(serve_without_io_uring, slubd_new());
}

static void test_daemon_uses_io_uring_where_it_may(void)
{
	/* Where it is allowed, the kernel gets as far as the missing argument. */
	bool allowed = syscall(SYS_io_uring_setup, 1, NULL) < 0 && errno == EFAULT;
	struct slubd *slubd =
		slubd_start(ARGS("--size", "32M", "--hugepages", "off", "--release-delay", "0.01"));

	back_and_release_pages(slubd);
	assert_int_equal(has_io_uring(slubd->pid), allowed);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_warm_allocation_and_free_make_no_system_call),
		TEST(test_handing_on_makes_no_system_call),
		TEST(test_reusing_a_big_buffer_makes_no_system_call),
		TEST(test_daemon_works_where_io_uring_is_forbidden),
		TEST(test_daemon_uses_io_uring_where_it_may),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
