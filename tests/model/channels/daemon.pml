/* The daemon: the reclaim and the audit of daemon/heap/sweep/, and registry/message.c. Every
 * footprint has every word here. */

#ifndef EARLY_AUDITS
#define EARLY_AUDITS 0 /* which come at any time */
#endif
#ifndef CRASHES
#define CRASHES 0 /* of the daemon, in the middle of a sweep */
#endif

hidden byte FAULT_DEAD_KEEP_HOLDS, FAULT_SUSPECTS_THE_HELD, FAULT_RING_NEVER_CONFIRMS;
hidden byte FAULT_SURVEY_STOPS_AT_TAIL, FAULT_COUNT_IS_NOT_RESET, FAULT_RECLAIM_IGNORES_HELD;
hidden byte FAULT_PERSISTENT_DIES_WITH_SENDER, FAULT_ONE_SURVEY, FAULT_SURVEY_RESUMES_LATE;
hidden byte FAULT_NOTE_IGNORES_OBJECT, FAULT_ABORT_IGNORES_SLOT, FAULT_ABORT_IS_A_STORE;
hidden byte FAULT_WORD_BEFORE_ENTRY, FAULT_DISCARD_IS_A_STORE, FAULT_DISCARD_LEAVES_NO_STRAY;
hidden byte FAULT_DISCARD_IGNORES_HEAD, FAULT_DISCARD_IGNORES_HELD, FAULT_OPEN_TESTED_LAST;
hidden byte FAULT_UNDO_IS_A_STORE;

byte audits_left = EARLY_AUDITS;
byte forgotten; /* a bit for each client that has left the ledger */
bool audit_wanted, has_strays, sweeping, daemon_down, ring_is_freed;

/* Each death and each audit is followed by a collection, which matters only after a late send. */
inline collect_again()
{
	collect_wanted = collect_wanted ||
			 destroyed && IS_FILLED(0, head[0]) && slot_ref[SLOT(0, head[0])]
}

inline broadcasts_suspect()
{
	if
	:: atomic { KIND(word[0]) == LENT && ID(word[0]); word_store(0, word[0] | UNCONFIRMED) };
		tables_search();
		atomic { suspected = !table || FAULT_SUSPECTS_THE_HELD; table = 0 }
	:: else
	fi
}

#define CONFIRMS(channel) (!FAULT_RING_NEVER_CONFIRMS && !(destroyed & BIT(channel)))

inline message_confirm(channel)
{
	if
	:: ref && IS_GOOD(ref) && KIND(WORD(ref)) != CHANNEL ->
		WORD(ref) = PASS(WORD(ref), MAKE(CHANNEL, channel));
		require(owner_keeps_object, !owner[INDEX(ref)])
	:: ref && IS_CURRENT(ref) && KIND(WORD(ref)) == LENT && CONFIRMS(channel) ->
		word_store(0, word[0] & ~UNCONFIRMED)
	:: else
	fi;
	ref = 0
}

/* The first survey leaves in `sent` where the second resumes. */
inline ring_survey(channel, resumes)
{
	last = tail[channel] - FAULT_SURVEY_STOPS_AT_TAIL;
	atomic {
		at = (resumes && sent[channel] > head[channel] -> sent[channel] : head[channel]);
		sent[channel] = (resumes -> 0 : last + FAULT_SURVEY_RESUMES_LATE)
	};
	do
	:: atomic {
		if
		:: at > last -> at = 0; last = 0; break
		:: at <= last && !IS_FILLED(channel, at) -> at++; goto next
		:: else
		fi
	};
		atomic {
			ref = slot_ref[SLOT(channel, at)];
			sent[channel] = (!resumes && ref && at == last -> last + 1 : sent[channel]);
			at++
		};
		atomic { message_confirm(channel) };
next:
	od
}

inline queues_survey(is_second)
{
#ifdef NO_RINGS
	skip;
#else
	ring_survey(0, is_second);
#endif
#if CHANNELS > 1
	ring_survey(1, is_second);
#endif
}

inline broadcasts_reset()
{
	if
	:: suspected && KIND(word[0]) == LENT && word[0] & UNCONFIRMED && !FAULT_COUNT_IS_NOT_RESET ->
		word_store(0, LEND(word[0]))
	:: else
	fi;
	suspected = false
}

