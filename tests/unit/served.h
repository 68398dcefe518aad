/* The rig with a control socket and a thread that runs its event loop. Real clients can then use a
 * heap whose insides the test can see. */
#pragma once

#include "tests/support/client.h"
#include "tests/unit/rig.h"

#include <semaphore.h>

struct served {
	struct heap *heap;
	const char *socket;

	/* The rest is private. */
	struct listener *listener;
	int listening;
	struct wakeup wakeup;
	pthread_t thread;
	sem_t paused;
	sem_t resumed;
	bool pauses;
	bool is_paused;
	bool stopping;
};

/* It ends with the test, and runs no audit until rig_allow_audits(). */
struct served *served_start(struct heap_settings settings);

/* Between these two, the test may touch the heap and call the rig, but no client is served. */
void served_pause(struct served *served);
void served_resume(struct served *served);

/* Yields `expression`, which is evaluated in a pause. */
#define served_eval(served, expression)               \
	({                                            \
		served_pause(served);                 \
		__auto_type evaluated = (expression); \
		served_resume(served);                \
		evaluated;                            \
	})

/* A handle that is disconnected when the test ends. */
slub_heap *served_connect(struct served *served);

/* Returns a child that has run `body`, and is there to be killed. */
pid_t served_child(struct served *served, void (*body)(void *context), void *context);
