/* State words: the one truth about who has each object.
 *
 * Theory: a word is generation:32 | holder:32, and a holder is kind:4 | flags:5 | id:23.
 * Invariant: every change of hands is one store to the word, and at any moment a word has either
 *            one possible writer, or only writers that use CAS. Lists and marks are hints, which
 *            may be missing, doubled or stale, and are checked against the word before use.
 * Writers:   RETIRED    the daemon
 *            FREE       whoever has frozen the slab (slab.h)
 *            CPU n      a restartable sequence on CPU n (cpu-list.h)
 *            CLIENT c   c; the daemon once c is dead
 *            FREEING c  the one thread of c that won it; the daemon once c is dead
 *            OFFERED c  anyone, by CAS: c owns it, and a ref is out
 *            HEAP t     anyone, by CAS: it outlives every process; t tags the program that made it
 *            SENT c     anyone, by CAS: c has queued it in a channel, or is about to (ring.h)
 *            SENT_PERSISTENT c  the same, for an object that was the heap's
 *            CHANNEL k  anyone, by CAS: it is queued in channel k
 *            LENT n     anyone, by CAS: it has no owner, but may have readers, and n channels may
 *                       have it queued for more (hold.h)
 *            DYING      the daemon: it has been freed, and the sweep is to finish that
 *            DAMAGED    the daemon: debugging has set it aside
 *            QUARANTINED t  the daemon: its owner was found dead at time t, and I/O may still
 *                       land in it (daemon/heap/sweep/quarantine.h)
 * Refs:      a ref is generation:32 | index:32, and is good while the word has that generation
 *            and is shared: OFFERED, HEAP, or one that is queued. The generation rises whenever
 *            a word leaves those kinds, and when its slab is retired. So a word with a given
 *            generation has one address, and a CAS that succeeds proves that the slab's
 *            descriptor, read before it, was the right one. The generation is never reset, for
 *            words have no other use.
 * Order:     a store that lets another CPU act (FREE, or a shared kind) releases the object's
 *            contents, and whoever acts on it acquires.
 * Crash:     the word names the last holder. The sweep frees what names a dead client. */
#pragma once

#include "base/macros.h"

#include <stdbool.h>

enum holder_kind {
	HOLDER_RETIRED = 0, /* so that fresh memory holds no object */
	HOLDER_FREE = 1,
	HOLDER_CPU = 2,
	HOLDER_CLIENT = 3,
	HOLDER_OFFERED = 4,
	HOLDER_FREEING = 5,
	HOLDER_HEAP = 6,
	HOLDER_DYING = 7,
	HOLDER_DAMAGED = 8,
	HOLDER_QUARANTINED = 9,
	HOLDER_SENT = 10,
	HOLDER_CHANNEL = 11,
	HOLDER_LENT = 12,
	HOLDER_SENT_PERSISTENT = 13,
	HOLDER_KINDS,
};

enum {
	HOLDER_KIND_SHIFT = 28,
	HOLDER_CONSTRUCTED = 1 << 27, /* the cache's constructor has run on it */
	/* For publishing (daemon/heap/registry/name.h). */
	HOLDER_NAMING = 1 << 26,
	HOLDER_CLAIMED = 1 << 25, /* with FREEING: by a bulk free that may yet be undone */
	HOLDER_NAME_PARITY = 1 << 24,
	HOLDER_NAME_FLAGS = HOLDER_NAMING | HOLDER_CLAIMED | HOLDER_NAME_PARITY,
	HOLDER_SUSPECT = 1 << 26, /* with LENT (hold.h) */
	HOLDER_HELD = 1 << 23,	  /* someone has held it since it was allocated */
	/* With QUARANTINED (daemon/heap/sweep/quarantine.h). */
	HOLDER_KILLED = 1 << 26,
	HOLDER_DEFERRED = 1 << 25,
	HOLDER_ID_MASK = (1 << 23) - 1,
};

#define WORD_GENERATION_ONE (UINT64_C(1) << 32)
#define WORD_GENERATION_MASK (~(WORD_GENERATION_ONE - 1))

/* The fast paths store only the holder, and a wider load just after that would stall. */
typedef uint32_t __attribute__((may_alias)) word_half;

static inline uint32_t word_load_holder(const uint64_t *word)
{
	return load_acquire((const word_half *)word);
}

static inline void word_store_holder(uint64_t *word, uint32_t holder)
{
	store_relaxed((word_half *)word, holder);
}

static inline uint32_t word_load_generation(const uint64_t *word)
{
	return load_acquire((const word_half *)word + 1);
}

/* The halves may be of different moments, so this suits only a word that is the caller's, or the
 * guess for a CAS. */
