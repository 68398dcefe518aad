#include "tests/fault/crash/watch.h"

#include "daemon/heap/store/ledger.h"
#include "tests/fault/crash/tracee.h"

#include <elf.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>

#define SYSCALL_THEN_BREAKPOINT UINT64_C(0xcc050f)
#define OPTIONS (PTRACE_O_TRACECLONE | PTRACE_O_TRACESYSGOOD | PTRACE_O_EXITKILL)

enum {
	SYSCALL_STOP = SIGTRAP | 0x80,
	WIDEST_STORE = 64,
	MAX_ARGUMENTS = 32,
};

struct mapping {
	uintptr_t start; /* of the file; 0 until it is mapped */
	uintptr_t guarded;
	size_t guarded_size;
};

struct watch {
	pid_t pid;	   /* and process group; 0 once killed */
	const char *place; /* how the paths of its files begin */
	bool armed;
	bool busy; /* armed, and neither waiting for events nor about to exit */
	struct changes *changes;
	const struct change *target;
	uint32_t seen; /* changes like the target */
	uintptr_t spare_code;
	struct mapping mappings[CHANGE_SYSCALL];
};

/* The program's entry point is of no more use once it has files. */
static uintptr_t spare_code(struct watch *watch)
{
	if (watch->spare_code)
		return watch->spare_code;

	AUTO_CLOSE int fd = must(open(text_format("/proc/%d/auxv", watch->pid), O_RDONLY));
	Elf64_auxv_t entry;

	do
		assert_int_equal(read(fd, &entry, sizeof(entry)), sizeof(entry));
	while (entry.a_type != AT_ENTRY);
	return watch->spare_code = entry.a_un.a_val;
}

/* Runs `code`, which ends with a breakpoint, and returns the registers there. */
static struct user_regs_struct code_run(struct watch *watch, pid_t thread, uint64_t code,
					struct user_regs_struct registers)
{
	registers.rip = spare_code(watch);
	registers.orig_rax = UINT64_MAX; /* not in a system call that is to be restarted */
	tracee_poke(thread, registers.rip, code);
	tracee_set_registers(thread, &registers);
	do {
		tracee_run(thread, PTRACE_CONT);
		registers = tracee_registers(thread);
	} while (registers.rip == spare_code(watch)); /* a PTRACE_INTERRUPT was still due */
	return registers;
}

static void guard_set(struct watch *watch, pid_t thread, const struct mapping *mapping, bool on)
{
	struct user_regs_struct saved = tracee_registers(thread);
	struct user_regs_struct registers = saved;

	registers.rax = SYS_mprotect;
	registers.rdi = mapping->guarded;
	registers.rsi = mapping->guarded_size;
	registers.rdx = on ? PROT_READ : PROT_READ | PROT_WRITE;
	assert_int_equal(code_run(watch, thread, SYSCALL_THEN_BREAKPOINT, registers).rax, 0);
	tracee_set_registers(thread, &saved);
}

static void mapping_guard(struct watch *watch, enum change_kind kind, uintptr_t start, size_t size)
{
	const struct change *target = watch->target;
	struct mapping *mapping = &watch->mappings[kind];

	if (mapping->start || (target && target->kind != kind))
		return;
	*mapping = (struct mapping){ start, start, size };
	if (target) {
		mapping->guarded += target->place / SHM_PAGE_SIZE * SHM_PAGE_SIZE;
		mapping->guarded_size = SHM_PAGE_SIZE;
	}
	guard_set(watch, watch->pid, mapping, true);
}

static void mappings_guard(struct watch *watch)
{
	AUTO_FREE char *maps = file_read(text_format("/proc/%d/maps", watch->pid));
	char *rest = maps;

	for (char *line; (line = strsep(&rest, "\n"));) {
		const char *path = strstr(line, watch->place);
		char *dash;
		uintptr_t start = strtoul(line, &dash, 16);

		if (path && strstr(path, "ledger"))
			mapping_guard(watch, CHANGE_LEDGER, start,
				      strtoul(dash + 1, NULL, 16) - start);
		if (path && strstr(path, "heap.control"))
			mapping_guard(watch, CHANGE_CONTROL, start,
				      strtoul(dash + 1, NULL, 16) - start);
	}
}

