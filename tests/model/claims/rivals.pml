/* Two workers race for two messages, and then for the ends of the lists. One may be killed. */
#define CAPACITY 2
#define MESSAGES 2
#define QUEUED 2
#define VICTIMS BIT(0)
#define AUDITS 0
#define CRASHES 0
#define DESTROYS 0
#include "cells.pml"

THREAD(first)
	serve(FRESH)
THREAD_END

THREAD(second)
	serve(RETURNED)
THREAD_END

#include "world.pml"
