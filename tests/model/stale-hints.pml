/* The slab is drained, retired and granted at another address or to another cache, while the list
 * still has hints to it. */
#define LIST_ROOM 2
#define DRAINS 1
#define RETIRES 1
#define VICTIMS 0
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

byte rounds;

THREAD(user, 1)
	do
	:: rounds < 2 ->
		alloc();
		if
		:: ok ->
			if
			:: rounds -> offer(0)
			:: skip
			fi;
			free()
		:: else
		fi;
		rounds++
	:: else -> break
	od
THREAD_END

THREAD(other, 2)
	list_pop(false)
THREAD_END

#include "world.pml"
