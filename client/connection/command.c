#include "client/connection/command.h"

#include "client/connection/script.h"
#include "client/handle/descriptor.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <unistd.h>

enum {
	COMM_SIZE = 16, /* of the kernel's name for a thread */
	HASH_LENGTH = sizeof("~01234567") - 1,
};

static char script[SHM_COMMAND_SIZE]; /* empty if the process runs none */

/* Returns the name of the file that was executed, from which the kernel took the first command. */
static const char *executed_name(void)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr) */
	return basename((const char *)getauxval(AT_EXECFN) ?: "");
}

/* A name that is too long ends in a hash of the whole, so that two scripts stay two programs. */
static void script_set(struct text name)
{
	size_t kept = sizeof(script) - 1 - HASH_LENGTH;
	uint64_t hash = 0;

	if (name.length < sizeof(script)) {
		memcpy(script, name.start, name.length);
		return;
	}
	for (size_t at = 0; at < name.length; at++)
		hash = mix64(hash ^ (unsigned char)name.start[at]);
	/* This avoids cutting a character of UTF-8 in two. */
	while (kept && (name.start[kept] & 0xc0) == 0x80)
		kept--;
	snprintf(script, sizeof(script), "%.*s~%08x", (int)kept, name.start, (uint32_t)hash);
}

/* glibc passes the program's arguments to constructors, also from dlopen(). They are read this
 * early because programs reorder and overwrite them, and not from /proc, which a container may
 * lack. The arguments of a set-user-ID program are another account's choice. */
__attribute__((constructor)) static void script_note(int argc, char **argv)
{
	if (getauxval(AT_SECURE) || argc < 1 || !argv || !argv[0])
		return;

	const struct interpreter *interpreter =
		interpreter_find(basename(argv[0])) ?: interpreter_find(executed_name());

	if (interpreter)
		script_set(script_find(interpreter, argv + 1));
}

/* Reads the process's command, which is its first thread's name. Returns whether it could. */
static bool comm_read(char comm[static COMM_SIZE])
{
	if (gettid() == getpid())
		return prctl(PR_GET_NAME, comm) == 0;

	FD_GUARDED;
	AUTO_CLOSE int fd = open("/proc/self/comm", O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? 0 : read(fd, comm, COMM_SIZE);

	if (length > 0)
		comm[length - 1] = '\0'; /* This removes the kernel's newline. */
	return length > 0;
}

/* Node.js names its first thread, whatever it runs. */
static bool comm_is_chosen(const char *comm)
{
	return strncmp(comm, executed_name(), COMM_SIZE - 1) != 0 &&
	       !(*script && (strstr(comm, "MainThread") || interpreter_find(comm)));
}

/* Whoever starts a set-user-ID program could give it any command with a symbolic link, and so join
 * any program of its account. Leaves `command` alone without /proc. */
static void own_file_read(char command[static COMM_SIZE])
{
	char path[PATH_MAX];
	ssize_t length = readlink("/proc/self/exe", path, sizeof(path) - 1);

	if (length <= 0)
		return;
	path[length] = '\0';

	char *deleted = strstr(basename(path), " (deleted)");

	if (deleted)
		*deleted = '\0';
	snprintf(command, COMM_SIZE, "%.*s", COMM_SIZE - 1, basename(path));
}

void command_get(char command[static SHM_COMMAND_SIZE])
{
	if (comm_read(command) && comm_is_chosen(command))
		return;
	snprintf(command, SHM_COMMAND_SIZE, "%.*s", *script ? SHM_COMMAND_SIZE - 1 : COMM_SIZE - 1,
		 *script ? script : executed_name());
	if (getauxval(AT_SECURE))
		own_file_read(command);
}
