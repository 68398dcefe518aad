/* shm/ring.h, shm/futex.h and client/channel/waiter.c, for a thread. Each leaves its outcome in `result`.
 *
 * With WHOLE_READS, a slot is read in one step with its index. The configurations without it show
 * that the second read of the index makes it so. Event counts exist only with SLEEPS. */

hidden byte FAULT_WAKE_REUSES_VALUE, FAULT_WAKES_ONE, FAULT_SLEEPS_WITHOUT_LOOKING;
hidden byte FAULT_FRONT_READS_HEAD_ONCE, FAULT_PASS_IS_A_STORE, FAULT_BACK_READS_TAIL_ONCE;
hidden byte FAULT_BACK_PASSES_END, FAULT_FILL_IS_A_STORE;

#define OK 0
#define AGAIN 1
#define ENDED 2
#define STALE 3
#define UNSETTLED 4

#ifdef SLEEPS
#define ARRIVALS 0
#define DEPARTURES 1
byte event_count[2];
byte asleep[2]; /* the kernel's queues, a bit for each client */

/* The load and the CAS are one step: only another waker's CAS could come between them. */
inline event_count_notify(which)
{
	if
	:: atomic {
		event_count[which] & 1;
		event_count[which] = event_count[which] + (FAULT_WAKE_REUSES_VALUE -> -1 : 1)
	};
		asleep[which] = (FAULT_WAKES_ONE -> asleep[which] & asleep[which] - 1 : 0)
	:: else
	fi
}

inline waiter_pause(which)
{
	if
	:: atomic { !set; event_count[which] = event_count[which] | 1; set = event_count[which] };
		if
		:: FAULT_SLEEPS_WITHOUT_LOOKING -> goto sleep
		:: else
		fi
	:: set ->
sleep:		atomic { asleep[which] = asleep[which] | (event_count[which] == set) << me; set = 0 };
		!(asleep[which] & BIT(me))
	fi
}
#define THEN_RING(which) ; event_count_notify(which)
#else
#define THEN_RING(which)
#endif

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
	atomic { head_move(channel) } THEN_RING(DEPARTURES)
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
