/* One reading of the configuration, shared by config.c, which reads the options,
 * config-section.c, which reads the file, and config-check.c and config-start.c, which judge the
 * result. */
#pragma once

#include "daemon/config/key.h"

enum {
	MAX_CACHES = 4000, /* leaves room for the general ones */
	MAX_QUOTAS = 10000,
};

/* Where each value came from. A line is 0 for what the file has not said. */
struct parser {
	struct config *config;
	bool is_option[MAX_KEYS];
	unsigned lines[MAX_KEYS];
	const struct section *section;
	unsigned cache_headings[MAX_CACHES];
	unsigned cache_lines[MAX_KEYS];	  /* of the last cache */
	unsigned quota_lines[MAX_QUOTAS]; /* in the order of quotas.accounts; 0 for an option */
};

int parser_read_file(struct parser *parser, struct failure *failure);

/* `line` is 0 for an option, which wins over the file and over an earlier option. */
int parser_add_quota(struct parser *parser, unsigned line, const char *account, const char *size,
		     struct failure *failure);

/* Adds to the rules for debugging, of which there may be several lines or options. */
int config_add_debug(struct config *config, const char *rules, struct failure *failure);

/* Whether the values are in range and fit each other. Asks for none that is missing. */
int config_check(const struct config *config, struct failure *failure);
/* Checks the whole, and blames the line of the file that is at fault. */
int parser_check(const struct parser *parser, struct failure *failure);

/* Returns -EINVAL if a start would fail, unless a running daemon would take it as a reload. */
int parser_check_start(const struct parser *parser, struct failure *failure);

/* Returns a copy that lasts until config_deinit(), or NULL. */
const char *config_keep(struct config *config, const char *text);
