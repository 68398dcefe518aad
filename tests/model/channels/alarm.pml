/* Two receivers wait for messages and a sender for room, until the stream ends. A client may stop
 * for good, which to the others is also what a death is. Only then does a sleep time out. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define OBJECTS 2
#define SLEEPS
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

inline send_waiting()
{
	do
	:: send_now(0);
		if
		:: result == AGAIN -> waiter_pause(DEPARTURES)
		:: else -> break
		fi
	od
}

inline receive_waiting()
{
	do
	:: receive_next(0);
		if
		:: result == AGAIN -> waiter_pause(ARRIVALS)
		:: else -> break
		fi
	od
}

THREAD(sender, 1)
	if
	:: atomic { alloc(0) }; send_now(0); atomic { alloc(1) }; send_waiting()
	:: shutdown(0)
	fi
THREAD_END

THREAD(first_receiver, 2)
	if
	:: shutdown(0)
	:: receive_waiting()
	fi
THREAD_END

THREAD(second_receiver, 3)
	if
	:: skip
	:: receive_waiting()
	fi
THREAD_END

#define HAS_ENDED ((slot_lap[0] && !slot_ref[0]) || (slot_lap[1] && !slot_ref[1]))
#define HAS_NEWS IS_FILLED(0, head[0])
#define HAS_ROOM (!HAS_NEWS || HAS_ENDED || !IS_QUEUED(slot_ref[SLOT(0, head[0])]))
#define SLEEPERS (asleep[ARRIVALS] | asleep[DEPARTURES])
#define STOP(c) atomic { running & ~SLEEPERS & BIT(c); dead = BIT(c) }
hidden byte FAULT_SLEEPS_FOR_EVER;

active proctype fate()
{
	if
	:: STOP(1)
	:: STOP(2)
	:: timeout
	fi;
	atomic {
		timeout;
		if
		:: dead && !FAULT_SLEEPS_FOR_EVER -> asleep[ARRIVALS] = 0; asleep[DEPARTURES] = 0
		:: else
		fi
	};
	atomic {
		timeout;
		require(nobody_oversleeps, !asleep[ARRIVALS] || !HAS_NEWS);
		require(nobody_oversleeps, !asleep[DEPARTURES] || !HAS_ROOM);
		dead = CLIENTS
	}
}
