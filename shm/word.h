/* State words. Each object has one 64-bit word in the control file, which says who has it.
 *
 * Theory: a word is generation:32 | holder:32, and a holder is kind:4 | flags:5 | id:23.
 * Invariant: An object changes hands by one store to its word. At any moment a word has either one
 *            possible writer, or only writers that use CAS. Lists and marks are only hints: they
 *            may be missing, doubled or stale, and are checked against the word before use.
 * Kinds:     Each kind, with its id, says what the object is, and who may write its word.
 *   RETIRED        No object exists. The daemon writes it.
 *   FREE           It is free in its slab. Whoever has frozen the slab writes it (slab.h).
 *   CPU n          It is free on CPU n's list. A sequence on CPU n writes it (cpu-list.h).
 *   CLIENT c       Client c owns it and writes it. The daemon does once c is dead.
 *   FREEING c      One thread of c is freeing it and writes it. The daemon does once c is dead.
 *   DYING          It has been freed, and a sweep will finish that. The daemon writes it.
 *   DAMAGED        Debugging has set it aside. The daemon writes it.
 *   QUARANTINED t  Its owner was found dead at time t, and I/O may still land in it. The daemon
 *                  writes it (daemon/heap/sweep/quarantine.h).
 *   LENT n         It has no owner, but may have readers, and up to n channels have it queued.
 *                  Anyone writes it, by CAS (hold.h).
 *   MEMBER r       It belongs to the group whose root has the word r. Anyone writes it, by CAS
 *                  (group.h). The high bits of r are the low bits of the generation.
 *   MAP m          It is an entry or a value in map m. Anyone writes it, by CAS, and so may end
 *                  the CLIENT c of an object that c has committed to a map (map/map.h).
 * Shared:    Anyone writes these kinds too, by CAS, and only they can be reached by a ref.
 *   OFFERED c      Client c owns it, and a ref to it is out.
 *   HEAP t         It outlives every process. The tag t names the program that made it.
 *   SENT c         Client c has queued it in a channel, or is about to (ring.h).
 *   SENT_PERSISTENT c  This is SENT c for an object that the heap owned.
 *   CHANNEL k      It is queued in channel k. With IN_CELL it has been claimed, and k is its cell
 *                  (claim.h). Its ref can then no longer take or free it.
 * Refs:      A ref is generation:32 | index:32. It is good while the word at that index is shared
 *            and has that generation. The generation rises when a word stops being shared and when
 *            its slab is retired, and is never reset, since a word's memory has no other use. So
 *            each generation of a word has one address, and a successful CAS proves that the slab's
 *            descriptor, read before it, was the right one.
 * Roots:     No flag is left for a group's root, so its mark is CONSTRUCTED with an odd generation.
 *            Any other word with that flag has an even one, and the flag makes it rise by two.
 * Order:     A store that lets another CPU act (FREE, or a shared kind) releases the object's
 *            contents, and whoever acts on the word acquires them.
 * Crash:     The word names whoever had the object last. A reclaim frees what the dead had. */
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
	HOLDER_MEMBER = 14,
	HOLDER_MAP = 15,
	HOLDER_KINDS,
};

enum {
	HOLDER_KIND_SHIFT = 28,
	HOLDER_CONSTRUCTED = 1 << 27, /* the cache's constructor has run on it */
	/* These serve publishing (daemon/heap/registry/name.h). */
	HOLDER_NAMING = 1 << 26,
	HOLDER_CLAIMED = 1 << 25, /* with FREEING: a bulk free has claimed it, and may undo that */
	HOLDER_NAME_PARITY = 1 << 24,
	HOLDER_NAME_FLAGS = HOLDER_NAMING | HOLDER_CLAIMED | HOLDER_NAME_PARITY,
	HOLDER_UNCONFIRMED = 1 << 26, /* with LENT: the audit doubts its count (hold.h) */
	HOLDER_HELD = 1 << 23,	      /* someone has held it since it was allocated */
	/* These go with QUARANTINED (daemon/heap/sweep/quarantine.h). */
	HOLDER_KILLED = 1 << 26,
	HOLDER_DEFERRED = 1 << 25,
	HOLDER_ID_MASK = (1 << 23) - 1,
	HOLDER_IN_CELL = 1 << 22, /* in the id of CHANNEL */
	/* With MEMBER, the id takes the place of the other flags. */
	HOLDER_NODE = 1 << 26, /* it is a node of its group's index */
	HOLDER_ROOT_BITS = 26,
	MAP_IDS = 1 << 22, /* the ids of MAP from here on are unused */
};

