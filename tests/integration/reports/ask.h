/* Asking a daemon for reports over its socket, and a heap in this process to ask directly. */
#pragma once

#include "daemon/report/query.h"
#include "tests/support/wire.h"

/* The daemon of the present test. */
extern struct slubd *asked;
extern int asked_socket;

/* Starts it, and returns a client that is disconnected when the test ends. */
slub_heap *ask_start(const char *const *arguments);

/* Another client, with this command, for slub_disconnect(). */
slub_heap *ask_connect_as(const char *command);

/* Makes the next report count afresh. */
void ask_count(void);

/* `line` is a path, then any KEY=VALUE, between spaces. The reply is good until the next one. */
const Slubd__Reply *ask(const char *line, Slubd__Format format);

/* These assert success, and their results last until the test ends. */
PRINTF_LIKE(1) const char *ask_text(const char *format, ...);
PRINTF_LIKE(1) json_object *ask_json(const char *format, ...);

json_object *json_row(json_object *object, const char *key, size_t at);
size_t json_rows(json_object *object, const char *key);

/* The number after the first `label`. */
uint64_t figure_after(const char *text, const char *label);

struct local {
	struct event_base *events;
	struct heap *heap;
	struct reporter *reporter;
};

/* Lasts until the test ends. */
struct local *local_start(void);
