/* The pieces of the reports' text that several reports, or the daemon and slubctl, have in common.
 * Strings are escaped again, since slubctl does not trust the daemon. */
#pragma once

#include "base/escape.h"
#include "proto/slub.pb-c.h"

#include <stdio.h>

/* There is room for the longest name, which is an object's. */
struct column {
	char text[ESCAPED_SIZE(256)];
};

/* Returns a name as exactly one column, for readers that split at spaces. */
struct column column_of(const char *name);

struct time_text {
	char text[48];
};

/* Formats nanoseconds since 1970 in UTC, as in 2026-01-31T23:59:59.123456Z. */
struct time_text time_format(int64_t time);

const char *plural(uint64_t count);

/* Writes a string without control characters in quotes, as JSON and Prometheus want it. */
void quoted_write(FILE *out, const char *text);

struct client_id {
	char text[24];
};

/* Returns "LABEL PID", or "owner OWNER" for a client outside the daemon's PID namespace. */
struct client_id client_id(const char *label, int32_t pid, uint32_t owner);

/* Writes, for example, "worker (pid 12)" or "loader (persistent)". */
void owner_write(FILE *out, const Slubd__Owner *owner);
void reader_write(FILE *out, const Slubd__Reader *reader);
/* Writes a line for each frame, after `indent` spaces. */
void stack_write(FILE *out, Slubd__Frame *const *frames, size_t count, int indent);
/* Writes the line "ACTION by WHO at TIME" and the stack, or nothing if `actor` is NULL. */
void action_write(FILE *out, const char *indent, const char *action, const Slubd__Actor *actor);

void trace_write_events(FILE *out, const Slubd__Trace *trace);
