/* What the operator asks of the daemon. One table names every key, reads its value and gives its
 * help. Whether the heap's numbers are in range and fit each other is for the heap to say. */
#pragma once

#include "daemon/control/access.h"
#include "daemon/heap/settings.h"

#include <stdio.h>
#include <sys/types.h>

enum config_action {
	ACTION_SERVE,
	ACTION_DESTROY,
	ACTION_HELP,
	ACTION_VERSION,
};

struct config {
	enum config_action action;
	const char *socket; /* or NULL */
	gid_t group;	    /* whose members may connect, or GROUP_NONE */
	struct heap_settings heap;
};

void config_init(struct config *config);

/* `key` is an option that takes a value, without its dashes. `value` must outlive `config`.
 * Returns 0, -ENOENT for an unknown key, or -EINVAL. */
int config_set(struct config *config, const char *key, const char *value, struct failure *failure);

/* Of an option that is given twice, the last counts. */
int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure);

void config_print_help(FILE *out);
