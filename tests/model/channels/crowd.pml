/* Two senders and two receivers at one ring, where one of either may die. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3) | BIT(4))
#define VICTIMS (BIT(1) | BIT(3))
#define OBJECTS 2
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(first_sender, 1)
	atomic { alloc(0) };
	send_now(0)
THREAD_END

THREAD(second_sender, 2)
	atomic { alloc(1) };
	send_now(0)
THREAD_END

THREAD(first_receiver, 3)
	receive_next(0)
THREAD_END

THREAD(second_receiver, 4)
	receive_next(0)
THREAD_END

#include "world.pml"
