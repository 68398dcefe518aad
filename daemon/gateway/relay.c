#include "daemon/gateway/relay.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/gateway/limits.h"

#include <errno.h>
#include <event2/event.h>

/* Timers fire on the kernel's tick, which may be 10 ms. The errands that follow a late one make up
 * for this much of the delay, still one in each turn of the loop. */
#define MAX_CATCH_UP (20 * MILLISECOND)

static void relay_pause(struct relay *relay)
{
	int64_t now = clock_now();

	relay->next_start = MAX(relay->next_start, now - MAX_CATCH_UP) + SECOND / NET_MAX_RATE;
	timer_set(relay->pause, relay->next_start - now);
}

static void on_submitted(void *context)
{
	struct relay *relay = context;

	if (evtimer_pending(relay->pause, NULL))
		return;
	pthread_mutex_lock(&relay->mutex);

	struct errand *errand = TAILQ_FIRST(&relay->waiting);

	while (errand && !errand->instant && relay->running_count >= NET_MAX_RUNNING)
		errand = TAILQ_NEXT(errand, link);
	if (errand) {
		TAILQ_REMOVE(&relay->waiting, errand, link);
		errand->waiting = false;
	}
	pthread_mutex_unlock(&relay->mutex);
	if (!errand)
		return;
	TAILQ_INSERT_TAIL(&relay->running, errand, link);
	relay->running_count++;
	errand->start(errand->context);
	relay_pause(relay);
}

static void on_pause_over(evutil_socket_t none, short what, void *relay)
{
	(void)none, (void)what;
	on_submitted(relay);
}

static void on_finished(void *context)
{
	struct relay *relay = context;

	for (;;) {
		pthread_mutex_lock(&relay->mutex);

		struct errand *errand = TAILQ_FIRST(&relay->finished);

		if (errand)
			TAILQ_REMOVE(&relay->finished, errand, link);
		pthread_mutex_unlock(&relay->mutex);
		if (!errand)
			return;
		errand->done(errand->context);
	}
}

void relay_submit(struct relay *relay, struct errand *errand)
{
	pthread_mutex_lock(&relay->mutex);
	TAILQ_INSERT_TAIL(&relay->waiting, errand, link);
	errand->waiting = true;
	pthread_mutex_unlock(&relay->mutex);
	wakeup_post(&relay->loop_wakeup);
}

bool relay_withdraw(struct relay *relay, struct errand *errand)
{
	pthread_mutex_lock(&relay->mutex);

	bool waiting = errand->waiting;

	if (waiting)
		TAILQ_REMOVE(&relay->waiting, errand, link);
	errand->waiting = false;
	pthread_mutex_unlock(&relay->mutex);
	return waiting;
}

void relay_finish(struct relay *relay, struct errand *errand)
{
	TAILQ_REMOVE(&relay->running, errand, link);
	if (relay->running_count-- == NET_MAX_RUNNING)
		wakeup_post(&relay->loop_wakeup);
	pthread_mutex_lock(&relay->mutex);
	TAILQ_INSERT_TAIL(&relay->finished, errand, link);
	pthread_mutex_unlock(&relay->mutex);
	wakeup_post(&relay->network_wakeup);
}

int relay_init(struct relay *relay, struct event_base *loop, struct event_base *network)
{
	*relay = (struct relay){ .mutex = PTHREAD_MUTEX_INITIALIZER,
				 .pause = evtimer_new(loop, on_pause_over, relay) };
	TAILQ_INIT(&relay->waiting);
	TAILQ_INIT(&relay->running);
	TAILQ_INIT(&relay->finished);
	if (!relay->pause)
		return -ENOMEM;
	return wakeup_init(&relay->loop_wakeup, loop, on_submitted, relay)
		       ?: wakeup_init(&relay->network_wakeup, network, on_finished, relay);
}

void relay_deinit(struct relay *relay)
{
	for (struct errand *errand = TAILQ_FIRST(&relay->running); errand;
	     errand = TAILQ_NEXT(errand, link))
		errand->cancel(errand->context);
	wakeup_deinit(&relay->loop_wakeup);
	wakeup_deinit(&relay->network_wakeup);
	timer_free(relay->pause);
}
