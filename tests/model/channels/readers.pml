/* Two threads of one client list it as a reader (shm/hold.h) while two searches evict it. A third
 * search must still visit the client whenever it holds the object. */
#include "state.pml"

byte count;  /* with `listed`, the client's record */
bool listed = true;
bool its_bit = true; /* with `version`, the header's word */
byte version;
bool freed;

hidden byte FAULT_LISTING_KEEPS_VERSION, FAULT_LISTED_BEFORE_BIT, FAULT_EVICTS_THE_BUSY;
hidden byte FAULT_VERSION_READ_LAST, FAULT_EVICTION_LEAVES_LISTED;

active [2] proctype thread()
{
	bool was_listed;

	atomic { count++; was_listed = listed };
	if
	:: was_listed
	:: else ->
		listed = listed || FAULT_LISTED_BEFORE_BIT;
		atomic { its_bit = true; version = version + !FAULT_LISTING_KEEPS_VERSION };
		listed = true
	fi;
	if
	:: atomic { !freed; readers++ }; readers--
	:: freed
	fi;
	count--
}

/* reader_evict(). The walk's test of the count is too old to matter. */
active [2] proctype evictor()
{
	byte seen;

	seen = version;
	if
	:: atomic { !count || FAULT_EVICTS_THE_BUSY; listed = listed && FAULT_EVICTION_LEAVES_LISTED };
		seen = (FAULT_VERSION_READ_LAST -> version : seen);
		its_bit = its_bit && version != seen
	:: count
	fi
}

active proctype owner_of_object()
{
	freed = true;
	require(reader_keeps_object, its_bit || !readers);
	require(reader_keeps_object, count || !readers)
}
