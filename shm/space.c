/* Theory: mlockall() faults in every accessible page of a mapping, and a heap's files have
 * gigabytes of holes. Each of its two modes needs its own defence.
 * MCL_FUTURE:  A file is mapped inaccessible, unlocked, and only then made accessible. It is locked
 *            again with MLOCK_ONFAULT, which does what the program asked for and backs nothing.
 * MCL_CURRENT: The kernel gives up on a mapping at the first page that it cannot fault in, so a
 *            guard page (Linux 6.15) protects all that follows it. Only the control file has a page
 *            to spare for that. */
#include "shm/space.h"

#include "base/memcheck.h"
#include "base/size.h"

#include <errno.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/resource.h>

#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#endif

/* On x86-64, this is the one large range that ThreadSanitizer and AddressSanitizer both leave to
 * the program. It ends where Linux starts to place position-independent executables. */
#define COMMON_START UINT64_C(0x550000000000)
#define COMMON_SIZE (341 * GIB)
#define USUAL_SPACE (128 * TIB)

enum {
	RESERVATION = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE,
	OVERLAY = MAP_SHARED | MAP_FIXED | MAP_NORESERVE,
	/* With fewer places to draw from, two heaps would too often get the same one. */
	LEAST_PLACES = 10,
	/* This exceeds the number of mappings that the largest view and its handle take. */
	PROBE_MAPPINGS = 80,
};

/* NOLINTNEXTLINE(bugprone-reserved-identifier): it is the sanitizer's name */
extern void __tsan_init(void) __attribute__((weak));

/* Linux puts the first stack at the top, and the program's auxiliary vector on it. */
uint64_t space_size(void)
{
	return RUNNING_ON_VALGRIND ? USUAL_SPACE : UINT64_C(1) << log2_ceil(getauxval(AT_RANDOM));
}

uint64_t space_choose_address(uint64_t span, uint64_t space, uint64_t random)
{
	if (space == USUAL_SPACE && COMMON_SIZE / span >= LEAST_PLACES)
		return COMMON_START + random % (COMMON_SIZE / span) * span;

	/* The second quarter lies between AddressSanitizer's shadow, which reaches a little into
	 * it on aarch64, and the executable. */
	uint64_t quarter = MIN(space, USUAL_SPACE) / 4;
	uint64_t start = quarter + quarter / 16;

	return start + random % MAX((2 * quarter - start) / span, 1) * span;
}

/* Under MCL_FUTURE a new mapping must fit RLIMIT_MEMLOCK, but one that has been unlocked may grow
 * beyond it. */
static void *map_by_growing(void *at, uint64_t size, int flags, int fd)
{
	size_t page = (size_t)getpagesize();
	void *seed =
		mmap(flags & MAP_FIXED ? NULL : at, page, PROT_NONE, flags & ~MAP_FIXED, fd, 0);

	if (seed == MAP_FAILED)
		return seed;
	munlock(seed, page);

	void *grown = mremap(seed, page, size,
			     MREMAP_MAYMOVE | (flags & MAP_FIXED ? MREMAP_FIXED : 0), at);

	if (grown == MAP_FAILED) {
		/* hugetlbfs lets no mapping grow, so the limit stands. */
		int error = errno == EINVAL ? EAGAIN : errno;

		munmap(seed, page);
		errno = error;
	}
	return grown;
}

/* Returns an inaccessible mapping that is not locked, or NULL. */
static char *map_unlocked(void *at, uint64_t size, int flags, int fd, bool *was_locked)
{
	void *mapping = mmap(at, size, PROT_NONE, flags, fd, 0);

	if (mapping == MAP_FAILED && errno == EAGAIN)
		mapping = map_by_growing(at, size, flags, fd);
	if (mapping == MAP_FAILED)
		return NULL;
	/* Only a locked mapping refuses this. Memcheck would take it for a read. */
	*was_locked =
		!RUNNING_ON_VALGRIND && msync(mapping, 1, MS_INVALIDATE) < 0 && errno == EBUSY;
	if (*was_locked)
		munlock(mapping, size);
	return mapping;
}

void *space_reserve_at(uint64_t address, uint64_t size)
{
	void *wanted = (void *)address; /* NOLINT(performance-no-int-to-ptr) */
	bool was_locked;
	void *got = map_unlocked(wanted, size, RESERVATION, -1, &was_locked);

	if (!got || got == wanted)
		return got;
	munmap(got, size);
	errno = EADDRINUSE;
	return NULL;
}

void *space_reserve(uint64_t size, uint64_t align)
{
	bool was_locked;
	char *room = map_unlocked(NULL, size + align, RESERVATION, -1, &was_locked);

	if (!room)
		return NULL;

	uint64_t lead = -(uintptr_t)room % align;

	if (lead)
		munmap(room, lead);
	munmap(room + lead + size, align - lead);
	return room + lead;
}

