/* The control file: a stored format that the daemon and every client map. Zero is the idle state
 * of every field, and spare fields are zero. A change that an older reader would misread needs a
 * bit in `required_features` or a new SHM_VERSION. */
#pragma once

#include "base/failure.h"
#include "shm/debug-layout.h"
#include "shm/limits.h"

#include <stddef.h>

#define SHM_MAGIC UINT64_C(0x4c54434442554c53) /* "SLUBDCTL" */

static_assert(sizeof(void *) == 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
	      "slubd needs a 64-bit, little-endian machine");

enum shm_region_name {
	SHM_REGION_CACHES,  /* struct shm_cache */
	SHM_REGION_POOLS,   /* struct shm_pool, for each cache and arena */
	SHM_REGION_CLIENTS, /* struct shm_client */
	SHM_REGION_MARKS,   /* struct shm_mark_node */
	SHM_REGION_SLABS,   /* struct shm_slab */
	SHM_REGION_PAGES,   /* struct shm_page, for each page of the arenas */
	SHM_REGION_LINES,   /* the slab of each cache line of words */
	SHM_REGION_WORDS,
	SHM_REGION_SIDES,    /* side records, in units of SHM_SIDE_UNIT */
	SHM_REGION_DEBUG,    /* one struct shm_debug */
	SHM_REGION_HOLDS,    /* struct shm_holds, for each client */
	SHM_REGION_CHANNELS, /* struct shm_channel */
	SHM_REGION_RINGS,    /* pages of struct shm_slot */
	SHM_REGION_SPARE,    /* struct shm_spare, and room for later features: a sealed file cannot
				grow */
	SHM_REGION_CPUS,     /* for each CPU: a struct shm_list for each cache, then their hints */
	SHM_REGIONS,
	SHM_REGION_ROOM = 24,
};

struct shm_region {
	uint64_t offset;
	uint64_t stride;
	uint64_t count;
};

/* The part of the header that is fixed when a heap is created. */
struct shm_format {
	uint64_t magic;
	uint32_t version;
	uint32_t required_features;
	uint32_t optional_features;
	uint32_t arena_count;
	uint32_t arena_shift; /* each arena spans this power of two */
	uint32_t cpu_count;   /* the highest possible CPU, plus 1 */
	uint64_t heap_id;
	uint64_t address; /* where everyone tries to map the arenas */
	uint64_t file_size;
	uint64_t spare[9];
	struct shm_region regions[SHM_REGION_ROOM];
};
SHM_PIN(sizeof(struct shm_format) == 704 && offsetof(struct shm_format, version) == 8);

/* How much of each table is backed. The limits only rise, and a read past one could fault. */
struct shm_limits {
	uint64_t words;
	uint32_t mark_nodes;
	uint32_t clients;
	uint32_t debug;
	uint32_t programs; /* tags */
	uint32_t channels;
	uint32_t spare[9];
	uint32_t pages[SHM_MAX_ARENAS];
};
SHM_PIN(sizeof(struct shm_limits) == 320);

enum {
	SHM_MAX_NODES = 1024,
	SHM_NO_ARENA = 0xff,
	SHM_EVEN_NAME_BITS = 4096,
};

struct shm_arena {
	uint32_t node;
	uint32_t spare[15];
	uint8_t nearest[SHM_MAX_ARENAS]; /* every arena by distance, this one first */
};
SHM_PIN(sizeof(struct shm_arena) == 128);

/* Requests from clients that must not wait (doorbell.h). */
struct shm_doorbell {
	uint32_t rings;	     /* a futex */
	uint32_t has_strays; /* (footprint.h) */
	uint32_t has_closed; /* a client has closed a channel that may end with that */
	uint32_t spare[13];
	uint64_t caches[SHM_MAX_CACHES / 64];
};
SHM_PIN(sizeof(struct shm_doorbell) == 576);

struct shm_header {
	struct shm_format format;
	struct shm_limits limits;
	struct shm_doorbell doorbell;
	uint32_t class_count; /* the general caches, by size, follow SHM_LARGE_CACHE */
	uint32_t has_quotas;  /* some client may have one */
	struct shm_injection injection;
	uint32_t progress; /* rises while the daemon works on a request that takes long */
	uint32_t spare[103];
	uint64_t even_names[SHM_EVEN_NAME_BITS / 64]; /* (daemon/heap/registry/name.h) */
	uint64_t spare_words[128];
	uint64_t broadcast_caches[SHM_MAX_CACHES / 64]; /* marked by their senders (hold.h) */
	struct shm_arena arenas[SHM_MAX_ARENAS];
	uint8_t arena_of_cpu[SHM_MAX_CPUS];
	uint8_t arena_of_node[SHM_MAX_NODES];	/* the nearest, for a node without memory */
	uint64_t readers[SHM_MAX_CLIENTS / 32]; /* version:32 | a bit for each client (hold.h) */
};
SHM_PIN(sizeof(struct shm_header) == 23552 && offsetof(struct shm_header, arenas) == 4096);

