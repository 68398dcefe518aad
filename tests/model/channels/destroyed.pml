/* Two receivers and the daemon race for a broadcast object in a channel that is destroyed. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS BIT(1)
#define HOLDERS 3
#define BROADCASTS
#define DESTROYS
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(first_reader, 1)
	read_broadcast(0)
THREAD_END

THREAD(second_reader, 2)
	read_broadcast(0)
THREAD_END

THREAD(source, 3)
	atomic { alloc(0); share_begin() };
	atomic { share_send_now(0) };
	hold_drop();
	channel_destroy(0)
THREAD_END

#include "world.pml"
