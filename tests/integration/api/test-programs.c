/* The names that clients have in reports and quotas: the default, $SLUB_NAME and slub_set_name().
 */
#include "daemon/heap/store/ledger.h"
#include "tests/support/client.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/stat.h>

enum {
	NOBODY = 65534,
};

#define LONGEST "the longest name that a program can have is this one, \"ça va\"."
static_assert(sizeof(LONGEST) == SHM_COMMAND_SIZE, "it has 63 bytes");

static struct slubd *slubd;

static slub_heap *start(const char *const *arguments)
{
	slubd = slubd_start_backed(arguments ?: ARGS("--size", "16M"));
	return client_new(slubd);
}

static const char *name_of(slub_heap *heap)
{
	return json_text(slubd_client(slubd, got(slub_self(heap))), "command");
}

static json_object *program_find(const char *key, const char *value)
{
	assert_check_passes(slubd);
	return json_find(json_member(slubctl_json(slubd, ARGS("clients")), "programs"), key, value);
}

static uint64_t persistent_bytes(const char *name)
{
	json_object *program = program_find("command", name);

	return program ? json_number(program, "bytes") : 0;
}

/* This program is the subject when $TEST_SUBJECT names a socket. It connects from a thread that has
 * a name of its own if $TEST_THREAD is set, and prints the report on the clients. */
static void *subject_run(void *unused)
{
	(void)unused;
	if (getenv("TEST_THREAD"))
		prctl(PR_SET_NAME, "some thread");

	slub_heap *heap = slub_connect(getenv("TEST_SUBJECT"), 0);

	puts((heap ? slub_report(heap, "clients") : NULL) ?: slub_last_error());
	fflush(stdout);
	_exit(0);
}

static int subject_main(void)
{
	pthread_t thread;

	if (getenv("TEST_COMMAND"))
		prctl(PR_SET_NAME, getenv("TEST_COMMAND"));
	if (!getenv("TEST_THREAD"))
		subject_run(NULL);
	return pthread_create(&thread, NULL, subject_run, NULL) || pthread_join(thread, NULL);
}

/* Runs a line of the shell in a directory where the interpreters are links to the subject. */
static const char *subject_output(const char *line)
{
	const char *script = text_format("cd %s && export PATH=$PWD:$PATH TEST_SUBJECT=%s && %s",
					 slubd->directory, slubd->socket, line);

	wait_until(!json_object_array_length(
		json_member(slubctl_json(slubd, ARGS("clients")), "clients")));
	return command_run(ARGS("bash", "-c", script), NULL)->out;
}

static void assert_named(const char *line, const char *name)
{
	assert_contains(subject_output(line), text_format(" %-16s ", name));
}

static void subject_prepare(const char *const *commands)
{
	slubd = slubd_start(ARGS("--size", "16M"));
	for (; *commands; commands++)
		must(symlink(own_program(), text_format("%s/%s", slubd->directory, *commands)));
}

static void script_write(const char *name, const char *interpreter)
{
	const char *path = text_format("%s/%s", slubd->directory, name);

	file_write(path, "#!%s\n", interpreter);
	must(chmod(path, 0700));
}

static void test_the_default_is_the_script_or_the_command(void)
{
	subject_prepare(ARGS("python3.13", "node", "a-command-with-a-long-name"));
	script_write("import_orders_daily.py",
		     text_format("%s/python3.13 -uWerror", slubd->directory));
	script_write("by-env", "/usr/bin/env python3.13");

	assert_named("a-command-with-a-long-name web.py", "a-command-with-");
	assert_named("TEST_THREAD=1 a-command-with-a-long-name", "a-command-with-");
	assert_named("python3.13 -X dev /srv/web.py --port 80", "web.py");
	assert_named("TEST_THREAD=1 python3.13 -m shop.worker", "shop.worker");
	assert_named("python3.13 -c 'import web' argument", "python3.13");
	assert_named("./import_orders_daily.py argument", "import_orders_daily.py");
	assert_named("./by-env", "by-env");
	assert_named("exec -a other python3.13 web.py", "web.py");
	assert_named("TEST_COMMAND=MainThread node server.js", "server.js");
	assert_named("TEST_COMMAND=chosen python3.13 web.py", "chosen");
	assert_named("python3.13 $'a \\e[2J\\xff'", "a\\x20\\x1b[2J\\xff");
}

static void test_long_scripts_stay_apart(void)
{
	const char *stem = "ääääääääääääääääääääääääääääääää";
	char names[2][SHM_COMMAND_SIZE];

	subject_prepare(ARGS("python3"));
	for (int at = 0; at < 2; at++) {
		const char *name =
			strstr(subject_output(text_format("python3 x%s%d.py", stem, at)), "xä");

		assert_non_null(name);
		assert_int_equal(strcspn(name, " "), SHM_COMMAND_SIZE - 2);
		assert_contains(name, "ä~");
		sscanf(name, "%63s", names[at]);
	}
	assert_string_not_equal(names[0], names[1]);
}

