/* Two jobs in turn lack memory, and each has a cache swept unless cache_is_settled(). Meanwhile two
 * threads on one CPU free to its list or to the slab, allocate, and flush. A job must not be refused
 * while an object is free, no sweep has counted it, and its free returned before the job began.
 *
 * The rules are those of heap.pml. An object that a flush is still moving does not count, as those
 * of a frozen slab do not. */
#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))

#define CLIENT 0
#define CPU 1
#define FREE 2
#define LIST_ROOM 4

byte word[2], hints[LIST_ROOM], in_sequence;
byte top = 2; /* an earlier drain has left stale hints */
bool settled;

/* These have a bit for each object, and only the property reads them. */
byte uncounted, returned, owed, moving;

hidden byte no_needless_refusal;
hidden byte FAULT_PUT_STAYS_SETTLED, FAULT_UNSETTLE_BEFORE_PUT, FAULT_FLUSH_STAYS_SETTLED;
hidden byte FAULT_SETTLED_AFTER_SCAN, FAULT_TOP_HINT_ONLY, FAULT_FLAG_BEFORE_LISTS;

inline sequence_end()
{
	in_sequence = (in_sequence == _pid + 1 -> 0 : in_sequence)
}

#define MAY_COMMIT (in_sequence == _pid + 1)

inline word_free(kind)
{
	word[mine] = kind;
	uncounted = uncounted | BIT(mine)
}

/* An aborted push leaves a stale hint, and the thread may then be on another CPU. */
inline free()
{
	if
	:: atomic { top < LIST_ROOM; in_sequence = _pid + 1; hints[top] = mine; top++ };
		if
		:: atomic { MAY_COMMIT; word_free(CPU); sequence_end() }; goto done
		:: atomic { sequence_end() }
		fi
	:: true
	fi;
	settled = settled && !FAULT_UNSETTLE_BEFORE_PUT;
	atomic { word_free(FREE) };
	settled = settled && (FAULT_PUT_STAYS_SETTLED || FAULT_UNSETTLE_BEFORE_PUT);
done:	returned = returned | BIT(mine)
}

/* A pop that is aborted leaves a word that only a drain finds, so none is here. */
inline list_pop(kind)
{
	atomic {
		top && !in_sequence;
		top--;
		popped = hints[top];
		hints[top] = 0;
		if
		:: word[popped] == CPU && kind == FREE ->
			word[popped] = FREE;
			moving = moving | BIT(popped)
		:: word[popped] == CPU && kind == CLIENT ->
			word[popped] = CLIENT;
			uncounted = uncounted & ~BIT(popped);
			owed = owed & ~BIT(popped)
		:: else
		fi
	}
}

active [2] proctype thread()
{
	byte mine = _pid, popped;

	if
	:: atomic { list_pop(CLIENT); popped = 0 }
	:: true
	fi;
	free();
	if
	:: list_pop(CLIENT)
	:: list_pop(FREE);
		atomic {
			settled = settled && FAULT_FLUSH_STAYS_SETTLED;
			moving = moving & ~BIT(popped)
		}
	:: true
	fi
}

/* With FAULT_TOP_HINT_ONLY, a top that has moved since the sweep counts as an object too. */
inline list_has_object()
{
	atomic { at = top; has_object = FAULT_TOP_HINT_ONLY && top != swept_top };
	do
	:: at && !has_object ->
		hint = hints[at - 1];
		atomic {
			has_object = word[hint] == CPU;
			at = (FAULT_TOP_HINT_ONLY -> 0 : at - 1);
			hint = 0
		}
	:: else -> at = 0; break
	od
}

/* The drainer preempts any sequence on its CPU. */
inline word_sweep(i)
{
	if
	:: word[i] == CPU -> atomic { in_sequence = 0; word[i] = (word[i] == CPU -> FREE : word[i]) }
	:: else
	fi;
	atomic {
		uncounted = uncounted & ~((word[i] == FREE) << i);
		owed = owed & uncounted
	}
}

active proctype sweeper()
{
	byte job, at, hint, swept_top;
	bool has_object, was_settled;

	for (job : 1 .. 2) {
		atomic {
			owed = uncounted & returned;
			was_settled = FAULT_FLAG_BEFORE_LISTS && settled
		};
		list_has_object();
		if
		:: atomic {
			!has_object && (FAULT_FLAG_BEFORE_LISTS -> was_settled : settled);
			require(no_needless_refusal, !(owed & ~moving))
		}
		:: else ->
			atomic {
				swept_top = top * FAULT_TOP_HINT_ONLY;
				settled = !FAULT_SETTLED_AFTER_SCAN
			};
			word_sweep(0);
			word_sweep(1);
			settled = settled || FAULT_SETTLED_AFTER_SCAN;
			require(no_needless_refusal, !owed)
		fi;
		atomic { has_object = false; was_settled = false; owed = 0 }
	}
}
