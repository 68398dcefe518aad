/* A heap of format 1 meets this release: the wait for the clients of 0.1.0, and the commands that
 * must leave it as it is. A client of 0.1.0 is played by the lock that is its identity. */
#include "daemon/build-options.h"
#include "daemon/heap/store/migration.h"
#include "tests/fault/stored/contents.h"
#include "tests/fault/stored/manager.h"
#include "tests/fault/stored/snapshot.h"
#include "tests/fault/stored/variety.h"

#include "proto/call.h"
#include "proto/socket-path.h"

#include <fcntl.h>
#include <sys/stat.h>

#define WAITS "once these clients of release 0.1.0 have ended: "
#define MIGRATED "migrated the heap from format 1 to format 2"

enum {
	OLD_VERSION = 1,
};

static struct slubd *old_heap_new(void)
{
	return contents_unpack(fixture_path(VARIETY_V1));
}

static const char *path_of(const struct slubd *slubd, const char *file)
{
	return slubd->backing_dir ? text_format("%s/%s", slubd->backing_dir, file)
				  : manager_path(file);
}

static uint64_t heap_snapshot(const struct slubd *slubd)
{
	if (slubd->backing_dir)
		return snapshot_take(path_of(slubd, "*"));
	return snapshot_take(path_of(slubd, "ledger")) ^
	       snapshot_take(path_of(slubd, "heap.control")) ^
	       snapshot_take(path_of(slubd, "arena.0"));
}

/* Returns a process that has the identity in `slot`, which the ledger gives this pid and command.
 */
static pid_t old_client_start(const struct slubd *slubd, uint32_t slot, int pid,
			      const char *command)
{
	AUTO_CLOSE int fd = must(open(path_of(slubd, "ledger"), O_RDWR | O_CLOEXEC));
	AUTO_CLOSE int control = must(open(path_of(slubd, "heap.control"), O_RDONLY | O_CLOEXEC));
	struct ledger_client record = { .owner = SHM_MAX_CLIENTS + slot, .pid = pid };
	struct metadata metadata = { 0 };
	struct ledger ledger = { 0 };
	struct failure failure;

	assert_int_equal(migration_open_ledger(&ledger, &metadata, fd, &failure), 0);
	assert_int_equal(ledger_reserve(&ledger, LEDGER_CLIENTS, slot), 0);
	if (ledger_is_used(&ledger, LEDGER_CLIENTS, slot))
		ledger_read(&ledger, LEDGER_CLIENTS, slot, &record);
	record.pid = pid;
	record.program = 0; /* A program's name would replace the client's. */
	memset(record.command, 0, sizeof(record.command));
	memcpy(record.command, command, strlen(command));
	ledger_commit(&ledger, LEDGER_CLIENTS, slot, &record, LEDGER_LIVE);
	ledger_close(&ledger);
	must(fcntl(control, F_OFD_SETLK,
		   &(struct flock){ .l_type = F_RDLCK, .l_start = slot, .l_len = 1 }));

	pid_t child = child_fork();

	if (!child)
		child_idle();
	return child;
}

static int hello_try(const struct slubd *slubd, uint32_t layout_version, struct failure *failure)
{
	int64_t deadline = clock_now() + runner_patience;
	struct sockaddr_un address;
	uint64_t heap_id = 0;

	assert_int_equal(socket_path_set(&address, slubd->socket, failure), 0);

	AUTO_CLOSE int fd = call_connect(&address, deadline, failure);

	return fd < 0 ? fd : call_hello(fd, layout_version, &heap_id, deadline, failure);
}

static void launch_to_wait(struct slubd *slubd, const char *const *arguments)
{
	struct failure failure;

	slubd_spawn(slubd, arguments);
	wait_until(hello_try(slubd, 0, &failure) == -EBUSY);
	assert_contains(failure.text, WAITS);
}

static void assert_old_library_is_refused(const struct slubd *slubd)
{
	struct failure failure;

	assert_int_equal(hello_try(slubd, OLD_VERSION, &failure), -EPROTONOSUPPORT);
	assert_contains(failure.text, "layout version 1");
}

