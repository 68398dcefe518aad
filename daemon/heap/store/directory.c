#include "daemon/heap/store/directory.h"

#include "base/size.h"
#include "daemon/util/cgroup.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#define SCRATCH "slubd-probe"
#define SCRATCH_SIZE MIB
#define MARK "in-use."
#define UNKNOWN_BOOT_MARK MARK "unknown"

int fd_reopen(int fd, int flags)
{
	char path[sizeof("/proc/self/fd/") + 12];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	fd = open(path, flags | O_CLOEXEC);
	return fd < 0 ? -errno : fd;
}

static const char *creation_remedy(uint64_t size)
{
	if (errno == EFBIG && soft_limit(RLIMIT_FSIZE) < size)
		return "; raise the limit on a file's size (ulimit -f, or LimitFSIZE= in the unit)";
	if (errno == EFBIG)
		return "; lower --max-size, or use a file system with larger files";
	if (errno == EMFILE)
		return "; raise the limit on open files (ulimit -n, or LimitNOFILE= in the unit)";
	return errno == EROFS ? "; under systemd, name the directory in ReadWritePaths=" : "";
}

int fail_file_creation(struct failure *failure, const char *place, const char *name, uint64_t size)
{
	int error = errno;
	const char *remedy = creation_remedy(size);

	/* EINVAL would be reported as a mistake in the options. */
	return fail(failure, error == EINVAL ? -EIO : -error,
		    "cannot create the heap's sparse file %s of %s in %s: %s%s", name,
		    size_format(size).text, place, strerror(error), remedy);
}

/* Takes a lock and leaves it to a mapping, as a client does (client/connection/identity.c). On
 * overlayfs the mapping refers to a different file than the descriptor, so close() drops the lock,
 * and every client would look dead. */
static bool mapping_keeps_lock(int fd, int other)
{
	struct flock lock = { .l_type = F_RDLCK, .l_len = 1 };
	void *mapping = fcntl(other, F_OFD_SETLK, &lock) < 0
				? MAP_FAILED
				: mmap(NULL, 1, PROT_NONE, MAP_SHARED, other, 0);

	close(other);
	if (mapping == MAP_FAILED)
		return false;
	lock.l_type = F_WRLCK;

	bool kept = fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;

	munmap(mapping, 1);
	lock = (struct flock){ .l_type = F_WRLCK, .l_len = 1 };
	return kept && fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type == F_UNLCK;
}

/* Returns what the file system lacks, or NULL. A full file system passes, because a heap that is
 * stored on it must still start. */
static const char *scratch_try(int fd, int other)
{
	struct stat status;

	if (!mapping_keeps_lock(fd, other))
		return "does not keep a lock for as long as a mapping, by which slubd tells live "
		       "clients from dead ones";
	if (fstat(fd, &status) < 0 || (uint64_t)status.st_blocks * S_BLKSIZE >= SCRATCH_SIZE)
		return "has no sparse files";
	if (fallocate(fd, FALLOC_FL_KEEP_SIZE, 0, 1) < 0 && errno == EOPNOTSUPP)
		return "cannot reserve space with fallocate(), so a full one would kill clients";

	void *mapping = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

	if (mapping == MAP_FAILED)
		return "cannot map a file for shared writing";
	munmap(mapping, 1);
	return NULL;
}

static unsigned long directory_type(int directory)
{
	struct statfs system = { 0 };

	fstatfs(directory, &system);
	return (unsigned long)system.f_type;
}

