/* Two threads of one client race to send one shared object, each to its own channel. The client
 * dies at any step, and another may take the object by its ref. */
#define CLIENTS (BIT(1) | BIT(SECOND_THREAD) | BIT(2))
#define VICTIMS BIT(1)
#define CHANNELS 2
#define NOTES
#define WHOLE_READS
#include "state.pml"
#include "client.pml"

THREAD(first_sender, 1)
	atomic {
		if
		:: alloc(0); offer()
		:: owner[0] = THE_HEAP; word_store(0, MAKE(HEAP, 0)); known_ref = REF(0, word[0])
		fi
	};
	send_now(0)
THREAD_END

THREAD_OF(second_sender, 1, SECOND_THREAD)
	known_ref;
	send_now(1)
THREAD_END

THREAD(rival, 2)
	if
	:: known_ref -> take()
	:: true
	fi
THREAD_END

#include "world.pml"
