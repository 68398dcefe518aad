/* The name under which a process that has chosen none appears in reports and quotas. */
#pragma once

#include "shm/limits.h"

/* Stores the name of the script if the process is an interpreter, and else its command. A command
 * that the process has set itself, as with PR_SET_NAME, comes before both. This may open a file, so
 * it must not be called inside a guard (descriptor.h). */
void command_get(char command[static SHM_COMMAND_SIZE]);
