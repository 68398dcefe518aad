/* The cells of an acknowledged channel. A message stays in one cell from its send to its
 * acknowledgement, and two lists of cell numbers give the order. So a long claim blocks nobody.
 *
 * Theory: the fresh list has the cells in the order in which they became vacant. Senders fill them
 * at `tail`, and claimers follow at `head`. The returned list has the cells that were given back.
 * A cell's state is CLAIMED by client c, or names a list, a position in it, and who put it there.
 * Invariant: A cell is claimed, or at the position that its state names, or on its way there in the
 *            hands of the client that its state names. So the state alone decides who has a claim.
 * Sending:   As in ring.h, but a vacant cell's stamp is its position. There is room if the next
 *            position has a cell too. One cell more than the capacity leaves room for the end.
 * Claiming:  The claimer commits by a CAS on the state of the cell at a list's head, then moves the
 *            head. It makes the word CHANNEL with the cell's number, which stops withdrawals and
 *            lets an acknowledgement find the cell. Whoever finds a cell gone moves the head.
 * Appending: A claim ends by an append: to the returned list, or after the object's free to the
 *            fresh one. The claimer writes the list's first unused position to the state, and
 *            commits by a CAS on that entry. Each entry has its position, so a list's end is only a
 *            hint. A list has room for all cells, so no entry is overwritten before its claim.
 * Order:     All accesses to states, entries and heads are sequentially consistent. A state that
 *            still has a position after the slot was read proves that the slot was that position's.
 *            A claimer checks after its commit that the channel exists, and the daemon clears the
 *            serial before it reads the states. So it never frees a message under a claimer.
 * Crash:     When c dies, the daemon appends each cell that is CLAIMED by c, or that c did not get
 *            into its list. It does so in c's name, so the next daemon can do it again. */
#pragma once

#include "shm/ring.h"

/* A state is position:39 | phase:2 | client:23. An entry is position + 1:39 | cell:25. */
enum cell_phase {
	CELL_FRESH,
	CELL_RETURNED,
	CELL_CLAIMED,
};

enum {
	CELL_PHASE_SHIFT = 23,
	CELL_POSITION_SHIFT = 25,
	CELL_FILLED = 1, /* a stamp is length:63 | 1, or position:63 | 0 */
};

static_assert(SHM_MAX_CHANNEL_CAPACITY < (int)HOLDER_IN_CELL, "a word can name any cell");

struct cell_list {
	uint64_t *entries;
	uint64_t *head;
	uint64_t *end; /* at or before the first unused position */
};

struct cells {
	struct shm_channel *shared;
	const struct shm_view *view;
	struct shm_cell *all;
	struct cell_list lists[CELL_CLAIMED]; /* by phase */
	uint32_t count;			      /* the capacity, and one for the end */
	uint32_t mask;			      /* a list's entries, less one */
};

/* The message at the head of a list. */
struct cell_front {
	uint64_t position;
	uint64_t state;
	uint64_t ref;
	uint64_t length;
	uint32_t number;
	enum cell_phase list;
};

static inline uint32_t cells_pages(uint32_t capacity)
{
	return (uint32_t)div_round_up(((uint64_t)capacity + 1) * sizeof(struct shm_cell) +
					      (2 * sizeof(uint64_t) << ring_shift(capacity)),
				      SHM_PAGE_SIZE);
}

/* The lists and the cells take the place of the ring's slots. */
static inline struct cells cells_of(const struct ring *ring)
{
	struct shm_channel *shared = ring->shared;
	uint64_t *entries = (uint64_t *)ring->slots;
	size_t length = (size_t)1 << ring->shift;

	return (struct cells){
		.shared = shared,
		.view = ring->view,
		.all = (struct shm_cell *)(entries + 2 * length),
		.lists = { { entries, &shared->head, &shared->fresh_end },
			   { entries + length, &shared->returned_head, &shared->returned_end } },
		.count = ring->capacity + 1,
		.mask = (uint32_t)length - 1,
	};
}

ALWAYS_INLINE uint64_t cell_state(enum cell_phase phase, uint64_t position, uint32_t client)
{
	return position << CELL_POSITION_SHIFT | (uint64_t)phase << CELL_PHASE_SHIFT |
	       word_id(client);
}

ALWAYS_INLINE enum cell_phase state_phase(uint64_t state)
{
	return (enum cell_phase)(state >> CELL_PHASE_SHIFT & 3);
}

ALWAYS_INLINE uint64_t list_entry_make(uint64_t position, uint32_t number)
{
	return (position + 1) << CELL_POSITION_SHIFT | number;
}

