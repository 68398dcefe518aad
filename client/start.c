/* slub_start(): finds slubd, runs it so that it is no child of the caller, and connects to it.
 * daemon/keeper/private.h has the life of such a daemon. */
#include "proto/start.h"

#include "base/clock.h"
#include "client/connection/rpc.h"
#include "client/slubd-place.h"
#include "proto/call.h"

#include <dlfcn.h>
#include <limits.h>
#include <link.h>
#include <poll.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
	READY_TIMEOUT_S = 60, /* a start may have to load a stored heap, or fill reserves */
	START_TRIES = 3,
	LAUNCHER_STACK_SIZE = 256 << 10,
};

/* This is clone() without ThreadSanitizer's interceptor, which takes every clone for a fork. */
int clone_directly(int (*run)(void *), void *stack, int flags, void *context,
		   ...) __asm__("__clone");

/* A link counts as its maker's, and is not followed. */
static bool file_is_trusted(const char *path, uid_t librarys_owner)
{
	struct stat status;

	return lstat(path, &status) == 0 &&
	       (!status.st_uid || status.st_uid == librarys_owner || status.st_uid == geteuid());
}

/* Looks for slubd at `relative` from the shared object that has this code. That path may lead into
 * a shared directory such as /tmp. So another account's file does not count, and neither does a
 * file in another account's directory, which could be replaced after this check. */
static bool program_is_near(const char *relative, char path[static PATH_MAX])
{
	char library[PATH_MAX];
	struct stat own;
	struct link_map *object;
	Dl_info info;

	if (!dladdr1((void *)program_is_near, &info, (void **)&object, RTLD_DL_LINKMAP) ||
	    !*object->l_name || !realpath(object->l_name, library) || stat(library, &own) < 0)
		return false;
	*strrchr(library, '/') = '\0';
	if (snprintf(path, PATH_MAX, "%s/%s", library, relative) >= PATH_MAX)
		return false;

	char directory[PATH_MAX];

	snprintf(directory, sizeof(directory), "%.*s", (int)(strrchr(path, '/') - path), path);
	return file_is_trusted(directory, own.st_uid) && file_is_trusted(path, own.st_uid) &&
	       access(path, X_OK) == 0;
}

/* Returns a path, or a name to look for on $PATH. */
static const char *program_find(char path[static PATH_MAX])
{
	const char *chosen = secure_getenv("SLUBD");

	if (chosen && *chosen)
		return chosen;
	if (program_is_near(SLUBD_IN_BUILD, path) || program_is_near(SLUBD_FROM_LIBRARY, path))
		return path;
	return getauxval(AT_SECURE) || access(SLUBD_INSTALLED, X_OK) == 0 ? SLUBD_INSTALLED
									  : "slubd";
}

static size_t words_count(const char *const *words)
{
	size_t count = 0;

	while (words && words[count])
		count++;
	return count;
}

static const char **arguments_new(const char *program, const char *const *options)
{
	size_t count = words_count(options);
	const char **words = calloc(count + 3, sizeof(*words));

	if (!words)
		return NULL;
	words[0] = program;
	words[1] = START_OPTION;
	for (size_t at = 0; at < count; at++)
		words[at + 2] = options[at];
	return words;
}

/* These variables are meant for the caller, for its service manager or for another daemon. */
static bool variable_is_withheld(const char *variable)
{
	static const char *const starts[] = { "LD_PRELOAD=",  "LISTEN_",       "NOTIFY_SOCKET=",
					      "SLUB_SOCKET=", "SLUBD_CONFIG=", "WATCHDOG_" };

	for (size_t at = 0; at < ARRAY_SIZE(starts); at++)
		if (strncmp(variable, starts[at], strlen(starts[at])) == 0)
			return true;
	return getauxval(AT_SECURE);
}

static const char **environment_new(void)
{
	size_t count = words_count((const char *const *)environ);
	const char **variables = calloc(count + 1, sizeof(*variables));

	for (size_t at = 0, kept = 0; variables && at < count; at++)
		if (!variable_is_withheld(environ[at]))
			variables[kept++] = environ[at];
	return variables;
}

struct launch {
	const char **arguments;
	const char **environment;
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
};

/* The launcher's exit status is an errno. It leaves the caller's session first, so that a Ctrl-C
 * never reaches the daemon, even before its exec. */
static int launcher_run(void *context)
{
	const struct launch *launch = context;
	pid_t pid;

	setsid();
	return posix_spawnp(&pid, launch->arguments[0], &launch->actions, &launch->attributes,
			    (char *const *)launch->arguments, (char *const *)launch->environment);
}

/* The launcher starts the daemon and exits, which makes the daemon an orphan. It shares the
 * caller's memory as a child of vfork() does, so it costs no copy and runs no fork handler. It has
 * no exit signal, so the caller gets no SIGCHLD, and an ordinary wait() does not see it. */
static int launcher_await(struct launch *launch, char *stack)
{
	int flags = CLONE_VM | CLONE_VFORK;
	int status = 0;
	pid_t pid = clone_directly(launcher_run, stack + LAUNCHER_STACK_SIZE, flags, launch);

	/* Emulators such as qemu-user know only the usual exit signal. */
	if (pid < 0 && errno == EINVAL)
		pid = clone_directly(launcher_run, stack + LAUNCHER_STACK_SIZE, flags | SIGCHLD,
				     launch);
	if (pid < 0)
		return -errno;
	waitpid(pid, &status, __WALL);
	return WIFEXITED(status) ? -WEXITSTATUS(status) : 0;
}

/* A subreaper would adopt the daemon, and then wait for it in vain. So the caller gives up that
 * role while the launcher lives. */
