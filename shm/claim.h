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
 *            The claimer moves the fresh list's head by a plain store, to spare a CAS. A late store
 *            may set it back, which only makes the next claimer pass those cells again.
 * Appending: A claim ends by an append: to the returned list, or after the object's free to the
 *            fresh one. The claimer writes the list's first unused position to the state, and
 *            commits by a CAS on that entry. Each entry has its position, so a list's end is only a
 *            hint. A list has room for all cells, so no entry is overwritten before its claim.
 * Order:     All reads of states, entries and heads are sequentially consistent. A state that
 *            still has a position after the slot was read proves that the slot was that position's.
 *            A claimer checks after its commit that the channel exists, and the daemon clears the
 *            serial before it reads the states. So it never frees a message under a claimer.
 * Crash:     When c dies, the daemon appends each cell that is CLAIMED by c, or that c did not get
 *            into its list. It does so in c's name, so the next daemon can do it again.
 * Rows:      A cell is out unless it waits in the fresh list behind the head. A search for claims
 *            skips idle rows of cells, so it costs what has been claimed since the daemon's last
 *            one. A claimer makes the row busy between reading the head and its commit. The daemon
 *            doubts a row, finds the head up to date, reads the states, and makes the row idle by a
 *            CAS. Rows are hints, which the audit mends. */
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
	ROW_CELLS = 64,
	ROWS_GAP = 128, /* keeps the rows, which are mostly read, out of the cells' cache lines */
};

enum row_state {
	ROW_IDLE,
	ROW_DOUBTED,
	ROW_BUSY,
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
	uint8_t *rows;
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
	uint64_t lists = 2 * sizeof(uint64_t) << ring_shift(capacity);
	uint64_t cells = ((uint64_t)capacity + 1) * sizeof(struct shm_cell);

	return (uint32_t)div_round_up(lists + cells + ROWS_GAP + capacity / ROW_CELLS + 1,
				      SHM_PAGE_SIZE);
}

