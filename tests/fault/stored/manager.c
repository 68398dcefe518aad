#include "tests/fault/stored/manager.h"

#include "daemon/build-options.h"
#include "proto/socket-path.h"
#include "tests/fault/stored/extent.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>

#define FD_NAMES "heap.control:arena.0:ledger"

static const char *const names[] = { "heap.control", "arena.0", "ledger" };

static struct {
	pid_t pid; /* the test's, which has the descriptors */
	int fds[ARRAY_SIZE(names)];
	const char *socket;
	const char *log_path;
	char *heard;
} manager;

static int memfd_copy(const char *directory, const char *name)
{
	AUTO_CLOSE int from = must(open(text_format("%s/%s", directory, name), O_RDONLY));
	int to = must(memfd_create(text_format("slubd-%s", name), MFD_CLOEXEC | MFD_ALLOW_SEALING));

	must(ftruncate(to, must(lseek(from, 0, SEEK_END))));
	for (struct extent extent = { 0 }; extent_next(from, &extent);) {
		must(lseek(to, extent.start, SEEK_SET));
		for (off_t at = extent.start; at < extent.end;)
			assert_true(must(sendfile(to, from, &at, (size_t)(extent.end - at))));
	}
	must(fcntl(to, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL));
	return to;
}

const char *manager_path(const char *name)
{
	size_t at = 0;

	while (strcmp(names[at], name))
		assert_true(++at < ARRAY_SIZE(names));
	return text_format("/proc/%d/fd/%d", manager.pid, manager.fds[at]);
}

/* Only the standard streams are open at this point. */
static void daemon_prepare(void)
{
	for (int at = 0; at < (int)ARRAY_SIZE(names); at++)
		assert_int_equal(open(manager_path(names[at]), O_RDWR), STDERR_FILENO + 1 + at);
	setenv("LISTEN_PID", text_format("%d", getpid()), 1);
	setenv("LISTEN_FDS", text_format("%zu", ARRAY_SIZE(names)), 1);
	setenv("LISTEN_FDNAMES", FD_NAMES, 1);
	setenv("NOTIFY_SOCKET", manager.socket, 1);
	setenv("WATCHDOG_USEC", "150000", 1);
}

/* The kernel closes the descriptors that come with a message, which is what a barrier waits for. */
static _Noreturn void notifications_log(int socket)
{
	int log = must(open(manager.log_path, O_WRONLY | O_APPEND));

	for (char message[4096];;)
		dprintf(log, "%.*s\n", (int)must(recv(socket, message, sizeof(message), 0)),
			message);
}

static void manager_stop(void *unused)
{
	(void)unused;
	for (size_t at = 0; at < ARRAY_SIZE(names); at++)
		close(manager.fds[at]);
	free(manager.heard);
	manager.heard = NULL;
}

void manager_start(struct slubd *slubd)
{
	if (!WITH_SYSTEMD)
		skip_because("slubd was built without libsystemd");

	AUTO_CLOSE int fd = must(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
	struct sockaddr_un address;
	struct failure failure;

	manager.pid = getpid();
	manager.socket = text_format("%s/notify", slubd->directory);
	manager.log_path = text_format("%s/notifications", slubd->directory);
	file_write(manager.log_path, "%s", "");
	assert_int_equal(socket_path_set(&address, manager.socket, &failure), 0);
	must(bind(fd, (struct sockaddr *)&address, sizeof(address)));
	if (!child_fork())
		notifications_log(fd);
	for (size_t at = 0; at < ARRAY_SIZE(names); at++)
		manager.fds[at] = memfd_copy(slubd->backing_dir, names[at]);
	defer(manager_stop, NULL);
	slubd->backing_dir = NULL;
	slubd->prepare = daemon_prepare;
}

const char *manager_heard(void)
{
	free(manager.heard);
	return manager.heard = file_read(manager.log_path);
}
