/* Waking those who wait on a channel: receivers and watchers on `arrivals`, and senders on
 * `departures`. Both are event counts (futex.h). A watcher is the thread behind a process's
 * descriptors of channels. Below, work means a message for a receiver, and room for a sender.
 *
 * Theory: one waiter is woken at a time, and it wakes the next if work is left.
 * Invariant: While someone sleeps, either there is no work and the count is armed, or a thread is
 *            about to wake someone, or a woken one has yet to relay.
 * Waking:    Whoever makes work and finds the count armed disarms it, and wakes one sleeper. The
 *            kernel picks one that is neither stopped nor dead. Until that one runs, further work
 *            costs no system call. If nobody sleeps, the count just stays disarmed.
 * Relaying:  A thread that has slept arms the count again and then looks for work, whatever became
 *            of its own call. If it has to sleep again there was none. If it leaves and work
 *            remains, it wakes the next.
 * Watchers:  A thread can sleep on only one futex, so a watcher sleeps on its client's ready set.
 *            It sets that client's bit in the channel's `watchers` before it arms the count. A
 *            waker that finds no sleeper clears these bits one by one, and marks the channel in the
 *            ready sets of their clients that have it open, until it has woken a watcher. A watcher
 *            takes no message, and relays for each channel that it finds marked.
 * Ending:    Shutting down and destroying change both counts, armed or not, and wake everyone.
 * Order:     All accesses are sequentially consistent. Work is made before the count is read, and
 *            the count is armed before work is looked for, so one side sees the other.
 * Crash:     A waker may die or stop before it wakes anyone, and a woken one before it relays.
 *            Withdrawing a message wakes nobody. So everyone looks for work, and arms the count,
 *            at least every WAKE_LONGEST_SLEEP. A sleeper's death costs one needless system call.
 *            At a death, the daemon relays on each acknowledged channel that the client had open.
 */
#pragma once

#include "base/futex.h"
#include "shm/view.h"

#define WAKE_LONGEST_SLEEP (100 * MILLISECOND)

/* A waker leaves this in `sender_cpu` or `receiver_cpu`, and so it is never 0. A waiter that finds
 * its own CPU there does not spin, which would only keep the other side from running. */
uint32_t wake_cpu(void);
/* When this thread last woke a receiver. */
int64_t wake_last_time(void);

/* These do nothing unless their side's event count is armed. */
void wake_sender(struct shm_channel *channel);
void wake_receiver(const struct shm_view *view, struct shm_channel *channel);

void wake_all(const struct shm_view *view, struct shm_channel *channel);

/* Asks for the channel's next message to reach the ready set that serves the client in `slot`.
 * The caller then looks for a message. */
void wake_subscribe(struct shm_channel *channel, uint32_t slot);