/* The lists, the cells and the rows take the place of the ring's slots. */
static inline struct cells cells_of(const struct ring *ring)
{
	struct shm_channel *shared = ring->shared;
	uint64_t *entries = (uint64_t *)ring->slots;
	size_t length = (size_t)1 << ring->shift;
	struct shm_cell *all = (struct shm_cell *)(entries + 2 * length);

	return (struct cells){
		.shared = shared,
		.view = ring->view,
		.all = all,
		.rows = (uint8_t *)(all + ring->capacity + 1) + ROWS_GAP,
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

/* Finds a list's first unused position, and the old entry there. Each entry that it reads costs one
 * of `*steps`, and it returns false if those run out. */
ALWAYS_INLINE bool list_find_end(const struct cells *cells, enum cell_phase list,
				 uint64_t *position, uint64_t *entry, int64_t *steps)
{
	*position = load_acquire(cells->lists[list].end);
	while (likely(--*steps >= 0)) {
		*entry = load_ordered(list_entry(cells, list, *position));

		int64_t age = list_entry_age(*entry, *position);

		if (likely(age < 0))
			return true;
		*position += (uint64_t)age + 1;
	}
	return false;
}

/* In a list that is damaged or keeps growing, this returns as far as it came. */
static inline uint64_t list_end(const struct cells *cells, enum cell_phase list)
{
	uint64_t position, entry;

	list_find_end(cells, list, &position, &entry, &(int64_t){ 2 * cells->mask + 3 });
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
		int64_t age = list_entry_age(entry, head);

		if (age < 0)
			return RING_EMPTY;

		uint32_t number = list_entry_cell(cells, entry);
		const struct shm_cell *cell = &cells->all[number];
		uint64_t stamp = load_ordered(&cell->slot.stamp);
		uint64_t ref = load_ordered(&cell->slot.ref);
		uint64_t state = load_ordered(&cell->state);

		*front = (struct cell_front){ head, state, ref, stamp >> 1, number, list };
		if (likely(state == cell_state(list, head, (uint32_t)state)))
			return !(stamp & CELL_FILLED) ? RING_EMPTY : ref ? RING_READY : RING_ENDED;
		/* A newer entry shows that all positions up to a lap before it have been claimed.
		 */
		compare_swap(cells->lists[list].head, &head,
			     head + (uint64_t)MAX(age - cells->mask, 1));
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

ALWAYS_INLINE void row_make_busy(const struct cells *cells, uint32_t number)
{
	if (unlikely(load_ordered(&cells->rows[number / ROW_CELLS]) != ROW_BUSY))
		store_ordered(&cells->rows[number / ROW_CELLS], ROW_BUSY);
}

/* Returns false if another claimer was first. */
ALWAYS_INLINE bool cell_claim(const struct cells *cells, struct cell_front front, uint32_t client)
{
	uint64_t seen = front.state;

	row_make_busy(cells, front.number);
	if (unlikely(!compare_swap(&cells->all[front.number].state, &seen,
				   cell_state(CELL_CLAIMED, 0, client))))
		return false;
	if (unlikely(front.list == CELL_RETURNED))
		compare_swap(&cells->shared->returned_head, &(uint64_t){ front.position },
			     front.position + 1);
	else if (likely(load_relaxed(&cells->shared->head) == front.position))
		store_release(&cells->shared->head, front.position + 1);
	return true;
}

/* Ends `client`'s claim of a cell. Returns false if `*steps` run out, as in list_find_end(). */
ALWAYS_INLINE bool cell_append(const struct cells *cells, uint32_t number, enum cell_phase list,
			       uint32_t client, int64_t *steps)
{
	struct shm_cell *cell = &cells->all[number];
	uint64_t position, entry;

	do {
		if (unlikely(!list_find_end(cells, list, &position, &entry, steps)))
			return false;
		store_release(&cell->state, cell_state(list, position, client));
		if (list == CELL_FRESH) {
			store_release(&cell->slot.stamp, position << 1);
			store_relaxed(&cell->attempts, 0);
		}
	} while (unlikely(!compare_swap(list_entry(cells, list, position), &entry,
					list_entry_make(position, number))));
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

static inline bool cell_is_listed(const struct cells *cells, uint32_t number, uint64_t state)
{
	uint64_t position = state >> CELL_POSITION_SHIFT;

	return state_phase(state) < CELL_CLAIMED &&
	       load_ordered(list_entry(cells, state_phase(state), position)) ==
		       list_entry_make(position, number);
}

/* Whether nobody has claimed this position of the fresh list. */
static inline bool position_is_unclaimed(const struct cells *cells, uint64_t position)
{
	uint32_t number =
		list_entry_cell(cells, load_ordered(list_entry(cells, CELL_FRESH, position)));
	uint64_t state = load_ordered(&cells->all[number].state);

	return state == cell_state(CELL_FRESH, position, (uint32_t)state);
}

/* Takes the head of the fresh list, read before this call. */
static inline bool cell_is_out(const struct cells *cells, uint32_t number, uint64_t head)
{
	uint64_t state = load_ordered(&cells->all[number].state);

	return state_phase(state) != CELL_FRESH ||
	       state == cell_state(CELL_FRESH, head, (uint32_t)state) ||
	       !cell_is_listed(cells, number, state);
}

/* Appends the cell if `client` has claimed it, or did not get it into its list. That client is in
 * no call on the channel, so only a claim after its append can change the state. Returns as
 * cell_append() does. */
static inline bool cell_give_back(const struct cells *cells, uint32_t number, uint32_t client,
				  int64_t *steps)
{
	const struct shm_cell *cell = &cells->all[number];
	uint64_t state = load_ordered(&cell->state);

	if (word_id(state) != word_id(client) || cell_is_listed(cells, number, state) ||
	    load_ordered(&cell->state) != state)
		return true;

	bool is_queued = view_has_queued(cells->view, load_ordered(&cell->slot.ref));

	return cell_append(cells, number, is_queued ? CELL_RETURNED : CELL_FRESH, client, steps);
}

/* Returns the first cell of the next row that is not idle, from the row that starts at `first` on.
 * If there is none, the number is not below the count. */
static inline uint32_t row_next(const struct cells *cells, uint32_t first)
{
	while (first < cells->count && load_ordered(&cells->rows[first / ROW_CELLS]) == ROW_IDLE)
		first += ROW_CELLS;
	return first;
}
