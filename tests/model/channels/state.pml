/* The shared state of holds and channels, and the properties that every store must keep.
 *
 * The rules are those of ../heap.pml. An allocation and the release of a FREEING word are one step
 * here, since the other configurations cover them, and so is a loop that repeats a CAS on one word.
 * An option that begins with a call needs a guard if the call begins with an `else`, which would
 * otherwise yield to the other options.
 *
 * Left out: lengths, peeking, publishing, debugging, the quarantine, the reuse of a ring, a
 * sender's copy of `head`, which is only ever lower, and the wrap of a lap. Without NOTES, every
 * note is lost, and an audit follows each reclaim. */

#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))

#ifndef OBJECTS
#define OBJECTS 1 /* 1 or 2 */
#endif
#ifndef CHANNELS
#define CHANNELS 1 /* 1 or 2 */
#endif
#ifndef HOLDERS
#define HOLDERS 0 /* the clients from 1 to this one have tables */
#endif
#define CAPACITY 1
#define SLOTS 2

/* shm/word.h, as generation:6 | flags:2 | kind:4 | id:3. The clients are 1 to 4. */
#define FREE 0
#define CLIENT 1
#define FREEING 2
#define OFFERED 3
#define SENT 4
#define SENT_PERSISTENT 5
#define HEAP 6
#define CHANNEL 7
#define LENT 8
#define DYING 9
#define HELD 128
#define UNCONFIRMED 256
#define GENERATION_ONE 512

#define ID(w) ((w) & 7)
#define KIND(w) ((w) >> 3 & 15)
#define HOLDER(w) ((w) & 127)
#define GENERATION(w) ((w) >> 9)
#define MAKE(kind, id) ((kind) << 3 | (id))
#define PASS(w, holder) ((w) & ~(UNCONFIRMED | 127) | (holder))
#define RENEW(w, holder) (PASS(w, holder) + GENERATION_ONE)
#define LEND(w) RENEW((w) & ~HELD, MAKE(LENT, 0))
#define RESET_TO(w, kind) RENEW((w) & ~HELD, MAKE(kind, 0))
#define RESET(w) RESET_TO(w, FREE)
#define IS_ONE_OF(w, kinds) (BIT(KIND(w)) & (kinds))
#define SHARED (BIT(OFFERED) | BIT(SENT) | BIT(SENT_PERSISTENT) | BIT(HEAP) | BIT(CHANNEL))
#define NAMES_CLIENT(w) (KIND(w) >= CLIENT && KIND(w) <= SENT_PERSISTENT)
#define IS_FOR(w, c) \
	(KIND(w) == HEAP || (IS_ONE_OF(w, BIT(CLIENT) | BIT(OFFERED)) && ID(w) == (c)))

/* A ref is generation:6 | 1 | index:1, and so never 0. */
#define REF(index, w) (GENERATION(w) << 2 | 2 | (index))
#define INDEX(ref) ((ref) & 1)
#define WORD(ref) word[INDEX(ref)]
#define IS_CURRENT(ref) ((ref) >> 2 == GENERATION(WORD(ref)))
#define IS_GOOD(ref) (IS_CURRENT(ref) && IS_ONE_OF(WORD(ref), SHARED))
#define IS_QUEUED(ref) (IS_CURRENT(ref) && IS_ONE_OF(WORD(ref), SHARED | BIT(LENT)))

short word[OBJECTS];
byte entries[HOLDERS + 1]; /* the count of each client's entry for object 0 */

#define SLOT(channel, position) ((channel) * SLOTS + (position) % SLOTS)
#define LAP(position) ((position) / SLOTS + 1)
#define IS_FILLED(channel, position) (slot_lap[SLOT(channel, position)] == LAP(position))
byte head[CHANNELS], tail[CHANNELS], slot_ref[CHANNELS * SLOTS], slot_lap[CHANNELS * SLOTS];
byte destroyed; /* a bit for each channel */

byte known_ref; /* the one that the programs pass around */
byte dead;	/* a bit for each client */
bool collect_wanted;

#ifdef NOTES
/* Only client 1 sends here. Its footprint has one place for a send, which all objects share. */
byte noted_ref, noted_slot;
byte noted_lent;     /* object 0, a bit for each client */
bool note_is_missed; /* a send has had no note, or another's, while its word was SENT */
#endif

/* What the programs believe. Only the properties read these. */
#define THE_HEAP 5
byte owner[OBJECTS];
byte readers;	  /* of object 0, a bit for each client */
byte undelivered; /* a bit for each slot */

hidden byte one_owner, owner_keeps_object, reader_keeps_object, last_reader_frees;
hidden byte no_duplicate, message_is_kept, within_capacity, ends_for_good;
hidden byte reclaim_suffices, dead_are_reclaimed, nothing_lost;

/* Whether a slot has a message that must arrive, and whether that is for object `i`. */
#define IS_OWED(slot) (undelivered & BIT(slot) && !(destroyed & BIT((slot) / SLOTS)))
#define OWES(slot, i) (IS_OWED(slot) && INDEX(slot_ref[slot]) == (i))
#define CARRIES(slot, ref) ((slot_ref[slot] == (ref)) << (slot))
#define IS_KEPT(slot) (!IS_OWED(slot) || IS_QUEUED(slot_ref[slot]))
#if CHANNELS == 1
#define EACH_SLOT(join, test, argument) (test(0, argument) join test(1, argument))
#define ALL_ARE_KEPT (IS_KEPT(0) && IS_KEPT(1))
#else
#define EACH_SLOT(join, test, argument) \
	(test(0, argument) join test(1, argument) join test(2, argument) join test(3, argument))
#define ALL_ARE_KEPT (IS_KEPT(0) && IS_KEPT(1) && IS_KEPT(2) && IS_KEPT(3))
#endif

#define IS_OWNED(i)                                                                     \
	(owner[i] == THE_HEAP -> IS_ONE_OF(word[i], BIT(HEAP) | BIT(SENT_PERSISTENT)) : \
				 NAMES_CLIENT(word[i]) && ID(word[i]) == owner[i])

#define word_store(i, value) word[i] = value; word_check(i)

inline word_check(which)
{
	require(owner_keeps_object, !owner[which] || IS_OWNED(which));
	require(reader_keeps_object,
		!readers || !IS_ONE_OF(word[0], BIT(FREE) | BIT(FREEING) | BIT(DYING)));
	require(message_is_kept, ALL_ARE_KEPT)
}

/* anyone_holds() and held_search(), which leave `table` 0 if they find nobody. */
inline tables_search()
{
	do
	:: atomic {
		table++;
		if
		:: entries[table] -> table = 1; break
		:: !entries[table] && table == HOLDERS -> table = 0; break
		:: else
		fi
	}
	od
}
