/* The contents of a sparse file, in memory: its length and its pages that are not all zeros. */
#pragma once

#include "shm/limits.h"

#include <stdbool.h>

struct image_page {
	off_t offset;
	char bytes[SHM_PAGE_SIZE];
};

struct image {
	off_t length;
	size_t count;
	struct image_page *pages;
};

void image_init(struct image *image, int fd);
void image_deinit(struct image *image);

/* Replaces all that the file holds. */
void image_write(const struct image *image, int fd);
bool image_matches(const struct image *image, int fd);