enum shm_cache_kind {
	SHM_CACHE_SLABS = 1,  /* objects of one size */
	SHM_CACHE_LARGE = 2,  /* slabs of one object, each of its own size */
	SHM_CACHE_PACKED = 3, /* objects of any size up to `object_size` (packed.h) */
};

enum {
	SHM_LARGE_CACHE = 0,
	SHM_SIDE_UNIT = 32,
	/* A packed object's side record is start:16 | length:16, in granules. */
	SHM_GRANULE = 16,
	SHM_EXTENT_SHIFT = 16,
};

struct shm_cache {
	uint32_t serial; /* tells a slot's successive caches apart; 0 while it has none */
	uint32_t kind;
	uint64_t object_size; /* as asked for */
	uint64_t usable_size;
	uint64_t stride;
	uint32_t left_pad;  /* before each object */
	uint32_t side_size; /* of a record kept beside each word */
	uint32_t list_objects;
	uint32_t batch;	    /* of a refill or a flush */
	uint32_t right_pad; /* after its usable bytes */
	uint32_t align;
	uint32_t debug;	  /* SHM_DEBUG_FLAGS */
	uint32_t flags;	  /* as asked for */
	uint32_t reserve; /* in objects */
	uint32_t spare[15];
};
SHM_PIN(sizeof(struct shm_cache) == 128);

/* Counts of slow-path events, which only the reports read. */
struct shm_events {
	uint64_t refills;
	uint64_t flushes;
	uint64_t growths;
	uint64_t releases;
	uint64_t failures;
	uint64_t remote_frees;
	uint64_t spare[2];
};

enum shm_refusal {
	SHM_NO_MEMORY,
	SHM_AT_LIMIT,
	SHM_WITHHELD, /* the cache is at its limit, but it had free objects that others were taking
		       */
};

/* A cache in one arena: Linux's kmem_cache_node. */
struct shm_pool {
	uint32_t root;	 /* of its partial set, or 0 */
	uint32_t grants; /* rises with each growth */
	/* A hint that growth has failed: 1, or the pages of the large object that did not fit. */
	uint32_t exhausted;
	uint32_t wanted_align;
	uint64_t wanted_size; /* not 0: a request by doorbell */
	uint32_t refusal;     /* an enum shm_refusal: why growth failed last */
	uint32_t kept_end;    /* the reserve's slabs lie before this position of the partial set */
	/* The daemon sets this before it takes back all that the pool can spare. A client that
	 * frees to one of its slabs clears it, and so does the daemon after any other change. */
	uint32_t settled;
	uint32_t wanted_room; /* the large object of `wanted_size` is growing */
	uint32_t hinted_slab; /* the last that a request by doorbell was granted */
	uint32_t spare[5];
	struct shm_events events; /* in a cache line of their own */
};
SHM_PIN(sizeof(struct shm_pool) == 128 && offsetof(struct shm_pool, events) == 64);

/* What counts toward a quota, in bytes (account.h). Nothing is counted while `quota` is 0. */
struct shm_account {
	uint64_t quota;
	uint64_t charged;
	uint64_t released;
};

struct shm_program {
	struct shm_account account;
	uint32_t persists; /* set before a word gets its tag (daemon/heap/registry/program.c) */
	uint32_t spare[9];
};
SHM_PIN(sizeof(struct shm_program) == 64);

enum {
	SHM_RANGE_SHIFT = 13, /* a range is this power of two of state words */
	SHM_MAX_RANGES = 1 << (32 - SHM_RANGE_SHIFT),
	SHM_NOTES = 64,
};

/* Where a client has been (footprint.h). */
struct shm_footprint {
	uint64_t sends[SHM_NOTES];
	uint32_t lent[SHM_NOTES];
	uint64_t ranges[];
};
SHM_PIN(sizeof(struct shm_footprint) == 768);

