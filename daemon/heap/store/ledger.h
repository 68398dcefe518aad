/* The ledger records what the daemon has granted, in a file that no client maps. Its layout is a
 * stored format.
 *
 * Theory.
 * Invariant: everything else that the daemon knows, and all that it writes to the control file
 *            except the state words, derives from the ledger.
 * Writers:   only the event loop writes. It fills an unused record, then commits it by storing its
 *            seal, a hash of the contents. It erases a record by storing LEDGER_VACANT as the seal.
 *            To replace a record, it commits the new contents to the header first, and a record
 *            whose seal does not match is read from there until it has been rewritten.
 *            A counter is one 64-bit word that includes its own hash.
 * Readers:   the sweep copies a record and trusts the copy if the seal matches it.
 * Crash:     a vacant record is unused, whatever it holds. Any other seal that does not match can
 *            only be damage, and that includes the zeros of a page that was lost. */
#pragma once

#include "daemon/heap/store/metadata.h"
#include "shm/geometry.h"
#include "shm/layout.h"

#define LEDGER_MAGIC UINT64_C(0x47444c4442554c53) /* "SLUBDLDG" */

#define LEDGER_VACANT UINT32_C(0x76616374)

#define LEDGER_SPARE_ROOM (256 * MIB) /* for later tables, since a sealed file cannot grow */

enum ledger_table {
	LEDGER_CACHES,
	LEDGER_CLIENTS,
	LEDGER_PROGRAMS,
	LEDGER_NAMES,
	LEDGER_LEAVES,
	LEDGER_RUNS,
	LEDGER_SLABS,
	LEDGER_TUNINGS,
	LEDGER_SIDES,
	LEDGER_ALIASES,
	LEDGER_CHANNELS,
	/* These lie in the spare room, and the header's constants lack them. */
	LEDGER_COMMANDS,
	LEDGER_RENAMES,
	LEDGER_TABLES,
	LEDGER_FIRST_SPARE = LEDGER_COMMANDS,
	LEDGER_TABLE_ROOM = 16,
};

/* Counter n belongs to table n, and no record at or above its value has ever been used. The other
 * counters follow those of the tables. */
enum ledger_counter {
	LEDGER_SIZE_PAGES = LEDGER_TABLE_ROOM,
	LEDGER_CACHE_SERIAL,
	LEDGER_CLIENT_SERIAL,
	LEDGER_HAS_DEBUG, /* the control file's tables for debugging are backed */
	LEDGER_COUNTERS = 32,
};

/* A record's state is stored in the low two bits of its seal. */
enum ledger_state {
	LEDGER_UNUSED,
	LEDGER_LIVE,
	LEDGER_PENDING,
	LEDGER_DAMAGED,
};

enum page_kind {
	PAGES_SMALL,
	PAGES_TRANSPARENT,
	PAGES_HUGETLB,
};

struct ledger_constants {
	struct shm_format format;
	struct geometry_rules rules;
	uint64_t first_size; /* the --size that the heap was created with */
	uint64_t max_size;
	uint64_t file_size;
	uint64_t chunk_words; /* state words in each chunk that runs are cut from (slab/run.h) */
	uint64_t spare[26];
	uint16_t nodes[SHM_MAX_ARENAS];
	struct shm_region tables[LEDGER_TABLE_ROOM];
};

struct ledger_header {
	uint64_t magic;
	uint32_t version;
	uint32_t seal; /* of the constants */
	struct ledger_constants constants;
	uint64_t counters[LEDGER_COUNTERS];
	uint8_t page_kinds[SHM_MAX_ARENAS];
	uint32_t replacement[10]; /* see ledger_replace_slab(); unused if its seal is 0 */
};
SHM_PIN(sizeof(struct ledger_header) == 1848);

struct ledger_cache {
	uint32_t seal;
	uint32_t serial;
	uint32_t kind;
	uint32_t flags;
	uint64_t object_size;
	uint64_t align;
	uint32_t debug; /* of SHM_DEBUG_STORED, from the flags or from the daemon's settings */
	uint32_t spare[23];
	char name[SHM_CACHE_NAME_SIZE];
};
SHM_PIN(sizeof(struct ledger_cache) == 256);

/* An alias records the name, size and alignment that a merged cache was created with. */
struct ledger_alias {
	uint32_t seal;
	uint32_t serial;
	uint32_t cache;
	uint32_t flags;
	uint64_t object_size;
	uint64_t align;
	uint64_t spare[4];
	char name[SHM_CACHE_NAME_SIZE];
};
SHM_PIN(sizeof(struct ledger_alias) == 192);

