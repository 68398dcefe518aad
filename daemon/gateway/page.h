/* The files of daemon/gateway/page, which the build embeds. */
#pragma once

#include <stddef.h>

struct page_file {
	const char *name;
	const unsigned char *bytes;
	size_t length;
};

/* Ends with one that has no name. */
extern const struct page_file page_files[];

/* NULL if there is none. */
const struct page_file *page_find(const char *name);
const char *page_media_type(const struct page_file *file);
