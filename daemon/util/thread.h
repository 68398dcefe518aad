/* The daemon's other threads: starting one, and letting it wake the event loop. */
#pragma once

#include <pthread.h>
#include <stdint.h>

struct event;
struct event_base;

enum {
	THREAD_STACK_SIZE = 256 << 10,
};

/* The thread has a small stack and takes no signals. With `cpu` not below 0 it runs only there. */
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
/* From any thread. Several posts may lead to one call. */
void wakeup_post(const struct wakeup *wakeup);

/* Makes the timer fire after `delay` nanoseconds, instead of whenever it was to. */
void timer_set(struct event *timer, int64_t delay);
/* Accepts NULL. */
void timer_free(struct event *timer);
