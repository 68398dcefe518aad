/* The daemon reads a dead worker's cell slowly, while another worker claims the message and gives it
 * back until the returned list has been reused. */
#define CAPACITY 1
#define MESSAGES 1
#define QUEUED 1
#define VICTIMS BIT(0)
#define AUDITS 0
#define CRASHES 0
#define DESTROYS 0
#include "cells.pml"

THREAD(victim)
	serve(FRESH)
THREAD_END

THREAD(survivor)
	serve(RETURNED);
	serve(RETURNED);
	serve(RETURNED)
THREAD_END

#include "world.pml"
