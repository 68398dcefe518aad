/* The state of one reading of the configuration. parser.c fills it in, and check.c and start.c use
 * it to check the result and to name the line that is at fault. */
#pragma once

#include "daemon/config/key.h"

enum {
	MAX_CACHES = 4000, /* This leaves room for the general caches. */
	MAX_QUOTAS = 10000,
};

/* The arrays say where each value came from. A line is 0 if the file does not set the key. */
struct parser {
	struct config *config;
	bool is_option[MAX_KEYS];
	unsigned lines[MAX_KEYS];
	unsigned cache_lines[MAX_KEYS];	  /* of the last cache */
	unsigned quota_lines[MAX_QUOTAS]; /* in the order of quotas.accounts; 0 for an option */
};

/* Checks that the values are in range and fit each other, but not that any is present. */
int config_check(const struct config *config, struct failure *failure);
/* Checks the configuration as a whole. */
int parser_check(const struct parser *parser, struct failure *failure);
/* Returns -EINVAL if a start would fail, unless a running daemon would accept it as a reload. */
int parser_check_start(const struct parser *parser, struct failure *failure);