#define WORD_GENERATION_ONE (UINT64_C(1) << 32)
#define WORD_GENERATION_MASK (~(WORD_GENERATION_ONE - 1))
/* A word does not start at generation 0, where every small number would be a good ref. A counter
 * would then hide leaks from the scan, and a mistaken ref would free someone's object. */
#define WORD_GENERATION_FIRST (UINT64_C(0x51ab) << 32)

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

/* Returns the word without its holder. */
static inline uint64_t word_load_generation(const uint64_t *word)
{
	return (uint64_t)load_acquire((const word_half *)word + 1) << 32;
}

/* Reads a word in two loads, between which it may change. So this suits only a word that the caller
 * owns, or the expected value for a CAS. */
static inline uint64_t word_load_halves(const uint64_t *word)
{
	uint32_t holder = word_load_holder(word);

	return word_load_generation(word) | holder;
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

/* Returns the kind and the id, without the flags. */
static inline uint32_t word_holder(uint64_t word)
{
	return holder_make(word_kind(word), word_id(word));
}

/* Returns the word with a new holder. The generation, CONSTRUCTED and HELD carry over. */
static inline uint64_t word_pass(uint64_t word, uint32_t holder)
{
	return (word & (WORD_GENERATION_MASK | HOLDER_CONSTRUCTED | HOLDER_HELD)) | holder;
}

/* Returns the least rise of the generation that neither gives nor takes a root's mark. */
static inline uint64_t word_step(uint64_t word)
{
	return WORD_GENERATION_ONE +
	       (word & HOLDER_CONSTRUCTED) * (WORD_GENERATION_ONE / HOLDER_CONSTRUCTED);
}

/* As word_pass(), but the generation rises, so every ref and hint to the object goes stale. */
static inline uint64_t word_renew(uint64_t word, uint32_t holder)
{
	return word_pass(word, holder) + word_step(word);
}

#define WORD_ROOT_MARK (WORD_GENERATION_ONE | HOLDER_CONSTRUCTED)

static inline bool word_is_member(uint64_t word)
{
	return word_kind(word) == HOLDER_MEMBER;
}

static inline bool word_is_root(uint64_t word)
{
	return (word & WORD_ROOT_MARK) == WORD_ROOT_MARK && !word_is_member(word);
}

/* Whether the word is a root that has been freed, and whose members a reclaim has yet to free. */
static inline bool word_is_ending(uint64_t word)
{
	return word_kind(word) == HOLDER_DYING && word_is_root(word);
}

/* Gives a new object's word CONSTRUCTED, without making it a root. */
static inline uint64_t word_construct(uint64_t word)
{
	return (word + (word & WORD_GENERATION_ONE)) | HOLDER_CONSTRUCTED;
}

/* Makes a new object's word MEMBER `root`. The generation rises as far as its low bits need. */
static inline uint64_t word_join(uint64_t word, uint32_t root)
{
	uint64_t rise =
		((root >> HOLDER_ROOT_BITS) - (word >> 32)) % (1 << (32 - HOLDER_ROOT_BITS));

	return ((word & (WORD_GENERATION_MASK | HOLDER_CONSTRUCTED)) + (rise << 32)) |
	       holder_make(HOLDER_MEMBER, 0) | root % (1 << HOLDER_ROOT_BITS);
}

/* Returns the index of the root's word that a member's word names. */
static inline uint32_t word_root(uint64_t member)
{
	return (uint32_t)(member >> 32) << HOLDER_ROOT_BITS |
	       (uint32_t)member % (1 << HOLDER_ROOT_BITS);
}

static inline bool word_is_node_of(uint64_t word, uint32_t root)
{
	return word_is_member(word) && word & HOLDER_NODE && word_root(word) == root;
}

/* As word_renew(), but it drops the flags too, for an object whose contents are unknown. A root
 * that becomes LENT or DYING stays one, so that its members are freed before it. */
static inline uint64_t word_reset(uint64_t word, enum holder_kind kind)
{
	if (word_is_root(word) && (kind == HOLDER_LENT || kind == HOLDER_DYING))
		return word_renew(word & ~(uint64_t)HOLDER_HELD, holder_make(kind, 0));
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

/* Whether a message has been claimed at least once, and not yet acknowledged. */
static inline bool word_is_claimed(uint64_t word)
{
	uint32_t mask = holder_make(HOLDER_KINDS - 1, HOLDER_IN_CELL);

	return (word & mask) == holder_make(HOLDER_CHANNEL, HOLDER_IN_CELL);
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

/* Returns the word LENT 0: the object has lost its owner, and no channel has it queued. */
static inline uint64_t word_lend(uint64_t word)
{
	return word_renew(word & ~(uint64_t)HOLDER_HELD, holder_make(HOLDER_LENT, 0));
}

/* As word_pass() between shared kinds. It keeps the flags of a publication that is under way. */
static inline uint64_t word_share(uint64_t word, uint32_t holder)
{
	return word_pass(word, holder) | (word & HOLDER_NAME_FLAGS);
}

/* Returns a LENT word with one ring fewer that has it queued. */
static inline uint64_t word_count_down(uint64_t word)
{
	return word_id(word) > 1 ? word_pass(word, word_holder(word) - 1) : word_lend(word);
}

/* Returns a SENT word that was never queued to its sender, or to the heap with the tag `program`.
 */
static inline uint64_t word_unsend(uint64_t word, uint32_t program)
{
	return word_share(word, word_kind(word) == HOLDER_SENT
					? holder_make(HOLDER_OFFERED, word_id(word))
					: holder_make(HOLDER_HEAP, program));
}

static inline bool word_names_client(uint64_t word)
{
	return word_kind(word) >= HOLDER_CLIENT && word_kind(word) <= HOLDER_FREEING;
}

static inline bool word_is_allocated(uint64_t word)
{
	return word_kind(word) == HOLDER_CLIENT || word_is_shared(word);
}

/* Whether a quarantined object counts as freed, so that only its reuse has to wait. */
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

/* Whether the object has no owner, and is kept only for its readers. */
static inline bool word_is_pinned(uint64_t word)
{
	return word_kind(word) == HOLDER_LENT || word_is_held_in_quarantine(word);
}

/* Returns how many channels may have a broadcast object queued, or 0 for any other. */
static inline uint32_t word_broadcast_count(uint64_t word)
{
	return word_kind(word) == HOLDER_LENT ? word_id(word) : 0;
}

static inline bool word_is_in_map(uint64_t word)
{
	return word_kind(word) == HOLDER_MAP && word_id(word) < MAP_IDS;
}

/* Whether some process may rightly be using the object's bytes. */
static inline bool word_is_in_use(uint64_t word)
{
	return word_is_allocated(word) || word_is_pinned(word) || word_is_member(word) ||
	       word_is_in_map(word);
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

/* Whether the ref may also take or free its object. */
static inline bool ref_can_take(uint64_t ref, uint64_t word)
{
	return ref_is_good(ref, word) && !word_is_claimed(word);
}
