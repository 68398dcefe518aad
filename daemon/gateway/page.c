#include "daemon/gateway/page.h"

#include "base/macros.h"

#include <string.h>

const struct page_file *page_find(const char *name)
{
	for (const struct page_file *file = page_files; file->name; file++)
		if (strcmp(file->name, name) == 0)
			return file;
	return NULL;
}

const char *page_media_type(const struct page_file *file)
{
	static const char *const types[][2] = {
		{ ".css", "text/css; charset=utf-8" },
		{ ".html", "text/html; charset=utf-8" },
		{ ".js", "text/javascript; charset=utf-8" },
		{ ".svg", "image/svg+xml" },
	};
	const char *suffix = strrchr(file->name, '.') ?: "";

	for (size_t at = 0; at < ARRAY_SIZE(types); at++)
		if (strcmp(suffix, types[at][0]) == 0)
			return types[at][1];
	return "application/octet-stream";
}
