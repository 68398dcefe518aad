/* An acknowledged channel (shm/claim.h), and the calls on it. A configuration defines CAPACITY, how
 * many MESSAGES there are and how many are QUEUED at first, and the threads of clients 0 and 1.
 * Client 3 has sent the first messages, and comes back to judge the outcome.
 *
 * The rules are those of heap.pml. Each message is sent once, so its number serves as its ref, and
 * a row has one cell. wake.pml covers the sleepers. */
#define require(property, condition) assert(property || (condition))
#define BIT(n) (1 << (n))
#define me _pid

#define COUNT (CAPACITY + 1)
#define LENGTH (CAPACITY == 1 -> 2 : 4)

/* A message's word. */
#define PRIVATE 0
#define SENT 1
#define IN_CELL 2
#define GONE 3
#define IS_QUEUED(m) (word[m] == SENT || word[m] == IN_CELL)

#define FRESH 0
#define RETURNED 1
#define CLAIMED 2
#define STATE(phase, position, client) ((position) << 4 | (phase) << 2 | (client))
#define POSITION(state) ((state) >> 4)
#define PHASE(state) ((state) >> 2 & 3)
#define CLIENT(state) ((state) & 3)

#define ENTRY(list, position) entry[(list) * 4 + (position) % LENGTH]
#define ENTRY_MAKE(position, number) (((position) + 1) << 2 | (number))
#define AGE(entry, position) (((entry) >> 2) - (position) - 1)
#define IS_LISTED(number, state) \
	(PHASE(state) != CLAIMED && \
	 ENTRY(PHASE(state), POSITION(state)) == ENTRY_MAKE(POSITION(state), number))

#define FILLED 1

#define IDLE 0
#define DOUBTED 1
#define BUSY 2

#define EMPTY 0
#define READY 1
#define ENDED 2

byte word[MESSAGES + 1], note[MESSAGES + 1];
byte entry[8], head[2], end[2], tail;
byte stamp[COUNT], ref[COUNT], state[COUNT], row[COUNT];
bool began, destroyed;
/* These have a bit for each client. */
byte open, dead;

/* Only the properties read these: the message that each client works on, and the commits so far. */
byte work[4], sent, finished;
bool is_shut;
#define HAS_WORKER(m) (work[0] == m || work[1] == m || work[3] == m)

hidden byte one_worker, worker_keeps_object, capacity_is_exact, ends_last, nothing_lost;
hidden byte FAULT_CLAIM_IS_A_STORE, FAULT_APPEND_IS_A_STORE, FAULT_STATE_IGNORES_POSITION;
hidden byte FAULT_NOBODY_MOVES_HEAD, FAULT_END_IS_TRUSTED;
hidden byte FAULT_STAMP_IGNORES_POSITION, FAULT_ROOM_NEEDS_NO_SPARE, FAULT_END_IGNORES_CLAIMS;
hidden byte FAULT_MARK_IS_A_STORE, FAULT_REF_TAKES_CLAIMED, FAULT_STALE_KEEPS_CELL;
hidden byte FAULT_CLAIMER_LOOKS_ONCE, FAULT_APPEND_BEFORE_FREE, FAULT_CLOSE_KEEPS_CLAIMS;
hidden byte FAULT_ONLY_CLAIMED_RETURN, FAULT_LISTED_RETURN_TOO, FAULT_STATE_READ_ONCE;
hidden byte FAULT_ROW_AFTER_CLAIM, FAULT_HEAD_ROW_GOES_IDLE, FAULT_IDLE_IS_A_STORE;
hidden byte FAULT_HEAD_IS_TRUSTED;
hidden byte FAULT_RESTART_FORGETS_DEAD, FAULT_DOUBTED_IS_SKIPPED, FAULT_RETURNS_THE_LIVE;
hidden byte FAULT_DISCARD_IGNORES_CLAIMS, FAULT_NO_LAST_PASS, FAULT_ABORT_IGNORES_CELL;

/* Whatever is no longer needed is cleared, so that equal states are found equal. */
#define LOCALS byte at, seen, number, message, result, list; bool is_filled
#define FORGET at = 0; seen = 0; number = 0; is_filled = false; list = 0

inline object_free(m)
{
	require(worker_keeps_object, !HAS_WORKER(m));
	word[m] = GONE
}

inline list_find_end(which)
{
	at = end[which];
	do
	:: atomic {
		seen = ENTRY(which, at);
		if
		:: AGE(seen, at) < 0 || FAULT_END_IS_TRUSTED -> break
		:: else -> at = seen >> 2; seen = 0
		fi
	}
	od
}

