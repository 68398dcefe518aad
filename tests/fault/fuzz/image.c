#include "tests/fault/fuzz/image.h"

#include "tests/fault/fuzz/rig.h"
#include "tests/fault/stored/extent.h"

#include <string.h>

void image_init(struct image *image, int fd)
{
	static const char zeros[SHM_PAGE_SIZE];
	size_t room = 0;

	*image = (struct image){ .length = lseek(fd, 0, SEEK_END) };
	for (struct extent extent = { 0 }; extent_next(fd, &extent);) {
		for (off_t at = extent.start; at < extent.end; at += SHM_PAGE_SIZE) {
			struct image_page page = { .offset = at };

			require(pread(fd, page.bytes, sizeof(page.bytes), at) > 0, "%m");
			if (!memcmp(page.bytes, zeros, sizeof(zeros)))
				continue;
			if (image->count == room) {
				room = 2 * room + 16;
				image->pages = reallocarray(image->pages, room, sizeof(page));
				require(image->pages, "%m");
			}
			image->pages[image->count++] = page;
		}
	}
}

void image_deinit(struct image *image)
{
	free(image->pages);
}

void image_write(const struct image *image, int fd)
{
	require(!ftruncate(fd, 0) && !ftruncate(fd, image->length), "%m");
	for (size_t at = 0; at < image->count; at++)
		require(pwrite(fd, image->pages[at].bytes, SHM_PAGE_SIZE,
			       image->pages[at].offset) == SHM_PAGE_SIZE,
			"%m");
}

bool image_matches(const struct image *image, int fd)
{
	__attribute__((cleanup(image_deinit))) struct image now;

	image_init(&now, fd);
	return now.length == image->length && now.count == image->count &&
	       (!now.count || !memcmp(now.pages, image->pages, now.count * sizeof(*now.pages)));
}
