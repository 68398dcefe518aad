/* The daemon is killed twice: in a retirement, a grant, a sweep or its recovery. */
#define OBJECTS 2
#define RETIRES 1
#define CRASHES 2
#define VICTIMS BIT(1)
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(first, 1)
	alloc_direct();
	if
	:: ok -> free_direct()
	:: else
	fi
THREAD_END

THREAD(second, 2)
	alloc_direct()
THREAD_END

#include "world.pml"
