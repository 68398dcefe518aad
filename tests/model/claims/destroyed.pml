/* The channel is destroyed under a worker and a sender. The worker and the daemon may be killed. */
#define CAPACITY 1
#define MESSAGES 2
#define QUEUED 1
#define VICTIMS BIT(0)
#define AUDITS 0
#define CRASHES 1
#define DESTROYS 1
#include "cells.pml"

THREAD(worker)
	serve(FRESH)
THREAD_END

THREAD(sender)
	send(2)
THREAD_END

#include "world.pml"
