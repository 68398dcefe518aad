/* Two clients allocate and free through the lists of two CPUs, migrating, beside a drain. */
#define CPUS 2
#define DRAINS 1
#define VICTIMS BIT(1)
#include "heap.pml"
#include "client.pml"
#include "daemon.pml"

THREAD(first, 1)
	alloc();
	if
	:: ok -> free(); alloc()
	:: else
	fi
THREAD_END

THREAD(second, 2)
	alloc();
	if
	:: ok -> free()
	:: else
	fi
THREAD_END

#include "world.pml"