/* Returns 0 if the entry is that position's, less if it is older, and more if it is newer. */
ALWAYS_INLINE int64_t list_entry_age(uint64_t entry, uint64_t position)
{
	return (int64_t)(entry - list_entry_make(position, 0)) >> CELL_POSITION_SHIFT;
}

ALWAYS_INLINE uint64_t *list_entry(const struct cells *cells, enum cell_phase list,
				   uint64_t position)
{
	return &cells->lists[list].entries[position & cells->mask];
}

/* Damage cannot make the number point outside the channel. */
ALWAYS_INLINE uint32_t list_entry_cell(const struct cells *cells, uint64_t entry)
{
	return MIN((uint32_t)entry % (1 << CELL_POSITION_SHIFT), cells->count - 1);
}

/* Puts all cells into the fresh list. Their memory is zero. */
static inline void cells_format(const struct cells *cells)
{
	for (uint32_t number = 0; number < cells->count; number++) {
		store_relaxed(&cells->all[number].slot.stamp, (uint64_t)number << 1);
		store_relaxed(&cells->all[number].state, cell_state(CELL_FRESH, number, 0));
		store_relaxed(list_entry(cells, CELL_FRESH, number),
			      list_entry_make(number, number));
	}
	store_relaxed(&cells->shared->fresh_end, cells->count);
}

/* Finds a list's first unused position, and the old entry there. Returns false if it gave up on a
 * list that is damaged or keeps growing, and `*position` is then as far as it came. */
ALWAYS_INLINE bool list_find_end(const struct cells *cells, enum cell_phase list,
				 uint64_t *position, uint64_t *entry)
{
	*position = load_acquire(cells->lists[list].end);
	for (uint32_t steps = 0; likely(steps <= 2 * cells->mask + 2); steps++) {
		*entry = load_ordered(list_entry(cells, list, *position));

		int64_t age = list_entry_age(*entry, *position);

		if (likely(age < 0))
			return true;
		*position += (uint64_t)age + 1;
	}
	return false;
}

static inline uint64_t list_end(const struct cells *cells, enum cell_phase list)
{
	uint64_t position, entry;

	list_find_end(cells, list, &position, &entry);
	return position;
}

/* Returns how many messages have been acknowledged, or dropped because they were withdrawn. */
static inline uint64_t cells_finished(const struct cells *cells)
{
	return list_end(cells, CELL_FRESH) - cells->count;
}

/* As ring_back(). */
ALWAYS_INLINE bool cells_back(const struct cells *cells, struct ring_vacancy *vacancy)
{
	for (;;) {
		uint64_t tail = load_ordered(&cells->shared->tail);
		uint64_t entry = load_ordered(list_entry(cells, CELL_FRESH, tail));

		vacancy->position = tail;
		vacancy->number = list_entry_cell(cells, entry);
		vacancy->seen.stamp = load_ordered(&cells->all[vacancy->number].slot.stamp);
		vacancy->seen.ref = load_ordered(&cells->all[vacancy->number].slot.ref);
		if (likely(vacancy->seen.stamp == tail << 1))
			return true;
		/* Only damage leaves `tail` without a cell. */
		if ((vacancy->seen.stamp & CELL_FILLED && !vacancy->seen.ref) ||
		    list_entry_age(entry, tail) < 0)
			return false;
		compare_swap(&cells->shared->tail, &tail, tail + 1);
	}
}

ALWAYS_INLINE bool cells_have_room(const struct cells *cells, uint64_t position)
{
	return list_entry_age(load_ordered(list_entry(cells, CELL_FRESH, position + 1)),
			      position + 1) >= 0;
}

ALWAYS_INLINE void cells_wake_claimer(const struct cells *cells)
{
	if (unlikely(event_count_is_armed(&cells->shared->arrivals)))
		wake_receiver(cells->view, cells->shared);
}

/* As ring_fill(). */
ALWAYS_INLINE bool cell_fill(const struct cells *cells, const struct ring_vacancy *vacancy,
			     uint64_t ref, uint64_t length)
{
	uint64_t tail = vacancy->position;

	if (unlikely(!slot_swap(&cells->all[vacancy->number].slot, vacancy->seen,
				(struct shm_slot){ ref, length << 1 | CELL_FILLED })))
		return false;
	if (likely(ref))
		compare_swap(&cells->shared->tail, &tail, tail + 1);
	cells_wake_claimer(cells);
	return true;
}