static void memory_read(pid_t thread, uintptr_t address, void *bytes, size_t size)
{
	struct iovec here = { bytes, size }, there = { (void *)address, size };

	assert_int_equal(must(process_vm_readv(thread, &here, 1, &there, 1, 0)), size);
}

static uint32_t ledger_commits(const struct watch *watch, pid_t thread, uint64_t offset)
{
	struct ledger_header header;
	uint64_t counter = (offset - offsetof(struct ledger_header, counters)) / sizeof(uint64_t);

	if (counter >= LEDGER_TABLE_ROOM && counter < LEDGER_COUNTERS)
		return UINT32_C(1) << counter;
	memory_read(thread, watch->mappings[CHANGE_LEDGER].start, &header, sizeof(header));
	for (unsigned table = 0; table < LEDGER_TABLES; table++) {
		struct shm_region region = ledger_region(&header.constants, table);

		if (offset - region.offset < region.stride * region.count)
			return (offset - region.offset) % region.stride ? 0 : UINT32_C(1) << table;
	}
	return 0;
}

static bool changes_are_alike(const struct change *one, const struct change *other)
{
	uint64_t unit = one->kind == CHANGE_SYSCALL ? 1 : SHM_PAGE_SIZE;

	return one->kind == other->kind && one->place / unit == other->place / unit;
}

/* Returns whether it is the target. */
static bool change_note(struct watch *watch, struct change change)
{
	struct changes *changes = watch->changes;

	if (watch->target)
		return changes_are_alike(&change, watch->target) &&
		       watch->seen++ == watch->target->earlier;
	for (size_t at = 0; at < changes->count; at++)
		change.earlier += changes_are_alike(&change, &changes->all[at]);
	assert_true(changes->count < WATCH_MAX_CHANGES);
	changes->all[changes->count++] = change;
	return false;
}

/* The length of a `rep movs` or `rep stos`, of which a single step does only one round; else 0. */
static unsigned string_store_length(uint64_t code)
{
	unsigned length = (uint8_t)(code >> 8) == 0x48 ? 3 : 2;
	uint8_t opcode = (code >> 8 * (length - 1)) & 0xfe;

	return (uint8_t)code == 0xf3 && (opcode == 0xa4 || opcode == 0xaa) ? length : 0;
}

static void string_store_run(struct watch *watch, pid_t thread, uint64_t code, unsigned length)
{
	struct user_regs_struct registers = tracee_registers(thread);
	uintptr_t next = registers.rip + length;
	uint64_t past = UINT64_C(1) << 8 * length;

	registers = code_run(watch, thread, code % past + BREAKPOINT_BYTE * past, registers);
	registers.rip = next;
	tracee_set_registers(thread, &registers);
}

static void thread_name_read(pid_t thread, char *name, size_t size)
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/%d/comm", thread);

	AUTO_FREE char *line = file_read(path);

	snprintf(name, size, "%.*s", (int)strcspn(line, "\n"), line);
}

/* The detour makes the kernel forget a restartable sequence, so a drain's store goes through too.
 */
