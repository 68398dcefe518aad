/* Temporary directories. Each is new and empty, and goes with its content when the test ends. */
#pragma once

/* Under /tmp, so that the path is short enough for a socket. */
const char *temp_dir(void);

/* On tmpfs if /dev/shm has room, as for --backing-dir. */
const char *temp_memory_dir(void);
