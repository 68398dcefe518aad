/* A client takes a large object and resizes it in place, while another holds it, and the daemon
 * lengthens its slab and trims its tail. The daemon may die at any step, and a sweep reads the
 * slab's record meanwhile. Sizes are in pages. A record has two fields, and its seal is the size that
 * they must both have. */
#define require(property, condition) assert(property || (condition))

#define DAEMON 1
#define OWNER 2
#define MOST 3

byte frozen_by, stride = 2, length = 2;
byte seal = 2, fields[2] = 2, replacement;
bool is_free = true, held;

/* Only the properties read these: the pages that the owner and the reader may touch. */
byte used, read;

hidden byte object_is_within_slab, reader_keeps_object, record_is_readable;
hidden byte FAULT_TRIM_WITHOUT_FREEZE, FAULT_RESIZE_WITHOUT_FREEZE, FAULT_LENGTH_SET_AFTER_THAW;
hidden byte FAULT_RECOVERY_ONLY_THAWS, FAULT_SHRINK_LOOKS_ONCE, FAULT_DEAD_SHRINK_STAYS;
hidden byte FAULT_NO_REPLACEMENT, FAULT_READER_LOOKS_ONCE;

#define IS_SEALED (fields[0] == seal && fields[1] == seal)
#define MAY_RESIZE (wanted <= stride && (!held || wanted > length))
#define GRANTED (replacement -> replacement : seal)

inline freeze(by, skipped)
{
	atomic { !frozen_by || skipped; frozen_by = (skipped -> frozen_by : by) }
}

inline thaw(by)
{
	frozen_by = (frozen_by == by -> 0 : frozen_by)
}

active proctype owner()
{
	byte round, wanted, before;

	select(wanted : 1 .. 2);
	freeze(OWNER, false);
	assert(wanted <= stride);
	length = (FAULT_LENGTH_SET_AFTER_THAW -> 1 : wanted);
	is_free = false;
	thaw(OWNER);
	atomic { length = wanted; used = wanted };
	for (round : 1 .. 2) {
		select(wanted : 1 .. MOST);
		if
		:: MAY_RESIZE ->
			freeze(OWNER, FAULT_RESIZE_WITHOUT_FREEZE);
			if
			:: MAY_RESIZE ->
				atomic { before = length; length = wanted };
				if
				:: wanted < before ->
					/* It dies here, and the daemon does the rest. */
					used = 1;
					length = (FAULT_DEAD_SHRINK_STAYS -> length : before);
					thaw(OWNER);
					goto dead
				:: true
				fi;
				if
				:: held && wanted < before && !FAULT_SHRINK_LOOKS_ONCE -> length = before
				:: else -> used = wanted
				fi
			:: else
			fi;
			thaw(OWNER)
		:: else
		fi;
		before = 0
	};
dead:	skip
}

active proctype reader()
{
	atomic { used; held = true };
	read = length
}

inline record_write(pages)
{
	fields[0] = pages;
	fields[1] = pages;
	seal = pages;
	replacement = 0
}

byte pages;

inline slab_resize()
{
	replacement = (FAULT_NO_REPLACEMENT -> 0 : pages);
	record_write(pages);
	stride = pages
}

bool killed;

active proctype killer()
{
	killed = true
}

active proctype daemon()
{
	{
		freeze(DAEMON, false);
		pages = MOST;
		slab_resize();
		thaw(DAEMON);
		freeze(DAEMON, FAULT_TRIM_WITHOUT_FREEZE);
		pages = length;
		if
		:: !is_free -> slab_resize()
		:: else
		fi;
		thaw(DAEMON)
	} unless killed;
	pages = replacement;
	if
	:: pages -> record_write(pages)
	:: else
	fi;
	stride = (FAULT_RECOVERY_ONLY_THAWS -> stride : seal);
	thaw(DAEMON)
}

/* A seal never returns to an earlier value while one read lasts. */
active proctype sweep()
{
	byte first, copy[2];

again:	first = seal;
	copy[0] = fields[0];
	copy[1] = fields[1];
	if
	:: copy[0] == first && copy[1] == first
	:: else ->
		if
		:: replacement
		:: else ->
			if
			:: seal != first && !FAULT_READER_LOOKS_ONCE -> goto again
			:: else -> require(record_is_readable, seal == first && IS_SEALED)
			fi
		fi
	fi
}

active proctype invariants()
{
end:	if
	:: atomic { used > GRANTED; require(object_is_within_slab, false) }
	:: atomic { !frozen_by && stride > GRANTED; require(object_is_within_slab, false) }
	:: atomic { read > GRANTED; require(reader_keeps_object, false) }
	fi
}
