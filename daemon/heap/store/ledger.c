#include "daemon/heap/store/ledger.h"

#include "daemon/util/shortage.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum {
	STATE_MASK = 3,
	TABLE_ALIGN = 64 << 10,
};

static_assert((LEDGER_VACANT & STATE_MASK) == LEDGER_UNUSED, "no real seal can be taken for it");

typedef uint32_t __attribute__((may_alias)) record_word;
typedef uint64_t __attribute__((may_alias)) short_record;

static const uint64_t strides[LEDGER_TABLES] = {
	[LEDGER_CACHES] = sizeof(struct ledger_cache),
	[LEDGER_CLIENTS] = sizeof(struct ledger_client),
	[LEDGER_PROGRAMS] = sizeof(struct ledger_program),
	[LEDGER_NAMES] = sizeof(struct ledger_name),
	[LEDGER_LEAVES] = sizeof(struct ledger_leaf),
	[LEDGER_RUNS] = sizeof(struct ledger_run),
	[LEDGER_SLABS] = sizeof(struct ledger_slab),
	[LEDGER_TUNINGS] = sizeof(struct ledger_tuning),
	[LEDGER_SIDES] = sizeof(struct ledger_side),
	[LEDGER_ALIASES] = sizeof(struct ledger_alias),
	[LEDGER_CHANNELS] = sizeof(struct ledger_channel),
	[LEDGER_COMMANDS] = sizeof(struct ledger_command),
	[LEDGER_RENAMES] = sizeof(struct ledger_rename),
};

static uint32_t hash(uint64_t seed, const record_word *words, size_t count)
{
	uint64_t state = seed + 1;

	for (size_t at = 0; at < count; at++) {
		state = (state ^ words[at]) * UINT64_C(0x9e3779b97f4a7c15);
		state ^= state >> 29;
	}
	return (uint32_t)(state >> 32);
}

/* The seal also covers the record's table and index, so that a misplaced record is detected. */
static uint32_t record_seal(enum ledger_table table, uint32_t index, const record_word *record,
			    enum ledger_state state)
{
	uint64_t seed = ((uint64_t)table << 2 | state) << 32 | index;

	return hash(seed << 1, record + 1, strides[table] / sizeof(*record) - 1) << 2 | state;
}

uint32_t ledger_constants_seal(const struct ledger_constants *constants)
{
	return hash(0, (const record_word *)constants, sizeof(*constants) / sizeof(record_word));
}

static uint64_t counter_word(unsigned counter, uint32_t value)
{
	return (uint64_t)hash((uint64_t)(counter + 1) << 32, &value, 1) << 32 | value;
}

void ledger_lay_out(struct ledger_constants *constants)
{
	const struct shm_region *regions = constants->format.regions;
	const uint64_t counts[LEDGER_FIRST_SPARE] = {
		[LEDGER_CACHES] = SHM_MAX_CACHES,
		[LEDGER_CLIENTS] = SHM_MAX_CLIENTS,
		[LEDGER_PROGRAMS] = SHM_MAX_PROGRAMS,
		[LEDGER_NAMES] = SHM_MAX_NAMES,
		[LEDGER_LEAVES] = regions[SHM_REGION_MARKS].count,
		[LEDGER_RUNS] = regions[SHM_REGION_SLABS].count,
		[LEDGER_SLABS] = regions[SHM_REGION_SLABS].count,
		[LEDGER_TUNINGS] = UINT64_C(2) * SHM_MAX_CACHES,
		[LEDGER_SIDES] = regions[SHM_REGION_SLABS].count,
		[LEDGER_ALIASES] = SHM_MAX_ALIASES,
		[LEDGER_CHANNELS] = SHM_MAX_CHANNELS,
	};
	uint64_t end = TABLE_ALIGN;

	for (unsigned table = 0; table < LEDGER_FIRST_SPARE; table++) {
		constants->tables[table] =
			(struct shm_region){ end, strides[table], counts[table] };
		end += round_up(strides[table] * counts[table], TABLE_ALIGN);
	}
	constants->file_size = end + LEDGER_SPARE_ROOM;
}

