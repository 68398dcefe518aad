/* What a URL asks for: a file of the page, or a report. No report is known here by name. */
#pragma once

#include "base/failure.h"
#include "proto/frame.h"

struct page_file {
	const char *name;
	const unsigned char *bytes;
	size_t length;
};

/* The files of daemon/gateway/page, which the build embeds. The last entry has no name. */
extern const struct page_file page_files[];

/* Returns NULL if there is no such file. Here and below, `path` has no leading '/'. */
const struct page_file *page_find(const char *path);
const char *page_media_type(const struct page_file *file);

/* Packs the Request for the report that a URL's `path` and `query` name. */
int route_report(struct frame *request, const char *path, const char *query,
		 struct failure *failure);

/* Whether no stranger's name server can have pointed `host` at this machine. */
bool route_host_is_literal(const char *host);
