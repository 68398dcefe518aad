/* The daemon: its sweeps, one at a time, and the event loop's retiring, granting and recovery. */

#ifndef DRAINS
#define DRAINS 0 /* how many sweeps of the cache come, at any time */
#endif
#ifndef RETIRES
#define RETIRES 0 /* how many times the loop tries to retire the slab, at most 2 */
#endif

hidden byte FAULT_DRAIN_MISSES_STRAYS, FAULT_DRAIN_FROM_ANY_CPU, FAULT_VERDICT_AFTER_LOAD;
hidden byte FAULT_RECLAIM_IS_A_STORE, FAULT_RECLAIM_KEEPS_GENERATION, FAULT_NO_THAW;
hidden byte FAULT_NO_REPAIR, FAULT_RECOVERY_FREES_ALL, FAULT_RECOVERY_THAWS_CLIENTS;
hidden byte FAULT_RETIRE_KEEPS_GENERATION, FAULT_RETIRE_WITHOUT_FREEZE;
hidden byte FAULT_OFFERED_SKIPS_QUARANTINE, FAULT_QUARANTINE_ENDS_EARLY, FAULT_OLD_QUARANTINE_SETS_NO_TIMER;

byte drains_left = DRAINS, retires_left = RETIRES;
byte forgotten; /* a bit for each client that has left the ledger */
bool recovering, sweeping;

inline word_drain()
{
	do
	:: atomic {
		seen = word[at];
		cpu = ID(seen);
		if
		:: KIND(seen) == CPU && (!FAULT_DRAIN_MISSES_STRAYS || top[cpu]) ->
			if
			:: FAULT_DRAIN_FROM_ANY_CPU
			:: else -> sequence_begin()
			fi
		:: else -> seen = 0; cpu = 0
		fi
	};
		if
		:: atomic { seen && (MAY_COMMIT || FAULT_DRAIN_FROM_ANY_CPU);
			word_store(at, PASS(seen, MAKE(FREE, 0)));
			seen = 0; owes_mark = true;
			sequence_end()
		}; break
		:: atomic { seen && !MAY_COMMIT; seen = 0; sequence_end() }
		:: !seen -> break
		fi
	od
}

/* `ended` has the clients that the sweep is to reclaim, and those that have left the ledger. */
#define IS_DEAD(c) ((FAULT_VERDICT_AFTER_LOAD -> dead : ended) & BIT(c))
#define NAMES_ENDED(i) (NAMES_CLIENT(word[i]) && IS_DEAD(ID(word[i])))

/* The load of scan_read() and that of span_reclaim() are one here, since the verdict is older than
 * both. Then comes a CAS for an OFFERED word, and a plain store for any other. */
inline word_visit()
{
#ifdef QUARANTINES
	atomic {
		if
		:: KIND(word[at]) == QUARANTINED && (time_is_up[at] || FAULT_QUARANTINE_ENDS_EARLY) ->
			word_store(at, RENEW(word[at], MAKE(FREE, 0)));
			time_is_up[at] = false
		:: else ->
			timer_is_set = timer_is_set || (KIND(word[at]) == QUARANTINED &&
							!FAULT_OLD_QUARANTINE_SETS_NO_TIMER)
		fi
	};
#endif
	atomic {
		seen = (NAMES_CLIENT(word[at]) -> word[at] : 0);
		owes_mark = owes_mark || KIND(word[at]) == FREE
	};
	atomic {
		if
		:: seen && IS_DEAD(ID(seen)) ->
			if
			:: KIND(seen) == OFFERED && HOLDER(word[at]) != HOLDER(seen) &&
			   !FAULT_RECLAIM_IS_A_STORE
#ifdef QUARANTINES
			:: HOLDER(word[at]) == HOLDER(seen) && KIND(seen) != FREEING &&
			   !(KIND(seen) == OFFERED && FAULT_OFFERED_SKIPS_QUARANTINE) ->
				word_store(at, RENEW(seen, MAKE(QUARANTINED, 0)));
				timer_is_set = true
#endif
			:: else ->
				word_store(at, RENEW_UNLESS(FAULT_RECLAIM_KEEPS_GENERATION, seen,
							    MAKE(FREE, 0)))
			fi;
			owes_mark = true
		:: else
		fi;
		seen = 0;
		at++
	}
}

