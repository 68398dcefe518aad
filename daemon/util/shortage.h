/* Describes which limit the daemon has hit, and how to raise it. The kernel uses one errno for
 * several limits, so these functions inspect the limits themselves. Those that fail return
 * `error`. */
#pragma once

#include "base/failure.h"

#include <errno.h>
#include <stdbool.h>

/* These errno values distinguish the kinds of shortage inside the daemon. */
enum {
	SHORT_OF_MAPPINGS = ENOMEM, /* malloc() or mmap() failed */
	SHORT_OF_MEMORY = ENOBUFS,  /* the machine or a cgroup has no more (gauge.h) */
	SHORT_OF_SPACE = ENOSPC,    /* in the file system of --backing-dir */
};

/* `cause` is a SHORT_OF_ value or any errno of fallocate(). `what` names what needed the memory. */
int shortage_fail(struct failure *failure, int error, int cause, const char *what);
/* Describes why a part of the daemon could not get its memory, its descriptors or its thread. */
int shortage_fail_start(struct failure *failure, int error, const char *what);
/* Returns whether the process is at or very near its vm.max_map_count mappings. */
bool shortage_of_map_count(void);

/* Reports that one of the control file's tables is full. */
int shortage_fail_table(struct failure *failure, int error, const char *table);
