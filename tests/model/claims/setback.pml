/* The head is set back while the daemon makes rows idle, and while a worker, who may then be killed,
 * begins a claim. A real late store needs a third message, and too many states. */
#define CAPACITY 2
#define MESSAGES 2
#define QUEUED 2
#define VICTIMS BIT(0)
#define AUDITS 1
#define CRASHES 0
#define DESTROYS 0
#include "cells.pml"

THREAD(victim)
	serve(FRESH);
	serve(FRESH)
THREAD_END

THREAD(late)
	head[FRESH] = 0
THREAD_END

#include "world.pml"