static bool fault_handle(struct watch *watch, pid_t thread)
{
	struct change change = { .instruction = tracee_registers(thread).rip };
	const struct mapping *mapping = watch->mappings;
	siginfo_t fault = { 0 };

	must(ptrace(PTRACE_GETSIGINFO, thread, NULL, &fault));

	uintptr_t address = (uintptr_t)fault.si_addr;

	for (; address - mapping->guarded >= mapping->guarded_size; mapping++)
		if (++change.kind == CHANGE_SYSCALL)
			fail_msg("slubd crashed at %#lx, touching %#lx", change.instruction,
				 address);

	uint64_t code = tracee_peek(thread, change.instruction);
	unsigned length = string_store_length(code);
	size_t size =
		MIN(SHM_PAGE_SIZE - address % SHM_PAGE_SIZE, length ? SHM_PAGE_SIZE : WIDEST_STORE);
	char before[SHM_PAGE_SIZE], after[SHM_PAGE_SIZE];

	guard_set(watch, thread, mapping, false);
	memory_read(thread, address, before, size);
	if (length)
		string_store_run(watch, thread, code, length);
	else
		tracee_run(thread, PTRACE_SINGLESTEP);
	memory_read(thread, address, after, size);
	guard_set(watch, thread, mapping, true);
	if (!memcmp(before, after, size))
		return false;
	change.place = address - mapping->start;
	/* The count of progress follows the clock, so its changes cannot be met again. */
	if (change.kind == CHANGE_CONTROL && change.place == offsetof(struct shm_header, progress))
		return false;
	if (change.kind == CHANGE_LEDGER)
		change.commits = ledger_commits(watch, thread, change.place);
	if (!watch->target)
		thread_name_read(thread, change.thread, sizeof(change.thread));
	return change_note(watch, change);
}

static bool syscall_changes_something(const struct user_regs_struct *registers)
{
	static const unsigned always[] = {
		SYS_bind,     SYS_chmod,     SYS_fallocate, SYS_fchmod,	   SYS_fchmodat,
		SYS_flock,    SYS_ftruncate, SYS_listen,    SYS_mkdir,	   SYS_mkdirat,
		SYS_pwrite64, SYS_rename,    SYS_renameat,  SYS_renameat2, SYS_sendmsg,
		SYS_sendto,   SYS_unlink,    SYS_unlinkat,
	};

	switch (registers->orig_rax) {
	case SYS_openat:
		return registers->rdx & O_CREAT;
	case SYS_fcntl:
		return registers->rsi == F_OFD_SETLK;
	case SYS_madvise:
		return registers->rdx == MADV_POPULATE_WRITE || registers->rdx == MADV_REMOVE;
	default:
		for (size_t at = 0; at < ARRAY_SIZE(always); at++)
			if (registers->orig_rax == always[at])
				return true;
		return false;
	}
}

static bool syscall_handle(struct watch *watch)
{
	struct user_regs_struct registers = tracee_registers(watch->pid);
	uint64_t number = registers.orig_rax;
	bool enters = (int64_t)registers.rax == -ENOSYS;

	watch->busy = !enters || (number != SYS_epoll_wait && number != SYS_epoll_pwait &&
				  number != SYS_epoll_pwait2 && number != SYS_exit_group);
	if ((int64_t)registers.rax < 0)
		return false;
	if (number == SYS_mmap && registers.r10 & MAP_SHARED)
		mappings_guard(watch);
	/* The control file is mapped without access and then opened up, which lifts its guard. */
	for (size_t kind = 0; number == SYS_mprotect && kind < CHANGE_SYSCALL; kind++)
		if (watch->mappings[kind].guarded - registers.rdi < registers.rsi)
			guard_set(watch, watch->pid, &watch->mappings[kind], true);
	return syscall_changes_something(&registers) &&
	       change_note(watch, (struct change){ .kind = CHANGE_SYSCALL,
						   .place = number,
						   .instruction = number });
}

static void thread_resume(const struct watch *watch, pid_t thread, int signal)
{
	must(ptrace(watch->armed && thread == watch->pid ? PTRACE_SYSCALL : PTRACE_CONT, thread,
		    NULL, (uintptr_t)signal));
}

/* Returns true, and leaves the thread stopped, at the target. */
static bool stop_handle(struct watch *watch, pid_t thread, int status)
{
	int signal = status >> 16 ? 0 : WSTOPSIG(status);

	if (signal == SIGSEGV || signal == SYSCALL_STOP) {
		if (signal == SIGSEGV ? fault_handle(watch, thread) : syscall_handle(watch))
			return true;
		signal = 0;
	}
	thread_resume(watch, thread, signal);
	return false;
}

