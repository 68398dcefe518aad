/* shm/wake.h: threads make work or end the stream, while others wait for it. The ring is only a
 * count of work here, so sleepers stand for senders as well as for receivers. There are two
 * makers and two waiters, of which none, one or both are watchers. To keep the search small, the
 * second maker waits for the first if there is one watcher, and does nothing if there are two.
 *
 * One thread may stop for good, which to the others is also what a death is. A sleep times out only
 * after that, and only if that thread was not asleep. */

#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))
#define WAITERS 2

hidden byte nobody_oversleeps;
hidden byte FAULT_SLEEPS_WITHOUT_LOOKING, FAULT_WAKE_REUSES_VALUE, FAULT_SLEEPS_FOR_EVER;
hidden byte FAULT_NO_RELAY, FAULT_RELAY_DOES_NOT_ARM, FAULT_RELAY_LOOKS_FIRST;
hidden byte FAULT_ONLY_TAKERS_RELAY, FAULT_END_WAKES_ONE, FAULT_END_NEEDS_ARMED_COUNT;
hidden byte FAULT_WATCHER_KEEPS_WAKE_UP, FAULT_ARMS_BEFORE_SUBSCRIBING, FAULT_MARK_AFTER_WAKE;
hidden byte FAULT_DEAD_WATCHER_ENDS_SEARCH;

byte work;
bool began, ended, first_is_done;
#define HAS_NEWS (work || ended)

/* The value of an event count matters only in whether it has changed. So each has a flag for being
 * armed, and a bit for each waiter whose expected value is still current. */
bool armed;
byte current, ready_set_armed;

/* These have a bit for each thread. The first two are the kernel's queues. */
byte asleep, ready_set_asleep, watchers, marked, is_watcher, readable, dead;

#define ME BIT(_pid)

inline disarm()
{
	armed = false;
	current = (FAULT_WAKE_REUSES_VALUE -> current : 0)
}

inline watchers_wake(all)
{
	do
	:: atomic {
		if
		:: watchers & BIT(0) -> other = BIT(0)
		:: watchers == BIT(1) -> other = BIT(1)
		:: !watchers -> break
		fi;
		watchers = watchers & ~other
	};
		marked = marked | (FAULT_MARK_AFTER_WAKE -> 0 : other);
		atomic {
			woke = (ready_set_armed & other) != 0;
			ready_set_armed = ready_set_armed & ~other
		};
		atomic {
			woke = woke && (ready_set_asleep & other || FAULT_DEAD_WATCHER_ENDS_SEARCH);
			ready_set_asleep = ready_set_asleep & ~(woke -> other : 0);
			other = (FAULT_MARK_AFTER_WAKE -> other : 0)
		};
		atomic {
			marked = marked | other; other = 0;
			if
			:: woke && !all -> woke = false; break
			:: else -> woke = false
			fi
		}
	od
}

/* The load and the CAS are one step: only another waker's CAS could come between them. */
inline wake_one()
{
	if
	:: atomic { armed; disarm() };
		if
		:: atomic { asleep & BIT(0); asleep = asleep & ~BIT(0) }
		:: atomic { asleep & BIT(1); asleep = asleep & ~BIT(1) }
		:: !asleep -> watchers_wake(false)
		fi
	:: !armed
	fi
}

inline relay()
{
	if
	:: FAULT_NO_RELAY || (FAULT_RELAY_DOES_NOT_ARM && !work)
	:: FAULT_RELAY_LOOKS_FIRST && !work -> armed = true
	:: else ->
		armed = true;
		if
		:: work -> wake_one()
		:: else
		fi
	fi
}

/* A woken sleeper may also leave the work: it peeks, fails, times out or is interrupted. */
inline sleeper()
{
	do
	:: atomic { work; work--; current = current & ~ME; break }
	:: atomic { ended && !work; current = current & ~ME; break }
	:: atomic { has_slept && !expects; has_slept = !FAULT_ONLY_TAKERS_RELAY; break }
	:: !HAS_NEWS ->
		if
		:: atomic { !expects; armed = true; current = current | ME; expects = true };
			if
			:: FAULT_SLEEPS_WITHOUT_LOOKING -> goto sleep
			:: else
			fi
		:: expects ->
sleep:			atomic { asleep = asleep | (armed -> current & ME : 0); current = current & ~ME };
			atomic { !(asleep & ME); expects = false; has_slept = true }
		fi
	od;
	if
	:: atomic { has_slept; has_slept = false; expects = false }; relay()
	:: atomic { !has_slept; expects = false }
	fi
}

inline watch_update()
{
	if
	:: atomic { HAS_NEWS || readable & ME; readable = readable | ME }
	:: !HAS_NEWS && !(readable & ME) ->
		if
		:: FAULT_ARMS_BEFORE_SUBSCRIBING -> armed = true; watchers = watchers | ME
		:: else -> watchers = watchers | ME; armed = true
		fi;
		readable = readable | (HAS_NEWS -> ME : 0)
	fi
}

/* Its program never receives, which is the worst case for the others. */
inline watcher()
{
	watch_update();
	do
	:: ready_set_armed = ready_set_armed | ME;
		if
		:: atomic { marked & ME; marked = marked & ~ME };
			watch_update();
			if
			:: FAULT_WATCHER_KEEPS_WAKE_UP
			:: else -> relay()
			fi
		:: !(marked & ME)
		fi;
		ready_set_asleep = ready_set_asleep | ready_set_armed & ME;
		!(ready_set_asleep & ME)
	od
}

active [WAITERS] proctype waiter()
{
	bool has_slept, expects, woke;
	byte other;

	{
		if
		:: atomic { began && is_watcher & ME }; watcher()
		:: atomic { began && !(is_watcher & ME) }; sleeper()
		fi
	} unless { dead & ME };
	atomic { has_slept = false; expects = false; woke = false; other = 0 };
end:	false
}

#define MAY_BEGIN (began && (_pid == WAITERS || !is_watcher || is_watcher == 1 && first_is_done))

active [2] proctype maker()
{
	bool woke;
	byte other;

	{
		if
		:: atomic { MAY_BEGIN && !ended; work++ }; wake_one()
		:: atomic { began && _pid == WAITERS; ended = true };
			if
			:: FAULT_END_WAKES_ONE -> wake_one()
			:: FAULT_END_NEEDS_ARMED_COUNT && !armed
			:: else -> armed = true; atomic { disarm() }; asleep = 0; watchers_wake(true)
			fi
		fi
	} unless { dead & ME };
	atomic { woke = false; other = 0; first_is_done = true };
end:	false
}

inline stop(thread)
{
	times_out = !((asleep | ready_set_asleep) & BIT(thread)) && !FAULT_SLEEPS_FOR_EVER;
	dead = BIT(thread);
	asleep = asleep & ~dead;
	ready_set_asleep = ready_set_asleep & ~dead
}

active proctype fate()
{
	bool times_out;

	atomic {
		if
		:: is_watcher = 0
		:: is_watcher = BIT(0)
		:: is_watcher = BIT(0) | BIT(1)
		fi;
		began = true
	};
	if
	:: atomic { stop(0) }
	:: atomic { stop(WAITERS) }
	:: skip
	fi;
	atomic {
		timeout;
		if
		:: times_out -> asleep = 0; readable = readable | (HAS_NEWS -> is_watcher : 0)
		:: else
		fi
	};
	atomic {
		timeout;
		require(nobody_oversleeps, !HAS_NEWS || !(asleep | is_watcher & ~readable & ~dead));
		dead = 255
	}
}