/* The record of a channel or a map is pending once that has been destroyed (registry/channel.h). */
struct ledger_channel {
	uint32_t seal;
	uint32_t serial;
	uint32_t capacity;
	uint32_t page;	  /* of its ring or table */
	uint32_t flags;	  /* SHM_CHANNEL_FLAGS */
	uint32_t creator; /* the owner that created a transient channel */
	uint32_t salt;
	uint32_t spare[3];
	uint32_t is_map; /* the next three are 0 for a channel */
	uint32_t evicts;
	uint64_t max_bytes;
	uint64_t seed;
	char name[SHM_OBJECT_NAME_SIZE];
};
SHM_PIN(sizeof(struct ledger_channel) == 320);

#define LEDGER_UNTUNED UINT32_MAX

/* A tuning holds the settings that may change during a cache's life. Cache n has records 2n and 2n
 * + 1, which are written alternately. Of those with the cache's serial, the higher version wins. */
struct ledger_tuning {
	uint32_t seal;
	uint32_t serial;
	uint64_t version;
	uint32_t limit; /* on its objects, or 0 */
	uint32_t reserve;
	/* Each of these may be LEDGER_UNTUNED. */
	uint32_t list_objects;
	uint32_t batch;
	uint32_t min_partial;
	uint32_t spare[7];
};
SHM_PIN(sizeof(struct ledger_tuning) == 64);

enum {
	LEDGER_SHORT_COMMAND_SIZE = 16,
};

struct ledger_client {
	uint32_t seal;
	uint32_t owner;
	int32_t pid;
	uint32_t uid;
	uint32_t program; /* unless it has been renamed */
	uint32_t uses_rseq;
	uint32_t lock_file; /* (files.h) */
	uint32_t spare[3];
	uint64_t key;
	char command[LEDGER_SHORT_COMMAND_SIZE]; /* serves if its program has no name */
};
SHM_PIN(sizeof(struct ledger_client) == 64);

/* Persistent objects are tagged with the program that made them. Record n has the tag n + 1, and
 * tag 0 means that the program could not be recorded. */
struct ledger_program {
	uint32_t seal;
	uint32_t uid;
	uint64_t spare;
	char command[LEDGER_SHORT_COMMAND_SIZE];
};
SHM_PIN(sizeof(struct ledger_program) == 32);

/* Record n has the whole name of program record n, if that one has no room for it. It is written
 * while the program's record is vacant. */
struct ledger_command {
	uint32_t seal;
	uint32_t spare;
	char text[SHM_COMMAND_SIZE];
};
SHM_PIN(sizeof(struct ledger_command) == 72);

/* Record n has the tags of the client in slot n, once that has changed its name. The client's own
 * record cannot change, since a crash in between would end its identity. */
struct ledger_rename {
	uint32_t seal;
	uint16_t program;
	uint16_t former; /* which it may still be using */
};
SHM_PIN(sizeof(struct ledger_rename) == 8);

struct ledger_name {
	uint32_t seal;
	uint32_t parity; /* the state word's HOLDER_NAME_PARITY before the object was named */
	uint64_t ref;
	char name[SHM_OBJECT_NAME_SIZE];
};
SHM_PIN(sizeof(struct ledger_name) == 272);

/* Each extension of a partial set appends one record. Replaying the records in order gives the
 * tree's nodes the same numbers again (slab/pool.h). */
struct ledger_leaf {
	uint32_t seal;
	uint16_t cache;
	uint8_t arena;
	uint8_t only_branch; /* the extension made no leaf, only a branch for 64 more */
};
SHM_PIN(sizeof(struct ledger_leaf) == 8);

/* Record n locates the state words of slab descriptor n. It never changes. */
struct ledger_run {
	uint32_t seal;
	uint32_t first_word;
	uint16_t lines;
	uint16_t arena;
	uint32_t spare;
};
SHM_PIN(sizeof(struct ledger_run) == 16);

struct ledger_slab {
	uint32_t seal;
	uint16_t cache;
	uint16_t objects;
	uint32_t page; /* within its run's arena */
	uint32_t pages;
	uint64_t stride;
	uint32_t mark;
	uint32_t lead;		/* the bytes before the first object */
	uint32_t kept;		/* the slab was granted for its cache's reserve */
	uint32_t leaf_position; /* its leaf's position in the pool plus 1, or 0 for the original */
};
SHM_PIN(sizeof(struct ledger_slab) == 40);

/* Each allocation of room for side records appends one record (slab/side.c). */
struct ledger_side {
	uint32_t seal;
	uint32_t slab;
	uint32_t record_size;
	uint32_t spare;
};
SHM_PIN(sizeof(struct ledger_side) == 16);

