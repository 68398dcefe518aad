/* Recognizes the kernels whose restartable sequences cannot be trusted. */
#include "shm/rseq.h"

#include <string.h>
#include <sys/utsname.h>

/* The release decides, since a probe that sees one abort does not prove that none is missed. The
 * fix came during the candidates for 7.1, so those count as faulty. */
const char *rseq_release_fault(const char *machine, const char *release)
{
	char *rest;
	unsigned long major = strtoul(release, &rest, 10);
	unsigned long minor = *rest == '.' ? strtoul(rest + 1, &rest, 10) : 0;
	bool is_candidate = strstr(rest, "-rc") || strstr(rest, ".rc");
	bool is_faulty = (major == 6 && minor >= 19) ||
			 (major == 7 && (minor == 0 || (minor == 1 && is_candidate)));

	return is_faulty && strcmp(machine, "aarch64") == 0
		       ? "Linux 6.19 and 7.0 on arm64 may fail to abort a restartable sequence"
		       : NULL;
}

const char *rseq_kernel_fault(void)
{
#if defined(__aarch64__)
	struct utsname kernel;

	if (uname(&kernel) < 0)
		return "the kernel's release is unknown, and some on arm64 may fail to abort a "
		       "restartable sequence";
	return rseq_release_fault("aarch64", kernel.release);
#else
	return NULL;
#endif
}