static void test_the_environment_names_a_client(void)
{
	subject_prepare(ARGS("python3"));
	assert_named("SLUB_NAME=billing TEST_COMMAND=chosen python3 web.py", "billing");
	assert_named("SLUB_NAME= python3 web.py", "web.py");
	assert_string_equal(subject_output("SLUB_NAME=$'a\\nb' python3"),
			    "SLUB_NAME is not valid: byte 2 of the name is a control character\n");
}

/* The kernel treats an exec with differing real and effective accounts as one of a setuid program.
 */
static void test_a_setuid_program_is_named_by_its_file(void)
{
	if (geteuid())
		skip_because("changing the account needs root");
	subject_prepare(ARGS("python3"));
	assert_named(text_format("SLUB_NAME=victim setpriv --ruid %d python3 victim.py", NOBODY),
		     "test-programs");
}

static void test_bad_names_are_refused(void)
{
	slub_heap *heap = start(NULL);

	assert_refused(slub_set_name(NULL, "a"), EINVAL, "handle");
	assert_refused(slub_set_name(heap, NULL), EINVAL, "NULL");
	assert_refused(slub_set_name(heap, ""), EINVAL, "empty");
	assert_refused(slub_set_name(heap, LONGEST "."), EINVAL, "longer than 63 bytes");
	assert_refused(slub_set_name(heap, "a\033[2J"), EINVAL, "control character");
	assert_refused(slub_set_name(heap, "42"), EINVAL, "number");
	assert_string_equal(name_of(heap), "test-programs");
}

static void test_an_odd_name_stays_text(void)
{
	slub_heap *heap = start(NULL);

	assert_ok(slub_set_name(heap, "<b> \"a\\\xff\xc2\x9b"));
	assert_string_equal(name_of(heap), "<b> \"a\\\\xff\\xc2\\x9b");
	assert_contains(slubctl_run(slubd, ARGS("clients"))->out, " <b>\\x20\"a\\\\xff\\xc2\\x9b ");
	assert_contains(slubctl_run(slubd, ARGS("metrics"))->out,
			",command=\"<b> \\\"a\\\\\\\\xff\\\\xc2\\\\x9b\",");
}

static void test_a_rename_leaves_persistent_objects_and_their_quota_behind(void)
{
	slub_heap *heap = start(ARGS("--size", "16M", "--quota", "4M"));

	got(slub_alloc(heap, MIB, 0));
	assert_ok(slub_set_name(heap, "first"));
	got(slub_alloc(heap, 3 * MIB, SLUB_PERSIST));
	assert_fails(slub_alloc(heap, MIB, 0), EDQUOT, "quota");

	assert_ok(slub_set_name(heap, LONGEST));
	assert_ok(slub_publish(heap, "published", got(slub_alloc(heap, MIB, 0))));
	got(slub_give(heap, got(slub_alloc(heap, MIB, 0)), SLUB_HEAP));
	for (int count = 0; count < 1024; count++)
		got(slub_alloc(heap, KIB, SLUB_PERSIST));
	assert_fails(slub_alloc(heap, 8, 0), EDQUOT, "quota");
	assert_int_equal(persistent_bytes("first"), 3 * MIB);
	assert_int_equal(json_number(program_find("command", "first"), "clients"), 0);
	assert_int_equal(persistent_bytes(LONGEST), 3 * MIB);
	assert_int_equal(json_number(slubd_client(slubd, slub_self(heap)), "bytes"), MIB);

	assert_ok(slub_set_name(heap, "first"));
	assert_fails(slub_alloc(heap, 8, 0), EDQUOT, "quota");
}

static void child_check_inherits(void *heap)
{
	assert_string_equal(name_of(heap), LONGEST);
	assert_ok(slub_set_name(heap, "child"));
	assert_string_equal(name_of(heap), "child");
}

static void test_a_name_outlasts_a_fork_and_a_restart(void)
{
	slub_heap *heap = start(NULL);

	assert_ok(slub_set_name(heap, LONGEST));
	child_run(child_check_inherits, heap);
	slubd_restart(slubd);
	assert_string_equal(name_of(heap), LONGEST);
	got(slub_alloc(heap, 64, SLUB_PERSIST));
	assert_int_equal(persistent_bytes(LONGEST), 64);
	/* This client has the slot that the child had. */
	assert_string_equal(name_of(client_new(slubd)), "test-programs");
	assert_ok(slub_set_name(heap, "later"));
	assert_string_equal(name_of(heap), "later");
}

