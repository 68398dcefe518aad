/* The gateway's sandbox. The gateway has the daemon's account, so without this one open() under
 * /proc would reach the heap. */
#pragma once

/* From now on, the process can only use memory and the descriptors that it has, and accept
 * connections. Any other system call fails with EPERM. Returns 0 or a negative errno. */
int sandbox_enter(void);
