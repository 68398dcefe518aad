/* The watches behind slub_channel_fd(): a private eventfd for each, and one thread in the process,
 * the watcher, that makes them readable. shm/wake.h has the protocol. A shared eventfd would not
 * do: a sender may die before it writes to it, and one receiver's read would hide a message from
 * the others. */
#include "client/channel/channel.h"

#include <sys/eventfd.h>
#include <sys/mman.h>

/* Without futex_waitv, the watcher sleeps on one ready set and polls the others this often. */
#define POLL_INTERVAL (4 * MILLISECOND)

struct channel_watch {
	struct slub_channel *channel;
	struct channel_watch *next; /* among the watches with the same channel index */
	bool readable;
	uint32_t owner; /* tells a forked child that the watch is its parent's */
	int fd;
	pthread_mutex_t mutex; /* makes `readable` and the descriptor change together */
};

/* The watches on one heap, through any of its handles. */
struct watched_heap {
	struct watched_heap *next;
	struct slub_heap *host; /* the handle whose ready set serves them all */
	uint32_t count;
	struct channel_watch *watches[SHM_MAX_CHANNELS];
};

/* The kernel zeroes this in a forked child (MADV_WIPEONFORK), which leaves no thread and no lock.
 * The thread runs while `heaps` is not empty. Changing the lists takes both mutexes. */
struct watcher {
	pthread_mutex_t changing;
	pthread_mutex_t serving; /* the thread holds it also while it sleeps on a ready set */
	pthread_cond_t resumed;
	bool must_pause;
	bool is_running;
	int cancel_state; /* of the thread that holds `changing` */
	pthread_t thread;
	struct watched_heap *heaps;
};

static struct watcher *the_watcher;

static struct shm_ready_set *heap_ready_set(const struct slub_heap *heap)
{
	return &heap->view.ready_sets[heap_slot(heap)];
}

static struct channel_watch *own_watch(const struct slub_channel *channel)
{
	struct channel_watch *watch = load_acquire(&channel->watch);

	return watch && watch->owner == channel->heap->process.owner ? watch : NULL;
}

/* News is a message, or the channel's end. */
static bool channel_has_news(const struct slub_channel *channel)
{
	return !channel_exists(channel) || channel_front(channel) != RING_EMPTY;
}

/* Returns whether the channel has news. If not, the watcher will hear of the next. */
static bool channel_poll(const struct slub_channel *channel)
{
	if (channel_has_news(channel))
		return true;
	wake_subscribe(channel->ring.shared, heap_slot(channel->heap));
	return channel_has_news(channel);
}

/* Makes the descriptor readable if the channel has news, and unreadable if not. The watcher updates
 * only an unreadable descriptor and a receiver only a readable one, as `was_readable` says.
 * `readable` is set before the channel is read, so a receiver that empties the channel after that
 * read sees the flag, and updates again. */
static void watch_update(struct channel_watch *watch, bool was_readable)
{
	eventfd_t count;

	pthread_mutex_lock(&watch->mutex);
	if (watch->readable == was_readable) {
		store_ordered(&watch->readable, true);
		if (channel_poll(watch->channel)) {
			/* This writes even if it is readable already, to give EPOLLET an edge. */
			eventfd_write(watch->fd, 1);
		} else {
			if (was_readable)
				eventfd_read(watch->fd, &count);
			store_ordered(&watch->readable, false);
		}
	}
	pthread_mutex_unlock(&watch->mutex);
}

void channel_watch_follow(struct slub_channel *channel, int error)
{
	struct channel_watch *watch = own_watch(channel);
	int cancel_state;

	if (!watch || (error ? error != -EAGAIN : channel_has_news(channel)) ||
	    !load_ordered(&watch->readable))
		return;
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	watch_update(watch, true);
	pthread_setcancelstate(cancel_state, NULL);
}