/* An owner is serial:19 | slot:13, and words carry its low 23 bits. */
struct shm_client {
	uint32_t owner;	      /* 0 once the daemon knows that it has ended */
	uint32_t withdrawals; /* numbers its requests to publish (daemon/heap/registry/name.h) */
	struct shm_account account;
	uint32_t pid; /* as the daemon sees it, or 0 */
	uint32_t spare[7];
	uint64_t receipt; /* for its last request to publish */
	/* The rest is the client's to write. */
	uint32_t spare_of_client[2];
	uint32_t disconnected; /* it ended by slub_disconnect(), so it has no read in flight */
	uint32_t opening;      /* progress:16 | threads:16, for slub_object_open() (name.c) */
	uint32_t hold_levels;  /* of its table (hold.h) */
	uint32_t reader;       /* READER_LISTED, and the number of entries in that table */
	struct {
		uint32_t serial; /* 0 once the client has survived it */
		uint32_t cache;
		uint64_t size;
		struct shm_track track;
	} failure; /* the last injected one */
	uint64_t open_caches[SHM_MAX_CACHES / 64];
	uint64_t open_channels[SHM_MAX_CHANNELS / 64];
};
SHM_PIN(sizeof(struct shm_client) == 1152 && offsetof(struct shm_client, disconnected) == 80);

/* A receipt is request:32 | state:32 (daemon/heap/registry/name.h), and 0 is none. A pending one
 * also has the HOLDER_NAME_PARITY that the word had before the commit. */
enum {
	RECEIPT_PENDING = 1,
	RECEIPT_MADE = 2,
};

static inline uint64_t receipt_make(uint32_t request, uint32_t state)
{
	return (uint64_t)request << 32 | state;
}

enum {
	SHM_HOLD_WAYS = SHM_LINE_SIZE / sizeof(uint32_t),
	SHM_HOLD_ENTRIES = 2 * SHM_MAX_HOLDS,
	SHM_HOLD_LEVELS = 6,
};

/* What one client holds (hold.h). */
struct shm_holds {
	uint32_t entries[SHM_HOLD_ENTRIES];
};
SHM_PIN(sizeof(struct shm_holds) == 128 * KIB);

enum {
	SHM_WATCHER_BITS = 512,
};

enum {
	SHM_CHANNEL_ACKED = 1 << 0,	/* it has cells (claim.h), and no ring */
	SHM_CHANNEL_TRANSIENT = 1 << 1, /* it ends once it is abandoned (registry/channel.h) */
	SHM_CHANNEL_INBOX = 1 << 2, /* it is transient and nameless, and only its owner counts */
	SHM_CHANNEL_FLAGS = SHM_CHANNEL_ACKED | SHM_CHANNEL_TRANSIENT | SHM_CHANNEL_INBOX,

	SHM_PINS_CLOSED = 1, /* the channel was found abandoned */
	SHM_PINS_ONE = 2,
};

/* A channel (ring.h). Each end has a pair of cache lines, since CPUs fetch those together. */
struct shm_channel {
	uint32_t serial; /* 0 while there is none, or it has been destroyed */
	uint32_t capacity;
	uint32_t page;	   /* of its slots, among those of all rings */
	uint32_t arrivals; /* these two are event counts (wake.h) */
	uint32_t departures;
	uint32_t flags;
	uint32_t owner; /* of an inbox, or 0 */
	uint32_t salt;	/* a random part of its id */
	uint32_t pins;	/* rises whenever a process opens a transient channel */
	uint32_t
		is_shut; /* set after a shutdown, so that the last acknowledgement wakes everyone */
	uint64_t returned_head; /* these two, and `fresh_end`, belong to the lists of claim.h */
	uint64_t returned_end;
	uint32_t sender_cpu; /* these two are hints for waiters (wake.h) */
	uint32_t receiver_cpu;
	uint64_t watchers[SHM_WATCHER_BITS / 64]; /* by client's slot, modulo the number of bits */
	uint64_t tail;
	uint64_t spare_of_senders[15];
	uint64_t head;
	uint64_t fresh_end;
	uint64_t spare_of_receivers[14];
};
SHM_PIN(sizeof(struct shm_channel) == 384);

/* Where the thread behind a client's descriptors of channels sleeps (wake.h). */
struct shm_ready_set {
	uint32_t event_count;
	uint32_t forward; /* 1 more than the slot whose set serves this client, or 0 for none */
	uint32_t spare[14];
	uint64_t channels[SHM_MAX_CHANNELS / 64]; /* those that the thread must look at */
};
SHM_PIN(sizeof(struct shm_ready_set) == 576);

struct shm_slot {
	uint64_t ref;	/* 0 ends the stream */
	uint64_t stamp; /* length:43 | lap:21 */
} __attribute__((aligned(16)));
SHM_PIN(sizeof(struct shm_slot) == 16);

/* The place of one message in an acknowledged channel (claim.h). */
struct shm_cell {
	struct shm_slot slot;
	uint64_t state;
	uint32_t attempts; /* the claims of this message so far; its claimer writes it */
	uint32_t spare;
};
SHM_PIN(sizeof(struct shm_cell) == 32);

enum {
	SHM_MARK_LEVELS = 4,
	SHM_MAX_POOL_SLABS = 1 << (6 * SHM_MARK_LEVELS),
	SHM_PACKED_ALIGNS = 9, /* the powers of two from a granule to a page */
};