inline sweep_end()
{
	forgotten = forgotten | ended;
	ended = 0; scans = false; sweeping = false
}

inline slab_sweep()
{
	atomic {
		if
		:: frozen_by != DAEMON && IS_DEAD(frozen_by) && !FAULT_NO_THAW -> frozen_by = 0
		:: else
		fi
	};
	word_visit();
#if OBJECTS > 1
	word_visit();
#endif
	atomic {
		marked = marked || (owes_mark && !FAULT_NO_REPAIR);
		owes_mark = false; at = 0;
		sweep_end()
	}
}

/* run_names_ended() is part of a reclaim's first step. Whatever names a dead client after that is
 * a gift, which makes the slab due. */
active proctype sweep() provided (!CLIENT_IS_DYING)
{
	bool drains, scans, owes_mark;
	byte ended, at, cpu;
	short seen;

end:	do
	:: atomic {
		!daemon_down && !recovering &&
			(reclaim_wanted || slab_is_due || audit_wanted || drains_left);
		if
		:: reclaim_wanted || slab_is_due ->
			ended = dead;
			scans = slab_is_due || (frozen_by != DAEMON && IS_DEAD(frozen_by)) ||
				NAMES_ENDED(0) || NAMES_ENDED(OBJECTS - 1);
			reclaim_wanted = false; slab_is_due = false
		:: audit_wanted -> ended = forgotten; scans = true; audit_wanted = false
		:: drains_left -> ended = forgotten; scans = true; drains_left--; drains = true
		fi;
		sweeping = true
	};
		{
			if
			:: ledger_place && drains ->
				word_drain();
#if OBJECTS > 1
				at = 1;
				word_drain();
#endif
				atomic {
					marked = marked || owes_mark;
					owes_mark = 0; at = 0; drains = 0
				};
				slab_sweep()
			:: ledger_place && scans && !drains -> slab_sweep()
			:: atomic { !ledger_place || !scans; drains = false; sweep_end() }
			fi
		} unless {
			atomic {
				daemon_down;
				drains = 0; scans = 0; owes_mark = 0; ended = 0; at = 0; seen = 0;
				sweeping = false;
				sequence_end()
			}
		}
	od
}

inline word_show(number, every_word)
{
	atomic {
		if
		:: every_word || KIND(word[number]) == RETIRED || FAULT_RECOVERY_FREES_ALL ->
			word_store(number, PASS(word[number], MAKE(FREE, 0)))
		:: else
		fi
	}
}

inline slab_show(fresh)
{
	slab_place = ledger_place;
	slab_cache = ledger_cache;
	mapped_place = ledger_place;
	if
	:: fresh || frozen_by == DAEMON || (frozen_by && FAULT_RECOVERY_THAWS_CLIENTS) ->
		cursor = 0;
		word_show(0, fresh);
#if OBJECTS > 1
		word_show(1, fresh);
#endif
		frozen_by = 0;
		marked = true
	:: else
	fi
}

inline slab_grant()
{
	atomic {
		!ledger_place;
		ledger_place = slab_place + 1;
		if
		:: ledger_cache = OUR_CACHE
		:: ledger_cache = OTHER_CACHE
		fi
	};
	slab_show(true)
}

inline word_retire(number)
{
	atomic {
		word_store(number, RENEW_UNLESS(FAULT_RETIRE_KEEPS_GENERATION, word[number],
						MAKE(RETIRED, 0)))
	}
}

/* The sweep's proposal may be of any age, so this may start at any time. No word leaves FREE under
 * the freeze, so one look at all of them misses nothing. */
inline slab_retire()
{
	atomic {
		retires_left && ledger_place && (!frozen_by || FAULT_RETIRE_WITHOUT_FREEZE);
		retires_left--;
		frozen_by = DAEMON
	};
	if
	:: KIND(word[0]) == FREE && KIND(word[OBJECTS - 1]) == FREE ->
		word_retire(0);
#if OBJECTS > 1
		word_retire(1);
#endif
		marked = false;
		slab_cache = 0;
		mapped_place = 0;
		ledger_place = 0
	:: else -> frozen_by = 0
	fi
}

inline slabs_restore()
{
	if
	:: ledger_place -> slab_show(false)
	:: else -> frozen_by = DAEMON; slab_cache = 0
	fi
}
