/* Who a real daemon admits. Needs root, to become other accounts. */
#include "proto/socket-path.h"
#include "tests/support/wire.h"

#include <fcntl.h>
#include <grp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

enum {
	SERVICE = 61001,
	STRANGER = 61002,
	MANY_GROUPS = 1000,
};

struct visit {
	const char *socket;
	uid_t uid;
	gid_t gid;
	gid_t extra_group;  /* one of many, or 0 */
	const char *reason; /* a part of the refusal; NULL if admitted */
};

static void become(uid_t uid, gid_t gid, gid_t extra_group)
{
	gid_t groups[MANY_GROUPS];

	for (gid_t at = 0; at < MANY_GROUPS; at++)
		groups[at] = at ? 50000 + at : extra_group;
	must(setgroups(extra_group ? MANY_GROUPS : 0, groups));
	must(setgid(gid));
	must(setuid(uid));
	/* A change of account clears it. */
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
}

static void visit(void *context)
{
	const struct visit *visitor = context;

	become(visitor->uid, visitor->gid, visitor->extra_group);

	slub_heap *heap = slub_connect(visitor->socket, 0);

	if (visitor->reason) {
		assert_int_equal(errno, EACCES);
		assert_null(heap);
		assert_contains(slub_last_error(), visitor->reason);
	} else if (!heap || !slub_alloc(heap, 64, 0)) {
		fail_msg("%s", slub_last_error());
	}
}

#define VISIT(...) child_run(visit, &(struct visit){ .socket = slubd->socket, __VA_ARGS__ })

static struct slubd *slubd_new_in_the_open(void)
{
	if (geteuid())
		skip_because("it needs root");

	struct slubd *slubd = slubd_new();

	must(chmod(slubd->directory, 0777));
	return slubd;
}

/* With a low limit on open files, which unlike root's also bounds descriptors in flight. */
static struct slubd *slubd_start_unprivileged(rlim_t files)
{
	struct slubd *slubd = slubd_new_in_the_open();
	const char *const *words = ARGS("slubd", "--socket", slubd->socket, SMALL_HEAP);

	slubd->pid = child_fork();
	if (!slubd->pid) {
		int program = must(open(test_variable("SLUBD"), O_RDONLY));

		must(dup2(must(open(slubd->log_path, O_WRONLY)), STDERR_FILENO));
		must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ files, files }));
		become(SERVICE, SERVICE, 0);
		must(fexecve(program, (char *const *)words, environ));
	}
	slubd_await(slubd);
	return slubd;
}

static void test_access_admits_the_account_and_root(void)
{
	struct slubd *slubd = slubd_start_unprivileged(256);

	VISIT(.uid = SERVICE, .gid = STRANGER);
	VISIT(.uid = 0, .gid = 0);
	VISIT(.uid = STRANGER, .gid = SERVICE, .reason = "61001");
	must(chmod(slubd->socket, 0666));
	VISIT(.uid = STRANGER, .gid = SERVICE, .reason = "uid 61002; run as the account 61001");
	slubd_stop(slubd);
}

static void test_access_admits_the_group(void)
{
	struct slubd *slubd = slubd_new_in_the_open();

	slubd_launch(slubd, ARGS(SMALL_HEAP, "--group", "61001"));
	VISIT(.uid = STRANGER, .gid = SERVICE);
	VISIT(.uid = STRANGER, .gid = STRANGER, .extra_group = SERVICE);
	VISIT(.uid = STRANGER, .gid = STRANGER, .reason = "gid 61001");
	must(chmod(slubd->socket, 0666));
	VISIT(.uid = STRANGER, .gid = STRANGER, .reason = "join the group 61001");
	VISIT(.uid = STRANGER, .gid = STRANGER, .extra_group = STRANGER,
	      .reason = "join the group 61001");
}

static void test_access_names_the_group_and_the_account(void)
{
	struct slubd *slubd = slubd_new_in_the_open();

	slubd_launch(slubd, ARGS(SMALL_HEAP, "--group", "root"));
	must(chmod(slubd->socket, 0666));
	VISIT(.uid = STRANGER, .gid = STRANGER,
	      .reason = "join the group root, or run as the account root");
}

static void test_access_is_not_lost_to_a_peer_that_never_reads(void)
{
	struct slubd *slubd = slubd_start_unprivileged(256);
	AUTO_CLOSE int deaf = wire_greet(slubd->socket);
	AUTO_CLOSE int probe = wire_greet(slubd->socket);

	/* The daemon takes turns, so it has answered as many of the deaf peer's requests. */
	for (int round = 0; round < 150; round++) {
		wire_send(deaf, ATTACH(.want_memory = true));
		wire_call(probe, REPORT("buddyinfo"));
	}
	VISIT(.uid = SERVICE, .gid = SERVICE);
	slubd_stop(slubd);
}

static void use_socket_directory(void *context)
{
	struct sockaddr_un address;
	struct failure failure;

	setenv("XDG_RUNTIME_DIR", context, 1);
	assert_int_equal(socket_path_of_user(&address, true, &failure), -EACCES);
}

static void test_access_distrusts_another_accounts_socket_directory(void)
{
	const char *runtime = slubd_new_in_the_open()->directory;
	const char *directory = text_format("%s/slubd", runtime);

	must(mkdir(directory, 0700));
	must(chown(directory, STRANGER, STRANGER));
	child_run(use_socket_directory, (void *)runtime);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_access_admits_the_account_and_root),
		TEST(test_access_admits_the_group),
		TEST(test_access_names_the_group_and_the_account),
		TEST(test_access_is_not_lost_to_a_peer_that_never_reads),
		TEST(test_access_distrusts_another_accounts_socket_directory),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