/* A node of a partial set (partial.h). A mark is named by node << 6 | bit. */
struct shm_mark_node {
	uint64_t marks;
	uint32_t parent_mark;		  /* 0 in a root */
	uint32_t unmarks;		  /* counts the marks cleared (client/alloc/reserve.c) */
	uint32_t gaps[SHM_PACKED_ALIGNS]; /* (packed.h) */
	uint32_t spare[3];
	uint32_t children[64]; /* nodes, or slabs in a leaf; 0 for none */
};
SHM_PIN(sizeof(struct shm_mark_node) == 320);

/* A slab's descriptor. Number 0 is unused. A descriptor keeps its run of words for ever. */
struct shm_slab {
	uint32_t frozen_by; /* 0, a client's holder, or SHM_FROZEN_BY_DAEMON */
	union {
		uint32_t cursor;     /* where its next freezer starts to look */
		uint32_t old_length; /* of a large object while it shrinks (slab.h), else 0 */
	};
	uint32_t first_word;
	uint32_t objects;
	uint64_t offset; /* of the first object, from the start of the first arena */
	uint64_t stride;
	uint32_t serial; /* of its cache, and so not 0 while it is granted */
	uint16_t cache;
	uint16_t arena;
	uint32_t mark;
	uint32_t takes;		  /* counts takes since its grant, to show use between sweeps */
	uint32_t sides;		  /* where its side records start, if its cache has them */
	uint32_t packed_granules; /* its size if it is packed, else 0 */
	uint32_t gap;		  /* (packed.h) */
	uint32_t length;	  /* the pages of a large object (slab.h), else 0 */
};
SHM_PIN(sizeof(struct shm_slab) == 64);

#define SHM_FROZEN_BY_DAEMON UINT32_MAX

/* An entry of the page map, which describes the objects that start in one page (view.h). It is all
 * zeros if none does. Each page of a packed slab has the slab's first word, and 0 objects. */
struct shm_page {
	uint32_t first_word;
	uint32_t list_offset; /* of their cache's list among a CPU's lists */
	uint16_t start;	      /* the low bits of the first one's offset */
	uint16_t inverse;     /* of the stride's odd factor, modulo 2^16 */
	uint16_t objects;
	uint8_t shift; /* the stride's factors of two */
	uint8_t arena;
} __attribute__((aligned(16)));
SHM_PIN(sizeof(struct shm_page) == 16 && offsetof(struct shm_page, start) == 8 &&
	offsetof(struct shm_page, inverse) == 10 && offsetof(struct shm_page, objects) == 12 &&
	offsetof(struct shm_page, shift) == 14);

struct shm_hint {
	uint64_t ref;
	uint64_t offset;
};

/* A cache on one CPU: Linux's kmem_cache_cpu (cpu-list.h). */
struct shm_list {
	uint32_t top; /* the top hint lies this many bytes past `blank` */
	uint32_t end; /* the highest `top`; 0 until the daemon has backed the hints */
	uint32_t active_slab;
	uint8_t arena;
	uint8_t wanted; /* a request by doorbell */
	uint16_t spare;
	struct shm_hint blank; /* the top hint of a list that was never set up */
};
SHM_PIN(sizeof(struct shm_list) == 32 && offsetof(struct shm_list, blank) == 16);

enum {
	SHM_LINE_WORDS = SHM_LINE_SIZE / sizeof(uint64_t),
	SHM_LISTS_SIZE = SHM_MAX_CACHES * sizeof(struct shm_list),
	/* A page more than the hints need, so that each cache's can start in another cache set. */
	SHM_HINTS_SIZE = SHM_MAX_LIST_OBJECTS * sizeof(struct shm_hint) + SHM_PAGE_SIZE,
	SHM_CPU_STRIDE = SHM_LISTS_SIZE + SHM_MAX_CACHES * SHM_HINTS_SIZE,
};

/* The tables that lie in SHM_REGION_SPARE. */
struct shm_spare {
	struct shm_region programs;   /* struct shm_program, by tag */
	struct shm_region ready_sets; /* struct shm_ready_set, for each client */
	struct shm_region
		footprints; /* struct shm_footprint: that of the strays, then each client's */
};

struct shm_spare layout_spare(const struct shm_format *format);

/* Lays out a heap of `arena_count` arenas that can each grow to `arena_size`. */
void layout_init(struct shm_format *format, uint32_t arena_count, uint64_t arena_size,
		 uint32_t cpu_count);

/* Whether this release can use a control file of `file_size` bytes that starts with `format`.
 * Returns 0, -EPROTONOSUPPORT for another version, or -EUCLEAN. */
int layout_check(const struct shm_format *format, uint64_t file_size, struct failure *failure);
