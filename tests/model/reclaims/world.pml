/* The two lanes of daemon/heap/reclaimer.c, the audit, the kills, and what must hold once all is
 * quiet. A configuration includes this last, having defined VICTIMS as a bit for each client that
 * may die. */

#ifndef EARLY_AUDITS
#define EARLY_AUDITS 0 /* which come at any time */
#endif

#define SMALL 0
#define LARGE 1 /* this lane also takes the strays */

hidden byte FAULT_NO_SLAB_LOCK, FAULT_LOAD_BEFORE_LOCK, FAULT_THAW_IS_A_STORE;
hidden byte FAULT_RECLAIM_OVERLOOKS_FREEZE, FAULT_STRAYS_CLEARED_LAST, FAULT_LEDGER_BY_SLOT;
hidden byte FAULT_GIFT_AWAITS_LEDGER, FAULT_LEDGER_READ_FIRST, FAULT_AUDIT_FOLLOWS_FOOTPRINTS;

byte assigned[2]; /* to each lane, a bit for each slot */
bool has_ended[2], slab_lock;
byte audits_left = EARLY_AUDITS;

#define SWEEP_VARIABLES byte ended, span, seen; bool takes_strays, is_gone

#define IS_ENDED(c) (ended & BIT(SLOT(c)))
#define LEDGER_HAS(c) (ledger[SLOT(c)] == (c) || FAULT_LEDGER_BY_SLOT && ledger[SLOT(c)])
#define IS_REPORTED(c) \
	(IS_ENDED(c) || takes_strays && has_ended[SLOT(c)] && !FAULT_GIFT_AWAITS_LEDGER)

inline client_is_dead(client)
{
	is_gone = (FAULT_LEDGER_READ_FIRST -> !LEDGER_HAS(client) : IS_REPORTED(client));
	is_gone = is_gone || (FAULT_LEDGER_READ_FIRST -> IS_REPORTED(client) : !LEDGER_HAS(client))
}

inline dead_thaw()
{
	if
	:: atomic { frozen_by; seen = frozen_by };
		client_is_dead(seen);
		atomic {
			if
			:: is_gone && (frozen_by == seen || FAULT_THAW_IS_A_STORE) -> frozen_by = 0
			:: else
			fi;
			seen = 0; is_gone = false
		}
	:: else
	fi
}

inline holder_is_gone()
{
	if
	:: NAMES_CLIENT(span) -> client_is_dead(ID(span))
	:: atomic { !NAMES_CLIENT(span); is_gone = KIND(span) == DYING }
	fi
}

/* A shared word takes a CAS, and any other a plain store. A quarantine ends as DYING does. */
inline span_reclaim()
{
	atomic { !slab_lock; slab_lock = !FAULT_NO_SLAB_LOCK };
	seen = (FAULT_LOAD_BEFORE_LOCK -> span : word);
	atomic {
		if
		:: seen == span && (word == seen || !IS_SHARED(seen)) -> word_store(MAKE(FREE, 0))
		:: else
		fi;
		seen = 0; span = 0; is_gone = false
	};
	slab_lock = false
}

inline slab_sweep()
{
	span = word;
	dead_thaw();
	holder_is_gone();
	if
	:: is_gone -> span_reclaim()
	:: atomic { !is_gone; span = 0 }
	fi
}

inline client_forget(slot)
{
	ledger[slot] = (ended & BIT(slot) -> 0 : ledger[slot]);
	has_ended[slot] = has_ended[slot] && !(ended & BIT(slot))
}

inline reclaim_lane(lane)
{
	SWEEP_VARIABLES;
	bool in_footprint, scans;

end:	do
	:: atomic {
		assigned[lane] || lane == LARGE && has_strays;
		ended = assigned[lane];
		assigned[lane] = 0;
		takes_strays = lane == LARGE && has_strays;
		has_strays = has_strays && !takes_strays
	};
		in_footprint = ended & 1 && footprint[0] || ended & 2 && footprint[1];
		atomic {
			scans = takes_strays && strays;
			strays = strays && (!scans || FAULT_STRAYS_CLEARED_LAST)
		};
		if
		:: !scans && in_footprint -> /* run_names_ended() */
			scans = frozen_by && IS_ENDED(frozen_by) && !FAULT_RECLAIM_OVERLOOKS_FREEZE;
			scans = scans || NAMES_CLIENT(word) && IS_ENDED(ID(word))
		:: else
		fi;
		if
		:: scans -> slab_sweep()
		:: else
		fi;
		atomic {
			strays = strays && !(takes_strays && FAULT_STRAYS_CLEARED_LAST);
			client_forget(0);
			client_forget(1);
			ended = 0; takes_strays = false; in_footprint = false; scans = false
		}
	od
}

active proctype small_lane()
{
	reclaim_lane(SMALL)
}

active proctype large_lane()
{
	reclaim_lane(LARGE)
}

active proctype auditor()
{
	SWEEP_VARIABLES;

end:	do
	:: atomic {
		audits_left && (!FAULT_AUDIT_FOLLOWS_FOOTPRINTS || strays);
		audits_left--
	};
		slab_sweep()
	od
}

/* The death and client_end() are one step. A gift in between is no different from one before. */
inline kill(client)
{
	dead = dead | BIT(client);
	owner = (owner == client -> 0 : owner);
	has_ended[SLOT(client)] = true;
	connected[SLOT(client)] = 0;
	if
	:: assigned[SMALL] = assigned[SMALL] | BIT(SLOT(client))
	:: assigned[LARGE] = assigned[LARGE] | BIT(SLOT(client))
	fi
}

#define MAY_KILL(c) (VICTIMS & BIT(c) && connected[SLOT(c)] == c)
#define ALL_IS_RECLAIMED \
	(!frozen_by && KIND(word) != DYING && !(NAMES_CLIENT(word) && dead & BIT(ID(word))))

/* `timeout` means that nothing else can move. Only a giver, client 2, that dies after its receiver
 * may leave something for the audit. */
active proctype fate()
{
	bool needs_audit;

	began;
	do
	:: atomic {
		if
		:: MAY_KILL(1) -> kill(1)
		:: MAY_KILL(2) -> kill(2); needs_audit = dead & BIT(1) && word == MAKE(OFFERED, 1)
		:: MAY_KILL(3) -> kill(3)
		fi;
		if
		:: VICTIMS & ~dead
		:: break
		fi
	}
	od;
	atomic { timeout; require(reclaim_suffices, ALL_IS_RECLAIMED || needs_audit); audits_left = 1 };
	atomic { timeout; require(nothing_lost, ALL_IS_RECLAIMED) }
}