static void test_nothing_changes_until_the_last_old_client_has_ended(void)
{
	struct slubd *slubd = old_heap_new();
	pid_t first = old_client_start(slubd, 0, 101, "encoder");
	pid_t last = old_client_start(slubd, 2, 103, "viewer");
	uint64_t before = heap_snapshot(slubd);

	launch_to_wait(slubd, VARIETY_ARGUMENTS);
	wait_until(strstr(slubd_log(slubd), WAITS "encoder (pid 101), viewer (pid 103);"));
	assert_old_library_is_refused(slubd);
	child_kill(first);
	wait_until(strstr(slubctl_run(slubd, ARGS("meminfo"))->err, WAITS "viewer (pid 103)\n"));
	assert_int_equal(heap_snapshot(slubd), before);

	slubd_stop(slubd);
	assert_int_equal(heap_snapshot(slubd), before);
	launch_to_wait(slubd, VARIETY_ARGUMENTS);
	slubd_kill(slubd);
	assert_int_equal(heap_snapshot(slubd), before);

	launch_to_wait(slubd, VARIETY_ARGUMENTS);
	child_kill(last);
	slubd_await(slubd);
	wait_until(strstr(slubd_log(slubd), MIGRATED));
	assert_old_library_is_refused(slubd);
	variety_consume(slubd);
}

static size_t text_count(const char *text, const char *part)
{
	size_t count = 0;

	for (; (text = strstr(text, part)); text++)
		count++;
	return count;
}

static void test_the_service_manager_is_told_and_its_store_is_left_alone(void)
{
	struct slubd *slubd = old_heap_new();

	manager_start(slubd);

	pid_t first = old_client_start(slubd, 0, 101, "a\nSTOPPING=1\xc3");
	pid_t last = old_client_start(slubd, 1, 102, "");
	uint64_t before = heap_snapshot(slubd);

	launch_to_wait(slubd, VARIETY_ARGUMENTS);
	wait_until(text_count(manager_heard(), "WATCHDOG=1\nSTATUS=Waiting: ") >= 2);
	assert_contains(manager_heard(), "READY=1\nSTATUS=Waiting: ");
	assert_contains(manager_heard(), WAITS "a\\x0aSTOPPING=1\\xc3 (pid 101), ? (pid 102)\n");
	child_kill(first);
	wait_until(strstr(manager_heard(), WAITS "? (pid 102)\n"));
	assert_null(strstr(manager_heard(), "FDSTORE"));
	assert_int_equal(heap_snapshot(slubd), before);

	child_kill(last);
	wait_until(strstr(manager_heard(), "WATCHDOG=1\nSTATUS=Serving a recovered heap"));
	assert_contains(manager_heard(), "; format 2\n");
	variety_consume(slubd);
}

static void test_a_crowd_is_named_in_the_log_and_in_part_to_peers(void)
{
	struct slubd *slubd = old_heap_new();
	struct failure failure;

	for (uint32_t slot = 0; slot < 20; slot++)
		old_client_start(slubd, slot, 100 + (int)slot, "\1\2\3\4\5\6\7\1\2\3\4\5\6\7\1");
	launch_to_wait(slubd, NULL);
	assert_int_equal(hello_try(slubd, SHM_VERSION, &failure), -EBUSY);
	assert_contains(failure.text, ") and others");
	wait_until(text_count(slubd_log(slubd), "a client of 0.1.0 still runs: ") == 20);
}

static void connect_and_look_up(void *slubd)
{
	slub_heap *heap = slubd_connect(slubd);

	got(slub_lookup(heap, "variety"));
	slub_disconnect(heap);
}

static void test_a_new_client_waits_and_learns_why(void)
{
	struct slubd *slubd = old_heap_new();
	pid_t old = old_client_start(slubd, 0, 101, "encoder");

	launch_to_wait(slubd, NULL);
	assert_fails(slub_connect(slubd->socket, 0), ETIMEDOUT, WAITS "encoder (pid 101)");

	pid_t client = child_start(connect_and_look_up, slubd);

	child_kill(old);
	child_join(client);
}

static void test_a_reload_while_waiting_applies_afterwards(void)
{
	struct slubd *slubd = old_heap_new();
	const char *config = text_format("%s/slubd.conf", slubd->directory);
	pid_t old = old_client_start(slubd, 0, 101, "encoder");
	uint64_t before = heap_snapshot(slubd);

	file_write(config, "%s", "");
	launch_to_wait(slubd, ARGS("--config", config));
	file_write(config, "size = 24M\n[cache added]\nsize = 72\n");
	must(kill(slubd->pid, SIGHUP));
	wait_until(strstr(slubd_log(slubd), "applies once the heap is migrated"));
	file_write(config, "sise = 1\n");
	must(kill(slubd->pid, SIGHUP));
	wait_until(strstr(slubd_log(slubd), "nothing was reloaded"));
	assert_int_equal(heap_snapshot(slubd), before);

	child_kill(old);
	slubd_await(slubd);
	assert_int_equal(slubd_meminfo(slubd, "total_bytes"), 24 * MIB);
	assert_non_null(slubd_cache(slubd, "added"));
}

