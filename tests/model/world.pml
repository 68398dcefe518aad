/* The event loop, the kills, and what must hold once all is quiet. A configuration includes this
 * last, having defined VICTIMS as a bit for each client that may die early. */

#ifndef CRASHES
#define CRASHES 0 /* of the daemon, also in mid-recovery */
#endif
#ifndef REQUESTS /* a configuration with names has its own of these */
#define REQUESTS
#define names_restore() skip
#define names_check() skip
#define loop_forget() skip
#endif

byte crashes_left = CRASHES;

active proctype event_loop() provided (!CLIENT_IS_DYING)
{
	do
	:: {
		if
		:: recovering ->
			slabs_restore();
			names_restore();
			atomic {
				recovering = false;
				reclaim_wanted = dead != forgotten; audit_wanted = true
			}
		:: else
		fi;
end:		do
		:: slab_retire()
		:: slab_grant()
		REQUESTS
		od
	} unless { daemon_down };
		/* The next daemon starts once every thread of this one has gone. */
		atomic {
			!sweeping;
			loop_forget(); timer_is_set = false; daemon_down = false; recovering = true
		}
	od
}

/* The watcher's report and the end of the client's record are part of the death here. A give in
 * between is no different from one just before. */
inline kill(clients)
{
	dead = dead | clients;
#ifdef QUARANTINES
	read_in_flight[0] = read_in_flight[0] || dead & BIT(owner[0]);
	read_in_flight[1] = read_in_flight[1] || dead & BIT(owner[1]);
#endif
	owner[0] = (dead & BIT(owner[0]) -> 0 : owner[0]);
	owner[OBJECTS - 1] = (dead & BIT(owner[OBJECTS - 1]) -> 0 : owner[OBJECTS - 1]);
	reclaim_wanted = true
}

#define EVERY_WORD(test) (test(0) && test(OBJECTS - 1))
#define NAMES_NO_DEAD(i) (!NAMES_CLIENT(word[i]) || !(dead & BIT(ID(word[i]))))
#define IS_NOT_FREE(i) (KIND(word[i]) != FREE)
#define IS_AT_REST(i) (KIND(word[i]) == (owner[i] == DAEMON -> HEAP : FREE))
#define IS_RETIRED(i) (KIND(word[i]) == RETIRED)

inline quiet_check()
{
	require(right_address, slab_place == ledger_place && mapped_place == ledger_place);
	require(free_is_findable, slab_cache == ledger_cache && (marked || EVERY_WORD(IS_NOT_FREE)))
}

#define IS_QUIET                                                                          \
	(threads_done[1] && threads_done[2] == THREADS_OF_2 && !reclaim_wanted &&         \
	 !slab_is_due && !audit_wanted && !sweeping && !timer_is_set && !recovering &&    \
	 event_loop@end && ledger_place)
#define MAY_STRIKE (!daemon_down && !CLIENT_IS_DYING)

/* Reclaims come only when they are wanted, so a wish that nobody made shows as memory that stays with
 * the dead. A mark that a death has lost waits for the audit. In the end everyone dies, and a reclaim
 * and a sweep of the cache must bring everything back. */
active proctype fate()
{
	do
	:: atomic { MAY_STRIKE && VICTIMS & ~dead & BIT(1); kill(BIT(1)) }
	:: atomic { MAY_STRIKE && VICTIMS & ~dead & BIT(2); kill(BIT(2)) }
	:: atomic { MAY_STRIKE && crashes_left; crashes_left--; daemon_down = true }
	:: atomic {
		MAY_STRIKE && IS_QUIET;
		require(dead_are_reclaimed, EVERY_WORD(NAMES_NO_DEAD) && !frozen_by);
		audit_wanted = dead != 0;
		drains_left = 0;
		retires_left = 0;
		crashes_left = 0
	};
		break
	od;
	atomic { IS_QUIET; quiet_check(); names_check(); kill(BIT(1) | BIT(2)) };
	atomic { IS_QUIET; drains_left = 1 };
	atomic {
		IS_QUIET && !drains_left;
		quiet_check();
		require(nothing_lost, EVERY_WORD(IS_AT_REST) && !frozen_by)
	}
}