ALWAYS_INLINE enum ring_state list_front(const struct cells *cells, enum cell_phase list,
					 struct cell_front *front)
{
	for (;;) {
		uint64_t head = load_ordered(cells->lists[list].head);
		uint64_t entry = load_ordered(list_entry(cells, list, head));

		if (list_entry_age(entry, head) < 0)
			return RING_EMPTY;

		const struct shm_cell *cell = &cells->all[list_entry_cell(cells, entry)];
		uint64_t stamp = load_ordered(&cell->slot.stamp);
		uint64_t ref = load_ordered(&cell->slot.ref);
		uint64_t state = load_ordered(&cell->state);

		*front = (struct cell_front){
			head, state, ref, stamp >> 1, list_entry_cell(cells, entry), list
		};
		if (likely(state == cell_state(list, head, (uint32_t)state)))
			return !(stamp & CELL_FILLED) ? RING_EMPTY : ref ? RING_READY : RING_ENDED;
		compare_swap(cells->lists[list].head, &head, head + 1);
	}
}

/* Finds a message in either list, preferring `first`. The stream ends when all before its end have
 * been acknowledged. */
ALWAYS_INLINE enum ring_state cells_front(const struct cells *cells, enum cell_phase first,
					  struct cell_front *front)
{
	if (first == CELL_RETURNED && unlikely(list_front(cells, first, front) == RING_READY))
		return RING_READY;

	enum ring_state state = list_front(cells, CELL_FRESH, front);

	if (likely(state == RING_READY) ||
	    (state == RING_ENDED && front->position == cells_finished(cells)))
		return state;
	return list_front(cells, CELL_RETURNED, front) == RING_READY ? RING_READY : RING_EMPTY;
}

/* Returns false if another claimer was first. */
ALWAYS_INLINE bool cell_claim(const struct cells *cells, struct cell_front front, uint32_t client)
{
	if (unlikely(!compare_swap(&cells->all[front.number].state, &front.state,
				   cell_state(CELL_CLAIMED, 0, client))))
		return false;
	compare_swap(cells->lists[front.list].head, &front.position, front.position + 1);
	return true;
}

/* Tries once to end `client`'s claim of a cell. Returns false if another append was first. */
ALWAYS_INLINE bool cell_append(const struct cells *cells, uint32_t number, enum cell_phase list,
			       uint32_t client)
{
	struct shm_cell *cell = &cells->all[number];
	uint64_t position, entry;
	bool found = list_find_end(cells, list, &position, &entry);

	if (unlikely(!found)) {
		store_release(cells->lists[list].end, position);
		return false;
	}
	store_release(&cell->state, cell_state(list, position, client));
	if (list == CELL_FRESH) {
		store_release(&cell->slot.stamp, position << 1);
		store_relaxed(&cell->attempts, 0);
	}
	if (unlikely(!compare_swap(list_entry(cells, list, position), &entry,
				   list_entry_make(position, number))))
		return false;
	store_release(cells->lists[list].end, position + 1);
	if (list == CELL_RETURNED)
		cells_wake_claimer(cells);
	else if (unlikely(load_ordered(&cells->shared->is_shut)) &&
		 position + 1 - cells->count >= load_ordered(&cells->shared->tail))
		wake_all(cells->view, cells->shared);
	else if (unlikely(event_count_is_armed(&cells->shared->departures)))
		wake_sender(cells->shared);
	return true;
}

/* Whether the cell is claimed by `client`, or on its way to a list in that client's hands. The
 * client is not running, so only a claim after its append can change the state. */
static inline bool cell_is_with(const struct cells *cells, uint32_t number, uint32_t client)
{
	uint64_t state = load_ordered(&cells->all[number].state);
	uint64_t position = state >> CELL_POSITION_SHIFT;

	if (likely(word_id(state) != word_id(client)))
		return false;
	if (state_phase(state) >= CELL_CLAIMED)
		return true;
	return load_ordered(list_entry(cells, state_phase(state), position)) !=
		       list_entry_make(position, number) &&
	       load_ordered(&cells->all[number].state) == state;
}

/* Ends all claims of a client that is in no call on the channel. Returns false if an append has
 * failed `tries` times. */
static inline bool cells_give_back(const struct cells *cells, uint32_t client, uint32_t tries)
{
	for (uint32_t number = 0; number < cells->count; number++) {
		if (likely(!cell_is_with(cells, number, client)))
			continue;

		uint64_t ref = load_ordered(&cells->all[number].slot.ref);
		enum cell_phase list =
			view_has_queued(cells->view, ref) ? CELL_RETURNED : CELL_FRESH;

		for (uint32_t left = tries; !cell_append(cells, number, list, client);)
			if (!--left)
				return false;
	}
	return true;
}
