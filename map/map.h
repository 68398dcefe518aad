/* A map's table is a hash table: each bucket starts a chain of nodes, and each node has the ref of
 * an entry. An entry is an object of the heap that never changes, with a header, a key, and a value
 * or the ref of one. The table lies among the channels' rings, and like them stays in place while
 * any client has it open. Its layout is a stored format.
 *
 * Theory: changes take turns, and anyone can finish the one that is under way. A reader needs no
 * turn. A key keeps its node until it is removed, so iteration visits the nodes by their numbers.
 * Intent:    A change puts a new ref in one node: an entry's, or for a removal a vacancy, which is
 *            a ref with index 0. The header's `intent` names the node and ref of the latest change.
 *            A writer finishes that change, checks its own conditions and the limits, and commits
 *            by one CAS of 16 bytes on `intent`. That CAS fails if any other change came between.
 * Steps:     A change is under way until its node has the intent's ref. Whoever finds it so
 *            derives these steps from the headers of the two entries, and does them in order:
 *            1. The new entry and its value pass from CLIENT c to MAP m.
 *            2. An insertion moves the node from the free list to its chain, and a removal back.
 *            3. `totals` gets the new count and bytes, and `deadlines` the new time of expiry.
 *            4. The old value and then the old entry become LENT 0 (shm/hold.h).
 *            5. The node gets the new ref.
 * Helpers:   Each step reads what it will change, then sees that the intent is still the same, and
 *            makes one CAS if the step is yet to be done. Links have a count of their changes,
 *            totals a sequence, and refs a generation. So a CAS fails exactly if someone else has
 *            done the step, however long its maker was stopped.
 * Reading:   A reader follows a link, reads the node, and sees that the link is unchanged. It holds
 *            the entry and the value, and sees that their words still say MAP m. If they do not,
 *            or the node is vacant, it finishes the change and starts again. So a removal takes
 *            effect in step 2, a replacement in step 4, and an insertion in step 5.
 * Expiry:    Whoever finds an entry expired removes it before saying so. A writer that saw it in
 *            time has then either committed or will fail, so the two cannot disagree.
 * Deadlines: A tree finds expired entries without a scan of the table. Each of its bounds is no
 *            later than any expiry below it, and a leaf covers MAP_FANOUT nodes. A bound is raised
 *            only once it is due, by a cleaner that reads it, finishes the change under way, scans
 *            below it, and makes a CAS. Step 3 rewrites each due bound above its node, even to the
 *            same time, so either the scan sees the new entry or that CAS fails.
 * Order:     All accesses are sequentially consistent, except those to hints and statistics.
 * Crash:     The daemon finishes the changes in a dead client's maps before it reclaims the client.
 *            What is still CLIENT c then was never committed, and is freed as usual. The audit
 *            frees each MAP m word whose map has gone, which only damage can leave.
 * Trust:     Every number from the table is checked against the capacity, and every loop in this
 *            folder has a bound, so the daemon can call all of it. Damage gives -EUCLEAN. */
#pragma once

#include "base/clock.h"
#include "shm/ring.h"

enum {
	/* A link is changes:32 | tag:7 | next:25. The tag has bits of the hash of the key in the
	 * link's own node, and is 0 if that is free. A ticket is sequence:39 | number:25, where the
	 * sequence counts the map's changes. */
	MAP_NODE_BITS = 25,
	MAP_NODE_MASK = (1 << MAP_NODE_BITS) - 1,
	MAP_TAGS = 1 << (32 - MAP_NODE_BITS),
	/* There are as many chains as nodes, so chance never makes one this long. */
	MAP_LONGEST_CHAIN = 256,
	MAP_FANOUT_BITS = 4,
	MAP_FANOUT = 1 << MAP_FANOUT_BITS,
	MAP_LEVELS = 7,
	MAP_STRIPES = 64,
	/* A deadline is milliseconds:44 | changes:20, and has 0 milliseconds if nothing expires. */
	MAP_DEADLINE_SHIFT = 20,
	MAP_VALUE_ALIGN = 16,
};

static_assert(SHM_MAX_MAP_CAPACITY < (int)MAP_NODE_MASK &&
		      MAP_LEVELS * MAP_FANOUT_BITS >= MAP_NODE_BITS,
	      "links and deadlines reach every node");

/* The key follows this header, and then a copied value. */
struct map_entry {
	uint64_t version;
	int64_t expires; /* by map_clock(), or 0 for never */
	uint64_t object; /* the ref of a value that was handed over, or 0 */
	uint64_t length;
	uint64_t bytes; /* what counts toward the map's limit */
	uint32_t bucket;
	uint16_t tag;
	uint16_t key_length;
};
SHM_PIN(sizeof(struct map_entry) == 48);

struct map_node {
	uint64_t link; /* 0 if the node was never used, and the next free one then follows it */
	uint64_t ref;
};

/* One CAS changes both halves. */
struct map_pair {
	uint64_t value;
	uint64_t ticket;
} __attribute__((aligned(16)));

/* Each CPU counts in a cache line of its own, so that readers do not contend. */
struct map_stripe {
	uint64_t hits;
	uint64_t misses;
	uint64_t spare[6];
};

/* The nodes follow this header, numbered from 1. Then come the buckets, deadlines and marks. */
struct map_header {
	struct map_pair intent; /* a ref, and the number of its node */
	struct map_pair totals; /* the bytes, and the number of entries */
	uint64_t free;		/* the link to the first free node */
	uint64_t versions;	/* the last one that a writer took */
	uint64_t spare_of_writers[10];
	uint32_t used; /* no node above this has had an entry */
	uint32_t hand; /* the node at which the last eviction ended */
	uint64_t evictions;
	uint64_t expiries;
	uint64_t spare[13];
	struct map_stripe stripes[MAP_STRIPES];
};
SHM_PIN(sizeof(struct map_header) == 4352);

