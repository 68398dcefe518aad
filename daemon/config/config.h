/* What the operator asks of the daemon. One table names every key, reads its value and gives its
 * help. Whether the heap's numbers are in range and fit each other is for the heap to say. */
#pragma once

#include "daemon/control/access.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/store/settings.h"
#include "daemon/network/settings.h"

#include <stdio.h>
#include <sys/types.h>

enum config_action {
	ACTION_SERVE,
	ACTION_CHECK_CONFIG, /* parsing has made every check: only success is left to report */
	ACTION_INSPECT,
	ACTION_DESTROY,
	ACTION_HELP,
	ACTION_VERSION,
};

struct config {
	enum config_action action;
	const char *file;      /* of --config, or NULL */
	const char *inspected; /* the directory of --inspect, or NULL */
	bool json;	       /* for --inspect */
	const char *socket;    /* or NULL */
	gid_t group;	       /* whose members may connect, or GROUP_NONE */
	struct heap_settings heap;
	struct heap_quotas quotas;
	struct network_settings network;
	struct heap_cache_spec *caches; /* those that the file declares */
	uint64_t *cache_limits;	  /* of each: objects, 0 to lift it, or SETTING_UNSET to leave it */
	uint64_t *cache_reserves; /* of each: objects, or 0 */
	size_t cache_count;
	struct config_text *texts; /* the strings that came from the file */
};

void config_init(struct config *config);
/* Frees what the file brought, also after a parse that failed. */
void config_deinit(struct config *config);

/* Reads the options and the file of --config; options win. Of an option that is given twice, the
 * last counts. May be called again with the same `argv` and a `config` fresh from config_init(). */
int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure);

struct key_names {
	char text[512];
};

/* The keys that differ and that a running daemon cannot apply, with commas between them: those
 * that the next daemon can apply to the same heap, and the others. */
struct key_names config_needs_restart(const struct config *running, const struct config *fresh);
struct key_names config_needs_new_heap(const struct config *running, const struct config *fresh);

void config_print_help(FILE *out);
