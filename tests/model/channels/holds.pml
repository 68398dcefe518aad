/* Two readers hold and release an object while it is taken, freed, or left by a dead owner.
 * Unless the daemon is killed, no audit helps the reclaims. */
#define CLIENTS (BIT(1) | BIT(2) | BIT(3))
#define VICTIMS CLIENTS
#define DEATHS 2
#define CRASHES 1
#define HOLDERS 2
#define NO_RINGS
#define NOTES
#include "state.pml"
#include "client.pml"

THREAD(first_reader, 1)
	hold_and_release()
THREAD_END

THREAD(second_reader, 2)
	hold_and_release()
THREAD_END

THREAD(maker, 3)
	atomic { alloc(0); offer() };
	if
	:: free_ref()
	:: take(); free()
	fi
THREAD_END

#include "world.pml"
