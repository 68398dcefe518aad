/* Whether the daemon may take more pages. Each function that returns an int gives 0, or the
 * negative of a cause in shortage.h. */
#pragma once

#include "daemon/heap/memory/arena.h"
#include "daemon/heap/store/storage.h"
#include "daemon/util/gauge.h"

struct admission {
	const struct storage *storage;
	struct arenas *arenas;
	struct gauge gauge;
	int64_t measured_at;
	uint64_t in_flight; /* the bytes that were being backed then */
	uint64_t charged;   /* since then */
	bool in_memory;	    /* the files are; the kernel can write those on a disk out */
};

/* Whether the pages of the file, or of the files in the directory, can only be in memory. */
bool file_is_in_memory(int fd);

/* Until this call everything is admitted: recovery backs what is there already. */
void admission_start(struct admission *admission, struct storage *storage, struct arenas *arenas);

/* For memory of the daemon's own. Gives back idle blocks if that makes room. */
int admission_take(struct admission *admission, uint64_t bytes);
