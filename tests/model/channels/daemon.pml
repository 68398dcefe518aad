/* The sweep: daemon/heap/sweep/sweep.c, visit.c, held.c, queued.c and reclaim.c. */

#ifndef ROUTINE_SWEEPS
#define ROUTINE_SWEEPS 0 /* which come at any time, without being wanted */
#endif
#ifndef CRASHES
#define CRASHES 0 /* of the daemon, in the middle of a sweep */
#endif

hidden byte FAULT_DEAD_KEEP_HOLDS, FAULT_SUSPECTS_THE_HELD, FAULT_DESTROYED_RING_ACQUITS;
hidden byte FAULT_RING_NEVER_ACQUITS, FAULT_SURVEY_STOPS_AT_TAIL, FAULT_NO_CONVICTION;
hidden byte FAULT_VERDICT_AFTER_SURVEY, FAULT_PERSISTENT_DIES_WITH_SENDER;
hidden byte FAULT_RECLAIM_IGNORES_HELD;

byte sweeps_left = ROUTINE_SWEEPS;
bool daemon_down;

inline held_forget()
{
#if HOLDERS
	for (table : 1 .. HOLDERS) {
		entries[table] =
			(ended & BIT(table) && !FAULT_DEAD_KEEP_HOLDS -> 0 : entries[table])
	};
#endif
	table = 0
}

inline held_suspect()
{
	if
	:: atomic { KIND(word[0]) == LENT && ID(word[0]); word_store(0, word[0] | UNCONFIRMED) };
		tables_search();
		atomic { suspected = !table || FAULT_SUSPECTS_THE_HELD; table = 0 }
	:: else
	fi
}

#define ACQUITS(channel) \
	(!FAULT_RING_NEVER_ACQUITS && (!(doomed & BIT(channel)) || FAULT_DESTROYED_RING_ACQUITS))

inline message_confirm(channel)
{
	if
	:: ref && IS_GOOD(ref) && KIND(WORD(ref)) != CHANNEL ->
		WORD(ref) = PASS(WORD(ref), MAKE(CHANNEL, channel));
		require(owner_keeps_object, !owner[INDEX(ref)])
	:: ref && IS_CURRENT(ref) && KIND(WORD(ref)) == LENT && ACQUITS(channel) ->
		word_store(0, word[0] & ~UNCONFIRMED)
	:: else
	fi;
	ref = 0
}

inline ring_survey(channel)
{
	last = tail[channel] - FAULT_SURVEY_STOPS_AT_TAIL;
	at = head[channel];
	do
	:: atomic {
		if
		:: at > last -> at = 0; last = 0; break
		:: at <= last && !IS_FILLED(channel, at) -> at++; goto next
		:: else
		fi
	};
		atomic { ref = slot_ref[SLOT(channel, at)]; at++ };
		atomic { message_confirm(channel) };
next:
	od
}

inline held_convict()
{
	if
	:: suspected && KIND(word[0]) == LENT && word[0] & UNCONFIRMED && !FAULT_NO_CONVICTION ->
		word_store(0, LEND(word[0]))
	:: else
	fi;
	suspected = false
}

#define IS_DEAD(c) ((FAULT_VERDICT_AFTER_SURVEY -> dead : ended) & BIT(c))
#define HOLDER_IS_GONE(w) \
	((NAMES_CLIENT(w) && IS_DEAD(ID(w))) || (KIND(w) == CHANNEL && doomed & BIT(ID(w))))

#define STAYS(w) (KIND(w) == SENT_PERSISTENT && !FAULT_PERSISTENT_DIES_WITH_SENDER)
#define IS_HELD(w) ((w) & HELD && !FAULT_RECLAIM_IGNORES_HELD)
#define SUCCESSOR(w) (STAYS(w) -> PASS(w, MAKE(HEAP, 0)) : (IS_HELD(w) -> LEND(w) : RESET(w)))

/* word_seize() acts on the holder that it finds, so the walk's earlier load adds nothing. */
inline reclaim_word(number)
{
	atomic {
		if
		:: HOLDER_IS_GONE(word[number]) ->
			word_store(number, SUCCESSOR(word[number]))
		:: else
		fi;
		seen = (HOLDER(word[number]) == MAKE(LENT, 0) -> word[number] : 0)
	}
#if HOLDERS
	;
	if
	:: seen ->
		tables_search();
		atomic {
			if
			:: !table && word[0] == seen -> word_store(0, RESET(seen))
			:: else
			fi;
			table = 0; seen = 0
		}
	:: else
	fi
#endif
}

inline sweep_forget()
{
	ended = 0; doomed = 0; table = 0; ref = 0; at = 0; last = 0; seen = 0; suspected = false;
	sweeping = false
}

active proctype sweep() provided (!CLIENT_IS_DYING)
{
	byte ended, doomed, table, ref;
	short at, last, seen;
	bool suspected;

end:	do
	:: atomic {
		if
		:: sweep_wanted
		:: sweeps_left -> sweeps_left--
		fi;
		sweep_wanted = false;
		sweeping = true;
		ended = dead;
		doomed = destroyed;
		held_forget()
	};
		{
#ifdef BROADCASTS
			held_suspect();
#endif
#ifndef NO_RINGS
			ring_survey(0);
#endif
#if CHANNELS > 1
			ring_survey(1);
#endif
#ifdef BROADCASTS
			atomic { held_convict() };
#endif
			reclaim_word(0);
#if OBJECTS > 1
			reclaim_word(1);
#endif
			atomic { sweep_forget() }
		} unless {
			atomic {
				daemon_down;
				sweep_forget();
				daemon_down = false; sweep_wanted = true
			}
		}
	od
}
