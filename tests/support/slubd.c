#include "tests/support/slubd.h"

#include "proto/call.h"
#include "proto/socket-path.h"
#include "tests/support/child.h"
#include "tests/support/system.h"
#include "tests/support/temp.h"

#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <sys/wait.h>

/* Without a backing directory, the list ends early. */
#define SLUBD_COMMAND(slubd)                                      \
	ARGS(test_variable("SLUBD"), "--socket", (slubd)->socket, \
	     (slubd)->backing_dir ? "--backing-dir" : NULL, (slubd)->backing_dir)

static void slubd_free(void *context)
{
	struct slubd *slubd = context;

	if (!test_has_passed())
		fprintf(stderr, "--- the log of slubd ---\n%s---\n", slubd_log(slubd));
	for (size_t i = 0; i < ARRAY_SIZE(slubd->arguments); i++)
		free(slubd->arguments[i]);
	free(slubd->log);
	free(slubd);
}

static void slubd_undo(void *context)
{
	struct slubd *slubd = context;

	/* One that the test started or awaited by hand is no longer a child by now. */
	if (!slubd->pid ||
	    waitid(P_PID, (id_t)slubd->pid, &(siginfo_t){ 0 }, WEXITED | WNOHANG | WNOWAIT))
		return;
	if (test_has_passed()) {
		slubd_stop(slubd);
	} else {
		kill(slubd->pid, SIGKILL);
		waitpid(slubd->pid, NULL, 0);
	}
}

struct slubd *slubd_new(void)
{
	struct slubd *slubd = calloc(1, sizeof(*slubd));

	assert_non_null(slubd);
	slubd->directory = temp_dir();
	slubd->socket = text_format("%s/control", slubd->directory);
	slubd->log_path = text_format("%s/log", slubd->directory);
	file_write(slubd->log_path, "%s", "");
	defer(slubd_free, slubd);
	defer(slubd_undo, slubd);
	return slubd;
}

struct slubd *slubd_start(const char *const *arguments)
{
	struct slubd *slubd = slubd_new();

	slubd_launch(slubd, arguments);
	return slubd;
}

struct slubd *slubd_start_backed(const char *const *arguments)
{
	struct slubd *slubd = slubd_new();

	slubd->backing_dir = temp_memory_dir();
	slubd_launch(slubd, arguments);
	return slubd;
}

static void arguments_keep(struct slubd *slubd, const char *const *arguments)
{
	for (size_t i = 0; i < ARRAY_SIZE(slubd->arguments); i++) {
		char *copy = arguments && *arguments ? strdup(*arguments++) : NULL;

		free(slubd->arguments[i]);
		slubd->arguments[i] = copy;
	}
	assert_null(slubd->arguments[ARRAY_SIZE(slubd->arguments) - 1]);
}

void slubd_spawn(struct slubd *slubd, const char *const *arguments)
{
	AUTO_CLOSE int log = must(open(slubd->log_path, O_WRONLY | O_APPEND | O_CLOEXEC));

	assert_int_equal(slubd->pid, 0);
	slubd->pid =
		command_start_prepared(SLUBD_COMMAND(slubd), arguments, log, log, slubd->prepare);
	arguments_keep(slubd, arguments);
	/* A restarted daemon too must outlast what the test deferred before the restart. */
	child_disown(slubd->pid);
}

static bool slubd_answers(struct slubd *slubd)
{
	int64_t deadline = clock_now() + runner_patience;
	struct sockaddr_un address;
	struct failure failure;
	uint64_t heap_id = 0;

	if (child_has_ended(slubd->pid))
		fail_msg("slubd ended as it started:\n%s", slubd_log(slubd));
	assert_int_equal(socket_path_set(&address, slubd->socket, &failure), 0);

	AUTO_CLOSE int fd = call_connect(&address, deadline, &failure);

	return fd >= 0 && !call_hello(fd, 0, &heap_id, deadline, &failure);
}

void slubd_await(struct slubd *slubd)
{
	wait_until(slubd_answers(slubd));
}

void slubd_launch(struct slubd *slubd, const char *const *arguments)
{
	slubd_spawn(slubd, arguments);
	slubd_await(slubd);
}