/* Appends the cell `number` to `list`. */
inline cell_append(client)
{
	do
	:: list_find_end(list);
		state[number] = STATE(list, at, client);
		if
		:: atomic { list == FRESH; stamp[number] = at << 1 }
		:: else
		fi;
		atomic {
			if
			:: ENTRY(list, at) == seen || FAULT_APPEND_IS_A_STORE ->
				ENTRY(list, at) = ENTRY_MAKE(at, number);
				finished = finished + (list == FRESH);
				require(one_worker, list == FRESH || !HAS_WORKER(ref[number]));
				seen = 0;
				break
			:: else -> at = 0; seen = 0
			fi
		}
	od;
	atomic { end[list] = at + 1; at = 0; list = 0 }
}

inline head_move()
{
	head[list] = (head[list] == at -> at + 1 : head[list])
}

inline list_front(which)
{
	do
	:: atomic { FORGET; message = 0; result = EMPTY; list = which; at = head[which] };
		atomic {
			if
			:: AGE(ENTRY(which, at), at) < 0 -> break
			:: else -> number = ENTRY(which, at) & 3
			fi
		};
		is_filled = stamp[number] & FILLED;
		message = ref[number];
		atomic {
			seen = state[number];
			if
			:: PHASE(seen) == which && (POSITION(seen) == at || FAULT_STATE_IGNORES_POSITION) ->
				result = (!is_filled -> EMPTY : (message -> READY : ENDED));
				break
			:: else ->
				seen = 0; number = 0; is_filled = false; message = 0;
				if
				:: FAULT_NOBODY_MOVES_HEAD -> break
				:: else
				fi
			fi
		};
		head_move()
	od
}

inline cells_front(first)
{
	if
	:: first == RETURNED -> list_front(RETURNED)
	:: else -> result = EMPTY
	fi;
	if
	:: result == READY
	:: else ->
		list_front(FRESH);
		if
		:: result == ENDED ->
			atomic { number = at; at = 0; seen = 0 };
			list_find_end(FRESH);
			atomic {
				result = (at == number + COUNT || FAULT_END_IGNORES_CLAIMS -> ENDED : EMPTY);
				require(ends_last, result == EMPTY || sent == finished)
			}
		:: else
		fi;
		if
		:: result == EMPTY -> list_front(RETURNED)
		:: else
		fi
	fi
}

/* Leaves `result` EMPTY if another claimer was first. */
inline cell_claim()
{
	row[number] = (FAULT_ROW_AFTER_CLAIM -> row[number] : BUSY);
	if
	:: atomic {
		state[number] == seen || FAULT_CLAIM_IS_A_STORE;
		state[number] = STATE(CLAIMED, 0, me);
		seen = 0
	};
		if
		:: atomic { list == RETURNED || head[FRESH] != at; head_move() }
		:: else -> head[FRESH] = at + 1
		fi;
		atomic {
			at = 0; list = 0;
			row[number] = (FAULT_ROW_AFTER_CLAIM -> BUSY : row[number])
		}
	:: atomic { state[number] != seen && !FAULT_CLAIM_IS_A_STORE; FORGET; result = EMPTY }
	fi
}

/* Leaves the message in `work`, and its cell in `number`. */
inline claim(first)
{
	do
	:: atomic { destroyed; FORGET; break }
	:: !destroyed ->
		cells_front(first);
		atomic {
			if
			:: result != READY -> FORGET; break
			:: else
			fi
		};
		cell_claim();
		if
		:: result == READY ->
			if
			:: destroyed && !FAULT_CLAIMER_LOOKS_ONCE ->
				atomic {
					if
					:: IS_QUEUED(message) -> object_free(message)
					:: else
					fi
				}
			:: else ->
				atomic {
					if
					:: IS_QUEUED(message) || FAULT_MARK_IS_A_STORE ->
						require(one_worker, !HAS_WORKER(message));
						require(worker_keeps_object, IS_QUEUED(message));
						word[message] = IN_CELL;
						work[me] = message;
						break
					:: else
					fi
				}
			fi;
			if
			:: FAULT_STALE_KEEPS_CELL
			:: else -> cell_append(me)
			fi
		:: else
		fi
	od;
	atomic { message = 0; result = 0; is_filled = false }
}