static int ledger_map(struct ledger *ledger, struct metadata *metadata, int fd,
		      const struct ledger_constants *constants, struct failure *failure)
{
	void *mapping = mmap(NULL, constants->file_size, PROT_READ | PROT_WRITE,
			     MAP_SHARED | MAP_NORESERVE, fd, 0);

	if (mapping == MAP_FAILED)
		return shortage_fail(failure, -errno, errno, "mapping the ledger");
	madvise(mapping, constants->file_size, MADV_DONTDUMP);
	ledger->header = mapping;
	ledger->size = constants->file_size;
	for (unsigned table = 0; table < LEDGER_TABLES; table++) {
		struct shm_region region = ledger_region(constants, table);

		metadata_table_init(&ledger->tables[table], metadata, fd, &region);
	}
	if (metadata_back(metadata, fd, 0, sizeof(*ledger->header), METADATA_ANY_NODE))
		return shortage_fail(failure, -ENOMEM, errno, "the ledger");
	return 0;
}

int ledger_create(struct ledger *ledger, struct metadata *metadata, int fd,
		  const struct ledger_constants *constants, struct failure *failure)
{
	int error = ledger_map(ledger, metadata, fd, constants, failure);

	if (error)
		return error;
	*ledger->header = (struct ledger_header){ .magic = LEDGER_MAGIC,
						  .version = SHM_VERSION,
						  .seal = ledger_constants_seal(constants),
						  .constants = *constants };
	for (unsigned counter = 0; counter < LEDGER_COUNTERS; counter++)
		ledger_set(ledger, counter, 0);
	return 0;
}

static bool header_is_sound(const struct ledger_header *header, uint64_t file_size)
{
	struct ledger_constants expected = header->constants;

	ledger_lay_out(&expected);
	if (header->constants.file_size != file_size ||
	    memcmp(&expected, &header->constants, sizeof(expected)) != 0)
		return false;
	for (unsigned counter = 0; counter < LEDGER_COUNTERS; counter++) {
		uint32_t value = (uint32_t)header->counters[counter];

		if (header->counters[counter] != counter_word(counter, value) ||
		    (counter < LEDGER_TABLES && value > ledger_region(&expected, counter).count))
			return false;
	}
	return true;
}

int ledger_read_header(int fd, struct ledger_header *header, struct failure *failure)
{
	if (pread(fd, header, sizeof(*header), 0) != sizeof(*header) ||
	    header->magic != LEDGER_MAGIC)
		return fail(failure, -EUCLEAN, "it does not start like a ledger");
	return 0;
}

int ledger_open(struct ledger *ledger, struct metadata *metadata, int fd,
		const struct ledger_header *header, struct failure *failure)
{
	const struct shm_format *format = &header->constants.format;
	struct stat status;

	if (header->version != SHM_VERSION)
		return fail(failure, -EPROTONOSUPPORT,
			    "it has layout version %u, and this release knows version %u",
			    header->version, SHM_VERSION);
	if (header->seal != ledger_constants_seal(&header->constants))
		return fail(failure, -EUCLEAN, "its header's checksum is wrong");

	int error = layout_check(format, format->file_size, failure);

	if (!error &&
	    (fstat(fd, &status) < 0 || !header_is_sound(header, (uint64_t)status.st_size)))
		error = fail(failure, -EUCLEAN, "its size or its counters are wrong");
	if (!error)
		error = ledger_map(ledger, metadata, fd, &header->constants, failure);
	for (unsigned table = 0; !error && table < LEDGER_TABLES; table++)
		if (metadata_table_reach(&ledger->tables[table], ledger_get(ledger, table)))
			error = shortage_fail(failure, -ENOMEM, errno, "the ledger");
	return error;
}

void ledger_close(struct ledger *ledger)
{
	if (ledger->header)
		munmap(ledger->header, ledger->size);
	ledger->header = NULL;
}

NOINLINE void ledger_set(struct ledger *ledger, unsigned counter, uint32_t value)
{
	store_release(&ledger->header->counters[counter], counter_word(counter, value));
}

uint32_t ledger_next_serial(struct ledger *ledger)
{
	uint32_t serial = MAX(ledger_get(ledger, LEDGER_CACHE_SERIAL) + 1, 1);

	ledger_set(ledger, LEDGER_CACHE_SERIAL, serial);
	return serial;
}

