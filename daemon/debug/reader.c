#include "daemon/debug/reader.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/debug/module-file.h"
#include "daemon/util/thread.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define READER_NAME "slubd-symbols"
#define READER_MEMORY (2 * GIB)

enum {
	READER_CPU_SECONDS = 10,
	MAX_UNREAPED = 64,
};

static bool is_enabled;
static uint32_t unreaped;

static bool limit_set(int resource, rlim_t most)
{
	return setrlimit((__rlimit_resource_t)resource, &(struct rlimit){ most, most }) == 0;
}

/* A sanitizer's shadow memory would count against the limit. */
extern void __asan_init(void) __attribute__((weak)); /* NOLINT: its name is reserved */
extern void __tsan_init(void) __attribute__((weak)); /* NOLINT: its name is reserved */

static void reader_serve(int socket)
{
	struct shm_module module;
	uint64_t address;

	prctl(PR_SET_NAME, READER_NAME);
	limit_set(RLIMIT_CORE, 0);
	limit_set(RLIMIT_CPU, READER_CPU_SECONDS);
	if (!__asan_init && !__tsan_init)
		limit_set(RLIMIT_DATA, READER_MEMORY);
	if (recv(socket, &module, sizeof(module), 0) != sizeof(module))
		return;

	struct module_file file = module_file_open(&module);

	if (!limit_set(RLIMIT_NOFILE, 0))
		return;
	while (recv(socket, &address, sizeof(address), 0) == sizeof(address)) {
		struct source source = { 0 };

		module_file_find(&file, address, &source);
		if (send(socket, &source, source_size(&source), MSG_NOSIGNAL) < 0)
			return;
	}
}

void reader_enter(int argc, char **argv)
{
	is_enabled = true;
	if (argc != 1 || strcmp(argv[0], READER_NAME) != 0)
		return;
	reader_serve(STDIN_FILENO);
	_exit(EXIT_SUCCESS);
}

static pid_t reader_spawn(int socket)
{
	posix_spawn_file_actions_t actions;
	char *words[] = { READER_NAME, NULL };
	char *environment[] = { NULL };
	pid_t pid;

	if (posix_spawn_file_actions_init(&actions))
		return 0;
	if (posix_spawn_file_actions_adddup2(&actions, socket, STDIN_FILENO) ||
	    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1) ||
	    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0) ||
	    posix_spawn_file_actions_adddup2(&actions, STDOUT_FILENO, STDERR_FILENO) ||
	    posix_spawn(&pid, "/proc/self/exe", &actions, NULL, words, environment))
		pid = 0;
	posix_spawn_file_actions_destroy(&actions);
	return pid;
}

struct reader reader_start(const struct shm_module *module)
{
	struct reader reader = { .socket = -1 };
	int ends[2];

	if (!is_enabled || load_relaxed(&unreaped) >= MAX_UNREAPED ||
	    socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
		return reader;
	reader.socket = ends[0];
	if (send(reader.socket, module, sizeof(*module), MSG_NOSIGNAL | MSG_DONTWAIT) > 0)
		reader.pid = reader_spawn(ends[1]);
	close(ends[1]);
	return reader;
}

static bool socket_wait(int socket, short events, int64_t deadline)
{
	struct timespec timeout = clock_timespec(MAX(deadline - clock_now(), 0));

	return ppoll(&(struct pollfd){ socket, events, 0 }, 1, &timeout, NULL) > 0;
}

bool reader_ask(struct reader *reader, uint64_t address, int64_t deadline, struct source *source)
{
	if (!reader->pid ||
	    send(reader->socket, &address, sizeof(address), MSG_NOSIGNAL | MSG_DONTWAIT) < 0 ||
	    !socket_wait(reader->socket, POLLIN, deadline))
		return false;

	ssize_t size = recv(reader->socket, source, sizeof(*source), MSG_DONTWAIT);

	if (size < (ssize_t)sizeof(source->depth) || source->depth > SOURCE_MAX_DEPTH ||
	    (size_t)size != source_size(source))
		return false;
	for (uint32_t at = 0; at < source->depth; at++) {
		source->lines[at].function[FRAME_TEXT_SIZE - 1] = '\0';
		source->lines[at].file[FRAME_TEXT_SIZE - 1] = '\0';
	}
	return true;
}

static void *reader_reap(void *pid)
{
	waitpid((pid_t)(intptr_t)pid, NULL, 0);
	__atomic_sub_fetch(&unreaped, 1, __ATOMIC_RELAXED);
	return NULL;
}

/* On a file system that hangs, even a killed process may stay, so another thread waits for it. */
void reader_stop(struct reader *reader)
{
	pthread_t thread;

	fd_closep(&reader->socket);
	if (!reader->pid)
		return;
	kill(reader->pid, SIGKILL);
	__atomic_add_fetch(&unreaped, 1, __ATOMIC_RELAXED);

	void *pid = (void *)(intptr_t)reader->pid; /* NOLINT(performance-no-int-to-ptr) */

	if (thread_start(&thread, NULL, -1, reader_reap, pid) == 0)
		pthread_detach(thread);
	else
		reader_reap(pid);
	reader->pid = 0;
}