int space_map(char *at, uint64_t size, int fd, uint64_t unused, bool read_only)
{
	int protection = read_only ? PROT_READ : sparse_protection();
	bool was_locked = false;

	/* Memcheck takes minutes over an mprotect() of this size, as it visits each byte. */
	if (RUNNING_ON_VALGRIND ? mmap(at, size, protection, OVERLAY, fd, 0) == MAP_FAILED
				: !map_unlocked(at, size, OVERLAY, fd, &was_locked) ||
					  mprotect(at, size, protection) < 0)
		return -errno;
	/* A core dump would otherwise fault in all of the sparse file. */
	madvise(at, size, MADV_DONTDUMP);
	if (unused)
		madvise(at + unused, 1, MADV_GUARD_INSTALL);
	if (was_locked)
		mlock2(at, size, MLOCK_ONFAULT);
	return 0;
}

/* Shared anonymous mappings never merge, so each one counts. */
static bool mappings_are_scarce(void)
{
	void *probes[PROBE_MAPPINGS];
	size_t count = 0;

	for (; count < PROBE_MAPPINGS; count++) {
		probes[count] = mmap(NULL, 1, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
		if (probes[count] == MAP_FAILED)
			break;
	}

	bool scarce = count < PROBE_MAPPINGS && errno == ENOMEM;

	while (count--)
		munmap(probes[count], 1);
	return scarce;
}

static uint64_t limit_of(unsigned resource)
{
	struct rlimit limit;

	return getrlimit(resource, &limit) < 0 ? RLIM_INFINITY : limit.rlim_cur;
}

int space_refuse_size(int error, uint64_t size, uint64_t least, struct failure *failure)
{
	uint64_t limit = limit_of(RLIMIT_AS);
	bool is_limited = limit < space_size();

	if (error == -EAGAIN)
		return fail(
			failure, -ENOMEM,
			"cannot map the heap: after mlockall(MCL_FUTURE) its %s count against "
			"this process's limit of %s on locked memory (RLIMIT_MEMLOCK); lift that "
			"with 'ulimit -l unlimited' or LimitMEMLOCK=infinity",
			size_format(size).text, size_format(limit_of(RLIMIT_MEMLOCK)).text);
	if (error == -EINVAL && RUNNING_ON_VALGRIND)
		error = -ENOMEM;
	if (error != -ENOMEM)
		return fail(failure, error, "cannot map the heap: %s", strerror(-error));
	if (!(is_limited && limit < size) && mappings_are_scarce())
		return fail(failure, error,
			    "cannot map the heap: this process is at the kernel's limit on the "
			    "number of mappings; raise the sysctl vm.max_map_count%s",
			    is_limited ? ", or else the limit on address space (RLIMIT_AS)" : "");
	if (is_limited)
		return fail(failure, error,
			    "cannot map the heap: it needs %s of address space, though not of "
			    "memory, and too little is left of this process's limit of %s "
			    "(RLIMIT_AS); raise that with 'ulimit -v %lu' or LimitAS=%luK",
			    size_format(size).text, size_format(limit).text,
			    div_round_up(limit + size, KIB), div_round_up(limit + size, KIB));
	return fail(failure, error,
		    "cannot map the heap: it needs %s of address space, and %s leaves this process "
		    "no free range that large; make a heap with a lower --max-size, which can "
		    "bring the need down to %s",
		    size_format(size).text,
		    RUNNING_ON_VALGRIND ? "valgrind"
		    : __tsan_init	? "ThreadSanitizer"
					: "the kernel",
		    size_format(least).text);
}

int space_refuse_address(uint64_t address, uint64_t size, struct failure *failure)
{
	if (address + size > space_size())
		return fail(failure, -EADDRINUSE,
			    "the heap's address %#lx cannot be mapped here, as this kernel's "
			    "addresses have %u bits; make a new heap on this machine, or use "
			    "offsets without SLUB_SAME_ADDRESS",
			    address, log2_floor(space_size()));
	if (__tsan_init && address - COMMON_START >= COMMON_SIZE)
		return fail(failure, -EADDRINUSE,
			    "the heap's address %#lx cannot be mapped under ThreadSanitizer; %suse "
			    "offsets without SLUB_SAME_ADDRESS",
			    address,
			    space_size() == USUAL_SPACE
				    ? "make a new heap with a --max-size of at most 16G, or "
				    : "");
	return fail(failure, -EADDRINUSE,
		    "the heap's address range %#lx-%#lx is in use by another mapping or another "
		    "heap in this process; connect before that is mapped, make a new heap, which "
		    "draws a new address, or use offsets without SLUB_SAME_ADDRESS",
		    address, address + size);
}