static void test_a_damaged_name_is_found(void)
{
	assert_ok(slub_set_name(start(NULL), LONGEST));
	slubd_kill(slubd);

	AUTO_CLOSE int fd = must(open(text_format("%s/ledger", slubd->backing_dir), O_RDWR));
	struct ledger_header header;

	must(pread(fd, &header, sizeof(header), 0));
	assert_contains(
		command_run(ARGS(test_variable("SLUBD"), "--inspect", slubd->backing_dir, "--json"),
			    NULL)
			->out,
		"can have is this one");
	must(pwrite(fd, "x", 1,
		    (off_t)ledger_region(&header.constants, LEDGER_RENAMES).offset + 5));
	assert_contains(slubd_run(slubd, NULL)->err, "record of rename 0 ");
	must(pwrite(fd, "x", 1,
		    (off_t)(ledger_region(&header.constants, LEDGER_COMMANDS).offset +
			    sizeof(struct ledger_command) + 8)));
	assert_contains(slubd_run(slubd, NULL)->err, "record of command 1 ");
}

static void child_use_the_name_as_nobody(void *heap)
{
	/* The handle's door admits any account. */
	must(setuid(NOBODY));
	assert_ok(slub_set_name(heap, "shop"));
	got(slub_alloc(heap, 2 * MIB, SLUB_PERSIST));
}

static void test_a_name_is_another_program_in_another_account(void)
{
	if (geteuid())
		skip_because("changing the account needs root");

	slub_heap *heap = start(ARGS("--size", "16M", "--quota", "4M"));

	assert_ok(slub_set_name(heap, "shop"));
	got(slub_alloc(heap, 3 * MIB, SLUB_PERSIST));
	child_run(child_use_the_name_as_nobody, heap);
	assert_int_equal(json_number(program_find("uid", "0"), "bytes"), 3 * MIB);
	assert_int_equal(json_number(program_find("uid", text_format("%d", NOBODY)), "bytes"),
			 2 * MIB);
	got(slub_alloc(heap, MIB, 0));
}

static void sidecar_start(void)
{
	slubd = slubd_new();

	const char *const *command = ARGS("unshare", "--pid", "--fork", "--mount-proc",
					  "--kill-child", test_variable("SLUBD"));
	AUTO_CLOSE int log = must(open(slubd->log_path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600));

	if (command_run(ARGS("unshare", "--pid", "--fork", "--mount-proc", "true"), NULL)->status)
		skip_because("a PID namespace needs CAP_SYS_ADMIN");
	command_start(command, ARGS("--socket", slubd->socket, "--size", "16M", "--debug", "FU"),
		      log, log);
	wait_until(!slubctl_run(slubd, ARGS("meminfo"))->status);
}

static void test_clients_without_a_pid_are_told_apart(void)
{
	sidecar_start();

	slub_heap *owner = client_new(slubd), *reader = client_new(slubd);
	const char *as_owner = text_format("test-programs (owner %u)", slub_self(owner));
	const char *as_reader = text_format("test-programs (owner %u)", slub_self(reader));
	void *object = got(slub_alloc(owner, 64, 0));
	const char *offset = text_format("%lu", slub_offset_of(owner, object));

	got(slub_alloc(reader, 128, 0));
	assert_refused(slub_free(reader, slub_at(reader, slub_offset_of(owner, object))), EPERM,
		       "");
	got(slub_hold(reader, got(slub_ref_of(owner, object))));
	got(slub_channel_open(reader, "jobs", 1));
	assert_string_equal(name_of(owner), "test-programs");
	assert_int_equal(json_number(slubd_client(slubd, slub_self(owner)), "pid"), 0);

	const struct {
		const char *const *command;
		const char *part;
	} reports[] = {
		{ ARGS("whatis", offset),
		  text_format("owner:     %s\nreader:    %s\n", as_owner, as_reader) },
		{ ARGS("whatis", offset), text_format("last allocated by %s at ", as_owner) },
		{ ARGS("errors"), text_format("attempted by %s at ", as_reader) },
		{ ARGS("leaks", "--owner", text_format("%u", slub_self(reader))), "in use: 1" },
		{ ARGS("objects", "--owner", text_format("%u", slub_self(owner))), offset },
		{ ARGS("channels"),
		  text_format("open in test-programs, owner %u\n", slub_self(reader)) },
		{ ARGS("map", "kmalloc-64"),
		  text_format("test-programs, owner %u\n", slub_self(owner)) },
	};

	for (size_t at = 0; at < ARRAY_SIZE(reports); at++) {
		const char *text = slubctl_run(slubd, reports[at].command)->out;

		assert_contains(text, reports[at].part);
		assert_null(strcasestr(text, "pid "));
	}
	assert_int_equal(json_number(slubctl_json(slubd, reports[3].command), "objects"), 1);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_default_is_the_script_or_the_command),
		TEST(test_long_scripts_stay_apart),
		TEST(test_the_environment_names_a_client),
		TEST(test_a_setuid_program_is_named_by_its_file),
		TEST(test_bad_names_are_refused),
		TEST(test_an_odd_name_stays_text),
		TEST(test_a_rename_leaves_persistent_objects_and_their_quota_behind),
		TEST(test_a_name_outlasts_a_fork_and_a_restart),
		TEST(test_a_damaged_name_is_found),
		TEST(test_a_name_is_another_program_in_another_account),
		TEST(test_clients_without_a_pid_are_told_apart),
	};

	if (getenv("TEST_SUBJECT"))
		return subject_main();
	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
