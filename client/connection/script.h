/* Finds the script in an interpreter's command line. */
#pragma once

#include <stddef.h>

/* A part of a string, which need not end in NUL. */
struct text {
	const char *start;
	size_t length;
};

struct interpreter;

/* Returns the interpreter with that file name, which may end in a version, or NULL. */
const struct interpreter *interpreter_find(const char *command);

/* Returns the name of the script, module or class that the interpreter runs, without its directory.
 * The name is empty if the code comes from an option or from standard input. `arguments` are those
 * after the command, and end with NULL. */
struct text script_find(const struct interpreter *interpreter, char *const *arguments);
