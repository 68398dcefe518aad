/* The daemon of cells.pml (daemon/heap/registry/message.c), the kills, and the final judgement. A
 * configuration defines VICTIMS, of which one may die, and how many AUDITS, CRASHES of the daemon
 * and DESTROYS there may be. No audit follows a death, so the give-back alone must suffice. */

/* The first two are the dead that the daemon knows of, and those whose end it has dealt with. */
byte ended, served, audits, crashes;
bool is_killed, is_emptied, is_freed, is_over;

inline cell_discard(spares_claims)
{
	atomic { message = (stamp[number] & FILLED -> ref[number] : 0) };
	if
	:: message && (!spares_claims || PHASE(state[number]) != CLAIMED || FAULT_DISCARD_IGNORES_CLAIMS) ->
		atomic {
			if
			:: IS_QUEUED(message) -> object_free(message)
			:: else
			fi;
			message = 0
		}
	:: else -> message = 0
	fi
}

bool is_current; /* the daemon has found the head up to date */

inline row_return()
{
	row[number] = DOUBTED;
	at = head[FRESH];
	atomic {
		seen = state[ENTRY(FRESH, at) & 3];
		is_current = (PHASE(seen) == FRESH && POSITION(seen) == at) || FAULT_HEAD_IS_TRUSTED;
		seen = 0
	};
	seen = state[number];
	if
	:: atomic {
		PHASE(seen) != FRESH || (POSITION(seen) == at && !FAULT_HEAD_ROW_GOES_IDLE) ||
		!IS_LISTED(number, seen) || !is_current;
		at = 0; seen = 0; is_current = false
	};
		result = CLIENT(state[number]);
		if
		:: ended & BIT(result) || (FAULT_RETURNS_THE_LIVE && open & BIT(result)) ->
			cell_give_back(result)
		:: else
		fi;
		if
		:: destroyed -> cell_discard(true)
		:: else
		fi;
		atomic { row[number] = BUSY; result = 0 }
	:: else ->
		atomic {
			row[number] = (row[number] == DOUBTED || FAULT_IDLE_IS_A_STORE -> IDLE : BUSY);
			at = 0; seen = 0; is_current = false
		}
	fi
}

inline claims_return()
{
	do
	:: atomic { number == COUNT; number = 0; break }
	:: number < COUNT ->
		if
		:: row[number] == IDLE || (row[number] == DOUBTED && FAULT_DOUBTED_IS_SKIPPED)
		:: else -> row_return()
		fi;
		number++
	od
}

inline messages_abort()
{
	atomic {
		for (message : 1 .. MESSAGES) {
			if
			:: word[message] == SENT && ended & BIT(note[message] >> 2) &&
			   (ref[note[message] & 3] != message || FAULT_ABORT_IGNORES_CELL) ->
				require(nothing_lost, ref[note[message] & 3] != message);
				word[message] = GONE
			:: else
			fi
		}
		message = 0
	}
}

inline cells_discard(spares_claims)
{
	do
	:: atomic { number == COUNT; number = 0; break }
	:: number < COUNT -> cell_discard(spares_claims); number++
	od
}

active proctype daemon()
{
	LOCALS;

end_of_life:
	do
	:: {
end_of_work:	do
		:: atomic { dead != served; ended = dead; served = (FAULT_RESTART_FORGETS_DEAD -> dead : served) };
			messages_abort();
			claims_return();
			atomic { served = ended; open = open & ~ended }
		:: atomic { began && !is_over && audits < AUDITS; audits++ }; claims_return()
		:: atomic { began && !is_over && DESTROYS && !destroyed; destroyed = true }
		:: destroyed && open && !is_emptied -> cells_discard(true); is_emptied = true
		:: destroyed && !open && !is_freed ->
			if
			:: FAULT_NO_LAST_PASS && is_emptied
			:: else -> cells_discard(false)
			fi;
			is_freed = true
		od
	} unless { atomic { is_killed; FORGET; message = 0; result = 0; is_current = false; is_killed = false } }
	od
}

inline kill(client)
{
	atomic { VICTIMS & open & BIT(client) && !dead; dead = BIT(client); work[client] = 0 }
}

/* When all is quiet, a last client must get every message that is left, and so free every cell. */
active proctype fate()
{
	LOCALS;

	atomic {
		for (number : 0 .. COUNT - 1) {
			ENTRY(FRESH, number) = ENTRY_MAKE(number, number);
			state[number] = STATE(FRESH, number, 3);
			stamp[number] = (number < QUEUED -> FILLED : number << 1);
			ref[number] = (number < QUEUED -> number + 1 : 0);
			row[number] = (AUDITS -> BUSY : IDLE);
			word[ref[number]] = SENT;
			note[ref[number]] = 3 << 2
		}
		number = 0; word[0] = GONE;
		end[FRESH] = COUNT; tail = QUEUED; sent = QUEUED;
		open = BIT(0) | BIT(1);
		began = true
	};
	do
	:: kill(0)
	:: kill(1)
	:: atomic { crashes < CRASHES; crashes++; is_killed = true }
	:: atomic { timeout; is_over = true; break }
	od;
	atomic {
		do
		:: claim(RETURNED);
			if
			:: work[me] -> ack()
			:: else -> break
			fi
		od;
		require(nothing_lost, destroyed || sent == finished);
		for (message : 1 .. MESSAGES) {
			require(nothing_lost, !IS_QUEUED(message))
		}
	}
}
