/* One slab of one object, the footprints that lead to it, and what clients do to both.
 *
 * The rules are those of ../heap.pml. A word is only its holder here, and one CPU list is only the
 * word's kind. Client 3 is the next to get the slot of client 1. */

#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))

#define FREE 0
#define CPU 1
#define HEAP 2
#define DYING 3
#define CLIENT 4
#define OFFERED 5
#define FREEING 6

#define ID(w) ((w) & 3)
#define KIND(w) ((w) >> 2)
#define MAKE(kind, id) ((kind) << 2 | (id))
#define NAMES_CLIENT(w) (KIND(w) >= CLIENT)
#define IS_SHARED(w) (KIND(w) == OFFERED || KIND(w) == HEAP)
#define SLOT(client) ((client) == 2)

byte word, frozen_by;
bool footprint[2], strays, has_strays;
bool known[4]; /* each client's private copy of its footprint */
byte dead;     /* a bit for each client */
byte owner;    /* as the programs believe */
bool began;    /* the configuration has set its scene */

/* These have the client in each slot. */
byte connected[2] = { 1, 2 };
byte ledger[2] = { 1, 2 };

hidden byte one_owner, owner_keeps_object, reclaim_suffices, nothing_lost;

hidden byte FAULT_FREEZE_BEFORE_MARK, FAULT_POP_IGNORES_FILTER, FAULT_POP_BEFORE_MARK;
hidden byte FAULT_FILTER_BEFORE_MARK, FAULT_TAKE_BEFORE_MARK, FAULT_FILTER_IS_INHERITED;
hidden byte FAULT_GIVE_BEFORE_MARK, FAULT_GIVE_REPORTS_NO_STRAY, FAULT_GIVE_CHECKS_SLOT_ONLY;
hidden byte FAULT_RINGS_BEFORE_STRAY;

#define word_store(value) \
	word = value; require(owner_keeps_object, !owner || NAMES_CLIENT(word) && ID(word) == owner)

inline object_gain(kind)
{
	owner = (kind == CLIENT -> me : 0);
	word_store(MAKE(kind, me))
}

inline footprint_add(client, unless_fault)
{
	footprint[SLOT(client)] = footprint[SLOT(client)] || !unless_fault
}

inline heap_enter_range()
{
	if
	:: known[me]
	:: !known[me] ->
		known[me] = known[me] || FAULT_FILTER_BEFORE_MARK;
		footprint_add(me, false);
		known[me] = true
	fi
}

inline rseq_pop()
{
	atomic {
		if
		:: KIND(word) == CPU && (known[me] || FAULT_POP_IGNORES_FILTER) -> object_gain(CLIENT)
		:: true
		fi
	}
}

inline cpu_list_pop()
{
	footprint_add(me, FAULT_POP_BEFORE_MARK);
	if
	:: atomic { KIND(word) == CPU; object_gain(CLIENT) }; heap_enter_range()
	:: KIND(word) != CPU
	fi
}

inline slab_take()
{
	footprint_add(me, FAULT_FREEZE_BEFORE_MARK);
	if
	:: atomic { !frozen_by; frozen_by = me };
		if
		:: KIND(word) == FREE ->
			footprint_add(me, false);
			atomic { require(one_owner, !owner); object_gain(CLIENT) }
		:: else
		fi;
		frozen_by = 0
	:: frozen_by
	fi
}

/* object_take() with CLIENT, and the CAS of free_shared() with FREEING. */
inline shared_win(kind)
{
	if
	:: FAULT_TAKE_BEFORE_MARK
	:: !FAULT_TAKE_BEFORE_MARK -> heap_enter_range()
	fi;
	if
	:: atomic { IS_SHARED(word); object_gain(kind) }; heap_enter_range()
	:: !IS_SHARED(word)
	fi
}

inline object_release()
{
	atomic {
		if
		:: word == MAKE(CLIENT, me) || word == MAKE(FREEING, me) ->
			owner = 0;
			word_store(MAKE(CPU, 0))
		:: else
		fi
	}
}

inline doorbell_report_stray()
{
	has_strays = has_strays || FAULT_RINGS_BEFORE_STRAY;
	strays = true;
	has_strays = has_strays || !FAULT_RINGS_BEFORE_STRAY
}

#define IS_CONNECTED(c) (connected[SLOT(c)] == c || FAULT_GIVE_CHECKS_SLOT_ONLY && connected[SLOT(c)])

/* slub_give(), of an object that is the caller's. */
inline give(to)
{
	if
	:: IS_CONNECTED(to) ->
		footprint_add(to, FAULT_GIVE_BEFORE_MARK);
		atomic { owner = (dead & BIT(to) -> 0 : to); word_store(MAKE(OFFERED, to)) };
		footprint_add(to, !FAULT_GIVE_BEFORE_MARK);
		if
		:: IS_CONNECTED(to) || FAULT_GIVE_REPORTS_NO_STRAY
		:: else -> doorbell_report_stray()
		fi
	:: else
	fi
}

/* A thread's program goes between these two, and may be killed after any step. */
#define THREAD(name, client)      \
	active proctype name()    \
	{                         \
		byte me = client; \
		{
#define THREAD_END                           \
		} unless { dead & BIT(me) }; \
end:		false                        \
	}
