/* An object is broadcast to two channels, and the second one's receiver forwards it to the first,
 * which the sweep may have passed. Any of them may die, and leave the count too high. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS CLIENTS
#define CHANNELS 2
#define HOLDERS 3
#define BROADCASTS
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(last_reader, 1)
	read_broadcast(0)
THREAD_END

THREAD(forwarder, 2)
	receive_next(1);
	if
	:: result == OK -> share_send_now(0); hold_drop()
	:: else
	fi
THREAD_END

THREAD(source, 3)
	atomic { alloc(0); share_begin() };
	share_send_now(0);
	share_send_now(1);
	hold_drop()
THREAD_END

#include "world.pml"
