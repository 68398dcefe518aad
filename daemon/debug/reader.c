#include "daemon/debug/reader.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/build-options.h"
#include "daemon/util/thread.h"
#include "shm/debug.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define LOOKUP_TIMEOUT (3 * SECOND)
/* An answer without a line is asked for again, as its debug file may have been installed. */
#define RETRY_AFTER (10 * SECOND)

enum {
	MAX_UNREAPED = 64,
	MEMO_SETS = 1024,
	MEMO_WAYS = 4,
};

struct reader {
	pid_t pid; /* 0 if it could not be started */
	int socket;
};

struct memo {
	uint64_t key;
	int64_t expires;
	struct source *source;
};

/* The cache is set-associative, and each set has its newest entry first. */
static struct memo memos[MEMO_SETS][MEMO_WAYS];
static pthread_mutex_t memos_lock = PTHREAD_MUTEX_INITIALIZER;

static bool is_enabled;
static uint32_t unreaped;

void reader_enter(int argc, char **argv)
{
#if WITH_LIBDW
	is_enabled = true;
	if (argc != 1 || strcmp(argv[0], READER_NAME) != 0)
		return;
	reader_serve(STDIN_FILENO);
	_exit(EXIT_SUCCESS);
#else
	(void)argc, (void)argv;
#endif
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

static struct reader reader_start(const struct shm_module *module)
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

static bool socket_wait(int socket, int64_t deadline)
{
	struct timespec timeout = clock_timespec(MAX(deadline - clock_now(), 0));

	return ppoll(&(struct pollfd){ socket, POLLIN, 0 }, 1, &timeout, NULL) > 0;
}

/* Returns false if the reader has failed, or has not answered by `deadline`. Otherwise the strings
 * in `source` end in NUL. */
static bool reader_ask(struct reader *reader, uint64_t address, int64_t deadline,
		       struct source *source)
{
	if (!reader->pid ||
	    send(reader->socket, &address, sizeof(address), MSG_NOSIGNAL | MSG_DONTWAIT) < 0 ||
	    !socket_wait(reader->socket, deadline))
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
static void reader_stop(struct reader *reader)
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

static struct source *source_copy(const struct source *source)
{
	struct source *copy = malloc(source_size(source));

	return copy ? memcpy(copy, source, source_size(source)) : NULL;
}

static struct source *memo_recall(uint64_t key)
{
	const struct memo *set = memos[key % MEMO_SETS];
	struct source *source = NULL;

	pthread_mutex_lock(&memos_lock);
	for (const struct memo *memo = set; !source && memo < set + MEMO_WAYS; memo++)
		if (memo->source && memo->key == key && clock_now() < memo->expires)
			source = source_copy(memo->source);
	pthread_mutex_unlock(&memos_lock);
	return source;
}

static void memo_keep(uint64_t key, const struct source *source)
{
	bool has_line = source->depth && source->lines[0].line;
	struct memo *set = memos[key % MEMO_SETS];
	size_t way = 0;

	pthread_mutex_lock(&memos_lock);
	while (way < MEMO_WAYS - 1 && set[way].key != key)
		way++;
	free(set[way].source);
	memmove(set + 1, set, way * sizeof(*set));
	*set = (struct memo){ key, has_line ? INT64_MAX : clock_now() + RETRY_AFTER,
			      source_copy(source) };
	pthread_mutex_unlock(&memos_lock);
}

/* A module that fails or is late is remembered as unknown, so the next call gets to the others. */
static void module_look_up(const struct shm_module *module, struct lookup *lookups, size_t count,
			   int64_t deadline)
{
	bool has_time = clock_now() < deadline;
	struct reader reader = { .socket = -1 };
	bool started = false;

	for (struct lookup *lookup = lookups; lookup < lookups + count; lookup++) {
		uint64_t key = mix64(module->entry.hash ^ mix64(lookup->frame));
		struct source source;

		lookup->source = memo_recall(key);
		if (lookup->source || !has_time)
			continue;
		if (!started)
			reader = reader_start(module);
		started = true;
		if (!reader_ask(&reader, frame_offset(lookup->frame), deadline, &source)) {
			reader_stop(&reader);
			source.depth = 0;
		}
		memo_keep(key, &source);
		lookup->source = source_copy(&source);
	}
	reader_stop(&reader);
}

/* Looks up the modules whose innermost frame is at `depth`. */
static void modules_look_up(const struct shm_view *view, struct lookup *lookups, size_t count,
			    uint32_t depth, int64_t deadline)
{
	for (size_t first = 0, end = 0; first < count; first = end) {
		uint32_t number = frame_module(lookups[first].frame);
		uint32_t innermost = UINT32_MAX;
		struct shm_module module;

		for (; end < count && frame_module(lookups[end].frame) == number; end++)
			innermost = MIN(innermost, lookups[end].depth);
		if (innermost == depth && module_read(view, number, &module))
			module_look_up(&module, lookups + first, end - first, deadline);
	}
}

/* The innermost frames go first, so that libc's large debug file cannot use up the time that the
 * program's own file needs. */
void lookups_run(const struct shm_view *view, struct lookup *lookups, size_t count)
{
	int64_t deadline = clock_now() + LOOKUP_TIMEOUT;

	for (uint32_t depth = 0; depth < SHM_SITE_FRAMES; depth++)
		modules_look_up(view, lookups, count, depth, deadline);
}