inline ack()
{
	atomic {
		message = work[me]; work[me] = 0;
		if
		:: FAULT_APPEND_BEFORE_FREE
		:: else -> object_free(message); message = 0
		fi
	};
	cell_append(me);
	atomic { word[message] = GONE; message = 0; number = 0 }
}

inline nack()
{
	if
	:: destroyed -> ack()
	:: atomic { !destroyed; work[me] = 0; list = RETURNED }; cell_append(me); number = 0
	fi
}

/* Takes the cell `number`. */
inline cell_give_back(client)
{
	seen = state[number];
	if
	:: CLIENT(seen) == client && (!IS_LISTED(number, seen) || FAULT_LISTED_RETURN_TOO) &&
	   (PHASE(seen) == CLAIMED || !FAULT_ONLY_CLAIMED_RETURN) ->
		if
		:: state[number] == seen || FAULT_STATE_READ_ONCE ->
			atomic { seen = 0; list = (IS_QUEUED(ref[number]) -> RETURNED : FRESH) };
			cell_append(client)
		:: else -> seen = 0
		fi
	:: else -> seen = 0
	fi
}

/* Only a client that keeps a claim searches here, since the others would find nothing. */
inline close()
{
	if
	:: atomic { work[me]; work[me] = 0 };
		if
		:: row[number] != IDLE && !FAULT_CLOSE_KEEPS_CLAIMS -> cell_give_back(me)
		:: else
		fi
	:: else
	fi
}

/* Claims a message, and ends the claim in any way. */
inline serve(first)
{
	claim(first);
	if
	:: work[me] -> ack()
	:: work[me] -> nack()
	:: work[me] -> close()
	:: else
	fi
}

/* Finds the vacancy: its position in `at`, its cell in `number`, and what that has in `seen`. */
inline cells_back()
{
	do
	:: atomic { FORGET; at = tail };
		number = ENTRY(FRESH, at) & 3;
		seen = stamp[number];
		atomic {
			if
			:: seen == at << 1 || (FAULT_STAMP_IGNORES_POSITION && !(seen & FILLED)) ->
				result = READY; break
			:: seen & FILLED && !ref[number] -> result = ENDED; break
			:: else -> seen = 0; number = 0
			fi
		};
		tail = (tail == at -> at + 1 : tail)
	od
}

inline find_room()
{
	do
	:: atomic { destroyed; result = ENDED; break }
	:: !destroyed ->
		cells_back();
		atomic {
			if
			:: result == ENDED || AGE(ENTRY(FRESH, at + 1), at + 1) >= 0 ||
			   FAULT_ROOM_NEEDS_NO_SPARE -> break
			:: else -> require(capacity_is_exact, sent - finished == CAPACITY)
			fi
		};
		list_front(FRESH);
		atomic {
			if
			:: result != READY || IS_QUEUED(message) -> result = EMPTY; message = 0; break
			:: else -> message = 0
			fi
		};
		cell_claim();
		if
		:: result == READY -> cell_append(me)
		:: else
		fi
	od
}

inline send(m)
{
	atomic { word[m] = SENT; note[m] = me << 2 };
	do
	:: find_room();
		atomic {
			if
			:: result != READY -> word[m] = GONE; break
			:: else -> note[m] = me << 2 | number
			fi
		};
		if
		:: atomic {
			stamp[number] == seen;
			stamp[number] = FILLED; ref[number] = m; sent++; seen = 0; number = 0;
			require(ends_last, !is_shut);
			require(capacity_is_exact, sent - finished <= CAPACITY && at == sent - 1)
		};
			atomic { tail = (tail == at -> at + 1 : tail); break }
		:: else
		fi
	od;
	atomic { FORGET; result = 0 }
}

inline shutdown()
{
	do
	:: cells_back();
		atomic {
			if
			:: result == ENDED -> FORGET; result = 0; break
			:: result == READY && stamp[number] == seen ->
				stamp[number] = FILLED; ref[number] = 0; is_shut = true
			:: else
			fi
		}
	od
}

inline withdraw(m)
{
	atomic {
		if
		:: word[m] == SENT || (word[m] == IN_CELL && FAULT_REF_TAKES_CLAIMED) -> object_free(m)
		:: else
		fi
	}
}

#define THREAD(name) \
	active proctype name() \
	{ \
		LOCALS; \
		{ \
			began;

#define THREAD_END \
			; atomic { open = open & ~BIT(me); FORGET; goto over } \
		} unless { dead & BIT(me) }; \
		atomic { FORGET; message = 0; result = 0 }; \
	over: \
	end_of_thread: \
		false \
	}
