#include "daemon/heap/store/files.h"

#include "daemon/heap/store/directory.h"
#include "daemon/util/log.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/memfd.h>
#include <poll.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#define LEDGER "ledger"
#define UNFINISHED_LEDGER "ledger.new"
#define STORED_DIRECTORY "backing.directory"

enum {
	/* The lock is retried, because a daemon that was just killed may still hold it. */
	LOCK_TRIES = 100,
	LOCK_PAUSE_MS = 5,
	CLOSING_PAUSES = 10000,
};

struct file_name file_name(unsigned file)
{
	struct file_name name;

	if (file == FILE_CONTROL || file == FILE_LEDGER)
		snprintf(name.text, sizeof(name.text), "%s",
			 file == FILE_CONTROL ? "heap.control" : LEDGER);
	else if (file >= FILE_FIRST_LOCKS)
		snprintf(name.text, sizeof(name.text), "locks.%u", file - FILE_FIRST_LOCKS + 1);
	else
		snprintf(name.text, sizeof(name.text), "arena.%u", file - FILE_FIRST_ARENA);
	return name;
}

void files_init(struct files *files)
{
	*files = (struct files){ .directory = -1, .shared_control = -1 };
	for (unsigned file = 0; file < FILE_COUNT; file++)
		files->fds[file] = -1;
}

