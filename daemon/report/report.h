/* What the daemon says about its heap, in each format. Reads a census or a finished job, and
 * nothing else. docs/daemon.md describes every field. */
#pragma once

#include "daemon/report/query.h"

enum report_kind {
	/* Statistics, which are asked for by name. */
	REPORT_SLABINFO,
	REPORT_MEMINFO,
	REPORT_BUDDYINFO,
	REPORT_CLIENTS,
	/* The outcomes of commands. */
	REPORT_CHECK,
	REPORT_SHRINK,
	REPORT_RESIZE,
};

#define REPORT_NAMES "slabinfo, meminfo, buddyinfo or clients"

struct report {
	enum report_kind kind;
	const struct census *census;
	const struct heap_job *job; /* for check and shrink */
};

/* `name` need not end in NUL. */
bool report_find(const char *name, size_t length, enum report_kind *kind);

/* Lines of valid UTF-8, for free(); NULL without memory. */
char *report_render(const struct report *report, enum report_format format);
