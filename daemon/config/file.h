/* The syntax of the configuration file. It knows no section or key by name. */
#pragma once

#include "base/failure.h"

enum {
	CONFIG_FILE_MAX_SIZE = 1 << 20,
	CONFIG_FILE_MAX_LINE = 197, /* inih's limit; indentation and comments do not count */
};

/* The strings last for the call only. An error ends the reading, and gets the file's name and the
 * line put before its text. */
struct config_file_handler {
	int (*heading)(void *context, unsigned line, const char *text, struct failure *failure);
	int (*setting)(void *context, unsigned line, const char *key, const char *value,
		       struct failure *failure);
};

int config_file_read(const char *path, const struct config_file_handler *handler, void *context,
		     struct failure *failure);

/* Puts "PATH:LINE: " before the failure's text, and returns `error`. */
int config_file_blame(const char *path, unsigned line, int error, struct failure *failure);
