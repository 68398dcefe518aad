/* Carries work from the network's thread to the event loop, and back.
 *
 * Theory: the relay.
 * The network's thread owns the sockets, TLS and HTTP; the event loop owns the heap. They share
 * only errands, and an errand is one thread's at a time: the loop's from `start` to
 * relay_finish(). The queues' mutex orders each change of hands. The loop starts one errand, then
 * pauses, so local clients never queue behind more than one, however many peers there are. */
#pragma once

#include "daemon/util/thread.h"

#include <stdbool.h>
#include <stddef.h>
#include <sys/queue.h>

struct errand {
	void (*start)(void *context);  /* on the loop; leads to relay_finish() */
	void (*cancel)(void *context); /* on the loop, when it stops before that */
	void (*done)(void *context);   /* on the network's thread */
	void *context;
	bool instant; /* it ends within `start`, so it need not wait for room */

	TAILQ_ENTRY(errand) link;
	bool waiting;
};

struct relay {
	pthread_mutex_t mutex; /* for `waiting` and `finished` */
	TAILQ_HEAD(, errand) waiting, running, finished;
	size_t running_count;
	struct wakeup loop_wakeup;
	struct wakeup network_wakeup;
	struct event *pause;
	int64_t next_start; /* when the rate allows another errand */
};

/* The network's thread does not run during these two. Call the second also after a failure. */
int relay_init(struct relay *relay, struct event_base *loop, struct event_base *network);
void relay_deinit(struct relay *relay);

/* On the network's thread. An errand that has not been started can be withdrawn. */
void relay_submit(struct relay *relay, struct errand *errand);
bool relay_withdraw(struct relay *relay, struct errand *errand);

/* On the loop. */
void relay_finish(struct relay *relay, struct errand *errand);
