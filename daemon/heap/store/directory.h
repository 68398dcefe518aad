/* What the daemon needs of --backing-dir itself: a file system that behaves as it assumes, and a
 * record of whether the files on a disk are whole. Knows none of the heap's files.
 *
 * Theory: a crash of the machine.
 * The kernel writes mapped pages back in any order, so after a crash the files are a mix of many
 * moments, which no check can tell from a whole heap. An empty file named "in-use.BOOT_ID" is
 * synced before the first write, and is removed only after all is synced with no client left.
 * Within one boot the page cache is the truth, so only the mark of another boot refuses the heap.
 */
#pragma once

#include "base/failure.h"

#include <stdbool.h>

/* `directory` is open and locked, and `path` is its name for messages. */

/* Tries what the daemon relies on with a scratch file, and refuses a place that will be emptied. */
int directory_check(int directory, const char *path, struct failure *failure);

/* -EUCLEAN if the heap there was in use when an earlier boot ended. */
int directory_check_clean(int directory, const char *path, struct failure *failure);
/* Stores whether it made a mark, which a file system in memory does not need. */
int directory_mark_in_use(int directory, const char *path, bool *marked, struct failure *failure);
void directory_unmark(int directory);

/* Describes errno after a failure to create the sparse file `name` of `size` bytes in `place`. */
int fail_file_creation(struct failure *failure, const char *place, const char *name, uint64_t size);

/* Another open file description of the same file, or a negative errno. */
int fd_reopen(int fd, int flags);