struct ledger {
	struct ledger_header *header;
	size_t size;
	struct metadata_table tables[LEDGER_TABLES];
};

/* Returns where a table lies in the file. Those in the spare room start 1 MiB apart. */
static inline struct shm_region ledger_region(const struct ledger_constants *constants,
					      enum ledger_table table)
{
	uint64_t spare = constants->file_size - LEDGER_SPARE_ROOM;

	if (table == LEDGER_COMMANDS)
		return (struct shm_region){ spare, sizeof(struct ledger_command),
					    SHM_MAX_PROGRAMS };
	if (table == LEDGER_RENAMES)
		return (struct shm_region){ spare + MIB, sizeof(struct ledger_rename),
					    SHM_MAX_CLIENTS };
	return constants->tables[table];
}

/* Computes `tables` and `file_size` from `format`. */
void ledger_lay_out(struct ledger_constants *constants);
uint32_t ledger_constants_seal(const struct ledger_constants *constants);

/* `fd` must be a zero-filled file of `constants->file_size` bytes. */
int ledger_create(struct ledger *ledger, struct metadata *metadata, int fd,
		  const struct ledger_constants *constants, struct failure *failure);
/* Returns -EUCLEAN if the file is no ledger. */
int ledger_read_header(int fd, struct ledger_header *header, struct failure *failure);
/* Checks `header`, a copy of the file's, and maps the file without writing to it. Returns -EUCLEAN
 * or -EPROTONOSUPPORT for a bad header. */
int ledger_open(struct ledger *ledger, struct metadata *metadata, int fd,
		const struct ledger_header *header, struct failure *failure);
void ledger_close(struct ledger *ledger);

static inline uint32_t ledger_get(const struct ledger *ledger, unsigned counter)
{
	return (uint32_t)load_acquire(&ledger->header->counters[counter]);
}

void ledger_set(struct ledger *ledger, unsigned counter, uint32_t value);
/* Returns a new serial for a cache, an alias or a channel. It is never 0. */
uint32_t ledger_next_serial(struct ledger *ledger);

static inline void *ledger_at(const struct ledger *ledger, enum ledger_table table, uint32_t index)
{
	const struct shm_region *region = &ledger->tables[table].region;

	return (char *)ledger->header + region->offset + index * region->stride;
}

/* Extends the table to include record `index`. Returns 0, -ENOMEM, or -ENOSPC at its limit. */
int ledger_reserve(struct ledger *ledger, enum ledger_table table, uint32_t index);

/* Copies `contents` into the record and seals it. The record must be unused or already equal. */
void ledger_commit(struct ledger *ledger, enum ledger_table table, uint32_t index,
		   const void *contents, enum ledger_state state);
/* Commits a record of 8 bytes as live. That takes one store, so the record may be in use. */
void ledger_replace(struct ledger *ledger, enum ledger_table table, uint32_t index,
		    const void *contents);
void ledger_erase(struct ledger *ledger, enum ledger_table table, uint32_t index);
/* Changes the record of a slab that exists. The new record goes to the header first, with the seal
 * that it will have in the table. A seal depends on the index, so it also names the slab. */
void ledger_replace_slab(struct ledger *ledger, uint32_t id, const struct ledger_slab *slab);
/* Ends a replacement that an earlier daemon left unfinished. */
void ledger_finish_replacing(struct ledger *ledger);

/* This skips the seal's hash. It serves the event loop, which checked each record at load. */
static inline bool ledger_is_used(const struct ledger *ledger, enum ledger_table table,
				  uint32_t index)
{
	return index < ledger_get(ledger, table) &&
	       load_acquire((uint32_t *)ledger_at(ledger, table, index)) != LEDGER_VACANT;
}

/* Erases a record, which may lie beyond the table's end. */
static inline void ledger_discard(struct ledger *ledger, enum ledger_table table, uint32_t index)
{
	if (ledger_is_used(ledger, table, index))
		ledger_erase(ledger, table, index);
}

/* Returns the number of records in a table that is only appended to. The last record does not count
 * if it is vacant, because a daemon may have died between reserving and committing it. */
static inline uint32_t ledger_appended(const struct ledger *ledger, enum ledger_table table)
{
	uint32_t count = ledger_get(ledger, table);

	return count - (count && !ledger_is_used(ledger, table, count - 1));
}

/* Copies a record and checks its seal. Outside the event loop, LEDGER_DAMAGED means that the record
 * changed during the copy. */
enum ledger_state ledger_read(const struct ledger *ledger, enum ledger_table table, uint32_t index,
			      void *copy);
