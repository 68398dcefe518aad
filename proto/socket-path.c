#include "proto/socket-path.h"

#include "base/quote.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>

int socket_path_set(struct sockaddr_un *address, const char *path, struct failure *failure)
{
	size_t length = strlen(path);

	if (!length)
		return fail(failure, -EINVAL, "the socket's path is empty");
	if (quote_length(path))
		return fail(failure, -EINVAL,
			    "the socket's path %.200s starts with a quote; remove it", path);
	if (length >= sizeof(address->sun_path))
		return fail(failure, -ENAMETOOLONG,
			    "the socket's path has %zu bytes, and Linux allows %zu", length,
			    sizeof(address->sun_path) - 1);
	*address = (struct sockaddr_un){ .sun_family = AF_UNIX };
	memcpy(address->sun_path, path, length);
	return 0;
}

static const char *variable(const char *name)
{
	const char *value = secure_getenv(name);

	return value && *value ? value : NULL;
}

const char *socket_path_chosen(const char *given)
{
	return given ? given : variable("SLUB_SOCKET");
}

int socket_path_of_user(struct sockaddr_un *address, _Bool create, struct failure *failure)
{
	const char *runtime = variable("XDG_RUNTIME_DIR");
	char directory[PATH_MAX];
	char path[PATH_MAX + sizeof("/control")];
	struct stat status;

	if (runtime)
		snprintf(directory, sizeof(directory), "%s/slubd", runtime);
	else
		snprintf(directory, sizeof(directory), "/tmp/slubd-%u", geteuid());
	snprintf(path, sizeof(path), "%s/control", directory);

	int error = socket_path_set(address, path, failure);

	if (error)
		return error;
	if (create && mkdir(directory, 0700) < 0 && errno != EEXIST)
		return fail(failure, -errno, "cannot create %s: %m", directory);
	/* A missing directory is for connect() or bind() to report. */
	if (lstat(directory, &status) < 0)
		return 0;
	if (!S_ISDIR(status.st_mode) || status.st_uid != geteuid() ||
	    status.st_mode & (S_IWGRP | S_IWOTH))
		return fail(failure, -EACCES,
			    "%s is not a directory that only this account can write; "
			    "remove it, or name another socket in SLUB_SOCKET",
			    directory);
	return 0;
}