int ledger_reserve(struct ledger *ledger, enum ledger_table table, uint32_t index)
{
	if (index < ledger_get(ledger, table))
		return 0;

	int error = metadata_table_reach(&ledger->tables[table], (uint64_t)index + 1);

	if (error)
		return error;
	for (uint32_t fresh = ledger_get(ledger, table); fresh <= index; fresh++)
		store_relaxed((record_word *)ledger_at(ledger, table, fresh), LEDGER_VACANT);
	ledger_set(ledger, table, index + 1);
	return 0;
}

NOINLINE void ledger_commit(struct ledger *ledger, enum ledger_table table, uint32_t index,
			    const void *contents, enum ledger_state state)
{
	record_word *record = ledger_at(ledger, table, index);
	const record_word *source = contents;

	for (size_t at = 1; at < strides[table] / sizeof(*record); at++)
		store_relaxed(&record[at], source[at]);
	store_release(record, record_seal(table, index, source, state));
}

NOINLINE void ledger_replace(struct ledger *ledger, enum ledger_table table, uint32_t index,
			     const void *contents)
{
	const record_word *source = contents;

	assert(strides[table] == sizeof(short_record));
	store_release((short_record *)ledger_at(ledger, table, index),
		      (uint64_t)source[1] << 32 | record_seal(table, index, source, LEDGER_LIVE));
}

NOINLINE void ledger_erase(struct ledger *ledger, enum ledger_table table, uint32_t index)
{
	store_ordered((record_word *)ledger_at(ledger, table, index), LEDGER_VACANT);
}

static_assert(sizeof((struct ledger_header){ 0 }.replacement) == sizeof(struct ledger_slab),
	      "the header has room for one record");

void ledger_replace_slab(struct ledger *ledger, uint32_t id, const struct ledger_slab *slab)
{
	record_word *replacement = ledger->header->replacement;
	const record_word *source = (const record_word *)slab;

	for (size_t at = 1; at < ARRAY_SIZE(ledger->header->replacement); at++)
		store_relaxed(&replacement[at], source[at]);
	store_release(replacement, record_seal(LEDGER_SLABS, id, source, LEDGER_LIVE));
	__atomic_thread_fence(__ATOMIC_RELEASE);
	ledger_commit(ledger, LEDGER_SLABS, id, slab, LEDGER_LIVE);
	store_ordered(replacement, 0);
}

static enum ledger_state record_copy(enum ledger_table table, uint32_t index,
				     const record_word *record, record_word *words)
{
	uint32_t seal = load_acquire(record);
	enum ledger_state state = seal & STATE_MASK;

	if (seal == LEDGER_VACANT)
		return LEDGER_UNUSED;
	words[0] = seal;
	for (size_t at = 1; at < strides[table] / sizeof(*record); at++)
		words[at] = load_relaxed(&record[at]);
	return state != LEDGER_UNUSED && seal == record_seal(table, index, words, state)
		       ? state
		       : LEDGER_DAMAGED;
}

void ledger_finish_replacing(struct ledger *ledger)
{
	record_word *replacement = ledger->header->replacement;
	struct ledger_slab slab;

	if (!*replacement)
		return;
	for (uint32_t id = 0; id < ledger_get(ledger, LEDGER_SLABS); id++)
		if (ledger_is_used(ledger, LEDGER_SLABS, id) &&
		    record_copy(LEDGER_SLABS, id, replacement, (record_word *)&slab) == LEDGER_LIVE)
			ledger_commit(ledger, LEDGER_SLABS, id, &slab, LEDGER_LIVE);
	store_ordered(replacement, 0);
}

enum ledger_state ledger_read(const struct ledger *ledger, enum ledger_table table, uint32_t index,
			      void *copy)
{
	const record_word *record = ledger_at(ledger, table, index);

	for (;;) {
		uint32_t seal = load_acquire(record);
		enum ledger_state state = record_copy(table, index, record, copy);

		if (state != LEDGER_DAMAGED || table != LEDGER_SLABS)
			return state;
		__atomic_thread_fence(__ATOMIC_ACQUIRE);
		if (record_copy(table, index, ledger->header->replacement, copy) == LEDGER_LIVE)
			return LEDGER_LIVE;
		__atomic_thread_fence(__ATOMIC_ACQUIRE);
		if (load_relaxed(record) == seal)
			return LEDGER_DAMAGED;
	}
}
