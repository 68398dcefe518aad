/* The daemon makes rows idle while a worker begins a claim, and that worker may then be killed. */
#define CAPACITY 1
#define MESSAGES 2
#define QUEUED 1
#define VICTIMS BIT(0)
#define AUDITS 1
#define CRASHES 0
#define DESTROYS 0
#include "cells.pml"

THREAD(victim)
	serve(FRESH)
THREAD_END

THREAD(sender)
	serve(FRESH);
	send(2)
THREAD_END

#include "world.pml"
