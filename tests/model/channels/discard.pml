/* The daemon discards the messages of a destroyed channel, beside the client that drains it and a
 * sender that found it before. The message may be held, and the sender may die. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS BIT(3)
#define HOLDERS 1
#define DESTROYS
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(reader, 1)
	if
	:: hold_and_release()
	:: true
	fi
THREAD_END

THREAD(destroyer, 2)
	channel_destroy(0);
	channel_drain(0)
THREAD_END

THREAD(sender, 3)
	atomic { alloc(0); offer() };
	send_now(0)
THREAD_END

#include "world.pml"