/* Updates the watches of a channel that was marked, and relays the wake-up. */
static void slot_serve(const struct watched_heap *heap, uint32_t index)
{
	const struct shm_view *view = &heap->host->view;
	struct shm_channel *shared = &view->channels[index];
	struct channel_watch *first = heap->watches[index];

	for (struct channel_watch *watch = first; watch; watch = watch->next)
		watch_update(watch, false);
	if (first && channel_exists(first->channel)) {
		channel_relay(first->channel, &first->channel->ring.shared->arrivals);
		return;
	}
	/* Without a handle the ring may be gone, so this goes by the indices. A sender moves `tail`
	 * before it reads the count. Relaying for an empty channel could go on for ever: a watcher
	 * that shares this client's bit subscribes again, and both are marked again. */
	event_count_arm(&shared->arrivals);

	uint64_t tail = load_ordered(&shared->tail);

	if ((int64_t)(tail - load_ordered(&shared->head)) > 0 ||
	    (int64_t)(load_ordered(&shared->returned_end) - load_ordered(&shared->returned_head)) >
		    0)
		wake_receiver(view, shared);
}

/* Serves the channels that are marked in the ready set, and returns whether there were any. */
static bool ready_set_serve(const struct watched_heap *heap)
{
	uint64_t *marks = heap_ready_set(heap->host)->channels;
	bool served = false;

	for (uint32_t word = 0; word < SHM_MAX_CHANNELS / 64; word++) {
		uint64_t bits = load_ordered(&marks[word]) ? exchange(&marks[word], 0) : 0;

		served |= bits != 0;
		for (; bits; bits &= bits - 1)
			slot_serve(heap, word * 64 + lowest_bit(bits));
	}
	return served;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `watch` is the name of a new variable. */
#define WATCHES_FOREACH(watch, heap)                                               \
	for (uint32_t index_ = 0; index_ < SHM_MAX_CHANNELS; index_++)             \
		for (struct channel_watch *watch = (heap)->watches[index_]; watch; \
		     watch = watch->next)
/* NOLINTEND(bugprone-macro-parentheses) */

/* Finds the messages whose wake-up was lost, and renews the subscriptions that a crash undid. */
static void watches_scan(const struct watched_heap *heap)
{
	WATCHES_FOREACH(watch, heap)
		if (!load_relaxed(&watch->readable) && channel_poll(watch->channel))
			watch_update(watch, false);
}

/* What only the watcher's thread uses. */
struct round {
	struct futex_expectation ready_sets[FUTEX_MAX_WAITS];
	uint32_t count;	 /* of heaps, which may exceed the room in `ready_sets` */
	uint32_t latest; /* the ready set that last had a mark */
	int64_t scan_at;
	bool must_poll; /* the kernel has refused futex_waitv */
};

static void round_serve(struct round *round, const struct watched_heap *heaps)
{
	int64_t now = clock_now();
	bool scans = now >= round->scan_at;

	if (scans)
		round->scan_at = now + WAKE_LONGEST_SLEEP;
	round->count = 0;
	for (const struct watched_heap *heap = heaps; heap; heap = heap->next, round->count++) {
		uint32_t *event_count = &heap_ready_set(heap->host)->event_count;
		uint32_t at = round->count % FUTEX_MAX_WAITS;

		round->ready_sets[at] =
			(struct futex_expectation){ event_count, event_count_arm(event_count) };
		if (ready_set_serve(heap))
			round->latest = at;
		if (scans)
			watches_scan(heap);
	}
}

static void round_sleep(struct round *round)
{
	const struct futex_expectation *ready_set =
		&round->ready_sets[round->latest % round->count];
	int64_t nap = MAX(round->scan_at - clock_now(), 0);

	if (round->count == 1 || round->count > FUTEX_MAX_WAITS || round->must_poll)
		futex_wait(ready_set->futex, ready_set->value,
			   round->count == 1 ? nap : MIN(nap, POLL_INTERVAL));
	else
		round->must_poll = !futex_wait_any(round->ready_sets, round->count, round->scan_at);
}

static void *watcher_run(void *context)
{
	struct watcher *watcher = context;
	struct round round = { 0 };

	pthread_mutex_lock(&watcher->serving);
	while (watcher->heaps) {
		round_serve(&round, watcher->heaps);
		if (load_ordered(&watcher->must_pause))
			pthread_cond_wait(&watcher->resumed, &watcher->serving);
		else
			round_sleep(&round);
	}
	pthread_mutex_unlock(&watcher->serving);
	return NULL;
}

/* Until watcher_resume(), the thread touches no watch and sleeps on no ready set. */
static void watcher_pause(struct watcher *watcher)
{
	pthread_mutex_lock(&watcher->changing);
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &watcher->cancel_state);
	store_ordered(&watcher->must_pause, true);
	for (const struct watched_heap *heap = watcher->heaps; heap; heap = heap->next) {
		uint32_t *event_count = &heap_ready_set(heap->host)->event_count;

		/* A sender may have disarmed the count, and died before it woke the thread. */
		event_count_disarm(event_count);
		futex_wake(event_count, 1);
	}
	pthread_mutex_lock(&watcher->serving);
}

