/* Running programs, and reading what they print. */
#pragma once

#include <json.h>
#include <stdint.h>
#include <sys/types.h>

struct output {
	int status; /* as from child_wait() */
	char *out;
	char *err;
};

/* Runs the words of `command`, then those of `arguments`, to the end; both are ARGS(). The result,
 * and any JSON made from it, is good until the next command, also one that the harness runs. */
const struct output *command_run(const char *const *command, const char *const *arguments);

/* The same as a child, which writes to the descriptors `out` and `err`. */
pid_t command_start(const char *const *command, const char *const *arguments, int out, int err);
/* The child calls `prepare`, unless that is NULL, just before it executes the command. */
pid_t command_start_prepared(const char *const *command, const char *const *arguments, int out,
			     int err, void (*prepare)(void));

/* The last command's standard output, which must be one strictly valid JSON value. */
json_object *command_json(void);

/* These fail the test if the member is missing or of another type. */
json_object *json_member(json_object *object, const char *key);
uint64_t json_number(json_object *object, const char *key);
const char *json_text(json_object *object, const char *key);

/* The element of `array` whose member `key` reads as `value` (a number in decimal), or NULL. */
json_object *json_find(json_object *array, const char *key, const char *value);