bool control_is_in_use(int control)
{
	struct flock lock = { .l_type = F_WRLCK };

	return fcntl(control, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

static bool clients_remain(const struct files *files)
{
	AUTO_CLOSE int control = openat(files->directory, file_name(FILE_CONTROL).text,
					O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);

	return control_is_in_use(control);
}

static void files_close_cleanly(const struct files *files)
{
	if (control_is_in_use(files->fds[FILE_CONTROL])) {
		log_warning("clients still use the heap in %s, so it will not open after a reboot; "
			    "for that, start and stop slubd once they have ended",
			    files->path);
		return;
	}
	for (unsigned file = 0; file < FILE_COUNT; file++) {
		if (files->fds[file] >= 0 && fsync(files->fds[file]) < 0) {
			log_error(
				"cannot sync %s/%s (%m), so the heap will not open after a reboot",
				files->path, file_name(file).text);
			return;
		}
	}
	directory_unmark(files->directory);
}

void files_deinit(struct files *files)
{
	fd_closep(&files->shared_control);
	if (files->marked)
		files_close_cleanly(files);
	for (unsigned file = 0; file < FILE_COUNT; file++)
		fd_closep(&files->fds[file]);
	fd_closep(&files->directory);
}

static bool files_have(const struct files *files, const char *name)
{
	return faccessat(files->directory, name, F_OK, AT_SYMLINK_NOFOLLOW) == 0;
}

static int directory_open(struct files *files, const char *path, struct failure *failure)
{
	files->path = path;
	files->directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (files->directory < 0)
		return fail(failure, -errno, "cannot open the directory %s: %m", path);
	return 0;
}

static int directory_lock(struct files *files, struct failure *failure)
{
	const char *path = files->path;

	for (int tries = 1;
	     flock(files->directory, (files->read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) < 0;
	     tries++) {
		if (errno != EWOULDBLOCK)
			return fail(failure, -errno, "cannot lock %s: %m", path);
		if (tries == LOCK_TRIES && files->read_only)
			return fail(failure, -EBUSY,
				    "a running slubd is using the heap in %s; ask it with slubctl "
				    "check "
				    "and slubctl leaks, or stop it first",
				    path);
		if (tries == LOCK_TRIES)
			return fail(failure, -EBUSY,
				    "another slubd is using the heap in %s; stop it, or choose "
				    "another --backing-dir",
				    path);
		poll(NULL, 0, LOCK_PAUSE_MS);
	}
	return 0;
}

void files_discard(struct files *files)
{
	if (files->directory < 0 || !files_have(files, UNFINISHED_LEDGER) ||
	    files_have(files, LEDGER))
		return;
	for (unsigned file = 0; file < FILE_LEDGER; file++)
		unlinkat(files->directory, file_name(file).text, 0);
	unlinkat(files->directory, UNFINISHED_LEDGER, 0);
}

static bool files_have_any(const struct files *files)
{
	for (unsigned file = 0; file < FILE_COUNT; file++)
		if (files_have(files, file_name(file).text))
			return true;
	return false;
}

int files_enter_to_read(struct files *files, const char *path, struct failure *failure)
{
	files->read_only = true;

	int error = directory_open(files, path, failure) ?: directory_lock(files, failure);

	if (error)
		return error;
	if (files_have(files, UNFINISHED_LEDGER) && !files_have(files, LEDGER))
		return fail(failure, -ENOENT,
			    "%s has only the leftovers of a heap that was being made or removed",
			    path);
	return files_have_any(files) ? 0 : fail(failure, -ENOENT, "there is no heap in %s", path);
}

/* Nobody waits for a private daemon to end, so the previous one may still be writing the heap to a
 * disk. This waits for up to 50 s while the directory is locked and its heap has no clients. */
static void directory_await_closing(const struct files *files)
{
	for (int pauses = 0; pauses < CLOSING_PAUSES; pauses++) {
		if (flock(files->directory, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK)
			return;
		if (pauses >= LOCK_TRIES && clients_remain(files))
			return;
		poll(NULL, 0, LOCK_PAUSE_MS);
	}
}

static int directory_claim(struct files *files, const char *path, struct fd_store *keeper,
			   struct failure *failure)
{
	files->path = path;
	files->directory = keeper ? keeper->take(keeper, STORED_DIRECTORY) : -1;
	if (files->directory >= 0)
		return 0;
	if (mkdir(path, 0700) < 0 && errno != EEXIST)
		return fail(failure, -errno, "cannot create the directory %s: %m%s", path,
			    errno == EROFS ? "; under systemd, name it in ReadWritePaths=" : "");

	int error = directory_open(files, path, failure);

	if (error)
		return error;
	if (keeper) {
		directory_await_closing(files);
		keeper->put(keeper, STORED_DIRECTORY, files->directory);
	}
	return directory_lock(files, failure);
}

int files_enter(struct files *files, const char *path, struct fd_store *keeper, bool *stored,
		struct failure *failure)
{
	int error = directory_claim(files, path, keeper, failure)
			    ?: directory_check(files->directory, path, failure);

	if (error)
		return error;
	files_discard(files);
	*stored = files_have_any(files);
	/* A live client proves that the machine has not gone down. */
	return *stored && !clients_remain(files)
		       ? directory_check_clean(files->directory, path, failure)
		       : 0;
}

int files_enter_store(struct files *files, struct fd_store *store, bool *stored,
		      struct failure *failure)
{
	files->store = store;
	for (unsigned file = 0; file < FILE_COUNT; file++)
		files->fds[file] = store->take(store, file_name(file).text);
	*stored = files->fds[FILE_LEDGER] >= 0;
	for (unsigned file = 0; !*stored && file < FILE_LEDGER; file++) {
		struct file_name name = file_name(file);

		if (files->fds[file] < 0)
			continue;
		log_warning("dropping %s of a heap that was never stored whole; is "
			    "FileDescriptorStoreMax= below %d?",
			    name.text, FILE_COUNT + 2);
		fd_closep(&files->fds[file]);
		errno = -store->drop(store, name.text);
		if (errno)
			return fail(failure, -EIO, "cannot drop %s from %s: %m", name.text,
				    files_place(files));
	}
	return 0;
}

const char *files_place(const struct files *files)
{
	return files->path ?: files->store->place;
}

static int memfd_make(unsigned file, uint64_t size, uint64_t hugetlb_size)
{
	unsigned huge = hugetlb_size ? MFD_HUGETLB | log2_floor(hugetlb_size) << MFD_HUGE_SHIFT : 0;
	char name[sizeof("slubd-") + sizeof(struct file_name)];

	snprintf(name, sizeof(name), "slubd-%s", file_name(file).text);

	AUTO_CLOSE int fd = memfd_create(name, MFD_CLOEXEC | MFD_ALLOW_SEALING | huge);

	/* A new memfd has mode 0777, which would let other accounts open it through /proc. */
	if (fd < 0 || fchmod(fd, 0600) < 0 || ftruncate(fd, (off_t)size) < 0 ||
	    fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) < 0)
		return -errno;
	return fd_take(&fd);
}

static int file_make(const struct files *files, unsigned file, uint64_t size)
{
	struct file_name name = file_name(file);
	AUTO_CLOSE int fd =
		openat(files->directory, file == FILE_LEDGER ? UNFINISHED_LEDGER : name.text,
		       O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	int attributes;

	/* Turn off copy-on-write. On btrfs, a store would otherwise need a new disk block, and
	 * raise SIGBUS if the disk is full. */
	if (fd >= 0 && ioctl(fd, FS_IOC_GETFLAGS, &attributes) == 0)
		ioctl(fd, FS_IOC_SETFLAGS, &(int){ attributes | FS_NOCOW_FL });
	if (fd < 0 || ftruncate(fd, (off_t)size) < 0)
		return -errno;
	return fd_take(&fd);
}

int files_create(struct files *files, unsigned file, uint64_t size, uint64_t hugetlb_size,
		 struct failure *failure)
{
	int fd = files->path ? file_make(files, file, size) : memfd_make(file, size, hugetlb_size);

	if (fd < 0) {
		errno = -fd;
		return fail_file_creation(failure, files->path ?: "memory", file_name(file).text,
					  size);
	}
	fd_closep(&files->fds[file]);
	files->fds[file] = fd;
	return 0;
}

/* Returns a new open file description of the control file for clients to map, or -1 with errno. */
static int shared_control_open(const struct files *files)
{
	/* The locks on the bytes below SHM_MAX_CLIENTS belong to the clients' identities. */
	struct flock lock = { .l_type = F_RDLCK, .l_start = SHM_MAX_CLIENTS, .l_len = 1 };
	AUTO_CLOSE int fd = files_reopen(files, FILE_CONTROL, O_RDWR);

	return fd < 0 || fcntl(fd, F_OFD_SETLK, &lock) < 0 ? -1 : fd_take(&fd);
}

/* The daemon gives up its description, whose lock then lasts only if a client has it too. Closing
 * comes first, so that this works without a descriptor to spare. If no new one can be opened, the
 * next client is cut off, and the end of its identity leads here again. */
bool files_are_mapped(struct files *files)
{
	fd_closep(&files->shared_control);

	bool is_mapped = control_is_in_use(files->fds[FILE_CONTROL]);

	files->shared_control = shared_control_open(files);
	return is_mapped;
}

int files_share(struct files *files, struct failure *failure)
{
	files->shared_control = shared_control_open(files);
	if (files->shared_control < 0)
		return fail(failure, -errno, "cannot reopen the control file through /proc: %m");
	if (!files->path)
		return 0;
	return directory_mark_in_use(files->directory, files->path, &files->marked, failure);
}

static int file_store(const struct files *files, unsigned file, struct failure *failure)
{
	if (!files->store)
		return 0;
	errno = -files->store->put(files->store, file_name(file).text, files->fds[file]);
	return errno ? fail(failure, -EIO, "cannot put the heap into %s: %m", files_place(files))
		     : 0;
}

int files_commit(struct files *files, struct failure *failure)
{
	if (files->path &&
	    renameat(files->directory, UNFINISHED_LEDGER, files->directory, LEDGER) < 0)
		return fail(failure, -errno, "cannot finish the heap in %s: %m", files->path);
	static_assert(FILE_LEDGER == FILE_COUNT - 1, "the ledger is stored last");
	int error = 0;

	for (unsigned file = 0; !error && file < FILE_COUNT; file++)
		error = files->fds[file] < 0 ? 0 : file_store(files, file, failure);
	return error;
}

int files_open(struct files *files, unsigned file, uint64_t size, struct failure *failure)
{
	struct file_name name = file_name(file);
	struct stat status;
	bool in_memory = files->directory < 0;
	/* Opening a FIFO to read would wait for a writer. */
	int mode = files->read_only ? O_RDONLY | O_NONBLOCK : O_RDWR;
	int fd = in_memory ? files->fds[file]
			   : openat(files->directory, name.text, mode | O_NOFOLLOW | O_CLOEXEC);

	files->fds[file] = fd;
	if (fd < 0 && (in_memory || errno == ENOENT))
		return fail(failure, -EUCLEAN, "it is missing");
	if (fd < 0 && (errno == EISDIR || errno == ELOOP || errno == ENXIO))
		return fail(failure, -EUCLEAN, "it is not a regular file");
	if (fd < 0 || fstat(fd, &status) < 0)
		return fail(failure, -errno, "cannot open %s/%s: %m", files_place(files),
			    name.text);
	if (!S_ISREG(status.st_mode)) {
		fd_closep(&files->fds[file]);
		return fail(failure, -EUCLEAN, "it is not a regular file");
	}
	if (!files->read_only && status.st_uid != geteuid() && geteuid() != 0)
		return fail(failure, -EACCES, "%s/%s belongs to another account",
			    files_place(files), name.text);
	if (size && (uint64_t)status.st_size != size)
		return fail(failure, -EUCLEAN, "it has %ld bytes instead of %lu", status.st_size,
			    size);
	return 0;
}

int files_provide_locks(struct files *files, uint32_t number, struct failure *failure)
{
	unsigned file = file_of_locks(number);

	if (files->fds[file] >= 0)
		return 0;
	if (files->path && files_have(files, file_name(file).text))
		return files_open(files, file, 0, failure);

	int error = files_create(files, file, 0, 0, failure) ?: file_store(files, file, failure);

	if (error)
		fd_closep(&files->fds[file]);
	return error;
}

uint64_t files_hugetlb_size(const struct files *files, unsigned file)
{
	struct statfs system;

	if (fstatfs(files->fds[file], &system) < 0 || system.f_type != HUGETLBFS_MAGIC)
		return 0;
	return (uint64_t)system.f_bsize;
}

int files_reopen(const struct files *files, unsigned file, int flags)
{
	return fd_reopen(files->fds[file], flags);
}

static int files_destroy(struct files *files, struct failure *failure)
{
	if (!files_have(files, UNFINISHED_LEDGER) && !files_have_any(files))
		return fail(failure, -ENOENT, "there is no heap in %s", files->path);
	if (clients_remain(files))
		return fail(failure, -EBUSY,
			    "clients are still using the heap in %s; end them first", files->path);

	int result = files_have(files, LEDGER) ? renameat(files->directory, LEDGER,
							  files->directory, UNFINISHED_LEDGER)
					       : 0;

	for (unsigned file = 0; !result && file < FILE_LEDGER; file++)
		if (files_have(files, file_name(file).text))
			result = unlinkat(files->directory, file_name(file).text, 0);
	if (!result && files_have(files, UNFINISHED_LEDGER))
		result = unlinkat(files->directory, UNFINISHED_LEDGER, 0);
	if (result)
		return fail(failure, -errno, "cannot remove the heap in %s: %m", files->path);
	directory_unmark(files->directory);
	return 0;
}

int heap_destroy(const char *backing_dir, struct failure *failure)
{
	__attribute__((cleanup(files_deinit))) struct files files;

	files_init(&files);

	int error = directory_open(&files, backing_dir, failure) ?: directory_lock(&files, failure);

	return error ?: files_destroy(&files, failure);
}
