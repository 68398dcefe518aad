/* A key expires while a writer renews it on condition that it is still there, a reader gets it, and
 * a cleaner raises the one deadline above it (map/map.h). A change has three steps here: its commit,
 * the lowering of the deadline, and its end. A ref is the time at which its entry expires. */
#define require(property, condition) assert(property || (condition))

#define OLD 1
#define RENEWED 2
#define NEVER 9
byte now;
byte ref = OLD, intent = OLD, sequence;
byte deadline = OLD, changes;
bool was_missed;

hidden byte missing_key_stays_away, expiry_is_found;
hidden byte FAULT_READER_LEAVES_EXPIRED, FAULT_DUE_DEADLINE_STAYS, FAULT_CLEANER_DOES_NOT_HELP;

inline change_apply()
{
	if
	:: new != NEVER ->
		time = now;
		do
		:: atomic { seen = deadline; count = changes };
			if
			:: seen <= new && (seen > time || FAULT_DUE_DEADLINE_STAYS) -> break
			:: else
			fi;
			if
			:: atomic { changes == count; deadline = (seen < new -> seen : new); changes++ };
				break
			:: changes != count
			fi
		od
	:: else
	fi;
	atomic { ref = (ref == old -> new : ref); time = 0; seen = 0; count = 0; old = 0; new = 0 }
}

inline map_finish()
{
	atomic { seq = sequence; new = intent; old = ref };
	if
	:: old != new -> change_apply()
	:: else
	fi
}

/* Replaces the entry `found` with `value`, and sets `done` unless another change came first. */
inline map_commit(value)
{
	map_finish();
	if
	:: atomic {
		ref == found && seq == sequence;
		require(missing_key_stays_away, !was_missed || value == NEVER);
		sequence++; intent = value; new = value; old = found; done = true
	   };
		change_apply()
	:: ref != found || seq != sequence
	fi;
	seq = 0
}

#define LOCALS byte seq, new, old, time, seen, count, found; bool done

active proctype writer()
{
	LOCALS;

	found = ref;
	if
	:: found != NEVER && found > now -> map_commit(RENEWED)
	:: else
	fi
}

active proctype reader()
{
	LOCALS;

	found = ref;
	if
	:: found <= now && FAULT_READER_LEAVES_EXPIRED -> was_missed = true
	:: found <= now && !FAULT_READER_LEAVES_EXPIRED -> map_commit(NEVER); was_missed = done
	:: else
	fi
}

/* An entry that it could not remove keeps the deadline due, and one that is being replaced is passed
 * over. */
active proctype cleaner()
{
	LOCALS;
	byte read;

	atomic { deadline <= now; read = changes };
	if
	:: FAULT_CLEANER_DOES_NOT_HELP
	:: else -> map_finish()
	fi;
	found = (intent == ref -> ref : NEVER);
	if
	:: found <= now -> map_commit(NEVER)
	:: else
	fi;
	deadline = (changes == read -> (done -> NEVER : found) : deadline)
}

active proctype clock()
{
	now = OLD;
	atomic { timeout; require(expiry_is_found, deadline <= ref) }
}
