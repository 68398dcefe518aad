/* A rival takes or frees an object by its ref while it is being sent, is queued or is received. It
 * then sends an object of its own past the stale message, or ends the stream. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS CLIENTS
#define EARLY_AUDITS 1
#define OBJECTS 2
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(sender, 1)
	atomic { alloc(0); offer() };
	send_now(0)
THREAD_END

THREAD(rival, 2)
	if
	:: take()
	:: free_ref()
	fi;
	if
	:: atomic { alloc(1) }; send_now(0)
	:: shutdown(0)
	fi
THREAD_END

THREAD(receiver, 3)
	receive_next(0)
THREAD_END

#include "world.pml"
