#include "daemon/keeper/home.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define PREFIX "slubd-private-"
#define RANDOM_PART "XXXXXX"

enum {
	MAKE_TRIES = 100,
};

/* A lock on a directory is not seen by another machine that shares the file system. So a home's
 * name has a hash of the host's, and a sweep leaves the homes of other hosts alone. */
static uint32_t host_hash(void)
{
	char name[HOST_NAME_MAX + 1] = "";
	uint64_t hash = 0;

	gethostname(name, sizeof(name) - 1);
	for (const char *at = name; *at; at++)
		hash = mix64(hash + (uint8_t)*at);
	return (uint32_t)hash;
}

/* Returns a descriptor that has the directory's lock, or a negative errno. The name is in a shared
 * directory, so it may be another account's, or a sweep may have removed it before the lock. */
static int directory_claim(const char *path, bool is_shared)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		return -errno;
	if (status.st_uid != geteuid())
		return -EPERM;
	if (flock(fd, LOCK_SH | LOCK_NB) < 0 || fchmod(fd, is_shared ? 0711 : 0700) < 0 ||
	    lstat(path, &status) < 0)
		return -errno;
	return fd_take(&fd);
}

/* Returns 0 or an errno, which is EAGAIN if a sweep has taken the new directory. */
static int home_try(struct home *home, const char *parent, bool is_shared)
{
	if ((size_t)snprintf(home->path, sizeof(home->path), "%s/" PREFIX "%08x-" RANDOM_PART,
			     strcmp(parent, "/") ? parent : "", host_hash()) >= sizeof(home->path))
		return ENAMETOOLONG;
	if (!mkdtemp(home->path))
		return errno;

	int fd = directory_claim(home->path, is_shared);

	if (fd < 0) {
		rmdir(home->path);
		return fd == -ENOENT ? EAGAIN : -fd;
	}
	home->fd = fd;
	return 0;
}

static int home_make_in(struct home *home, const char *place, bool is_shared)
{
	char parent[PATH_MAX];
	int error = realpath(place, parent) ? EAGAIN : errno;

	for (int tries = 0; error == EAGAIN && tries < MAKE_TRIES; tries++)
		error = home_try(home, parent, is_shared);
	return error;
}

int home_make(struct home *home, bool is_shared, struct failure *failure)
{
	/* No other account may enter $XDG_RUNTIME_DIR. A container may have no /tmp to write. */
	const char *places[] = { secure_getenv("TMPDIR"),
				 is_shared ? NULL : secure_getenv("XDG_RUNTIME_DIR"), "/tmp",
				 "/dev/shm" };
	int first = 0;

	for (size_t at = 0; at < ARRAY_SIZE(places); at++) {
		if (!places[at] || !*places[at])
			continue;
		errno = home_make_in(home, places[at], is_shared);
		if (!errno)
			return 0;
		if (errno == EMFILE)
			return fail(failure, -EMFILE,
				    "slubd has no descriptors left; raise ulimit -n");
		if (!first)
			first = fail(failure, -errno,
				     "cannot make a directory for the socket in %.300s: %m; set "
				     "TMPDIR to a short path that this account can write",
				     places[at]);
	}
	return first;
}

void home_adopt(struct home *home, int fd, int socket)
{
	struct sockaddr_un address = { 0 };

	getsockname(socket, (struct sockaddr *)&address, &(socklen_t){ sizeof(address) });
	*home = (struct home){ .fd = fd };
	strncat(home->path, dirname(address.sun_path), sizeof(home->path) - 1);
}

int home_remake(const struct home *home, bool is_shared)
{
	mkdir(home->path, 0700);
	return directory_claim(home->path, is_shared);
}

/* A home has no subdirectory, and one that somebody has put there stays. */
static void directory_remove(int parent, const char *name, bool only_abandoned)
{
	int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	DIR *directory = fd < 0 ? NULL : fdopendir(fd);
	struct stat status;

	if (!directory) {
		fd_closep(&fd);
		return;
	}
	if (fstat(fd, &status) == 0 && status.st_uid == geteuid() &&
	    (!only_abandoned || flock(fd, LOCK_EX | LOCK_NB) == 0)) {
		for (const struct dirent *entry; (entry = readdir(directory));)
			unlinkat(fd, entry->d_name, 0);
		unlinkat(parent, name, AT_REMOVEDIR);
	}
	closedir(directory);
}

/* The path is checked, since home_adopt() may have failed to learn it. */
void home_remove(const struct home *home)
{
	if (strstr(home->path, "/" PREFIX))
		directory_remove(AT_FDCWD, home->path, false);
}

void home_sweep(const struct home *home)
{
	const char *own = strrchr(home->path, '/') + 1;
	size_t length = strlen(own);
	char path[sizeof(home->path)] = "";
	DIR *parent = opendir(memcpy(path, home->path, (size_t)(own - home->path)));

	if (!parent)
		return;
	for (const struct dirent *entry; (entry = readdir(parent));)
		if (strlen(entry->d_name) == length &&
		    strncmp(entry->d_name, own, length - strlen(RANDOM_PART)) == 0)
			directory_remove(dirfd(parent), entry->d_name, true);
	closedir(parent);
}
