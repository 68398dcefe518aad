/* The kills, and what must hold once all is quiet. A configuration includes this last. It defines
 * CLIENTS and VICTIMS as a bit for each client, and for each that may die early. */
#include "daemon.pml"

#ifndef DEATHS
#define DEATHS 1
#endif

inline kill(clients)
{
	dead = dead | clients;
	owner[0] = (dead & BIT(owner[0]) -> 0 : owner[0]);
	owner[OBJECTS - 1] = (dead & BIT(owner[OBJECTS - 1]) -> 0 : owner[OBJECTS - 1]);
	readers = readers & ~dead;
	sweep_wanted = true
}

#define EVERY_WORD(test) (test(0) && test(OBJECTS - 1))
#define NAMES_NO_DEAD(i) (!NAMES_CLIENT(word[i]) || !(dead & BIT(ID(word[i]))))
#define IS_AT_REST(i) (KIND(word[i]) == FREE || owner[i] == THE_HEAP || EACH_SLOT(||, OWES, i))
#define MAY_KILL(c) (!CLIENT_IS_DYING && deaths_left && VICTIMS & ~dead & BIT(c))
#define MAY_CRASH (!CLIENT_IS_DYING && crashes_left && sweeping)

/* `timeout` means that nothing else can move. In the end everyone dies, and one sweep must free
 * whatever is neither persistent nor owed to a receiver. */
active proctype fate()
{
	byte deaths_left = DEATHS, crashes_left = CRASHES;

	do
	:: atomic { MAY_KILL(1); deaths_left--; kill(BIT(1)) }
	:: atomic { MAY_KILL(2); deaths_left--; kill(BIT(2)) }
	:: atomic { MAY_KILL(3); deaths_left--; kill(BIT(3)) }
	:: atomic { MAY_KILL(4); deaths_left--; kill(BIT(4)) }
	:: atomic { MAY_CRASH; crashes_left--; daemon_down = true }
	:: atomic {
		timeout;
		require(dead_are_reclaimed, EVERY_WORD(NAMES_NO_DEAD));
		require(last_reader_frees, HOLDER(word[0]) != MAKE(LENT, 0) || readers);
		kill(CLIENTS);
		deaths_left = 0; crashes_left = 0
	};
		break
	od;
	atomic { timeout; require(nothing_lost, EVERY_WORD(IS_AT_REST)) }
}