#define IS_DEAD(w) (NAMES_CLIENT(w) && (ended | forgotten) & BIT(ID(w)))
#define IS_SENT(w) IS_ONE_OF(w, BIT(SENT) | BIT(SENT_PERSISTENT))
#define STAYS(w) (KIND(w) == SENT_PERSISTENT && !FAULT_PERSISTENT_DIES_WITH_SENDER)
#define UNSEND(w) PASS(w, (STAYS(w) -> MAKE(HEAP, 0) : MAKE(OFFERED, ID(w))))
#define IS_HELD(w) ((w) & HELD && !FAULT_RECLAIM_IGNORES_HELD)

/* `seen` is the suspect that awaits its readers. */
inline lent_suspect(wanted)
{
	seen = (!seen && wanted && HOLDER(word[0]) == MAKE(LENT, 0) -> word[0] : seen)
}

/* reclaim_word() acts on the holder that it finds, so the scan's earlier load adds nothing. */
inline reclaim_word(number)
{
	if
	:: KIND(word[number]) == DYING || IS_DEAD(word[number]) && !IS_SENT(word[number]) ->
		word_store(number, (IS_HELD(word[number]) -> LEND(word[number]) : RESET(word[number])));
		lent_suspect(number == 0)
	:: else
	fi
}

inline suspects_settle()
{
#if HOLDERS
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
#else
	skip
#endif
}

#ifdef NOTES
#define NOTE_FITS(w) \
	(IS_SENT(w) && ID(w) == 1 && (noted_ref == REF(at, w) || FAULT_NOTE_IGNORES_OBJECT))

inline messages_abort()
{
	atomic {
		at = (FAULT_NOTE_IGNORES_OBJECT && IS_SENT(word[0]) -> 0 : INDEX(noted_ref));
		seen = (ended & BIT(1) && noted_ref && NOTE_FITS(word[at]) -> word[at] : 0)
	};
	seen = (slot_ref[noted_slot] != REF(at, seen) || FAULT_ABORT_IGNORES_SLOT -> seen : 0);
	atomic {
		if
		:: seen && (word[at] == seen || FAULT_ABORT_IS_A_STORE) -> word_store(at, UNSEND(seen))
		:: else
		fi;
		seen = 0; at = 0
	}
}
#endif

#if HOLDERS
inline held_forget()
{
	for (table : 1 .. HOLDERS) {
		suspected = suspected || ended & BIT(table) && entries[table];
		entries[table] = (ended & BIT(table) && !FAULT_DEAD_KEEP_HOLDS -> 0 : entries[table])
	};
	table = 0
}

/* held_forget(), with hold_ended() for each entry and each note. */
inline client_gather()
{
#ifdef NOTES
	if
	:: atomic { FAULT_WORD_BEFORE_ENTRY; lent_suspect(true) };
		atomic { held_forget(); suspected = false }
	:: atomic { !FAULT_WORD_BEFORE_ENTRY; held_forget() }
	fi;
	atomic { lent_suspect((suspected || noted_lent & ended)); suspected = false }
#else
	atomic { held_forget(); lent_suspect(suspected); suspected = false }
#endif
}
#endif

inline reclaim_run()
{
#if defined(NOTES) && !defined(NO_RINGS)
	messages_abort();
#endif
#if HOLDERS
	client_gather();
#endif
	atomic { reclaim_word(0); lent_suspect(takes_strays) };
#if OBJECTS > 1
	atomic { reclaim_word(1) };
#endif
	suspects_settle();
	atomic {
		forgotten = forgotten | ended;
#ifndef NOTES
		audit_wanted = audit_wanted || ended;
#endif
		sweep_forget()
	}
}

inline word_audit(number)
{
	atomic {
		reclaim_word(number);
		lent_suspect(number == 0);
		unsent[number] = (IS_SENT(word[number]) && IS_DEAD(word[number]) -> word[number] : 0)
	}
}

/* A hold may have changed the word, which then waits for the next audit. */
inline unsent_undo(number)
{
	atomic {
		if
		:: unsent[number] && (word[number] == unsent[number] || FAULT_UNDO_IS_A_STORE) ->
			word_store(number, UNSEND(unsent[number]));
			reclaim_word(number)
		:: else -> audit_wanted = audit_wanted || unsent[number] && IS_SENT(word[number])
		fi;
		unsent[number] = 0
	}
}

