/* The shared state of a heap with one slab descriptor, and the properties that every store to a
 * word must keep.
 *
 * Each statement or atomic block in these files is one access to memory that another CPU can see,
 * with the private work around it. Memory is sequentially consistent. An inline that has the name
 * of a C function follows that function, and changes with it. Each FAULT_ variable puts in one
 * bug that the search must find.
 *
 * Left out: constructors, bulk frees, several arenas and the wrap of a generation. reclaims/ has
 * footprints, the reuse of a client's slot, and sweeps that run at once. */

#ifndef OBJECTS
#define OBJECTS 1 /* in the slab: 1 or 2 */
#endif
#ifndef CPUS
#define CPUS 1 /* 1 or 2 */
#endif
#ifndef THREADS_OF_2
#define THREADS_OF_2 1 /* client 1 has one thread */
#endif
#ifndef LIST_ROOM
#define LIST_ROOM 1
#endif

/* shm/word.h, as generation:7 | flags:3 | kind:3 | id:2. The clients are 1 and 2. */
#define RETIRED 0
#define FREE 1
#define CPU 2
#define CLIENT 3
#define OFFERED 4
#define FREEING 5
#define HEAP 6
#define QUARANTINED 7
#define NAMING 32
#define CLAIMED 64
#define NAME_PARITY 128
#define NAME_FLAGS (NAMING | CLAIMED | NAME_PARITY)
#define GENERATION_ONE 256

#define ID(w) ((w) & 3)
#define KIND(w) ((w) >> 2 & 7)
#define HOLDER(w) ((w) & 31)
#define GENERATION(w) ((w) >> 8)
#define MAKE(kind, id) ((kind) << 2 | (id))
#define PASS(w, holder) ((w) & ~(GENERATION_ONE - 1) | (holder))
#define RENEW(w, holder) (PASS(w, holder) + GENERATION_ONE)
#define RENEW_UNLESS(fault, w, holder) (fault -> PASS(w, holder) : RENEW(w, holder))
#define IS_SHARED(w) (KIND(w) == OFFERED || KIND(w) == HEAP)
#define NAMES_CLIENT(w) (KIND(w) >= CLIENT && KIND(w) <= FREEING)
#define IS_OWNED_BY(w, c) ((KIND(w) == CLIENT || KIND(w) == OFFERED) && ID(w) == (c))
#define IS_FOR(w, c) (KIND(w) == HEAP || IS_OWNED_BY(w, c))
#define BIT(n) (1 << (n))

#define DAEMON 4 /* as a freezer, and as the owner of what is the heap's */
#define OUR_CACHE 1
#define OTHER_CACHE 2

/* An address is an object's index and its slab's place. Each grant has a new place, from 1 up. */
short word[OBJECTS] = MAKE(FREE, 0);
byte frozen_by, cursor;
byte slab_place = 1, slab_cache = OUR_CACHE;
byte mapped_place = 1; /* the page map */
bool marked = true;

/* A hint is place:2 | generation:5 | index:1, and a slot above the top is 0. */
#define HINT(index, w, place) ((place) << 6 | GENERATION(w) << 1 | (index))
#define HINT_INDEX(h) ((h) & 1)
#define HINT_GENERATION(h) ((h) >> 1 & 31)
#define HINT_PLACE(h) ((h) >> 6)
#define TOP_HINT(cpu) hints[(cpu) * LIST_ROOM + top[cpu] - 1]
byte top[CPUS];
byte hints[CPUS * LIST_ROOM];

byte ledger_place = 1, ledger_cache = OUR_CACHE; /* place 0: the ledger has no slab */
byte dead;					 /* a bit for each client */
bool daemon_down;

/* A reclaim passes a slab by unless it names a dead client, or has a stray or a quarantine due. */
bool reclaim_wanted, slab_is_due, audit_wanted;

/* Nothing else runs until the threads of a killed process have dropped their variables. That hides
 * nothing, as they touch no shared memory any more, and it saves most of the states. */
byte threads_done[3];
#define CLIENT_IS_DYING \
	((dead & BIT(1) && !threads_done[1]) || (dead & BIT(2) && threads_done[2] < THREADS_OF_2))

/* The first ref that is made gets passed around. */
byte ref_index, ref_generation;
#define REF_IS_GOOD(w) (GENERATION(w) == ref_generation && IS_SHARED(w))

/* What the programs believe. Only the properties read these. */
#define NO_REF 0
#define REF_GOOD 1
#define REF_SPENT 2
byte owner[OBJECTS];
byte ref_state, ref_place;

/* With QUARANTINES, objects are large enough for direct reads, which outlive their owner. */
#ifdef QUARANTINES
bool read_in_flight[OBJECTS], time_is_up[OBJECTS];
#endif
bool timer_is_set;

/* The properties' names are variables that stay 0, so that a report says which one broke. */
#define require(property, condition) assert(property || (condition))
hidden byte one_owner, right_address, right_cache, owner_keeps_object, one_winner;
hidden byte dead_are_reclaimed, nothing_lost, free_is_findable, both_or_neither, no_late_read;

hidden byte FAULT_NO_ABORT;

#define word_store(i, value) word[i] = value; word_check(i)

inline word_check(which)
{
	require(owner_keeps_object,
		!owner[which] || (owner[which] == DAEMON && KIND(word[which]) == HEAP) ||
			IS_OWNED_BY(word[which], owner[which]));
#ifdef QUARANTINES
	require(no_late_read, !read_in_flight[which] || KIND(word[which]) == QUARANTINED);
#endif
	if
	:: ref_state == REF_GOOD && ref_index == which && !IS_SHARED(word[which]) ->
		ref_state = REF_SPENT
	:: else
	fi
}

/* A restartable sequence is two steps: its checks with its change to the list, then its commit.
 * Other CPUs run in between. Another sequence on the same CPU means that this one was preempted,
 * and the kernel may abort it without that too. */
byte in_sequence[CPUS];

inline migrate()
{
	if
	:: cpu = 0
	:: CPUS > 1 -> cpu = CPUS - 1
	fi
}

inline sequence_begin()
{
	in_sequence[cpu] = _pid + 1
}

#define MAY_COMMIT (in_sequence[cpu] == _pid + 1 || FAULT_NO_ABORT)

inline sequence_end()
{
	in_sequence[cpu] = (in_sequence[cpu] == _pid + 1 -> 0 : in_sequence[cpu]);
	cpu = 0
}
