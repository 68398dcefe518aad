/* The daemon's configuration, from its options and its file. This folder reads each value; the heap
 * decides whether its own settings are in range and fit each other. */
#pragma once

#include "base/line.h"
#include "daemon/control/socket-file.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/store/settings.h"
#include "daemon/network/settings.h"

#include <stdio.h>
#include <sys/types.h>

enum config_action {
	ACTION_SERVE,
	ACTION_CHECK_CONFIG, /* Parsing makes the checks, so the caller only reports success. */
	ACTION_INSPECT,
	ACTION_DESTROY,
	ACTION_HELP,
	ACTION_VERSION,
};

/* A [cache NAME] section of the file. */
struct config_cache {
	struct heap_cache_spec spec;
	uint64_t limit;	  /* in objects; 0 lifts the limit, and SETTING_UNSET leaves it */
	uint64_t reserve; /* in objects, or 0 */
	unsigned line;	  /* of the heading */
};

struct config {
	enum config_action action;
	const char *file;      /* of --config, or NULL */
	const char *file_copy; /* if not NULL, this is read in place of `file` */
	const char *inspected; /* the directory of --inspect, or NULL */
	bool json;	       /* for --inspect */
	const char *socket;    /* or NULL */
	gid_t group;	       /* whose members may connect, or GROUP_NONE */
	struct heap_settings heap;
	struct heap_quotas quotas;
	struct network_settings network;
	struct config_cache *caches;
	size_t cache_count;
	char *text;	   /* the file's content, which the strings above may point into */
	char *debug_rules; /* the memory of heap.debug.rules */
};

void config_init(struct config *config);
/* Frees what parsing allocated. It is needed after a failure too. */
void config_deinit(struct config *config);

/* Reads the options and the file of --config into a `config` that is fresh from config_init(). An
 * option overrides the file and an earlier option. A reload calls this with the same `argv`. */
int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure);

bool config_has_relative_path(const struct config *config);

/* These list the keys that differ and that a running daemon cannot apply. The first lists those
 * that a restart applies to the same heap, and the second those that need a new heap. */
struct line config_needs_restart(const struct config *running, const struct config *fresh);
struct line config_needs_new_heap(const struct config *running, const struct config *fresh);

void config_print_help(FILE *out);
