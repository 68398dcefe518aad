/* Creates, opens and removes the files of a heap, which are sealed memfds or files in a directory.
 * It knows nothing of their contents.
 *
 * In a directory, the ledger is called "ledger.new" until the heap is complete, and again once its
 * removal has begun. Files without a "ledger" are therefore discarded only if "ledger.new" exists.
 * A descriptor store receives the ledger last, so files there without one are always discarded.
 *
 * Clients map the control file through one open file description that holds an OFD lock. The lock
 * lasts until the daemon and all those mappings are gone, so it tells whether the heap is in use.
 * Unlike the lock of an identity, it also covers forked children. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/settings.h"
#include "shm/limits.h"

#include <stdbool.h>

enum {
	/* The kernel walks all of a file's locks whenever one of them changes, so the clients'
	 * locks are spread over several files. The first is the control file. The others are empty,
	 * and are made when a client first needs one. */
	LOCKS_PER_FILE = 256,
	LOCK_FILES = SHM_MAX_CLIENTS / LOCKS_PER_FILE,
};

enum {
	FILE_CONTROL,
	FILE_FIRST_ARENA,
	FILE_FIRST_LOCKS = FILE_FIRST_ARENA + SHM_MAX_ARENAS,
	FILE_LEDGER = FILE_FIRST_LOCKS + LOCK_FILES - 1,
	FILE_COUNT,
};

struct files {
	const char *path; /* of the directory, or NULL */
	int directory;	  /* locked against a second daemon */
	bool read_only;
	struct fd_store *store; /* or NULL */
	int fds[FILE_COUNT];
	int shared_control; /* the open file description that clients map */
	bool marked;	    /* the directory has an in-use file (directory.h) */
};

struct file_name {
	char text[24];
};

struct file_name file_name(unsigned file);

/* Returns the file that is lock file `number`. */
static inline unsigned file_of_locks(uint32_t number)
{
	return number ? FILE_FIRST_LOCKS + number - 1 : FILE_CONTROL;
}

void files_init(struct files *files);
/* Closes the files, which this process must have unmapped. If no client is left, a heap on a disk
 * is first synced and recorded as closed cleanly. */
void files_deinit(struct files *files);

/* Creates the directory if it is missing, locks it, and sets `*stored` if it holds a heap. `keeper`
 * is NULL unless the daemon is private. It holds the lock while a killed daemon is replaced, since
 * the heap's clients could not reach another daemon that took the directory meanwhile. */
int files_enter(struct files *files, const char *path, struct fd_store *keeper, bool *stored,
		struct failure *failure);

/* Locks daemons out of the directory, and makes files_open() read-only. It writes nothing. Returns
 * -ENOENT if the directory holds no heap, and -EBUSY if a daemon is using it. */
int files_enter_to_read(struct files *files, const char *path, struct failure *failure);

/* Does the same as files_enter() for a descriptor store. Drops the files of an incomplete heap. */
int files_enter_store(struct files *files, struct fd_store *store, bool *stored,
		      struct failure *failure);

/* Returns the directory's path or the store's description, for use in messages. */
const char *files_place(const struct files *files);

/* Creates a sparse file, of ordinary pages if `hugetlb_size` is 0. In a directory, the ledger must
 * be created first. */
int files_create(struct files *files, unsigned file, uint64_t size, uint64_t hugetlb_size,
		 struct failure *failure);
/* Opens `shared_control`, and records that the heap is in use. This must precede the first write to
 * a stored heap, and the first client of any heap. */
int files_share(struct files *files, struct failure *failure);
/* Returns whether any other process uses the heap. It replaces `shared_control`. */
bool files_are_mapped(struct files *files);
/* Returns whether a daemon or a client uses the heap. `control` must not hold a lock itself. */
bool control_is_in_use(int control);
/* Makes a new heap complete, by renaming its ledger or putting its files into the store. */
int files_commit(struct files *files, struct failure *failure);
/* Removes the files of an incomplete heap. */
void files_discard(struct files *files);

/* Removes the heap under `backing_dir`. Returns -EBUSY while a daemon or a client uses it. */
int heap_destroy(const char *backing_dir, struct failure *failure);

/* Returns -EUCLEAN if the file is missing, or if `size` is neither 0 nor the file's size. A memfd
 * must already be in `fds`. */
int files_open(struct files *files, unsigned file, uint64_t size, struct failure *failure);
/* Opens a lock file, or creates it and puts it into the store. */
int files_provide_locks(struct files *files, uint32_t number, struct failure *failure);

/* Returns the size of the file's hugetlb pages, or 0 if it has ordinary pages. */
uint64_t files_hugetlb_size(const struct files *files, unsigned file);
/* Returns a new open file description of a file, which can hold its own OFD locks. */
int files_reopen(const struct files *files, unsigned file, int flags);
