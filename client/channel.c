/* Opening and ending channels. */
#include "client/channel.h"

#include "base/clock.h"
#include "client/channel-watch.h"
#include "client/name.h"
#include "client/rpc.h"

static uint64_t *open_bits(const struct slub_heap *heap, uint32_t index)
{
	return &view_client(&heap->view, heap->process.owner)->open_channels[index / 64];
}

static void channel_pin(const struct slub_channel *channel)
{
	fetch_or(open_bits(channel->heap, channel->handle.index), bit64(channel->handle.index));
}

void channels_reopen(struct slub_heap *heap)
{
	pthread_mutex_lock(&heap->process.channels_mutex);
	for (struct handle *handle = heap->channels; handle; handle = handle->next)
		if (channel_exists(handle_owner(struct slub_channel, handle)))
			channel_pin(handle_owner(struct slub_channel, handle));
	pthread_mutex_unlock(&heap->process.channels_mutex);
}

void channels_forget(struct slub_heap *heap)
{
	while (heap->channels) {
		struct slub_channel *channel = handle_owner(struct slub_channel, heap->channels);

		heap->channels = channel->handle.next;
		channel_watch_stop(channel);
		free(channel);
	}
}

int channel_await_identity(struct slub_heap *heap, int *timeout_ms)
{
	struct patience patience = channel_patience(heap, *timeout_ms);
	int64_t start = clock_now();
	int error = channel_check_heap(heap) ?: identity_attach(heap, 0, &patience);

	if (*timeout_ms > 0)
		*timeout_ms = (int)MAX(*timeout_ms - (clock_now() - start) / MILLISECOND, 1);
	if (error == -ETIMEDOUT && !*timeout_ms)
		return error_note(-EAGAIN, "this forked child needs an identity from slubd, which "
					   "has not answered yet");
	return error;
}

static void channel_link(struct slub_channel *channel)
{
	struct slub_heap *heap = channel->heap;
	const struct shm_channel *shared = &heap->view.channels[channel->handle.index];

	pthread_mutex_lock(&heap->process.channels_mutex);
	channel_pin(channel);
	channel->ring = ring_at(&heap->view, channel->handle.index, load_ordered(&shared->page),
				load_ordered(&shared->capacity));
	handle_link(&heap->channels, &channel->handle);
	pthread_mutex_unlock(&heap->process.channels_mutex);
}

void slub_channel_close(slub_channel *channel)
{
	if (!channel)
		return;

	struct slub_heap *heap = channel->heap;
	uint32_t index = channel->handle.index;

	channel_watch_stop(channel);
	pthread_mutex_lock(&heap->process.channels_mutex);
	if (handle_unlink(&heap->channels, &channel->handle) && identity_holder(heap))
		fetch_and(open_bits(heap, index), ~bit64(index));
	pthread_mutex_unlock(&heap->process.channels_mutex);
	free(channel);
}

static int channel_open(slub_heap *heap, Slubd__ChannelOpen *open, slub_channel **channelp)
{
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;

	request.body_case = SLUBD__REQUEST__BODY_CHANNEL_OPEN;
	request.channel_open = open;

	int error = rpc_call(heap, &request, SLUBD__REPLY__BODY_CHANNEL, &reply, NULL);

	if (error)
		return error;

	struct slub_channel *channel = malloc(sizeof(*channel));

	if (!channel)
		return error_note(-ENOMEM, "no memory is left for a channel's handle");
	*channel = (struct slub_channel){ .heap = heap,
					  .handle.index = reply->channel->index % SHM_MAX_CHANNELS,
					  .handle.serial = reply->channel->serial };
	channel_link(channel);
	*channelp = channel;
	return 0;
}

slub_channel *slub_channel_open(slub_heap *heap, const char *name, size_t capacity)
{
	Slubd__ChannelOpen open = SLUBD__CHANNEL_OPEN__INIT;
	struct slub_channel *channel = NULL;
	int error = name_prepare(heap, name, &open.name);

	if (!error && !RING_SUPPORTED)
		error = error_note(-ENOSYS,
				   "channels need a compare-and-swap of 16 bytes, which this "
				   "architecture lacks");
	open.capacity = capacity;
	error = error ?: identity_ensure(heap, 0) ?: channel_open(heap, &open, &channel);
	return error ? null_with(error) : channel;
}

int slub_channel_shutdown(slub_channel *channel)
{
	struct ring_vacancy vacancy;
	int error = channel_enter_untimed(channel) ?: channel_check_heap(channel->heap);

	if (error)
		return error;
	while (channel_exists(channel) && ring_back(&channel->ring, &vacancy))
		ring_fill(&channel->ring, &vacancy, 0, 0);
	/* Also for a caller that died between these two steps. */
	alarm_ring(&channel->ring.shared->arrivals);
	alarm_ring(&channel->ring.shared->departures);
	return 0;
}

int slub_channel_destroy(slub_channel *channel)
{
	Slubd__ChannelId id = SLUBD__CHANNEL_ID__INIT;
	Slubd__ChannelDestroy destroy = SLUBD__CHANNEL_DESTROY__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = channel_enter_untimed(channel);

	if (error)
		return error;

	bool existed = channel_exists(channel);

	id.index = channel->handle.index;
	id.serial = channel->handle.serial;
	destroy.channel = &id;
	request.body_case = SLUBD__REQUEST__BODY_CHANNEL_DESTROY;
	request.channel_destroy = &destroy;
	error = rpc_call(channel->heap, &request, SLUBD__REPLY__BODY__NOT_SET, &reply, NULL);
	if (error)
		return error;
	if (existed)
		channel_drain(channel);
	slub_channel_close(channel);
	return 0;
}
