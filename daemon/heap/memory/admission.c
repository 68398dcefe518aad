#include "daemon/heap/memory/admission.h"

#include "base/clock.h"

#include <linux/magic.h>
#include <sys/vfs.h>

/* A measurement is reused until it is MEASUREMENT_LIFE old, or until the bytes charged since reach
 * MEASUREMENT_BYTES or 1/MEASUREMENT_PART of the room that it found. */
#define MEASUREMENT_LIFE (10 * MILLISECOND)
#define MEASUREMENT_BYTES (16 * MIB)
#define SMALL_CHARGE (64 * KIB)
/* A measurement costs as much as the rest of a client's short life, so small charges reuse one for
 * longer. */
#define SMALL_MEASUREMENT_LIFE (250 * MILLISECOND)
/* Blocks leave this much of a file system free for the tables of clients, caches and names. */
#define SPACE_FOR_RECORDS (512 * KIB)

enum {
	MEASUREMENT_PART = 8,
	/* A 64-byte object needs an 8-byte state word, and about one more byte in other tables. */
	WORDS_PART = 8,
	OTHER_TABLES_PART = 56,
};

static uint64_t bytes_in_flight(const struct admission *admission)
{
	return (uint64_t)admission->arenas->tasks_out * SHM_BLOCK_SIZE;
}

/* The kernel may already count blocks in flight. Small charges leave them out, so that counting
 * them twice cannot keep a client from connecting. */
static bool measurement_admits(const struct admission *admission, enum charge_kind kind,
			       uint64_t bytes)
{
	bytes += admission->charged + (kind == CHARGE_SMALL ? 0 : admission->in_flight);
	return (int64_t)bytes <= admission->gauge.room[kind];
}

/* An old measurement can admit a charge, but memory is measured again before one is refused. */
static bool memory_admits(struct admission *admission, enum charge_kind kind, uint64_t bytes)
{
	int64_t now = clock_now();

	if (now - admission->measured_at <
		    (kind == CHARGE_SMALL ? SMALL_MEASUREMENT_LIFE : MEASUREMENT_LIFE) &&
	    admission->charged < MEASUREMENT_BYTES &&
	    (int64_t)admission->charged < admission->gauge.room[kind] / MEASUREMENT_PART &&
	    measurement_admits(admission, kind, bytes))
		return true;
	if (gauge_measure(&admission->gauge)) {
		admission->measured_at = now;
		admission->in_flight = bytes_in_flight(admission);
		admission->charged = 0;
	}
	return measurement_admits(admission, kind, bytes);
}

/* Blocks must leave enough space for the metadata of a heap full of 64-byte objects. Otherwise an
 * emptied heap could serve such objects only by punching holes, on which a stale reader may
 * fault. */
static bool space_admits(const struct admission *admission, uint64_t bytes)
{
	const struct storage *storage = admission->storage;
	struct statfs system;

	if (!storage->files.path || fstatfs(storage->files.fds[FILE_CONTROL], &system) < 0 ||
	    !system.f_blocks)
		return true;
	bytes += bytes_in_flight(admission);

	uint64_t blocks = arenas_backed_bytes(admission->arenas) + bytes;
	uint64_t words =
		round_up(blocks / WORDS_PART, storage->constants->chunk_words * sizeof(uint64_t));

	words -= MIN(words, storage->limits.words * sizeof(uint64_t));
	return bytes + words + blocks / OTHER_TABLES_PART + SPACE_FOR_RECORDS <=
	       system.f_bavail * (uint64_t)system.f_frsize;
}

static int blocks_admit(void *context, uint64_t bytes, bool takes)
{
	struct admission *admission = context;

	if (!space_admits(admission, bytes))
		return -SHORT_OF_SPACE;
	if (!admission->in_memory)
		return 0;
	if (!memory_admits(admission, CHARGE_BLOCKS, bytes))
		return -SHORT_OF_MEMORY;
	admission->charged += takes ? bytes : 0;
	return 0;
}

int admission_take(struct admission *admission, uint64_t bytes)
{
	enum charge_kind kind = bytes <= SMALL_CHARGE ? CHARGE_SMALL : CHARGE_TABLES;

	for (int released = 0; !memory_admits(admission, kind, bytes); released++)
		if (released == METADATA_MOST_RELEASES || !admission->in_memory ||
		    !arenas_release_one(admission->arenas))
			return -SHORT_OF_MEMORY;
	admission->charged += bytes;
	return 0;
}

static int metadata_admit(void *context, uint64_t bytes)
{
	struct admission *admission = context;

	return admission->in_memory ? admission_take(admission, bytes) : 0;
}

static bool metadata_make_space(void *context)
{
	struct admission *admission = context;

	return arenas_release_one(admission->arenas);
}

bool file_is_in_memory(int fd)
{
	struct statfs system;

	return fstatfs(fd, &system) == 0 &&
	       (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC);
}

void admission_start(struct admission *admission, struct storage *storage, struct arenas *arenas)
{
	admission->storage = storage;
	admission->arenas = arenas;
	admission->in_memory = file_is_in_memory(storage->files.fds[FILE_CONTROL]);
	gauge_init(&admission->gauge, "");
	/* Measure now, because clients may have used up all descriptors by the first growth. */
	gauge_measure(&admission->gauge);
	arenas->admit = blocks_admit;
	arenas->admission = admission;
	storage->metadata.admit = metadata_admit;
	storage->metadata.make_space = metadata_make_space;
	storage->metadata.context = admission;
}
