/* A channel's ring of refs.
 *
 * Theory: `head` and `tail` are positions, which count up for ever. Position p uses slot p modulo
 * the number of slots, and the quotient is its lap. A slot is filled for p if its stamp has p's
 * lap. A slot is only a hint: the object's word says whether the object is still queued.
 * Invariant: Every position below `tail` is filled, and at most one more. Every message below
 *            `head` has been received or has gone stale.
 * Sending:   The sender makes the word SENT c, fills the slot at `tail` with one CAS of 16 bytes,
 *            and moves `tail`. That CAS is the commit.
 * Receiving: The receiver reads the slot at `head`, takes the object by a CAS on its word, and
 *            moves `head`. That CAS is the commit. Receivers never write a slot. Broadcasts differ
 *            (hold.h).
 * Helping:   Whoever finds the slot at `tail` filled, or the one at `head` stale, moves that index.
 *            So nobody waits for a process that stopped after its commit.
 * Ending:    A ref of 0 ends the stream, and neither index passes it. A spare slot ensures room.
 * Order:     All accesses are sequentially consistent. If an index is the same before and after its
 *            slot is read, the slot was of that index's lap or the one before, and was not being
 *            reused. A sender that was stopped for whole laps fails its CAS, unless the slot had
 *            the same lap again, and the same ref with the same generation.
 * Crash:     When c dies, the daemon looks at each slot that c noted (footprint.h). A word that
 *            is SENT c and missing from its slot was never queued: the object is freed, or goes
 *            back to the heap if it was persistent. The audit covers a lost note. It changes each
 *            word that a ring names to CHANNEL k, so one that stays SENT after its sender's death
 *            was never queued either. */
#pragma once

#include "shm/wake.h"

/* clang has the instruction on aarch64 without saying so. */
#if defined(__x86_64__) || defined(__aarch64__) || defined(__GCC_HAVE_SYNC_COMPARE_AND_SWAP_16)
#define RING_SUPPORTED 1
#else
#define RING_SUPPORTED 0
#endif

enum {
	RING_LAP_BITS = 21,
	RING_LAP_MASK = (1 << RING_LAP_BITS) - 1,
};

static_assert(SHM_MAX_SIZE >> (64 - RING_LAP_BITS) == 0, "a stamp has room for any length");

struct ring {
	struct shm_channel *shared;
	struct shm_slot *slots;
	uint32_t capacity;
	uint32_t shift; /* log2 of the number of slots */
	const struct shm_view *view;
};

struct ring_message {
	uint64_t position;
	uint64_t ref;
	uint64_t length;
};

struct ring_vacancy {
	uint64_t position;
	struct shm_slot seen;
	uint32_t number; /* of the slot, or of the cell (claim.h) */
};

enum ring_state {
	RING_READY,
	RING_EMPTY,
	RING_ENDED,
};

/* A channel's id is salt:20 | serial:32 | index:12. The random salt sets apart the ids of another
 * heap, and those from before the serials wrapped around. */
enum {
	ID_SERIAL_SHIFT = 12,
	ID_SALT_SHIFT = 44,
};

static_assert(SHM_MAX_CHANNELS == 1 << ID_SERIAL_SHIFT, "an id can name any slot");

static inline uint64_t channel_id_make(uint32_t index, uint32_t serial, uint32_t salt)
{
	return (uint64_t)salt << ID_SALT_SHIFT | (uint64_t)serial << ID_SERIAL_SHIFT | index;
}

static inline uint32_t ring_shift(uint32_t capacity)
{
	return log2_ceil((uint64_t)capacity + 1);
}

static inline uint32_t ring_pages(uint32_t capacity)
{
	return (uint32_t)div_round_up(sizeof(struct shm_slot) << ring_shift(capacity),
				      SHM_PAGE_SIZE);
}

static inline struct ring ring_at(const struct shm_view *view, uint32_t index, uint32_t page,
				  uint32_t capacity)
{
	return (struct ring){ &view->channels[index],
			      (void *)(view->rings + (size_t)page * SHM_PAGE_SIZE), capacity,
			      ring_shift(capacity), view };
}

ALWAYS_INLINE struct shm_slot *ring_slot(const struct ring *ring, uint64_t position)
{
	return &ring->slots[position & ((UINT64_C(1) << ring->shift) - 1)];
}

/* Laps count from 1, so that a zeroed ring is empty. */
ALWAYS_INLINE uint64_t ring_lap(const struct ring *ring, uint64_t position)
{
	return ((position >> ring->shift) + 1) & RING_LAP_MASK;
}

