/* Checks that the file system of --backing-dir behaves as the daemon assumes, and records whether
 * a heap on a disk was closed cleanly. It does not touch the heap's own files.
 *
 * Theory: a crash of the machine.
 * The kernel writes mapped pages back in any order, so after a crash the files are a mix of many
 * moments, which no check can tell from an intact heap. An empty file named "in-use.BOOT_ID" is
 * synced before the first write, and is removed only once no client is left and every file is
 * synced. The page cache is coherent within one boot, so the daemon refuses a heap only if its
 * in-use file is from another boot.
 */
#pragma once

#include "base/failure.h"

#include <stdbool.h>

/* In these functions, `directory` is open and locked, and `path` is its name for messages. */

/* Tests the file system with a scratch file, and refuses a directory that systemd will empty. */
int directory_check(int directory, const char *path, struct failure *failure);

/* Returns -EUCLEAN if the heap was still in use when an earlier boot ended. */
int directory_check_clean(int directory, const char *path, struct failure *failure);
/* Creates the in-use file and sets `*marked`, except on tmpfs, whose files end with the boot. */
int directory_mark_in_use(int directory, const char *path, bool *marked, struct failure *failure);
void directory_unmark(int directory);

/* Describes errno after a failure to create the sparse file `name` of `size` bytes in `place`. */
int fail_file_creation(struct failure *failure, const char *place, const char *name, uint64_t size);

/* Returns a new open file description of the same file, or a negative errno. */
int fd_reopen(int fd, int flags);