static int daemon_orphan(struct launch *launch)
{
	char *stack = mmap(NULL, LAUNCHER_STACK_SIZE, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
	int is_subreaper = 0;

	if (stack == MAP_FAILED)
		return -errno;
	prctl(PR_GET_CHILD_SUBREAPER, &is_subreaper);
	if (is_subreaper)
		prctl(PR_SET_CHILD_SUBREAPER, 0);

	int error = launcher_await(launch, stack);

	if (is_subreaper)
		prctl(PR_SET_CHILD_SUBREAPER, 1);
	munmap(stack, LAUNCHER_STACK_SIZE);
	return error;
}

/* Runs the daemon with `stream` as its standard streams, no other descriptor, and all signals at
 * their defaults. */
static int daemon_spawn(const char *program, const char *const *options, int stream)
{
	AUTO_FREE const char **arguments = arguments_new(program, options);
	AUTO_FREE const char **environment = environment_new();
	struct launch launch = { .arguments = arguments, .environment = environment };
	int error = arguments && environment ? 0 : -ENOMEM;
	sigset_t none, all;

	sigemptyset(&none);
	sigfillset(&all);
	posix_spawnattr_init(&launch.attributes);
	posix_spawnattr_setsigmask(&launch.attributes, &none);
	posix_spawnattr_setsigdefault(&launch.attributes, &all);
	posix_spawnattr_setflags(&launch.attributes,
				 POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
	posix_spawn_file_actions_init(&launch.actions);
	for (int fd = STDIN_FILENO; !error && fd <= STDERR_FILENO; fd++)
		error = -posix_spawn_file_actions_adddup2(&launch.actions, stream, fd);
	if (!error)
		error = -posix_spawn_file_actions_addclosefrom_np(&launch.actions,
								  STDERR_FILENO + 1);
	error = error ?: daemon_orphan(&launch);
	posix_spawn_file_actions_destroy(&launch.actions);
	posix_spawnattr_destroy(&launch.attributes);
	return error;
}

/* Returns the socket on which the daemon reports. The guard keeps the other end from any fork, and
 * blocks the signals whose handlers must not run in the launcher. */
static int daemon_launch(const char *program, const char *const *options, struct failure *failure)
{
	FD_GUARDED;
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
		return call_fail(failure, -errno);

	AUTO_CLOSE int own = ends[0];
	AUTO_CLOSE int daemons = ends[1];

	errno = -daemon_spawn(program, options, daemons);
	if (errno == ENOENT && !strchr(program, '/'))
		return fail(failure, -ENOENT,
			    "cannot find %.200s on $PATH; install slubd, or set SLUBD to its path",
			    program);
	if (errno)
		return fail(failure, -errno, "cannot run %.300s: %m%s", program,
			    errno == EAGAIN ? "; raise the limit on tasks (ulimit -u, or pids.max)"
					    : "");
	return fd_take(&own);
}

/* Leaves the report in the socket, because the descriptor that it carries keeps the heap in use. */
static int report_peek(int socket, const char *program, struct start_report *report,
		       struct failure *failure)
{
	int64_t deadline = clock_now() + READY_TIMEOUT_S * SECOND;
	char text[300] = "";

	while (clock_now() < deadline && !call_wait(socket, POLLIN, deadline)) {
		ssize_t length = recv(socket, report, sizeof(*report), MSG_PEEK | MSG_DONTWAIT);

		if (length == sizeof(*report) && !report->zero) {
			report->detail.text[sizeof(report->detail.text) - 1] = '\0';
			*failure = report->detail;
			return report->error;
		}
		if (length <= 0)
			return fail(failure, -ECHILD, "%.150s ended before it served a heap%s%.*s",
				    program, *text ? ": " : "", (int)strcspn(text, "\n"), text);

		/* This keeps the last line, which may come in pieces. */
		size_t kept = strchr(text, '\n') ? 0 : strlen(text);

		length = recv(socket, text + kept, sizeof(text) - 1 - kept, MSG_DONTWAIT);
		text[kept + (size_t)MAX(length, 0)] = '\0';
	}
	return fail(failure, -ETIMEDOUT, "%.300s did not serve a heap within %d s", program,
		    READY_TIMEOUT_S);
}

static slub_heap *daemon_start(const char *const *options, unsigned flags)
{
	char path[PATH_MAX];
	const char *program = program_find(path);
	struct start_report report;
	struct failure failure;
	int socket = daemon_launch(program, options, &failure);

	if (socket < 0)
		return null_with(error_copy(socket, &failure));

	int error = report_peek(socket, program, &report, &failure);
	slub_heap *heap = error ? null_with(error_copy(error, &failure))
				: slub_connect(report.detail.text, flags);

	/* The report is dropped before closing, since a child that another thread has forked would
	 * otherwise keep the heap in use through its copy of the socket. */
	error = -errno;
	shutdown(socket, SHUT_RDWR);
	recv(socket, &report, sizeof(report), MSG_DONTWAIT);
	close(socket);
	return heap ?: null_with(error);
}

slub_heap *slub_start(const char *const *options, unsigned flags)
{
	int cancel_state;

	if (flags & ~(unsigned)CONNECT_FLAGS)
		return null_with(error_bad_flags());
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);

	slub_heap *heap = daemon_start(options, flags);

	/* A daemon that is killed before its report may have no keeper to start it again. The next
	 * one removes the directory that it has left. */
	for (int tries = 1; !heap && errno == ECHILD && tries < START_TRIES; tries++)
		heap = daemon_start(options, flags);
	pthread_setcancelstate(cancel_state, NULL);
	return heap;
}
