/* Starts the daemon's other threads, lets them wake the event loop, and sets the loop's timers. */
#pragma once

#include <pthread.h>
#include <stdint.h>

struct event;
struct event_base;

enum {
	THREAD_STACK_SIZE = 256 << 10,
};

/* The thread has a small stack and blocks all signals. It is pinned to `cpu` unless that is
 * negative. */
int thread_start(pthread_t *thread, const char *name, int cpu, void *(*run)(void *), void *context);

struct wakeup {
	struct event *event; /* NULL until it is set up */
	void (*woken)(void *context);
	void *context;
	int fd;
};

int wakeup_init(struct wakeup *wakeup, struct event_base *events, void (*woken)(void *context),
		void *context);
void wakeup_deinit(struct wakeup *wakeup);
/* Any thread may call this. Several posts may result in one call of `woken`. */
void wakeup_post(const struct wakeup *wakeup);

/* Makes the timer fire after `delay` nanoseconds, replacing any earlier deadline. */
void timer_set(struct event *timer, int64_t delay);
/* Accepts NULL. */
void timer_free(struct event *timer);