bool watch_run(struct watch *watch, pid_t client, const bool *done)
{
	while (watch->busy || (client && !load_acquire(done))) {
		int status;
		pid_t thread = must(waitpid(-watch->pid, &status, __WALL | WNOHANG));

		if (!thread) {
			if (client && child_has_ended(client))
				fail_msg("the client ended with %d", child_wait(client));
			tracer_sleep();
		} else if (WIFSTOPPED(status)) {
			if (stop_handle(watch, thread, status))
				return true;
		} else if (thread == watch->pid) {
			watch->pid = 0;
			if (client || status)
				fail_msg("slubd ended with status %#x", status);
			break;
		}
	}
	return false;
}

void watch_arm(struct watch *watch, struct changes *changes, const struct change *target)
{
	/* Of all stops, only this one is sure to be outside a system call. */
	for (;;) {
		must(ptrace(PTRACE_INTERRUPT, watch->pid, NULL, NULL));

		int status = tracee_wait(watch->pid);

		if (status >> 16 == PTRACE_EVENT_STOP)
			break;
		stop_handle(watch, watch->pid, status);
	}
	watch->armed = true;
	watch->busy = true;
	watch->changes = changes;
	watch->target = target;
	if (!target)
		changes->count = 0;
	mappings_guard(watch);
	thread_resume(watch, watch->pid, 0);
}

void watch_kill(struct watch *watch)
{
	if (!watch->pid)
		return;
	kill(watch->pid, SIGKILL);
	while (waitpid(-watch->pid, NULL, __WALL) > 0)
		continue;
	watch->pid = 0;
}

static void watch_free(void *watch)
{
	watch_kill(watch);
	free(watch);
}

static _Noreturn void daemon_execute(const struct slubd *slubd, const char *const *arguments)
{
	const char *words[MAX_ARGUMENTS + 1] = { test_variable("SLUBD"), "--socket", slubd->socket,
						 slubd->backing_dir ? "--backing-dir" : NULL,
						 slubd->backing_dir };
	int log = must(open(slubd->log_path, O_WRONLY | O_APPEND));
	size_t count = 0;

	while (words[count])
		count++;
	for (; *arguments && count < MAX_ARGUMENTS; arguments++)
		words[count++] = *arguments;
	must(dup2(log, STDOUT_FILENO));
	must(dup2(log, STDERR_FILENO));
	closefrom(STDERR_FILENO + 1);
	if (slubd->prepare)
		slubd->prepare();
	/* LeakSanitizer needs ptrace for itself. */
	setenv("LSAN_OPTIONS", "detect_leaks=0", 1);
	assert_non_null(words[0]);
	execv(words[0], (char *const *)words);
	fail_msg("cannot execute %s: %m", words[0]);
}

/* Leaves it stopped, in a process group of its own so that one wait covers all its threads. */
static pid_t daemon_seize(const struct slubd *slubd, const char *const *arguments)
{
	int gate[2];

	must(pipe(gate));

	pid_t pid = child_fork();

	close(gate[!pid]);
	if (!pid) {
		must(read(gate[0], &(char){ 0 }, 1));
		daemon_execute(slubd, arguments);
	}
	must(setpgid(pid, pid));
	must(ptrace(PTRACE_SEIZE, pid, NULL, (uintptr_t)OPTIONS));
	must(ptrace(PTRACE_INTERRUPT, pid, NULL, NULL));
	close(gate[1]);
	child_disown(pid);
	return pid;
}

struct watch *watch_spawn(const struct slubd *slubd, const char *const *arguments)
{
	pid_t pid = daemon_seize(slubd, arguments);
	struct watch *watch = calloc(1, sizeof(*watch));

	assert_non_null(watch);
	watch->pid = pid;
	watch->place = slubd->backing_dir ?: "/memfd:slubd-";
	defer(watch_free, watch);
	return watch;
}
