/* An owner is killed with a read in flight. Another client allocates, the loop tries to retire the
 * slab, and the daemon is killed at any step. */
#define OBJECTS 2
#define QUARANTINES
#define RETIRES 1
#define CRASHES 1
#define VICTIMS BIT(1)
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(reader, 1)
	alloc_direct();
	if
	:: ok -> offer(0)
	:: ok -> free_direct()
	:: true
	fi
THREAD_END

THREAD(next, 2)
	alloc_direct()
THREAD_END

/* The time of each quarantine that has begun passes, and so the reads into its object are over. */
inline time_pass(i)
{
	if
	:: KIND(word[i]) == QUARANTINED -> time_is_up[i] = true; read_in_flight[i] = false
	:: else
	fi
}

active proctype timer() provided (!CLIENT_IS_DYING)
{
end:	do
	:: atomic {
		timer_is_set && !daemon_down;
		time_pass(0);
		time_pass(1);
		timer_is_set = false;
		slab_is_due = true
	}
	od
}

#include "world.pml"