inline audit_run()
{
#ifdef BROADCASTS
	broadcasts_suspect();
#endif
	queues_survey(false);
#ifdef BROADCASTS
	atomic { broadcasts_reset() };
#endif
	word_audit(0);
#if OBJECTS > 1
	word_audit(1);
#endif
	if
	:: unsent[0] || unsent[OBJECTS - 1] ->
		if
		:: FAULT_ONE_SURVEY
		:: else -> queues_survey(true)
		fi;
		unsent_undo(0);
		unsent_undo(OBJECTS - 1)
	:: else
	fi;
	suspects_settle();
	atomic { collect_again(); sweep_forget() }
}

#define SWEEP_VARIABLES                         \
	byte ended, table, ref, sent[CHANNELS]; \
	short at, last, seen, unsent[OBJECTS];  \
	bool suspected, takes_strays

inline sweep_forget()
{
	ended = 0; table = 0; ref = 0; at = 0; last = 0; seen = 0;
	sent[0] = 0; sent[CHANNELS - 1] = 0; unsent[0] = 0; unsent[OBJECTS - 1] = 0;
	suspected = false; takes_strays = false; sweeping = false
}

#define AUDIT_IS_DUE (audit_wanted || audits_left)

inline audit_begin()
{
	audits_left = audits_left - !audit_wanted;
	audit_wanted = false
}

/* The audit takes turns with the reclaims, unless AUDITS_BESIDE gives it a process of its own. */
active proctype sweep() provided (!CLIENT_IS_DYING)
{
	SWEEP_VARIABLES;

end:	do
	:: {
		if
		:: atomic {
			dead != forgotten || has_strays;
			ended = dead & ~forgotten;
			takes_strays = has_strays;
			has_strays = false; sweeping = true
		};
			reclaim_run()
#ifndef AUDITS_BESIDE
		:: atomic { AUDIT_IS_DUE && dead == forgotten; audit_begin(); sweeping = true };
			audit_run()
#endif
		fi
	} unless {
		atomic { daemon_down; sweep_forget(); daemon_down = false; audit_wanted = true }
	}
	od
}

#ifdef AUDITS_BESIDE
active proctype auditor() provided (!CLIENT_IS_DYING)
{
	SWEEP_VARIABLES;

end:	do
	:: atomic { AUDIT_IS_DUE; audit_begin() }; audit_run()
	od
}
#endif

#ifdef DESTROYS
#define DISCARDED(w) ((w) & HELD && !FAULT_DISCARD_IGNORES_HELD -> LEND(w) : RESET_TO(w, DYING))

inline message_discard()
{
	seen = WORD(ref);
	if
	:: KIND(seen) == LENT ->
		atomic {
			ref = (head[0] == position || FAULT_DISCARD_IGNORES_HEAD -> ref : 0);
			head[0] = (head[0] == position -> position + 1 : head[0])
		}
	:: else
	fi;
	atomic {
		if
		:: ref && (IS_QUEUED(ref) || FAULT_DISCARD_IS_A_STORE) ->
			if
			:: KIND(seen) != LENT -> word_store(INDEX(ref), DISCARDED(WORD(ref)))
			:: KIND(seen) == LENT && ID(word[0]) > 1 -> word_store(0, COUNT(word[0], -1))
			:: else -> word_store(0, LEND(word[0]))
			fi;
			has_strays = !FAULT_DISCARD_LEAVES_NO_STRAY
		:: else
		fi;
		seen = 0; ref = 0
	};
	atomic { head[0] = (head[0] == position -> position + 1 : head[0]); position = 0 }
}

/* channels_collect(). Only channel 0 is ever destroyed, and a thread has it open until it ends. */
active proctype event_loop() provided (!CLIENT_IS_DYING)
{
	byte result, position, ref;
	short seen;
	bool is_open;

end:	do
	:: atomic {
		collect_wanted && !ring_is_freed;
		collect_wanted = false;
		is_open = running != 0
	};
		do
		:: ring_front(0);
			if
			:: result == OK -> message_discard()
			:: else -> break
			fi
		od;
		atomic {
			ring_is_freed = (FAULT_OPEN_TESTED_LAST -> !running : !is_open);
			require(nothing_lost, !ring_is_freed || !IS_FILLED(0, head[0]) ||
					      !slot_ref[SLOT(0, head[0])]);
			result = 0; is_open = false
		}
	od
}
#endif