struct map;

/* Clients and the daemon reach objects in different ways. */
struct map_access {
	/* Copies an entry's header. Returns -ESTALE unless the map had it all the while. */
	int (*read)(const struct map *map, uint64_t ref, struct map_entry *copy);
	/* The object has passed to the map from the owner that `word` names. */
	void (*adopted)(const struct map *map, uint32_t index, uint64_t word);
	/* Makes the object LENT 0 and sees to its end, unless its word has changed. */
	void (*drop)(const struct map *map, uint32_t index, uint64_t word);
};

/* One process's description of a table. The first four fields are the caller's to set. */
struct map {
	const struct shm_view *view;
	const struct map_access *access;
	uint32_t holder;
	uint32_t capacity;
	struct map_header *header;
	struct map_node *nodes;
	uint64_t *buckets;
	uint8_t *marks; /* a hint that a node was used since the hand last passed it */
	uint32_t levels;
	uint64_t *deadlines[MAP_LEVELS]; /* the leaves first */
};

/* A change, with the headers of the entries that come and go. */
struct map_change {
	struct map_pair intent;
	uint64_t old_ref;
	struct map_entry old;
	struct map_entry new;
};

/* The layout (table.c). */

uint32_t map_pages(uint32_t capacity);
/* Fills in the rest of `map`, whose table starts at this page of the rings. */
void map_locate(struct map *map, uint32_t page);
/* Prepares a table that is all zeros. */
void map_format(const struct map *map, uint64_t first_version);

/* Changes (change.c). */

/* Reads the intent, and returns 0 once that change is finished. Another may have begun by then. */
int map_finish(const struct map *map, struct map_pair *intent);
/* Gives `node` the ref, and returns -EAGAIN if there has been a change since `change->intent`. */
int map_commit(const struct map *map, struct map_change *change, uint32_t node, uint64_t ref);
/* Removes an entry. Returns -EAGAIN if its node has changed, or another writer was first. */
int map_remove(const struct map *map, uint32_t node, uint64_t ref, const struct map_entry *entry);

/* Expiry and eviction (decay.c). */

/* As map_remove(), for an entry that has expired. */
int map_remove_expired(const struct map *map, uint32_t node, uint64_t ref,
		       const struct map_entry *entry);
/* Does a small step toward removing all that has expired. Returns 1, or 0 if nothing is due. */
int map_expire(const struct map *map);
/* Removes an entry that was not used lately, but not that of the node `spared`. Returns -ENOENT if
 * it finds none, and otherwise as map_remove(). */
int map_evict(const struct map *map, uint32_t spared);

/* Only the time of day means the same in every process, and after a reboot. */
static inline int64_t map_clock(void)
{
	return clock_read(CLOCK_REALTIME);
}

/* Returns the holder MAP m. Part of the serial tells a slot's successive maps apart. */
static inline uint32_t map_holder(uint32_t index, uint32_t serial)
{
	return holder_make(HOLDER_MAP,
			   serial % (MAP_IDS / SHM_MAX_CHANNELS) * SHM_MAX_CHANNELS + index);
}

/* Returns the word of the ref's object if the map has that object, or else 0. */
ALWAYS_INLINE uint64_t map_word(const struct map *map, uint64_t ref)
{
	if (unlikely(!view_has_word(map->view, ref_index(ref))))
		return 0;

	uint64_t word = load_ordered(&map->view->words[ref_index(ref)]);

	return ref_same_generation(ref, word) && word_holder(word) == map->holder ? word : 0;
}

/* Returns the node that a link leads to or an intent is for, or the count of the totals. */
static inline uint32_t map_number(uint64_t link_or_ticket)
{
	return (uint32_t)link_or_ticket & MAP_NODE_MASK;
}

static inline uint32_t link_tag(uint64_t link)
{
	return (uint32_t)link >> MAP_NODE_BITS;
}

static inline bool map_is_current(const struct map *map, struct map_pair intent)
{
	return load_ordered(&map->header->intent.ticket) == intent.ticket;
}

/* The halves belong together if no change was under way or has begun since. */
static inline struct map_pair map_pair_read(const struct map_pair *pair)
{
	uint64_t ticket = load_ordered(&pair->ticket);

	return (struct map_pair){ load_ordered(&pair->value), ticket };
}

static inline uint32_t map_used(const struct map *map)
{
	uint32_t used = load_ordered(&map->header->used);

	return MIN(used, map->capacity);
}

/* Returns how many deadlines a level has. */
static inline uint32_t map_level_size(uint32_t capacity, uint32_t level)
{
	return (capacity >> MAP_FANOUT_BITS * (level + 1)) + 1;
}

static inline uint64_t deadline_time(uint64_t deadline)
{
	return deadline >> MAP_DEADLINE_SHIFT;
}

/* Returns the value that replaces `deadline`. */
static inline uint64_t deadline_change(uint64_t deadline, uint64_t time)
{
	return time << MAP_DEADLINE_SHIFT | (deadline + 1) % (1 << MAP_DEADLINE_SHIFT);
}

/* Returns the earlier of two times, of which 0 is never. */
static inline uint64_t deadline_earlier(uint64_t one, uint64_t other)
{
	return MIN(one - 1, other - 1) + 1;
}

/* This rounds up, so that an entry whose deadline is due has expired. */
static inline uint64_t map_entry_deadline(const struct map_entry *entry)
{
	return div_round_up((uint64_t)entry->expires, MILLISECOND);
}
