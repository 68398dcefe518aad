#include "tests/integration/life/private.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/socket.h>

static void variable_restore(void *context)
{
	char *name = context;
	char *equals = strchr(name, '=');

	if (!equals) {
		unsetenv(name);
		return;
	}
	*equals = '\0';
	setenv(name, equals + 1, true);
}

void variable_set(const char *name, const char *value)
{
	const char *former = getenv(name);

	defer(variable_restore, text_format("%s%s%s", name, former ? "=" : "", former ?: ""));
	must(value ? setenv(name, value, true) : unsetenv(name));
}

static void place_check(void *place)
{
	if (test_has_passed())
		await_no_trace(place);
}

const char *place_new(void)
{
	const char *place = temp_dir();

	variable_set("TMPDIR", place);
	defer(place_check, (void *)place);
	return place;
}

/* Whether one of the strings in a process's `file` is `word`. */
static bool process_has(const char *pid, const char *file, const char *word)
{
	char path[PATH_MAX];
	AUTO_FREE char *each = NULL;
	size_t size = 0;
	bool found = false;

	snprintf(path, sizeof(path), "/proc/%s/%s", pid, file);

	FILE *in = fopen(path, "re");

	while (in && !found && getdelim(&each, &size, '\0', in) > 0)
		found = strcmp(each, word) == 0;
	if (in)
		fclose(in);
	return found;
}

size_t place_count_processes(const char *place)
{
	DIR *processes = opendir("/proc");
	char variable[PATH_MAX];
	size_t count = 0;

	assert_non_null(processes);
	snprintf(variable, sizeof(variable), "TMPDIR=%s", place);
	for (const struct dirent *entry; (entry = readdir(processes));)
		count += process_has(entry->d_name, "cmdline", "--private") &&
			 process_has(entry->d_name, "environ", variable);
	closedir(processes);
	return count;
}

slub_heap *private_start(const char *const *options, unsigned flags)
{
	slub_heap *heap = got(slub_start(options, flags));

	assert_ok(slub_set_timeout(heap, (int)(runner_patience / MILLISECOND)));
	return heap;
}

/* A request is answered only once the daemon has started its keeper. */
pid_t private_daemon(const char *socket, pid_t former)
{
	slub_heap *heap = got(slub_connect(socket, 0));
	pid_t daemon = listener_find(socket, SOCK_NONBLOCK);

	slub_disconnect(heap);
	assert_true(daemon && daemon != former);
	return daemon;
}

static pid_t process_parent(const char *pid)
{
	char path[PATH_MAX], text[512] = "";

	snprintf(path, sizeof(path), "/proc/%s/status", pid);

	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	const char *line = read(fd, text, sizeof(text) - 1) > 0 ? strstr(text, "PPid:") : NULL;

	return line ? (pid_t)strtol(line + strlen("PPid:"), NULL, 10) : 0;
}

/* A keeper is its daemon's child, or its parent if it has started that daemon. */
static pid_t keeper_find(pid_t daemon)
{
	DIR *processes = opendir("/proc");
	char name[16];
	pid_t keeper = 0;

	assert_non_null(processes);
	snprintf(name, sizeof(name), "%d", daemon);
	for (const struct dirent *entry; (entry = readdir(processes));) {
		pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);

		if (pid && process_has(entry->d_name, "cmdline", "slub-keeper") &&
		    (process_parent(entry->d_name) == daemon || process_parent(name) == pid))
			keeper = pid;
	}
	closedir(processes);
	return keeper;
}

pid_t private_keeper(const char *socket, pid_t former)
{
	pid_t daemon = private_daemon(socket, 0);
	pid_t keeper;

	wait_until((keeper = keeper_find(daemon)) && keeper != former);
	return keeper;
}

bool process_has_ended(pid_t pid)
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/%d/exe", pid);
	return access(path, F_OK) < 0;
}

void process_kill(pid_t pid)
{
	must(kill(pid, SIGKILL));
	wait_until(process_has_ended(pid));
}

void note_write(slub_heap *heap)
{
	assert_ok(slub_publish(heap, "note", stamped_new(heap, 5000, 0, 7)));
}

void note_check(const char *socket)
{
	slub_heap *heap = got(slub_connect(socket, 0));

	assert_true(stamp_holds(got(slub_object_open(heap, "note", 0)), 5000, 7));
	slub_disconnect(heap);
}