void slubd_restart(struct slubd *slubd)
{
	if (slubd->pid)
		slubd_kill(slubd);
	slubd_launch(slubd, (const char *const *)slubd->arguments);
}

static void slubd_end(struct slubd *slubd, int signal, int expected)
{
	pid_t pid = slubd->pid;

	assert_true(pid > 0);
	slubd->pid = 0;
	/* Not afterwards, when it would cancel the stop that LeakSanitizer waits for at exit. */
	must(kill(pid, SIGCONT));
	must(kill(pid, signal));

	int status = child_wait(pid);

	if (status != expected)
		fail_msg("slubd ended with %d, not %d:\n%s", status, expected, slubd_log(slubd));
}

void slubd_kill(struct slubd *slubd)
{
	slubd_end(slubd, SIGKILL, 128 + SIGKILL);
}

void slubd_stop(struct slubd *slubd)
{
	slubd_end(slubd, SIGTERM, 0);
}

const struct output *slubd_run(const struct slubd *slubd, const char *const *arguments)
{
	return command_run(SLUBD_COMMAND(slubd), arguments);
}

const char *slubd_log(struct slubd *slubd)
{
	char *log = file_read(slubd->log_path);

	free(slubd->log);
	return slubd->log = log;
}

const struct output *slubctl_run(const struct slubd *slubd, const char *const *arguments)
{
	return command_run(ARGS(test_variable("SLUBCTL"), "--socket", slubd->socket), arguments);
}

const char *slubctl_text(const struct slubd *slubd, const char *const *arguments)
{
	const struct output *output = slubctl_run(slubd, arguments);

	assert_string_equal(output->err, "");
	assert_int_equal(output->status, 0);
	return output->out;
}

json_object *slubctl_json(const struct slubd *slubd, const char *const *arguments)
{
	const struct output *output = command_run(
		ARGS(test_variable("SLUBCTL"), "--socket", slubd->socket, "--json"), arguments);

	if (output->status)
		fail_msg("slubctl %s ended with %d:\n%s%s", arguments[0], output->status,
			 output->out, output->err);
	return command_json();
}

uint64_t slubd_meminfo(const struct slubd *slubd, const char *key)
{
	return json_number(slubctl_json(slubd, ARGS("meminfo")), key);
}

uint64_t slubd_active_bytes(const struct slubd *slubd)
{
	assert_check_passes(slubd);
	return slubd_meminfo(slubd, "active_bytes");
}

json_object *slubd_cache(const struct slubd *slubd, const char *name)
{
	assert_check_passes(slubd);
	return json_find(json_member(slubctl_json(slubd, ARGS("slabinfo")), "caches"), "name",
			 name);
}

json_object *slubd_client(const struct slubd *slubd, slub_owner owner)
{
	char number[16];

	snprintf(number, sizeof(number), "%u", owner);
	assert_check_passes(slubd);
	return json_find(json_member(slubctl_json(slubd, ARGS("clients")), "clients"), "owner",
			 number);
}

void slubd_await_account(const struct slubd *slubd, slub_owner owner)
{
	const struct passwd *entry = getpwuid(geteuid());
	const char *name = entry ? text_format("%s", entry->pw_name) : NULL;

	wait_until(!name || !strcmp(json_text(slubd_client(slubd, owner), "account"), name));
}

void slubd_shrink(const struct slubd *slubd)
{
	wait_until(!json_number(slubctl_json(slubd, ARGS("shrink")), "unreachable_cpus"));
}

void slubd_assert_check_passes(const char *file, int line, const struct slubd *slubd)
{
	const struct output *output = slubctl_run(slubd, ARGS("check"));

	if (output->status)
		runner_fail(file, line, "slubctl check ended with %d:\n%s%s", output->status,
			    output->out, output->err);
}

void slubd_assert_all_free(const char *file, int line, const struct slubd *slubd)
{
	slubd_assert_check_passes(file, line, slubd);
	slubd_shrink(slubd);

	json_object *meminfo = slubctl_json(slubd, ARGS("meminfo"));
	uint64_t kept = json_number(meminfo, "total_bytes") - json_number(meminfo, "free_bytes");

	if (kept)
		runner_fail(file, line, "%ju bytes are still in slabs after shrink:\n%s",
			    (uintmax_t)kept, slubctl_run(slubd, ARGS("slabinfo"))->out);
}
