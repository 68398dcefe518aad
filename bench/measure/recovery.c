/* The time that a daemon takes to come back to a full heap under --backing-dir. */
#include "bench/measure/measure.h"

#include "bench/support/scratch.h"

#include <errno.h>
#include <sys/statvfs.h>

#define BACKING_PARENT "/dev/shm"
#define HEAP_SIZE (4 * GIB)
#define ROOM_NEEDED (5 * GIB)

enum {
	RESTARTS = 3,
	EXIT_SKIPPED = 77,
};

static void require_room(void)
{
	struct statvfs filesystem;

	if (statvfs(BACKING_PARENT, &filesystem) < 0 ||
	    filesystem.f_bavail * filesystem.f_frsize < ROOM_NEEDED)
		errx(EXIT_SKIPPED, "recovery needs 5 GiB free in " BACKING_PARENT);
	if ((uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)getpagesize() < ROOM_NEEDED + 2 * GIB)
		errx(EXIT_SKIPPED, "recovery needs a machine with 7 GiB of memory");
}

/* Small objects give the most slabs and words. Returns a ref to the last. */
static slub_ref heap_fill(slub_heap *heap)
{
	void *last = NULL;
	uint64_t bytes = 0;

	for (void *object; (object = slub_alloc(heap, OBJECT_SIZE, 0)); bytes += OBJECT_SIZE)
		last = object;
	if (errno != ENOMEM || bytes < HEAP_SIZE / 10 * 9)
		library_failed("cannot fill the heap");
	return slub_ref_of(heap, last);
}

void measure_recovery(void)
{
	require_room();

	struct daemon daemon = { .size = "4G", .backing_dir = scratch_new(BACKING_PARENT) };
	daemon_start(&daemon);
	slub_heap *heap = daemon_connect(&daemon);
	slub_ref last = heap_fill(heap);

	for (unsigned i = 0; i < RESTARTS; i++) {
		daemon_kill(&daemon);
		result_print("recovery", "4 GiB, full of 64 B", "restart, ms",
			     milliseconds(daemon_start(&daemon)));
	}
	daemon_control(&daemon, "check");
	slub_heap *newcomer = daemon_connect(&daemon);
	if (!slub_peek(newcomer, last))
		library_failed("an object was lost in the restart");
	daemon_kill(&daemon);
}
