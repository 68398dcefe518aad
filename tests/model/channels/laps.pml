/* A slow sender and a slow receiver read the ring in parts, while a third client sends and receives
 * until the slots have been reused, and then ends the stream. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS 0
#define OBJECTS 2
#include "state.pml"
#include "client.pml"

THREAD(sender, 1)
	atomic { alloc(0) };
	send_now(0)
THREAD_END

THREAD(receiver, 2)
	receive_next(0)
THREAD_END

byte rounds;

THREAD(runner, 3)
	do
	:: atomic { rounds < 3 && KIND(word[1]) == FREE; rounds++; alloc(1) };
		send_now(0);
		if
		:: result != OK -> free()
		:: else
		fi;
		receive_next(0);
		if
		:: result == OK -> free()
		:: else
		fi
	:: break
	od;
	shutdown(0);
	shutdown(0)
THREAD_END

#include "world.pml"
