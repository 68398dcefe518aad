/* The written parts of a sparse file. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>
#include <unistd.h>

struct extent {
	off_t start;
	off_t end;
};

/* Moves to the first one from `extent->end` on, if there is one. */
static inline bool extent_next(int fd, struct extent *extent)
{
	extent->start = lseek(fd, extent->end, SEEK_DATA);
	extent->end = extent->start < 0 ? -1 : lseek(fd, extent->start, SEEK_HOLE);
	return extent->end > 0;
}
