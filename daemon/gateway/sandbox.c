#include "daemon/gateway/sandbox.h"

#include "base/macros.h"

#include <errno.h>
#include <seccomp.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>

/* recvmsg() is left out since it could receive a descriptor, and sendto() and sendmsg() since they
 * can connect (TCP Fast Open). fcntl() could direct SIGIO at another process. libseccomp skips a
 * call that the architecture lacks. */
static const int allowed[] = {
	SCMP_SYS(accept4),	  SCMP_SYS(brk),	  SCMP_SYS(clock_gettime),
	SCMP_SYS(close),	  SCMP_SYS(epoll_ctl),	  SCMP_SYS(epoll_pwait),
	SCMP_SYS(epoll_wait),	  SCMP_SYS(exit_group),	  SCMP_SYS(futex),
	SCMP_SYS(getpid),	  SCMP_SYS(getrandom),	  SCMP_SYS(gettid),
	SCMP_SYS(gettimeofday),	  SCMP_SYS(mremap),	  SCMP_SYS(munmap),
	SCMP_SYS(read),		  SCMP_SYS(readv),	  SCMP_SYS(restart_syscall),
	SCMP_SYS(rt_sigprocmask), SCMP_SYS(rt_sigreturn), SCMP_SYS(sigaltstack),
	SCMP_SYS(time),		  SCMP_SYS(write),	  SCMP_SYS(writev),
};

int sandbox_enter(void)
{
	const struct {
		int call;
		struct scmp_arg_cmp condition;
	} restricted[] = {
		{ SCMP_SYS(ioctl), SCMP_A1(SCMP_CMP_EQ, FIONREAD, 0) },
		{ SCMP_SYS(madvise), SCMP_A2(SCMP_CMP_EQ, MADV_DONTNEED, 0) },
		{ SCMP_SYS(mmap), SCMP_A2(SCMP_CMP_MASKED_EQ, PROT_EXEC, 0) },
		{ SCMP_SYS(mprotect), SCMP_A2(SCMP_CMP_MASKED_EQ, PROT_EXEC, 0) },
		/* SHUT_RD would end a listening socket for the next gateway too. */
		{ SCMP_SYS(shutdown), SCMP_A1(SCMP_CMP_EQ, SHUT_WR, 0) },
		{ SCMP_SYS(tgkill), SCMP_A0(SCMP_CMP_EQ, (scmp_datum_t)getpid(), 0) },
	};
	/* A refused call does not kill, since the C library tries for files that it can do without,
	 * such as the time zone. Loading the filter also sets "no new privileges". */
	scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ERRNO(EPERM));
	int error = filter ? seccomp_attr_set(filter, SCMP_FLTATR_API_SYSRAWRC, 1) : -ENOMEM;

	for (size_t at = 0; !error && at < ARRAY_SIZE(allowed); at++)
		error = seccomp_rule_add(filter, SCMP_ACT_ALLOW, allowed[at], 0);
	for (size_t at = 0; !error && at < ARRAY_SIZE(restricted); at++)
		error = seccomp_rule_add(filter, SCMP_ACT_ALLOW, restricted[at].call, 1,
					 restricted[at].condition);
	error = error ?: seccomp_load(filter);
	seccomp_release(filter);
	return error;
}
