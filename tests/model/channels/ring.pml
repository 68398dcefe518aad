/* shm/ring.h, for a thread. Each operation leaves its outcome in `result`.
 *
 * With WHOLE_READS, a slot is read in one step with its index. The configurations without it show
 * that the second read of the index makes it so. wake.pml has the event counts. */

hidden byte FAULT_FRONT_READS_HEAD_ONCE, FAULT_PASS_IS_A_STORE, FAULT_BACK_READS_TAIL_ONCE;
hidden byte FAULT_BACK_PASSES_END, FAULT_FILL_IS_A_STORE;

#define OK 0
#define AGAIN 1
#define ENDED 2
#define STALE 3
#define UNSETTLED 4

#ifdef WHOLE_READS
#define SLOT_READ atomic
#else
#define SLOT_READ
#endif

inline ring_front(channel)
{
	do
	:: SLOT_READ {
		position = head[channel];
		result = (IS_FILLED(channel, position) -> OK : AGAIN);
		ref = (result == OK -> slot_ref[SLOT(channel, position)] : 0);
		atomic {
			if
			:: head[channel] == position || FAULT_FRONT_READS_HEAD_ONCE ->
				result = (result == OK && !ref -> ENDED : result);
				require(message_is_kept, result != ENDED || !undelivered);
				position = (result == OK -> position : 0);
				break
			:: else -> position = 0; ref = 0; result = OK
			fi
		}
	}
	od
}

inline head_move(channel)
{
	if
	:: head[channel] == position || FAULT_PASS_IS_A_STORE ->
		require(message_is_kept, !IS_OWED(SLOT(channel, position)));
		head[channel] = position + 1
	:: else
	fi;
	position = 0; ref = 0
}

inline ring_pass(channel)
{
	atomic { head_move(channel) }
}

inline ring_move_tail(channel)
{
	tail[channel] = (tail[channel] == vacancy -> vacancy + 1 : tail[channel]);
	vacancy = 0
}

inline vacancy_forget()
{
	vacancy = 0; seen_lap = 0; seen_ref = 0
}

inline ring_back(channel)
{
	do
	:: SLOT_READ {
		vacancy = tail[channel];
		seen_lap = slot_lap[SLOT(channel, vacancy)];
		seen_ref = slot_ref[SLOT(channel, vacancy)];
		atomic {
			if
			:: tail[channel] != vacancy && !FAULT_BACK_READS_TAIL_ONCE ->
				vacancy_forget(); goto again
			:: else
			fi;
			if
			:: seen_lap != LAP(vacancy) -> result = OK; break
			:: seen_lap == LAP(vacancy) && !seen_ref && !FAULT_BACK_PASSES_END ->
				vacancy_forget(); result = ENDED; break
			:: else -> seen_lap = 0; seen_ref = 0
			fi
		}
	};
		atomic { ring_move_tail(channel) };
again:
	od
}

#define SWAP_WINS(channel)                                                         \
	(FAULT_FILL_IS_A_STORE || (slot_lap[SLOT(channel, vacancy)] == seen_lap && \
				   slot_ref[SLOT(channel, vacancy)] == seen_ref))

inline slot_swap(channel, value)
{
	require(message_is_kept, !IS_OWED(SLOT(channel, vacancy)) && vacancy >= head[channel]);
	require(ends_for_good, !vacancy || slot_ref[SLOT(channel, vacancy - 1)]);
	require(within_capacity, !value || vacancy - head[channel] < CAPACITY);
	slot_ref[SLOT(channel, vacancy)] = value;
	slot_lap[SLOT(channel, vacancy)] = LAP(vacancy);
	undelivered = undelivered & ~BIT(SLOT(channel, vacancy)) |
		      (value && IS_QUEUED(value)) << SLOT(channel, vacancy);
	seen_lap = 0; seen_ref = 0
}
