/* Refills and flushes of a short list, with the direct path in the same slab. */
#define OBJECTS 2
#define VICTIMS (BIT(1) | BIT(2))
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(with_rseq, 1)
	alloc();
	if
	:: ok -> free(); alloc()
	:: else
	fi
THREAD_END

THREAD(without_rseq, 2)
	alloc_direct();
	if
	:: ok -> free_direct(); alloc_direct()
	:: else
	fi
THREAD_END

#include "world.pml"
