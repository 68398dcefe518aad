/* An owner offers or gives an object. The owner's free, the sweep and two threads of another client
 * race for it, one of them perhaps as a forked child would. The winner offers the word again. */
#define THREADS_OF_2 2
#define VICTIMS (BIT(1) | BIT(2))
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(maker, 1)
	alloc_direct();
	if
	:: ok -> offer(0); free_ref()
	:: ok -> give(2)
	:: ok -> give(DAEMON)
	:: else
	fi
THREAD_END

THREAD(taker, 2)
	if
	:: take()
	:: free_ref(); alloc_direct()
	fi;
	if
	:: ok -> offer(0)
	:: else
	fi
THREAD_END

THREAD(rival, 2)
	if
	:: take()
	:: free_ref_as_nobody()
	fi
THREAD_END

#include "world.pml"
