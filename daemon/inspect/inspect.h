/* slubd --inspect: checks and lists a stored heap without serving it. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>
#include <stdio.h>

/* Writes what it could find out to `out`. Returns -EUCLEAN if the heap is damaged, and -EBUSY if a
 * daemon has it. */
int inspect_run(const char *directory, bool as_json, FILE *out, struct failure *failure);
