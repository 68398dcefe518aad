/* A running daemon's control file, as a client that bypasses the library has it. */
#pragma once

#include "shm/view.h"
#include "tests/support/support.h"

struct control {
	int fd;
	struct shm_format format; /* as it was when mapped */
	struct shm_view view;
};

/* The daemon has a backing directory. Unmapped when the test ends. */
struct control *control_map(const struct slubd *slubd);