static int file_system_check(int directory, const char *path, struct failure *failure)
{
	unlinkat(directory, SCRATCH, 0);

	AUTO_CLOSE int fd = openat(directory, SCRATCH, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

	if (fd < 0 || ftruncate(fd, SCRATCH_SIZE) < 0)
		return fail_file_creation(failure, path, SCRATCH, SCRATCH_SIZE);

	int other = fd_reopen(fd, O_RDONLY);

	if (other < 0)
		return fail(failure, other, "cannot reopen a file of %s through /proc: %m", path);

	const char *lack = scratch_try(fd, other);

	if (!lack)
		return 0;
	return fail(failure, -EOPNOTSUPP,
		    "%s is on %s %s; put --backing-dir, with any heap in it, on a tmpfs such as "
		    "/dev/shm or on a volume",
		    path,
		    directory_type(directory) == OVERLAYFS_SUPER_MAGIC
			    ? "overlayfs, as a container's own files are, which"
			    : "a file system that",
		    lack);
}

/* For PrivateTmp=, systemd mounts a "systemd-private-*" directory over /tmp and /var/tmp. */
static bool directory_is_private_tmp(int directory)
{
	FILE *mounts = fopen("/proc/self/mountinfo", "re");
	AUTO_FREE char *line = NULL;
	struct statx status = { 0 };
	bool is_private = false;
	size_t room = 0;

	statx(directory, "", AT_EMPTY_PATH, STATX_MNT_ID, &status);
	while (mounts && getline(&line, &room, mounts) > 0)
		is_private |= strtoull(line, NULL, 10) == status.stx_mnt_id &&
			      strstr(line, "/systemd-private-");
	if (mounts)
		fclose(mounts);
	return is_private;
}

int directory_check(int directory, const char *path, struct failure *failure)
{
	if (directory_type(directory) == HUGETLBFS_MAGIC)
		return fail(failure, -EINVAL,
			    "%s is on hugetlbfs, which cannot hold the small files of a heap; use "
			    "a tmpfs, such as /dev/shm",
			    path);
	if (directory_is_private_tmp(directory))
		return fail(failure, -EINVAL,
			    "%s is in the service's private /tmp or /var/tmp (PrivateTmp=), which "
			    "systemd empties at each restart; put backing-dir in /dev/shm, or in a "
			    "directory that ReadWritePaths= names",
			    path);

	int error = file_system_check(directory, path, failure);

	unlinkat(directory, SCRATCH, 0);
	return error;
}

struct mark {
	char name[NAME_MAX + 1];
};

static struct mark mark_of_this_boot(void)
{
	struct kernel_text id;
	struct mark mark = { UNKNOWN_BOOT_MARK };

	if (!kernel_read(&id, "/proc/sys/kernel/random", "boot_id") && *id.text)
		snprintf(mark.name, sizeof(mark.name), MARK "%.*s", (int)strcspn(id.text, "/\n"),
			 id.text);
	return mark;
}

/* Returns 1 and fills in `mark` if the directory has an in-use file, else 0 or a negative errno. */
static int mark_find(int directory, struct mark *mark)
{
	struct dirent **entries;
	int count = scandirat(directory, ".", &entries, NULL, NULL);
	int found = 0;

	if (count < 0)
		return -errno;
	while (count--) {
		if (strncmp(entries[count]->d_name, MARK, strlen(MARK)) == 0) {
			snprintf(mark->name, sizeof(mark->name), "%s", entries[count]->d_name);
			found = 1;
		}
		free(entries[count]);
	}
	free(entries);
	return found;
}

int directory_check_clean(int directory, const char *path, struct failure *failure)
{
	struct mark mark;
	int found = mark_find(directory, &mark);

	if (found < 0)
		return fail(failure, found, "cannot read the directory %s: %m", path);
	if (!found || (strcmp(mark.name, mark_of_this_boot().name) == 0 &&
		       strcmp(mark.name, UNKNOWN_BOOT_MARK) != 0))
		return 0;
	return fail(
		failure, -EUCLEAN,
		"the heap in %s was not closed cleanly before %s, so parts of it may be lost; "
		"nothing was changed. Discard it with: slubd --backing-dir %s --destroy. If the "
		"machine did not crash, it opens once you remove its file %s",
		path,
		strcmp(mark.name, UNKNOWN_BOOT_MARK) != 0
			? "the machine last went down"
			: "this start, and slubd could not read the boot id",
		path, mark.name);
}

void directory_unmark(int directory)
{
	struct mark mark;

	while (mark_find(directory, &mark) > 0 && unlinkat(directory, mark.name, 0) == 0)
		fsync(directory);
}

int directory_mark_in_use(int directory, const char *path, bool *marked, struct failure *failure)
{
	struct mark mark = mark_of_this_boot();
	struct mark earlier;

	*marked = directory_type(directory) != TMPFS_MAGIC;
	if (!*marked)
		return 0;

	/* An earlier in-use file is renamed, so that the directory is never without one. */
	int result = mark_find(directory, &earlier) > 0
			     ? renameat(directory, earlier.name, directory, mark.name)
			     : mknodat(directory, mark.name, S_IFREG | 0600, 0);

	if (result < 0 || fsync(directory) < 0)
		return fail(failure, -errno, "cannot record in %s that its heap is in use: %m",
			    path);
	return 0;
}
