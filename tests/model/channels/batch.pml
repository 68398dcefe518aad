/* A sweep gathers two lent objects as suspects, searches two tables for both, and only then frees
 * them (lent_settle() of sweep.c). Meanwhile a reader frees the first, and it is lent again. */
#define OBJECTS 2
#include "state.pml"

byte tables[2]; /* a bit for each object */

hidden byte FAULT_LAST_TABLE_DECIDES, FAULT_SUSPECT_JOINS_LATE, FAULT_SETTLE_IGNORES_GENERATION;

#define IS_LENT(i) (HOLDER(word[i]) == MAKE(LENT, 0))
#define ANYONE_HOLDS(i) ((tables[0] | tables[1]) & BIT(i))

/* A hold, and the owner's free. */
inline lend(i)
{
	atomic { tables[_pid] = tables[_pid] | BIT(i); word[i] = LEND(word[i]) }
}

/* The other configurations have the steps of a reader's own search. */
inline release(i)
{
	tables[_pid] = tables[_pid] & ~BIT(i);
	word[i] = (IS_LENT(i) && !ANYONE_HOLDS(i) -> RESET(word[i]) : word[i])
}

active [2] proctype reader()
{
	lend(_pid);
	release(_pid);
	atomic { require(last_reader_frees, KIND(word[_pid]) == FREE) };
	lend(_pid)
}

inline held_search(slot)
{
	is_held = (FAULT_LAST_TABLE_DECIDES -> 0 : is_held) | tables[slot] & BIT(0);
	is_held = is_held | tables[slot] & BIT(1)
}

inline reclaim_unheld(i)
{
	atomic {
		if
		:: suspect[i] && !(is_held & BIT(i)) &&
		   (word[i] == suspect[i] || FAULT_SETTLE_IGNORES_GENERATION && IS_LENT(i)) ->
			require(reader_keeps_object, !ANYONE_HOLDS(i));
			word[i] = RESET(word[i])
		:: else
		fi
	}
}

active proctype sweep()
{
	short suspect[2];
	byte is_held;

	suspect[0] = (IS_LENT(0) -> word[0] : 0);
	suspect[1] = (IS_LENT(1) -> word[1] : 0);
	held_search(0);
	suspect[0] = (FAULT_SUSPECT_JOINS_LATE && IS_LENT(0) -> word[0] : suspect[0]);
	held_search(1);
	reclaim_unheld(0);
	reclaim_unheld(1)
}
