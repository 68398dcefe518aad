/* Two clients send one persistent object, each to its own channel, or one gives it to itself. A
 * channel is shut down or destroyed meanwhile. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS (BIT(1) | BIT(2))
#define CHANNELS 2
#define CRASHES 1
#define DESTROYS
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(first_sender, 1)
	atomic { owner[0] = THE_HEAP; word_store(0, MAKE(HEAP, 0)); known_ref = REF(0, word[0]) };
	send_now(0)
THREAD_END

THREAD(second_sender, 2)
	if
	:: give_ref()
	:: known_ref -> send_now(1)
	fi
THREAD_END

THREAD(receiver, 3)
	if
	:: shutdown(0)
	:: channel_destroy(0)
	fi;
	receive_next(1)
THREAD_END

#include "world.pml"