/* Returns whether `position` is filled. If `head` has passed it, the ref may be a later lap's. */
ALWAYS_INLINE bool ring_read(const struct ring *ring, uint64_t position,
			     struct ring_message *message)
{
	const struct shm_slot *slot = ring_slot(ring, position);
	uint64_t stamp = load_ordered(&slot->stamp);

	*message =
		(struct ring_message){ position, load_ordered(&slot->ref), stamp >> RING_LAP_BITS };
	return (stamp & RING_LAP_MASK) == ring_lap(ring, position);
}

ALWAYS_INLINE enum ring_state ring_front(const struct ring *ring, struct ring_message *message)
{
	for (;;) {
		uint64_t head = load_ordered(&ring->shared->head);
		bool filled = ring_read(ring, head, message);

		if (likely(load_ordered(&ring->shared->head) == head))
			return !filled ? RING_EMPTY : message->ref ? RING_READY : RING_ENDED;
	}
}

/* Moves `head` past `position`. Returns false if another thread already has. */
ALWAYS_INLINE bool ring_pass(const struct ring *ring, uint64_t position)
{
	bool moved = compare_swap(&ring->shared->head, &position, position + 1);

	if (unlikely(event_count_is_armed(&ring->shared->departures)))
		wake_sender(ring->shared);
	return moved;
}

ALWAYS_INLINE void ring_move_tail(const struct ring *ring, uint64_t position)
{
	compare_swap(&ring->shared->tail, &position, position + 1);
}

/* Finds the first unfilled position, ignoring the capacity. Returns false if the stream ended. */
ALWAYS_INLINE bool ring_back(const struct ring *ring, struct ring_vacancy *vacancy)
{
	for (;;) {
		uint64_t tail = load_ordered(&ring->shared->tail);
		const struct shm_slot *slot = ring_slot(ring, tail);

		vacancy->position = tail;
		vacancy->number = (uint32_t)(slot - ring->slots);
		vacancy->seen.stamp = load_ordered(&slot->stamp);
		vacancy->seen.ref = load_ordered(&slot->ref);
		if (unlikely(load_ordered(&ring->shared->tail) != tail))
			continue;
		if (likely((vacancy->seen.stamp & RING_LAP_MASK) != ring_lap(ring, tail)))
			return true;
		if (!vacancy->seen.ref)
			return false;
		ring_move_tail(ring, tail);
	}
}

ALWAYS_INLINE bool slot_swap(struct shm_slot *slot, struct shm_slot seen, struct shm_slot value)
{
#if defined(__x86_64__)
	bool swapped;

	/* Compilers emit this only with -mcx16. */
	__asm__ volatile("lock cmpxchg16b %[slot]"
			 : [slot] "+m"(*slot), "+a"(seen.ref), "+d"(seen.stamp), "=@ccz"(swapped)
			 : "b"(value.ref), "c"(value.stamp)
			 : "memory");
	return swapped;
#elif RING_SUPPORTED
	return __sync_bool_compare_and_swap((__uint128_t *)slot,
					    (__uint128_t)seen.stamp << 64 | seen.ref,
					    (__uint128_t)value.stamp << 64 | value.ref);
#else
	(void)slot, (void)seen, (void)value;
	return false;
#endif
}

/* Fills the vacancy and wakes a receiver. Returns false if another sender was first. */
ALWAYS_INLINE bool ring_fill(const struct ring *ring, const struct ring_vacancy *vacancy,
			     uint64_t ref, uint64_t length)
{
	struct shm_slot value = { ref,
				  length << RING_LAP_BITS | ring_lap(ring, vacancy->position) };

	if (unlikely(!slot_swap(ring_slot(ring, vacancy->position), vacancy->seen, value)))
		return false;
	if (likely(ref))
		ring_move_tail(ring, vacancy->position);
	if (unlikely(event_count_is_armed(&ring->shared->arrivals)))
		wake_receiver(ring->view, ring->shared);
	return true;
}

/* Whether a ring's `ref` still stands for an object with this word. */
static inline bool ref_is_queued(uint64_t ref, uint64_t word)
{
	return ref_same_generation(ref, word) &&
	       (word_is_shared(word) || word_kind(word) == HOLDER_LENT);
}

static inline bool view_has_queued(const struct shm_view *view, uint64_t ref)
{
	return ref_is_queued(ref, ref_word(view, ref));
}
