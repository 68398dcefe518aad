/* The kills, and what must hold once all is quiet. A configuration includes this last. It defines
 * CLIENTS and VICTIMS as a bit for each client, and for each that may die early. */
#include "daemon.pml"

#ifndef DEATHS
#define DEATHS 1
#endif

inline kill(clients)
{
	dead = dead | clients | CLIENTS & ((clients) & BIT(1)) << (SECOND_THREAD - 1);
	owner[0] = (dead & BIT(owner[0]) -> 0 : owner[0]);
	owner[OBJECTS - 1] = (dead & BIT(owner[OBJECTS - 1]) -> 0 : owner[OBJECTS - 1]);
	readers = readers & ~dead;
	collect_again()
}

#define EVERY_WORD(test) (test(0) && test(OBJECTS - 1))
#define NAMES_NO_DEAD(i) \
	(KIND(word[i]) != DYING && (!NAMES_CLIENT(word[i]) || !(dead & BIT(ID(word[i])))))
#define IS_DEALT_WITH(i) (NAMES_NO_DEAD(i) || EACH_SLOT(||, OWES, i))
#define IS_AT_REST(i) (KIND(word[i]) == FREE || owner[i] == THE_HEAP || EACH_SLOT(||, OWES, i))
#define MAY_KILL(c) (!CLIENT_IS_DYING && deaths_left && VICTIMS & ~dead & BIT(c))
#define MAY_CRASH (!CLIENT_IS_DYING && crashes_left && sweeping)

/* `timeout` means that nothing else can move. With NOTES no audit has followed the reclaims by
 * then. In the end everyone dies, and a reclaim and an audit must free whatever is neither persistent
 * nor owed to a receiver. */
active proctype fate()
{
	byte deaths_left = DEATHS, crashes_left = CRASHES;

	do
	:: atomic { MAY_KILL(1); deaths_left--; kill(BIT(1)) }
	:: atomic { MAY_KILL(2); deaths_left--; kill(BIT(2)) }
	:: atomic { MAY_KILL(3); deaths_left--; kill(BIT(3)) }
	:: atomic { MAY_KILL(4); deaths_left--; kill(BIT(4)) }
	:: atomic { !running && deaths_left; deaths_left = 0 }
	:: atomic { MAY_CRASH; crashes_left--; daemon_down = true }
	:: atomic {
		timeout;
#ifdef NOTES
		require(reclaim_suffices, EVERY_WORD(IS_DEALT_WITH) || note_is_missed);
#else
		require(dead_are_reclaimed, EVERY_WORD(NAMES_NO_DEAD));
#endif
		require(last_reader_frees, HOLDER(word[0]) != MAKE(LENT, 0) || readers);
		kill(CLIENTS);
		deaths_left = 0; crashes_left = 0
	};
		break
	od;
	atomic { timeout; audit_wanted = true };
	atomic { timeout; require(nothing_lost, EVERY_WORD(IS_AT_REST)) }
}
