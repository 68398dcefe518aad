/* Decides whether the daemon may take more pages. Each function that returns an int returns 0, or a
 * negated cause from daemon/util/shortage.h. */
#pragma once

#include "daemon/heap/memory/arena.h"
#include "daemon/heap/store/storage.h"
#include "daemon/util/gauge.h"

struct admission {
	const struct storage *storage;
	struct arenas *arenas;
	struct gauge gauge;
	int64_t measured_at;
	uint64_t in_flight; /* bytes that were being backed at `measured_at` */
	uint64_t charged;   /* bytes admitted since `measured_at` */
	bool in_memory;	    /* the files are in memory, and not on a disk */
};

/* Returns whether the file or directory is on tmpfs or ramfs, and so has no disk behind it. */
bool file_is_in_memory(int fd);

/* Everything is admitted before this call, because recovery only backs pages that already exist. */
void admission_start(struct admission *admission, struct storage *storage, struct arenas *arenas);

/* Charges `bytes` of the daemon's own memory. Releases idle blocks if that makes room. */
int admission_take(struct admission *admission, uint64_t bytes);
