/* A batch takes a list of two, beside a client that shares the CPU, and a drain. An abort or a kill
 * leaves hints to objects that have an owner. */
#define OBJECTS 2
#define LIST_ROOM 2
#define DRAINS 1
#define VICTIMS BIT(1)
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(batching, 1)
	slab_take(OBJECTS);
	if
	:: ok -> rseq_push(); atomic { thread_forget() }
	:: else
	fi;
	rseq_pop_batch();
	if
	:: ok -> rseq_push()
	:: else
	fi
THREAD_END

THREAD(single, 2)
	alloc()
THREAD_END

#include "world.pml"
