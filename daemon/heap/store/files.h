/* The files of a heap: sealed memfds, or files in a directory. Knows nothing of their contents.
 *
 * In a directory, the ledger is called "ledger.new" until the heap is whole, and again once its
 * removal has begun. So files without a "ledger" beside them are leftovers only if that is there.
 * A descriptor store gets the ledger last, so files without it are always leftovers.
 *
 * Clients map the control file through a description that has a lock, which so lasts until the
 * daemon and every such mapping have gone. Unlike an identity's, it counts forked children too. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/settings.h"
#include "shm/limits.h"

#include <stdbool.h>

enum {
	FILE_CONTROL,
	FILE_FIRST_ARENA,
	FILE_LEDGER = FILE_FIRST_ARENA + SHM_MAX_ARENAS,
	FILE_COUNT,
};

struct files {
	const char *path; /* of the directory, or NULL */
	int directory;	  /* locked against a second daemon */
	bool read_only;
	struct heap_store *store; /* or NULL */
	int fds[FILE_COUNT];
	int shared_control; /* the description for clients */
	bool marked;	    /* as in use (directory.h) */
};

struct file_name {
	char text[24];
};

struct file_name file_name(unsigned file);

void files_init(struct files *files);
/* Closes a heap on a disk cleanly, if no client is left. Nothing may have it mapped here. */
void files_deinit(struct files *files);

/* Locks the directory, making it if need be, and tells whether it holds a heap. */
int files_enter(struct files *files, const char *path, bool *stored, struct failure *failure);

/* Keeps daemons out of the directory, and has files_open() open for reading only. Changes nothing.
 * -ENOENT if it holds no heap, and -EBUSY if a daemon has it. */
int files_enter_to_read(struct files *files, const char *path, struct failure *failure);

/* As files_enter(), for a descriptor store. Drops the files of a heap that is not whole. */
int files_enter_store(struct files *files, struct heap_store *store, bool *stored,
		      struct failure *failure);

/* For messages: the directory, or words for the store. */
const char *files_place(const struct files *files);

/* Makes a sparse file, of ordinary pages if `hugetlb_size` is 0. In a directory the ledger comes
 * first. */
int files_create(struct files *files, unsigned file, uint64_t size, uint64_t hugetlb_size,
		 struct failure *failure);
/* Comes before the first write to a stored heap, and before the first client of any. */
int files_share(struct files *files, struct failure *failure);
/* Whether a daemon or a client has the heap. `control` is a description without a lock. */
bool control_is_in_use(int control);
/* Declares the heap whole. */
int files_commit(struct files *files, struct failure *failure);
/* Removes the files of a heap that is not whole. */
void files_discard(struct files *files);

/* Removes the heap under `backing_dir`. Returns -EBUSY while a daemon or a client uses it. */
int heap_destroy(const char *backing_dir, struct failure *failure);

/* -EUCLEAN if it is missing or, unless `size` is 0, of another size. A file in memory
 * must be in `fds` already. */
int files_open(struct files *files, unsigned file, uint64_t size, struct failure *failure);
/* The size of its hugetlb pages, or 0 if it has ordinary ones. */
uint64_t files_hugetlb_size(const struct files *files, unsigned file);
/* A new open file description of the control file, for locks. */
int files_reopen_control(const struct files *files, int flags);
