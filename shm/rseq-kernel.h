/* Kernels whose restartable sequences cannot be trusted. */
#pragma once

/* Why no process may use restartable sequences on this kernel, as a clause; or NULL if it may. */
const char *rseq_kernel_fault(void);

/* The same for an architecture and a release, as uname() gives them. */
const char *rseq_release_fault(const char *machine, const char *release);
