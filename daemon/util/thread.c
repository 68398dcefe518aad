#include "daemon/util/thread.h"

#include "base/clock.h"
#include "shm/limits.h"

#include <errno.h>
#include <event2/event.h>
#include <sched.h>
#include <signal.h>
#include <sys/eventfd.h>

int thread_start(pthread_t *thread, const char *name, int cpu, void *(*run)(void *), void *context)
{
	cpu_set_t cpus[SHM_MAX_CPUS / CPU_SETSIZE] = { 0 };
	pthread_attr_t attributes;
	sigset_t all;

	sigfillset(&all);
	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, THREAD_STACK_SIZE);

	int error = pthread_attr_setsigmask_np(&attributes, &all);

	if (!error && cpu >= 0) {
		CPU_SET_S((size_t)cpu, sizeof(cpus), cpus);
		error = pthread_attr_setaffinity_np(&attributes, sizeof(cpus), cpus);
	}
	if (!error)
		error = pthread_create(thread, &attributes, run, context);
	if (!error && name)
		pthread_setname_np(*thread, name);
	pthread_attr_destroy(&attributes);
	return -error;
}

static void wakeup_fired(int fd, short what, void *context)
{
	struct wakeup *wakeup = context;
	eventfd_t posts;

	(void)what;
	if (eventfd_read(fd, &posts) == 0)
		wakeup->woken(wakeup->context);
}

int wakeup_init(struct wakeup *wakeup, struct event_base *events, void (*woken)(void *context),
		void *context)
{
	AUTO_CLOSE int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

	if (fd < 0)
		return -errno;

	struct event *event = event_new(events, fd, EV_READ | EV_PERSIST, wakeup_fired, wakeup);

	if (!event)
		return -ENOMEM;
	*wakeup = (struct wakeup){ event, woken, context, fd_take(&fd) };
	return event_add(event, NULL) ? -ENOMEM : 0;
}

void wakeup_deinit(struct wakeup *wakeup)
{
	if (!wakeup->event)
		return;
	event_free(wakeup->event);
	close(wakeup->fd);
	wakeup->event = NULL;
}

void wakeup_post(const struct wakeup *wakeup)
{
	eventfd_write(wakeup->fd, 1);
}

void timer_set(struct event *timer, int64_t delay)
{
	struct timeval after = clock_timeval(MAX(delay, 0));

	evtimer_add(timer, &after);
}

void timer_free(struct event *timer)
{
	if (timer)
		event_free(timer);
}
