/* An object is broadcast to two channels. The daemon discards it from one beside the client that
 * drains it, and a late forwarder may queue it there again. The other channel must keep it. */
#define CLIENTS (BIT(1) | BIT(2))
#define VICTIMS 0
#define CHANNELS 2
#define HOLDERS 2
#define BROADCASTS
#define DESTROYS
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(source, 1)
	atomic { alloc(0); share_begin(); share_send_now(0); share_send_now(1); hold_drop() };
	channel_destroy(0);
	channel_drain(0)
THREAD_END

THREAD(forwarder, 2)
	receive_next(1);
	if
	:: result == OK -> share_send_now(0); hold_drop()
	:: else
	fi
THREAD_END

#include "world.pml"
