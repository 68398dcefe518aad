/* A message is withdrawn by its ref, while a worker claims it and a sender needs its place. Either
 * may be killed. */
#define CAPACITY 1
#define MESSAGES 2
#define QUEUED 1
#define VICTIMS (BIT(0) | BIT(1))
#define AUDITS 0
#define CRASHES 0
#define DESTROYS 0
#include "cells.pml"

THREAD(worker)
	serve(FRESH)
THREAD_END

THREAD(sender)
	withdraw(1);
	send(2)
THREAD_END

#include "world.pml"