/* Returns the answer of the daemon's latest gateway for /metrics, with its status line. */
static const char *metrics_get(struct slubd *slubd)
{
	const char *url = strstr(slubd_log(slubd), "http://");

	assert_non_null(url);
	url = text_format("%.*smetrics", (int)strcspn(url, "\n"), url);
	return command_run(ARGS("curl", "--silent", "--include", "--noproxy", "*", url), NULL)->out;
}

static void test_peers_over_http_learn_why_too(void)
{
	if (!WITH_GATEWAY)
		skip_because("slubd was built without the gateway");

	struct slubd *slubd = old_heap_new();
	pid_t old = old_client_start(slubd, 0, 101, "encoder");

	launch_to_wait(slubd, ARGS("--http", "127.0.0.1:0"));
	wait_until(strstr(slubd_log(slubd), "serving HTTP"));

	const char *answer = metrics_get(slubd);

	assert_contains(answer, "HTTP/1.1 503 ");
	assert_contains(answer, WAITS "encoder (pid 101)");
	child_kill(old);
	slubd_await(slubd);
	assert_contains(metrics_get(slubd), "HTTP/1.1 200 ");
}

/* The operator learns this before stopping any client, and while going back still works. */
static void test_a_configuration_that_does_not_fit_is_refused_before_the_wait(void)
{
	struct slubd *slubd = old_heap_new();
	const char *config = text_format("%s/slubd.conf", slubd->directory);

	old_client_start(slubd, 0, 101, "encoder");

	uint64_t before = heap_snapshot(slubd);

	assert_contains(slubd_run(slubd, ARGS("--max-size", "1G"))->err, "does not fit");
	file_write(config, "[cache added]\nsize = 72\n[cache reserved]\nsize = 80\n");
	assert_contains(slubd_run(slubd, ARGS("--config", config))->err, "exists with size 96");
	assert_int_equal(heap_snapshot(slubd), before);
}

static void test_inspecting_and_checking_leave_the_old_format(void)
{
	struct slubd *slubd = old_heap_new();
	const char *config = text_format("%s/slubd.conf", slubd->directory);
	pid_t old = old_client_start(slubd, 0, 101, "encoder");
	uint64_t before = heap_snapshot(slubd);

	file_write(config, "size = 16M\n");
	assert_int_equal(slubd_run(slubd, ARGS("--config", config, "--check-config"))->status, 0);
	for (int runs = 1; runs >= 0; runs--) {
		const struct output *output = command_run(
			ARGS(test_variable("SLUBD"), "--inspect", slubd->backing_dir), NULL);

		if (output->status)
			fail_msg("--inspect ended with %d:\n%s%s", output->status, output->out,
				 output->err);
		assert_contains(output->out, "encoder");
		assert_contains(output->out, "in 600 objects");
		assert_int_equal(strstr(output->out, "Clients still run") != NULL, runs);
		if (runs)
			child_kill(old);
	}
	assert_int_equal(heap_snapshot(slubd), before);
}

static void test_destroying_spares_a_heap_with_old_clients(void)
{
	struct slubd *slubd = old_heap_new();
	pid_t old = old_client_start(slubd, 0, 101, "encoder");

	assert_contains(slubd_run(slubd, ARGS("--destroy"))->err, "clients are still using");
	child_kill(old);
	assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 0);
	must(rmdir(slubd->backing_dir));
	must(mkdir(slubd->backing_dir, 0700));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_nothing_changes_until_the_last_old_client_has_ended),
		TEST(test_the_service_manager_is_told_and_its_store_is_left_alone),
		TEST(test_a_crowd_is_named_in_the_log_and_in_part_to_peers),
		TEST(test_a_new_client_waits_and_learns_why),
		TEST(test_a_reload_while_waiting_applies_afterwards),
		TEST(test_peers_over_http_learn_why_too),
		TEST(test_a_configuration_that_does_not_fit_is_refused_before_the_wait),
		TEST(test_inspecting_and_checking_leave_the_old_format),
		TEST(test_destroying_spares_a_heap_with_old_clients),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