/* The thread ends with the last watch, so that none is left in a library that is unloaded. */
static void watcher_resume(struct watcher *watcher)
{
	int cancel_state = watcher->cancel_state;

	store_ordered(&watcher->must_pause, false);
	pthread_cond_signal(&watcher->resumed);
	pthread_mutex_unlock(&watcher->serving);
	if (watcher->is_running && !watcher->heaps) {
		pthread_join(watcher->thread, NULL);
		watcher->is_running = false;
	}
	pthread_mutex_unlock(&watcher->changing);
	pthread_setcancelstate(cancel_state, NULL);
}

/* This runs inside a guard, so the new thread inherits a mask that blocks the program's signals. */
static int watcher_start(struct watcher *watcher)
{
	if (watcher->is_running)
		return 0;

	int error = -pthread_create(&watcher->thread, NULL, watcher_run, watcher);

	if (error)
		return error_note(
			error,
			"cannot start the thread that watches channels; raise the "
			"limit on tasks (ulimit -u, or pids.max) or on address space (ulimit -v)");
	pthread_setname_np(watcher->thread, "slub-channel");
	watcher->is_running = true;
	return 0;
}

/* Returns NULL if memory is short. The caller's guard keeps other threads out. */
static struct watcher *watcher_get(void)
{
	if (the_watcher)
		return the_watcher;

	struct watcher *watcher = mmap(NULL, sizeof(*watcher), PROT_READ | PROT_WRITE,
				       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (watcher == MAP_FAILED)
		return NULL;
	if (madvise(watcher, sizeof(*watcher), MADV_WIPEONFORK) < 0) {
		munmap(watcher, sizeof(*watcher));
		return NULL;
	}
	store_release(&the_watcher, watcher);
	return watcher;
}

/* Returns the link to the entry for the heap that `handle` maps, or the link that ends the list. */
static struct watched_heap **watcher_find(struct watcher *watcher, const struct slub_heap *handle)
{
	struct watched_heap **link = &watcher->heaps;

