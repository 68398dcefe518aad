/* The watch behind slub_channel_fd(): a private eventfd, and a thread that sleeps on the channel's
 * event count and makes it readable. A shared eventfd would not do: a sender may die before it
 * writes to it, and one receiver's read would hide a message from the others. */
#include "client/channel/channel.h"

#include <sys/eventfd.h>

struct channel_watch {
	struct slub_channel *channel;
	uint32_t owner; /* a forked child inherits this, but not the thread */
	int fd;
	pthread_t thread;
	pthread_mutex_t mutex; /* makes `readable` and the descriptor change together */
	pthread_cond_t changed;
	bool readable;
	bool stopping;
};

static struct channel_watch *own_watch(const struct slub_channel *channel)
{
	struct channel_watch *watch = load_acquire(&channel->watch);

	return watch && watch->owner == channel->heap->process.owner ? watch : NULL;
}

static bool channel_has_news(const struct slub_channel *channel)
{
	struct ring_message message;

	return !channel_exists(channel) || ring_front(&channel->ring, &message) != RING_EMPTY;
}

/* The caller holds the mutex, or the thread has not started. The flag is set before the channel is
 * read, so a receiver that empties the channel after that read sees the flag, and updates again. */
static void watch_update(struct channel_watch *watch)
{
	bool was_readable = watch->readable;
	eventfd_t count;

	store_ordered(&watch->readable, true);
	if (channel_has_news(watch->channel)) {
		/* This writes even if it is readable already, to give EPOLLET a new edge. */
		eventfd_write(watch->fd, 1);
		return;
	}
	if (was_readable)
		eventfd_read(watch->fd, &count);
	store_ordered(&watch->readable, false);
}

static void *watch_run(void *context)
{
	struct channel_watch *watch = context;
	uint32_t *event_count = &watch->channel->ring.shared->arrivals;

	pthread_mutex_lock(&watch->mutex);
	while (!watch->stopping) {
		if (watch->readable) {
			pthread_cond_wait(&watch->changed, &watch->mutex);
			continue;
		}

		uint32_t expected = event_count_prepare(event_count);

		if (!channel_has_news(watch->channel)) {
			pthread_mutex_unlock(&watch->mutex);
			futex_wait(event_count, expected, EVENT_COUNT_LONGEST_SLEEP);
			pthread_mutex_lock(&watch->mutex);
		}
		watch_update(watch);
	}
	pthread_mutex_unlock(&watch->mutex);
	return NULL;
}

void channel_watch_rearm(struct slub_channel *channel)
{
	struct channel_watch *watch = own_watch(channel);
	int cancel_state;

	if (!watch || !load_ordered(&watch->readable))
		return;
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	pthread_mutex_lock(&watch->mutex);
	watch_update(watch);
	if (!watch->readable)
		pthread_cond_signal(&watch->changed);
	pthread_mutex_unlock(&watch->mutex);
	pthread_setcancelstate(cancel_state, NULL);
}

/* A child leaves its parent's descriptor open, as the number may be another file's by now. */
void channel_watch_stop(struct slub_channel *channel)
{
	struct channel_watch *watch = own_watch(channel);

	if (watch) {
		pthread_mutex_lock(&watch->mutex);
		watch->stopping = true;
		pthread_cond_signal(&watch->changed);
		pthread_mutex_unlock(&watch->mutex);
		event_count_notify(&channel->ring.shared->arrivals);
		pthread_join(watch->thread, NULL);
		close(watch->fd);
	}
	free(channel->watch);
}

/* A child does not free its parent's watch here, since another thread may be reading its owner.
 * This runs inside a guard, so the new thread inherits a mask that blocks the program's signals. */
static int watch_new(struct slub_channel *channel)
{
	int made = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	AUTO_CLOSE int fd = fd_above_stdio(made < 0 ? -errno : made);

	if (fd == -EMFILE)
		return error_note(fd, "no descriptor is left for the channel; raise ulimit -n");
	if (fd < 0)
		return error_note(fd, "cannot make a descriptor for the channel");

	struct channel_watch *watch = malloc(sizeof(*watch));

	if (!watch)
		return error_note(-ENOMEM, "no memory is left to watch the channel");
	*watch = (struct channel_watch){ .channel = channel,
					 .owner = channel->heap->process.owner,
					 .fd = fd,
					 .mutex = PTHREAD_MUTEX_INITIALIZER,
					 .changed = PTHREAD_COND_INITIALIZER };
	watch_update(watch);

	int error = -pthread_create(&watch->thread, NULL, watch_run, watch);

	if (error) {
		free(watch);
		return error_note(
			error,
			"cannot start the thread that watches the channel; raise the "
			"limit on tasks (ulimit -u, or pids.max) or on address space (ulimit -v)");
	}
	pthread_setname_np(watch->thread, "slub-channel");
	store_release(&channel->watch, watch);
	return fd_take(&fd);
}

int slub_channel_fd(slub_channel *channel)
{
	int error = channel_enter_untimed(channel);

	if (error)
		return error;

	const struct channel_watch *watch = own_watch(channel);

	if (watch)
		return watch->fd;

	FD_GUARDED;

	watch = own_watch(channel);
	return watch ? watch->fd : watch_new(channel);
}
