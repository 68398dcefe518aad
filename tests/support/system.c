#include "tests/support/system.h"

#include "tests/support/runner.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdio.h>
#include <sys/rseq.h>
#include <sys/socket.h>
#include <sys/un.h>

static cpu_set_t given_cpus;

__attribute__((constructor)) static void remember_cpus(void)
{
	must(sched_getaffinity(0, sizeof(given_cpus), &given_cpus));
}

bool have_rseq(void)
{
	return __rseq_size > 0;
}

const char *own_program(void)
{
	static char path[PATH_MAX];

	must(readlink("/proc/self/exe", path, sizeof(path) - 1));
	return path;
}

const char *test_variable(const char *name)
{
	const char *value = getenv(name);

	if (!value)
		fail_msg("%s is not set; run this through meson test", name);
	return value;
}

unsigned cpu_count(void)
{
	return (unsigned)CPU_COUNT(&given_cpus);
}

unsigned cpu_pin(unsigned nth)
{
	unsigned to_skip = nth % cpu_count();
	unsigned cpu = 0;
	cpu_set_t only;

	while (!CPU_ISSET(cpu, &given_cpus) || to_skip--)
		cpu++;
	CPU_ZERO(&only);
	CPU_SET(cpu, &only);
	must(sched_setaffinity(0, sizeof(only), &only));
	return cpu;
}

void cpu_unpin(void)
{
	must(sched_setaffinity(0, sizeof(given_cpus), &given_cpus));
}

char *fd_read_all(int fd)
{
	char *text;
	size_t length;
	FILE *stream = open_memstream(&text, &length);
	char chunk[4096];
	ssize_t got;

	assert_non_null(stream);
	for (off_t at = 0; (got = must(pread(fd, chunk, sizeof(chunk), at))); at += got)
		fwrite(chunk, 1, (size_t)got, stream);
	must(fclose(stream));
	return text;
}

char *file_read(const char *path)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		fail_msg("cannot read %s: %m", path);
	return fd_read_all(fd);
}

void file_write(const char *path, const char *format, ...)
{
	AUTO_CLOSE int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
	va_list arguments;

	va_start(arguments, format);

	int written = fd < 0 ? fd : vdprintf(fd, format, arguments);

	va_end(arguments);
	if (written < 0)
		fail_msg("cannot write %s: %m", path);
}

char *text_format(const char *format, ...)
{
	char *text;
	va_list arguments;

	va_start(arguments, format);

	int length = vasprintf(&text, format, arguments);

	va_end(arguments);
	assert_true(length >= 0);
	defer(free, text);
	return text;
}

size_t directory_count_entries(const char *path)
{
	DIR *directory = opendir(path);
	size_t count = 0;

	assert_non_null(directory);
	while (readdir(directory))
		count++;
	closedir(directory);
	return count - 2;
}

pid_t listener_find(const char *path, int flags)
{
	AUTO_CLOSE int file = open(path, O_PATH | O_CLOEXEC);
	AUTO_CLOSE int fd = must(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0));
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct ucred peer;

	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d", file);
	if (connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0)
		return 0;
	must(getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){ sizeof(peer) }));
	return peer.pid;
}
