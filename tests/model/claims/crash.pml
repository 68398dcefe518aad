/* A worker is killed, and so is the daemon while it gives the claim back and another worker takes
 * it. */
#define CAPACITY 1
#define MESSAGES 1
#define QUEUED 1
#define VICTIMS BIT(0)
#define AUDITS 0
#define CRASHES 1
#define DESTROYS 0
#include "cells.pml"

THREAD(victim)
	serve(FRESH)
THREAD_END

THREAD(survivor)
	serve(RETURNED)
THREAD_END

#include "world.pml"
