/* Two threads of one process hold and release one ref (client/alloc/hold-table.c), while another
 * frees the object and searches the shared halves of their table. The index's line has two entries,
 * and the first may have another object for a while. The other configurations take a table for one
 * count, as this allows. */
#include "state.pml"

#define NONE 2
#define OURS 1
#define OTHER 2
byte shared[2] = { OTHER, 0 };
byte count[2]; /* the private halves */
byte removals;
bool freed;

hidden byte release_finds_hold;
hidden byte FAULT_PRIVATE_HALF_SET_FIRST, FAULT_SHARED_HALF_CLEARED_FIRST;

inline entry_find()
{
	for (at : 0 .. 1) {
		if
		:: shared[at] == OURS || FAULT_PRIVATE_HALF_SET_FIRST ->
			if
			:: count[at] -> break
			:: else
			fi
		:: else
		fi
	}
}

/* Leaves `at` NONE if the line is full. */
inline entry_claim()
{
	for (at : 0 .. 1) {
		if
		:: atomic { !shared[at] && !FAULT_PRIVATE_HALF_SET_FIRST; shared[at] = OURS };
			count[at] = 1;
			break
		:: atomic { !shared[at] && !count[at] && FAULT_PRIVATE_HALF_SET_FIRST; count[at] = 1 };
			shared[at] = OURS;
			break
		:: shared[at] || count[at]
		fi
	}
}

inline hold_table_add()
{
	do
	:: entry_find();
		if
		:: atomic { at != NONE && count[at]; count[at]++ }; break
		:: at != NONE && !count[at]
		:: at == NONE -> entry_claim(); break
		fi
	od
}

inline hold_table_find()
{
	do
	:: seen = removals;
		entry_find();
		atomic {
			require(release_finds_hold, at != NONE || removals != seen);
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
	:: at == NONE -> hold_table_find()
	:: atomic { at != NONE && !count[at]; at = NONE }
	:: atomic { at != NONE && count[at]; seen = count[at] };
		atomic {
			removals++;
			shared[at] = (seen == 1 && FAULT_SHARED_HALF_CLEARED_FIRST -> 0 : shared[at])
		};
		if
		:: atomic { count[at] == seen; count[at]-- }; break
		:: atomic { count[at] != seen; seen = 0 }
		fi
	od;
	atomic {
		shared[at] = (seen == 1 && !FAULT_SHARED_HALF_CLEARED_FIRST -> 0 : shared[at]);
		seen = 0; at = NONE
	}
}

active [2] proctype thread()
{
	byte at = NONE, seen;

	hold_table_add();
	if
	:: at == NONE
	:: atomic { at != NONE && !freed; readers++; at = NONE }; readers--; hold_table_remove()
	:: at != NONE && freed -> hold_table_remove()
	fi
}

active proctype other_hold()
{
	shared[0] = 0
}

active proctype owner_of_object()
{
	freed = true;
	if
	:: shared[0] == OURS
	:: else -> require(reader_keeps_object, shared[1] == OURS || !readers)
	fi;
	atomic { timeout; require(nothing_lost, !count[0] && !count[1] && !shared[0] && !shared[1]) }
}
