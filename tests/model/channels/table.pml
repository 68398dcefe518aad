/* Two threads of one process hold and release one ref (client/alloc/hold-table.c), while another frees
 * the object and searches their table. That has one entry in the key's own set, and one to spill
 * to, before or after it. The other configurations take a table for one count, as this allows. */
#include "state.pml"

#define NONE 2
byte count[2], own_set = NONE, spilled, removals;
bool freed;

hidden byte release_finds_hold;
hidden byte FAULT_DROPS_ANY_ENTRY, FAULT_SEARCHES_ONCE, FAULT_SPILL_IS_NOT_COUNTED;

/* Leaves the first entry that is `used`, or is not, in `at`. */
inline hold_find(wide, used)
{
	if
	:: wide ->
		if
		:: atomic { (count[0] > 0) == used; at = 0 }
		:: else -> at = ((count[1] > 0) == used -> 1 : NONE)
		fi
	:: else -> at = ((count[own_set] > 0) == used -> own_set : NONE)
	fi
}

#define SPILLS (at != own_set && !FAULT_SPILL_IS_NOT_COUNTED)

/* Leaves `at` NONE if the table is full. */
inline hold_table_add()
{
	do
	:: hold_find(spilled, true);
		if
		:: atomic { at != NONE && count[at]; count[at]++ }; break
		:: atomic { at != NONE && !count[at]; at = NONE }
		:: atomic { at == NONE; hold_find(false, false) };
			if
			:: at == NONE -> hold_find(true, false)
			:: else
			fi;
			if
			:: at == NONE -> break
			:: atomic { at != NONE; spilled = spilled + SPILLS }
			fi;
			if
			:: atomic { !count[at]; count[at] = 1 }; break
			:: else -> atomic { spilled = spilled - SPILLS; at = NONE }
			fi
		fi
	od
}

inline entry_find()
{
	do
	:: seen = removals;
		hold_find(spilled, true);
		atomic {
			require(release_finds_hold,
				at != NONE || (removals != seen && !FAULT_SEARCHES_ONCE));
			seen = 0;
			if
			:: at != NONE -> break
			:: else
			fi
		}
	od
}

inline hold_table_remove()
{
	do
	:: at == NONE -> entry_find()
	:: atomic { at != NONE && !count[at]; at = NONE }
	:: atomic { at != NONE && count[at]; seen = count[at] };
		removals++;
		if
		:: atomic { count[at] == seen; count[at]-- }; break
		:: atomic { count[at] != seen; seen = 0 }
		fi
	od;
	atomic { spilled = spilled - (seen == 1 && SPILLS); seen = 0; at = NONE }
}

active [2] proctype thread()
{
	byte at = NONE, seen;

	own_set != NONE;
	hold_table_add();
	if
	:: at == NONE
	:: atomic { at != NONE && !freed; readers++; at = NONE }; readers--; hold_table_remove()
	:: atomic { at != NONE && freed; at = (FAULT_DROPS_ANY_ENTRY -> NONE : at) };
		hold_table_remove()
	fi
}

active proctype owner_of_object()
{
	byte at;

	if
	:: own_set = 0
	:: own_set = 1
	fi;
	freed = true;
	hold_find(spilled, true);
	atomic { require(reader_keeps_object, at != NONE || !readers); at = 0 };
	atomic { timeout; require(nothing_lost, !count[0] && !count[1] && !spilled) }
}