static inline uint64_t word_load_halves(const uint64_t *word)
{
	uint32_t holder = word_load_holder(word);

	return (uint64_t)word_load_generation(word) << 32 | holder;
}

static inline uint32_t holder_make(enum holder_kind kind, uint32_t id)
{
	return (uint32_t)kind << HOLDER_KIND_SHIFT | (id & HOLDER_ID_MASK);
}

static inline enum holder_kind word_kind(uint64_t word)
{
	return (enum holder_kind)((uint32_t)word >> HOLDER_KIND_SHIFT);
}

static inline uint32_t word_id(uint64_t word)
{
	return (uint32_t)word & HOLDER_ID_MASK;
}

/* The kind and the id, without the flags. */
static inline uint32_t word_holder(uint64_t word)
{
	return holder_make(word_kind(word), word_id(word));
}

/* The same object in other hands. Only its being constructed or held carries over. */
static inline uint64_t word_pass(uint64_t word, uint32_t holder)
{
	return (word & (WORD_GENERATION_MASK | HOLDER_CONSTRUCTED | HOLDER_HELD)) | holder;
}

/* As word_pass(), and every ref and hint to it goes stale. */
static inline uint64_t word_renew(uint64_t word, uint32_t holder)
{
	return word_pass(word, holder) + WORD_GENERATION_ONE;
}

/* As word_renew(), for an object whose contents are unknown. */
static inline uint64_t word_reset(uint64_t word, enum holder_kind kind)
{
	return word_renew(word & WORD_GENERATION_MASK, holder_make(kind, 0));
}

enum {
	SENT_KINDS = 1 << HOLDER_SENT | 1 << HOLDER_SENT_PERSISTENT,
	QUEUED_KINDS = SENT_KINDS | 1 << HOLDER_CHANNEL,
	SHARED_KINDS = QUEUED_KINDS | 1 << HOLDER_OFFERED | 1 << HOLDER_HEAP,
};

static inline bool word_is_sent(uint64_t word)
{
	return SENT_KINDS >> word_kind(word) & 1;
}

static inline bool word_is_queued(uint64_t word)
{
	return QUEUED_KINDS >> word_kind(word) & 1;
}

static inline bool word_is_shared(uint64_t word)
{
	return SHARED_KINDS >> word_kind(word) & 1;
}

/* Whether its owner can free it with no regard to other processes. */
static inline bool word_is_private(uint64_t word)
{
	return word_kind(word) == HOLDER_CLIENT && !(word & HOLDER_HELD);
}

/* The object has lost its owner, and no channel has it queued. */
static inline uint64_t word_lend(uint64_t word)
{
	return word_renew(word & ~(uint64_t)HOLDER_HELD, holder_make(HOLDER_LENT, 0));
}

/* As word_pass(), from one shared kind to another, which a call to publish it may be watching. */
static inline uint64_t word_share(uint64_t word, uint32_t holder)
{
	return word_pass(word, holder) | (word & HOLDER_NAME_FLAGS);
}

static inline bool word_names_client(uint64_t word)
{
	return word_kind(word) >= HOLDER_CLIENT && word_kind(word) <= HOLDER_FREEING;
}

static inline bool word_is_allocated(uint64_t word)
{
	return word_kind(word) == HOLDER_CLIENT || word_is_shared(word);
}

/* Whether it counts as freed, and only its reuse has to wait. */
static inline bool word_is_deferred(uint64_t word)
{
	return word_kind(word) == HOLDER_QUARANTINED && word & HOLDER_DEFERRED;
}

/* The kind that reports show. */
static inline enum holder_kind word_reported_kind(uint64_t word)
{
	if (word_is_deferred(word))
		return word & HOLDER_HELD ? HOLDER_LENT : HOLDER_FREE;
	return word_kind(word);
}

static inline bool word_is_held_in_quarantine(uint64_t word)
{
	return word_kind(word) == HOLDER_QUARANTINED && word & HOLDER_HELD;
}

/* Whether some process may rightly be using the object's bytes. */
static inline bool word_is_in_use(uint64_t word)
{
	return word_is_allocated(word) || word_kind(word) == HOLDER_LENT ||
	       word_is_held_in_quarantine(word);
}

static inline uint64_t ref_make(uint32_t index, uint64_t word)
{
	return (word & WORD_GENERATION_MASK) | index;
}

static inline uint32_t ref_index(uint64_t ref)
{
	return (uint32_t)ref;
}

static inline bool ref_same_generation(uint64_t ref, uint64_t word)
{
	return !((ref ^ word) & WORD_GENERATION_MASK);
}

static inline bool ref_is_good(uint64_t ref, uint64_t word)
{
	return ref_same_generation(ref, word) && word_is_shared(word);
}
