/* Snapshots of a heap's files, to show that nothing has changed them. */
#pragma once

#include "tests/support/support.h"

/* Returns a hash of every name, inode, size and byte of the files that match the glob `pattern`. */
uint64_t snapshot_take(const char *pattern);
