#include "shm/wake.h"

#include "base/bitmap.h"

#include <sched.h>

static __thread __attribute__((tls_model("initial-exec"))) int64_t last_wake;

/* Marks a channel for the clients that share `bit`, and returns whether that woke a watcher. */
static bool watchers_mark(const struct shm_view *view, uint32_t channel, uint32_t bit)
{
	uint32_t clients = load_acquire(&view->limits->clients);
	bool woke = false;

	for (uint32_t slot = bit; slot < clients; slot += SHM_WATCHER_BITS) {
		uint32_t forward = load_ordered(&view->ready_sets[slot].forward);

		/* `forward` may name a client that came after `clients` was read. */
		if (!forward || forward > load_acquire(&view->limits->clients) ||
		    !bitmap_test_atomic(view->clients[slot].open_channels, channel))
			continue;

		struct shm_ready_set *ready_set = &view->ready_sets[forward - 1];

		bitmap_set_atomic(ready_set->channels, channel);
		woke |= event_count_notify(&ready_set->event_count);
	}
	return woke;
}

static void watchers_wake(const struct shm_view *view, struct shm_channel *channel, bool all)
{
	for (uint32_t word = 0; word < ARRAY_SIZE(channel->watchers); word++) {
		uint64_t *watchers = &channel->watchers[word];

		for (uint64_t bits = load_ordered(watchers); bits; bits &= bits - 1) {
			uint32_t bit = word * 64 + lowest_bit(bits);

			if (fetch_and(watchers, ~bit64(bit)) & bit64(bit) &&
			    watchers_mark(view, (uint32_t)(channel - view->channels), bit) && !all)
				return;
		}
	}
}

uint32_t wake_cpu(void)
{
	return (uint32_t)sched_getcpu() + 2;
}

int64_t wake_last_time(void)
{
	return last_wake;
}

void wake_sender(struct shm_channel *channel)
{
	if (!event_count_disarm(&channel->departures))
		return;
	store_relaxed(&channel->receiver_cpu, wake_cpu());
	futex_wake(&channel->departures, 1);
}

void wake_receiver(const struct shm_view *view, struct shm_channel *channel)
{
	if (!event_count_disarm(&channel->arrivals))
		return;
	store_relaxed(&channel->sender_cpu, wake_cpu());
	if (futex_wake(&channel->arrivals, 1))
		last_wake = clock_now();
	else
		watchers_wake(view, channel, false);
}

/* Arming first makes the count change, which stops a thread that is about to sleep on it. */
static void sleepers_wake(uint32_t *event_count)
{
	event_count_arm(event_count);
	event_count_disarm(event_count);
	futex_wake(event_count, INT32_MAX);
}

void wake_all(const struct shm_view *view, struct shm_channel *channel)
{
	sleepers_wake(&channel->arrivals);
	sleepers_wake(&channel->departures);
	watchers_wake(view, channel, true);
}

void wake_subscribe(struct shm_channel *channel, uint32_t slot)
{
	bitmap_set_atomic(channel->watchers, slot % SHM_WATCHER_BITS);
	event_count_arm(&channel->arrivals);
}
