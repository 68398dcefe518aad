/* The slab is retired and granted elsewhere while a client is in the middle of a call with a ref
 * to its object, with its address, or with its descriptor. */
#define RETIRES 1
#define VICTIMS (BIT(1) | BIT(2))
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(user, 1)
	alloc_direct();
	if
	:: ok -> give(DAEMON); free_ref()
	:: else
	fi;
	alloc_direct();
	if
	:: ok -> give(DAEMON)
	:: else
	fi
THREAD_END

THREAD(latecomer, 2)
	if
	:: peek()
	:: take()
	:: free_ref()
	:: place = ref_place; free_direct()
	:: alloc_direct()
	fi
THREAD_END

#include "world.pml"
