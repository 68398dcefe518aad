/* A handle in a process that has given up root, entered a chroot or changed its directory. */
#include "client/handle/heap.h"
#include "proto/frame.h"
#include "tests/integration/life/churn.h"

#include <fcntl.h>
#include <grp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
	NOBODY = 65534,
};

static struct slubd *slubd;
static slub_heap *heap;
static void (*confine)(void);

static void root_give_up(void)
{
	must(setgroups(0, NULL));
	must(setgid(NOBODY));
	must(setuid(NOBODY));
	/* The change of account has cleared this. */
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
}

static void chroot_enter(void)
{
	must(chroot(slubd->backing_dir));
	must(chdir("/"));
}

static void start(const char *backing_dir)
{
	if (geteuid())
		skip_because("changing the account or the root needs root");
	slubd = slubd_new();
	slubd->backing_dir = backing_dir;
	slubd_launch(slubd, ARGS("--size", "16M"));
	heap = client_new(slubd);
}

static void allocate(void *unused)
{
	(void)unused;
	assert_ok(slub_free(heap, stamped_new(heap, MIB, 0, 1)));
	assert_fails(slub_lookup(heap, "any"), ENOENT, "name");
}

/* It stops wherever its parent is to do something to the daemon. */
static void work_confined(void *unused)
{
	(void)unused;
	confine();
	allocate(NULL);
	child_run(allocate, NULL);

	must(raise(SIGSTOP));
	assert_ok(slub_set_timeout(heap, 20));
	assert_fails(slub_lookup(heap, "any"), ETIMEDOUT, "slubd");
	assert_ok(slub_set_timeout(heap, (int)(PATIENCE / MILLISECOND)));
	must(raise(SIGSTOP));
	allocate(NULL);

	must(raise(SIGSTOP));
	allocate(NULL);
	child_run(allocate, NULL);
}

static void stop_await(pid_t child)
{
	must(waitid(P_PID, (id_t)child, &(siginfo_t){ 0 }, WSTOPPED | WEXITED | WNOWAIT));
}

static void assert_confined_handle_works(void (*how)(void))
{
	confine = how;

	pid_t worker = child_start(work_confined, NULL);

	stop_await(worker);
	child_stop(slubd->pid);
	child_continue(worker);
	stop_await(worker);
	child_continue(slubd->pid);
	child_continue(worker);
	stop_await(worker);
	slubd_kill(slubd);
	child_continue(worker);
	slubd_restart(slubd);
	child_join(worker);
}

static void test_handle_works_without_root(void)
{
	start(NULL);
	assert_confined_handle_works(root_give_up);
}

static void test_handle_works_in_a_chroot(void)
{
	start(temp_memory_dir());
	assert_confined_handle_works(chroot_enter);
}

/* The path is relative, and too long to be made absolute. */
static void directory_leave(void)
{
	const char *deep = text_format("%s/%0100d", slubd->directory, 0);

	must(mkdir(deep, 0700));
	must(chdir(deep));
	heap = got(slub_connect("../control", 0));
	must(chdir("/"));
}

static void test_handle_works_in_another_directory(void)
{
	start(NULL);
	assert_confined_handle_works(directory_leave);
}

static void identify_as_nobody(void *owner)
{
	root_give_up();
	assert_fails(slub_connect(slubd->socket, 0), EACCES, "account");
	store_release((slub_owner *)owner, got(slub_self(heap)));
	child_idle();
}

static void test_worker_counts_as_the_account_that_it_has_become(void)
{
	slub_owner *owner = shared_new(sizeof(*owner));

	start(NULL);

	pid_t worker = child_start(identify_as_nobody, owner);

	wait_until(load_acquire(owner));

	json_object *client = slubd_client(slubd, *owner);

	assert_int_equal(json_number(client, "uid"), NOBODY);
	assert_int_equal(json_number(client, "pid"), worker);
}

static void fail_without_the_door(void *unused)
{
	(void)unused;
	root_give_up();
	closefrom(STDERR_FILENO + 1);
	assert_fails(slub_self(heap), EACCES, "account");
}

static void fail_at_the_door_of_a_heap_that_has_gone(void *unused)
{
	(void)unused;
	root_give_up();
	assert_fails(slub_self(heap), EACCES, "account");
}

static void test_nobody_gets_in_who_was_not_admitted(void)
{
	start(temp_memory_dir());
	child_run(fail_without_the_door, NULL);
	assert_int_equal(fcntl(heap->door.fd, F_GETFD), FD_CLOEXEC);

	/* The keeper hands the old door to a daemon with another heap. */
	slubd_kill(slubd);
	slubd->backing_dir = temp_memory_dir();
	slubd_restart(slubd);
	wait_until(send(heap->door.fd, "", 0, MSG_DONTWAIT) < 0 && errno != EAGAIN);
	child_run(fail_at_the_door_of_a_heap_that_has_gone, NULL);
}

static size_t daemon_fd_count(void)
{
	const char *listing =
		command_run(ARGS("ls", text_format("/proc/%d/fd", slubd->pid)), NULL)->out;
	size_t count = 0;

	for (; *listing; listing++)
		count += *listing == '\n';
	return count;
}

static void test_door_takes_nothing_but_connections(void)
{
	start(NULL);
	allocate(NULL);

	size_t before = daemon_fd_count();
	AUTO_CLOSE int file = must(open("/dev/null", O_RDONLY | O_CLOEXEC));
	AUTO_CLOSE int unconnected = must(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
	int door = heap->door.fd;
	const struct frame_fds offers[] = {
		{ { 0 }, 0 },	 { { file }, 1 },	{ { unconnected }, 1 },
		{ { door }, 1 }, { { file, file }, 2 },
	};

	for (size_t at = 0; at < ARRAY_SIZE(offers); at++)
		assert_int_equal(frame_send(&(struct frame){ 0 }, door, &offers[at]), 0);
	must(send(door, "", 0, 0));
	must(send(door, "nonsense", 8, 0));
	child_run(allocate, NULL);
	wait_until(daemon_fd_count() <= before);
	assert_check_passes(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_handle_works_without_root),
		TEST(test_handle_works_in_a_chroot),
		TEST(test_handle_works_in_another_directory),
		TEST(test_worker_counts_as_the_account_that_it_has_become),
		TEST(test_nobody_gets_in_who_was_not_admitted),
		TEST(test_door_takes_nothing_but_connections),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
