/* Owns the syntax of the configuration file. It knows no section or key by name. */
#pragma once

#include "base/failure.h"

enum {
	CONFIG_FILE_MAX_SIZE = 1 << 20,
	CONFIG_FILE_MAX_LINE = 197, /* Indentation and comments do not count. */
};

/* A position in the text, and the heading or the setting that was last read there. Reading cuts the
 * text into pieces, and the strings point into it. */
struct config_file {
	char *next, *end;
	unsigned line;
	const char *heading; /* without its brackets, or NULL for a setting */
	const char *key, *value;
};

/* Loads the whole file into `*textp`, which the caller frees, also after a failure. */
int config_file_open(struct config_file *file, const char *path, char **textp,
		     struct failure *failure);
/* Returns 1 for a heading or a setting, 0 at the end, or -EINVAL if `file->line` is malformed. */
int config_file_next(struct config_file *file, struct failure *failure);

/* Puts "PATH:LINE: " before the failure's text, unless `line` or `error` is 0. Returns `error`. */
int config_file_blame(const char *path, unsigned line, int error, struct failure *failure);
