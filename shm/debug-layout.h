/* The part of the stored format (layout.h) that debugging uses. None of it decides who has an
 * object, so damage here can only spoil a report. */
#pragma once

#include "shm/limits.h"

#include <stdbool.h>

/* Who did something, and when. All zeros means nobody, and a time alone means the daemon. */
struct shm_track {
	uint64_t who;  /* 0:1 | site:19 | process:22 | thread:22, or as track_who_by_owner() */
	uint64_t time; /* CLOCK_REALTIME, in ns */
};

enum {
	TRACK_ID_BITS = 22, /* Linux's limit on PIDs */
	TRACK_ID_MASK = (1 << TRACK_ID_BITS) - 1,
};

#define TRACK_BY_OWNER (UINT64_C(1) << 63)

static inline uint64_t track_who(uint32_t site, uint32_t pid, uint32_t tid)
{
	return ((uint64_t)site << TRACK_ID_BITS | (pid & TRACK_ID_MASK)) << TRACK_ID_BITS |
	       (tid & TRACK_ID_MASK);
}

/* This is for a client that has no PID in the daemon's namespace. */
static inline uint64_t track_who_by_owner(uint32_t site, uint32_t owner)
{
	return TRACK_BY_OWNER | track_who(site, 0, 0) | owner;
}

static inline uint32_t track_site(struct shm_track track)
{
	return (uint32_t)((track.who & ~TRACK_BY_OWNER) >> 2 * TRACK_ID_BITS);
}

/* Each of these returns 0 if the track is of the other form. */

static inline uint32_t track_pid(struct shm_track track)
{
	return track.who & TRACK_BY_OWNER ? 0
					  : (uint32_t)(track.who >> TRACK_ID_BITS) & TRACK_ID_MASK;
}

static inline uint32_t track_tid(struct shm_track track)
{
	return track.who & TRACK_BY_OWNER ? 0 : (uint32_t)track.who & TRACK_ID_MASK;
}

static inline uint32_t track_owner(struct shm_track track)
{
	return track.who & TRACK_BY_OWNER ? (uint32_t)track.who : 0;
}

/* Tells whether the track is that of the client with this PID, which may be 0, and identity. */
static inline bool track_is_of(struct shm_track track, uint32_t pid, uint32_t owner)
{
	return pid ? track_pid(track) == pid : track_owner(track) == owner;
}

/* The side record of an object in a cache with any of SHM_DEBUG_STORED (guard.h). */
struct shm_side {
	uint32_t state;
	uint32_t slack; /* the usable bytes that were not asked for */
	struct shm_track allocated;
	struct shm_track freed;
};
SHM_PIN(sizeof(struct shm_side) == 40);

enum {
	SHM_MAX_SITES = 16384,
	SHM_MAX_MODULES = 1024,
	SHM_SITE_FRAMES = 20,
	SHM_FRAME_MODULE_SHIFT = 48,
	SHM_MAX_FAULTS = 256, /* that wait for the daemon */
	SHM_FAULT_BYTES = 64,
	SHM_TRACE_EVENTS = 16384,
};

/* The start of each entry in the two tables of call stacks and modules. Entry 0 is never used. */
struct shm_entry {
	uint64_t hash; /* of the contents; 0 while the entry is vacant */
	uint64_t ready;
};

/* A call stack of one program. */
struct shm_site {
	struct shm_entry entry;
	uint32_t program; /* its tag */
	uint32_t depth;
	/* module:16 | a return address less the module's load bias:48, the innermost first. */
	uint64_t frames[SHM_SITE_FRAMES];
};
SHM_PIN(sizeof(struct shm_site) == 184);

/* An executable or a shared library. */
struct shm_module {
	struct shm_entry entry;
	uint64_t build_id_size;
	uint8_t build_id[40];
	char path[448]; /* as the client sees it */
};
SHM_PIN(sizeof(struct shm_module) == 512);

enum shm_fault_kind {
	FAULT_OVERFLOW = 1,
	FAULT_UNDERFLOW = 2,
	FAULT_WRITE_AFTER_FREE = 3,
	FAULT_DOUBLE_FREE = 4,
	FAULT_INVALID_FREE = 5, /* of an address inside an object */
	FAULT_FOREIGN_FREE = 6, /* of another process's object */
	FAULT_WRONG_CACHE = 7,
	/* The process got an injected failure, and then ended without another allocation, a
	 * disconnection or exit(). That suggests a bug, but does not prove one. */
	FAULT_END_AFTER_FAILURE = 8,
	FAULT_KINDS,
};

/* The damaged bytes are those from `first` to `last`, counted from the object's start. For an
 * invalid free, `first` is where the address points. */
struct shm_fault {
	uint32_t kind;
	uint32_t cache;
	uint32_t serial;
	uint32_t index; /* of the object's word, or 0 */
	uint64_t word;
	uint64_t offset;
	uint64_t size; /* as asked for */
	int64_t first;
	int64_t last;
	struct shm_track finder;
	struct shm_track allocated;
	struct shm_track freed;
	uint8_t expected; /* at `first` */
	uint8_t byte_count;
	uint8_t spare[22];
	uint8_t bytes[SHM_FAULT_BYTES]; /* from `first` on */
};
SHM_PIN(sizeof(struct shm_fault) == 192);

enum shm_event_kind {
	EVENT_ALLOC = 1,
	EVENT_FREE = 2,
	EVENT_RECLAIM = 3,
	EVENT_INJECTED_FAILURE = 4,
};

struct shm_trace_event {
	uint64_t number; /* plus 1; 0 while the event is being written */
	uint32_t kind;
	uint32_t serial; /* of the cache */
	uint64_t offset;
	uint64_t size;
	struct shm_track track;
};
SHM_PIN(sizeof(struct shm_trace_event) == 48);

/* The daemon backs this, and sets `limits.debug`, before any cache shows a debug flag. */
struct shm_debug {
	uint64_t trace_head; /* the number of the next event */
	uint64_t lost_faults;
	uint64_t spare[6];
	uint32_t fault_writers[SHM_MAX_FAULTS]; /* (debug.h) */
	struct shm_fault faults[SHM_MAX_FAULTS];
	struct shm_trace_event trace[SHM_TRACE_EVENTS];
	struct shm_module modules[SHM_MAX_MODULES];
	struct shm_site sites[SHM_MAX_SITES];
};
SHM_PIN(sizeof(struct shm_debug) == 4375616);

/* When allocations fail in a cache with SHM_DEBUG_FAIL. Each process counts by itself. */
struct shm_injection {
	uint32_t per_million; /* the share of the candidates that fail */
	uint32_t interval;    /* every so many allocations, one is a candidate */
	uint64_t count;	      /* the most failures in one process */
	uint64_t seed;
};
SHM_PIN(sizeof(struct shm_injection) == 24);