	while (*link &&
	       ((*link)->host->inode != handle->inode || (*link)->host->device != handle->device))
		link = &(*link)->next;
	return link;
}

static void ready_set_forward(const struct slub_heap *handle, const struct slub_heap *host)
{
	store_ordered(&heap_ready_set(handle)->forward, heap_slot(host) + 1);
}

static int refuse_memory(void)
{
	return error_note(-ENOMEM, "no memory is left to watch the channel");
}

static int watcher_add(struct watcher *watcher, struct channel_watch *watch)
{
	struct slub_channel *channel = watch->channel;
	struct watched_heap **link = watcher_find(watcher, channel->heap);

	if (!*link) {
		*link = calloc(1, sizeof(**link));
		if (!*link)
			return refuse_memory();
		(*link)->host = channel->heap;
	}

	struct watched_heap *heap = *link;

	watch->next = heap->watches[channel->handle.index];
	heap->watches[channel->handle.index] = watch;
	heap->count++;
	ready_set_forward(channel->heap, heap->host);
	watch_update(watch, false);
	return 0;
}

/* A wake-up may have reached the ready set since the thread last looked. The thread will not look
 * again once the heap's last watch has gone, so the wake-up is relayed here. */
static void watcher_remove(struct watcher *watcher, struct channel_watch *watch)
{
	struct watched_heap **link = watcher_find(watcher, watch->channel->heap);
	struct watched_heap *heap = *link;
	struct channel_watch **place = &heap->watches[watch->channel->handle.index];

	while (*place != watch)
		place = &(*place)->next;
	*place = watch->next;
	close(watch->fd);
	if (--heap->count)
		return;
	ready_set_serve(heap);
	*link = heap->next;
	free(heap);
}

/* The host is disconnecting, so another handle that has a watch takes over. A sender may still mark
 * the old ready set. Its message is queued by then, so the updates here find it, and since nobody
 * sleeps on the old set, the sender goes on to wake the next watcher. */
static void host_replace(struct watched_heap *heap)
{
	ready_set_serve(heap);
	WATCHES_FOREACH(watch, heap)
		heap->host = watch->channel->heap;
	WATCHES_FOREACH(watch, heap) {
		ready_set_forward(watch->channel->heap, heap->host);
		watch_update(watch, false);
	}
}

/* A child leaves its parent's descriptor open, as the number may be another file's by now. */
void channel_watch_stop(struct slub_channel *channel)
{
	if (own_watch(channel)) {
		watcher_pause(the_watcher);
		watcher_remove(the_watcher, channel->watch);
		watcher_resume(the_watcher);
	}
	/* The pointer goes first, or a child that is forked now would free the watch again. */
	free(exchange(&channel->watch, NULL));
}

void channel_watches_stop(struct slub_heap *heap)
{
	for (struct handle *handle = heap->channels.first; handle; handle = handle->next)
		channel_watch_stop((struct slub_channel *)handle);
	if (!heap->process.has_watched)
		return;
	watcher_pause(the_watcher);

	struct watched_heap *watched = *watcher_find(the_watcher, heap);

	if (watched && watched->host == heap)
		host_replace(watched);
	store_ordered(&heap_ready_set(heap)->forward, 0);
	watcher_resume(the_watcher);
}

/* A child does not free its parent's watch here, since another thread may be reading its owner. */
static int watch_new(struct slub_channel *channel)
{
	int made = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	AUTO_CLOSE int fd = fd_above_stdio(made < 0 ? -errno : made);

	if (fd == -EMFILE)
		return error_note(fd, "no descriptor is left for the channel; raise ulimit -n");
	if (fd < 0)
		return error_note(fd, "cannot make a descriptor for the channel");

	struct watcher *watcher = watcher_get();
	struct channel_watch *watch = watcher ? malloc(sizeof(*watch)) : NULL;

	if (!watch)
		return refuse_memory();
	*watch = (struct channel_watch){ .channel = channel,
					 .owner = channel->heap->process.owner,
					 .fd = fd,
					 .mutex = PTHREAD_MUTEX_INITIALIZER };
	channel->heap->process.has_watched = true;
	watcher_pause(watcher);

	int error = watcher_start(watcher) ?: watcher_add(watcher, watch);

	watcher_resume(watcher);
	if (error) {
		free(watch);
		return error;
	}
	store_release(&channel->watch, watch);
	return fd_take(&fd);
}

int slub_channel_fd(slub_channel *channel)
{
	int error = channel_enter_untimed(channel) ?: channel_check_owner(channel);

	if (error)
		return error;

	const struct channel_watch *watch = own_watch(channel);

	if (watch)
		return watch->fd;

	FD_GUARDED;

	watch = own_watch(channel);
	return watch ? watch->fd : watch_new(channel);
}
