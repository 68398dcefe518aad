/* Kernels whose restartable sequences cannot be trusted. */
#pragma once

/* Returns a clause that says why no process may use rseq on this kernel, or NULL if all may. */
const char *rseq_kernel_fault(void);

/* Does the same for an architecture and a release, as uname() gives them. */
const char *rseq_release_fault(const char *machine, const char *release);
