/* Saying which limit the daemon has met, and how to raise it. The kernel has one errno for several
 * limits, so these functions look at the limits themselves. Each returns `error`. */
#pragma once

#include "base/failure.h"

#include <errno.h>
#include <stdbool.h>

/* The errno values that tell shortages apart inside the daemon. */
enum {
	SHORT_OF_MAPPINGS = ENOMEM, /* malloc() or mmap() failed */
	SHORT_OF_MEMORY = ENOBUFS,  /* the machine or a cgroup has no more (gauge.h) */
	SHORT_OF_SPACE = ENOSPC,    /* in the file system of --backing-dir */
};

/* `cause` is one of those, or any errno of fallocate(). `what` is what could not be had. */
int shortage_fail(struct failure *failure, int error, int cause, const char *what);
/* For a part that could not get its memory, its descriptors or its thread, as `error` says. */
int shortage_fail_start(struct failure *failure, int error, const char *what);
/* Whether the process has as many mappings as vm.max_map_count allows. */
bool shortage_of_map_count(void);

/* One of the control file's tables is used up. */
int shortage_fail_table(struct failure *failure, int error, const char *table);
