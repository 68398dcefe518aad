/* One client sends, claims or ends the stream slowly, while another works until the cells and the
 * lists have been reused. */
#define CAPACITY 1
#define MESSAGES 3
#define QUEUED 1
#define VICTIMS 0
#define AUDITS 0
#define CRASHES 0
#define DESTROYS 0
#include "cells.pml"

THREAD(slow)
	if
	:: send(3)
	:: serve(RETURNED)
	:: shutdown()
	fi
THREAD_END

THREAD(runner)
	serve(RETURNED);
	send(2);
	serve(RETURNED);
	shutdown();
	serve(RETURNED)
THREAD_END

#include "world.pml"
