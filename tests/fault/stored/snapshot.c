#include "tests/fault/stored/snapshot.h"

#include "shm/limits.h"
#include "tests/fault/stored/extent.h"

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>

/* Zeros are left out, since merely reading a hole through a mapping fills it. */
static uint64_t data_hash(uint64_t hash, const char *path)
{
	AUTO_CLOSE int fd = must(open(path, O_RDONLY | O_CLOEXEC));

	for (struct extent extent = { 0 }; extent_next(fd, &extent);) {
		for (off_t at = extent.start; at < extent.end; at += SHM_PAGE_SIZE) {
			uint64_t page[SHM_PAGE_SIZE / sizeof(uint64_t)] = { 0 };

			must(pread(fd, page, sizeof(page), at));
			for (size_t word = 0; word < ARRAY_SIZE(page); word++)
				if (page[word])
					hash = mix64(mix64(hash + (uint64_t)at + word) +
						     page[word]);
		}
	}
	return hash;
}

uint64_t snapshot_take(const char *pattern)
{
	uint64_t hash = 0;
	glob_t paths;

	assert_int_equal(glob(pattern, 0, NULL, &paths), 0);
	for (char **path = paths.gl_pathv; *path; path++) {
		struct stat status;

		must(stat(*path, &status));
		for (const char *at = *path; *at; at++)
			hash = mix64(hash + (uint8_t)*at);
		hash = mix64(mix64(mix64(hash + status.st_ino) + status.st_mode) +
			     (uint64_t)status.st_size);
		if (S_ISREG(status.st_mode))
			hash = data_hash(hash, *path);
	}
	globfree(&paths);
	return hash;
}
