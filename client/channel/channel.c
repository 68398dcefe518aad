/* Opening and ending channels. */
#include "client/channel/channel.h"

#include "client/alloc/alloc.h"

void slub_channel_close(slub_channel *channel)
{
	if (!channel)
		return;
	channel_watch_stop(channel);
	handle_unlink(channel->heap, &channel->heap->channels, &channel->handle);
	free(channel);
}

slub_channel *slub_channel_open(slub_heap *heap, const char *name, size_t capacity)
{
	Slubd__Request *request = REQUEST(CHANNEL_OPEN, channel_open, .capacity = capacity);
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = name_prepare(heap, name, &request->channel_open->name);

	if (!error && !RING_SUPPORTED)
		error = error_note(-ENOSYS,
				   "channels need a compare-and-swap of 16 bytes, which this "
				   "architecture lacks");
	error = error ?: identity_ensure(heap, 0) ?: rpc_call(heap, request, SLUBD__REPLY__BODY_CHANNEL, &reply, NULL);
	if (error)
		return null_with(error);

	struct slub_channel *channel = malloc(sizeof(*channel));

	if (!channel)
		return null_with(error_note(-ENOMEM, "no memory is left for a channel's handle"));
	*channel = (struct slub_channel){ .heap = heap,
					  .handle.index = reply->channel->index % SHM_MAX_CHANNELS,
					  .handle.serial = reply->channel->serial };
	channel_link(channel);
	return channel;
}

int slub_channel_shutdown(slub_channel *channel)
{
	struct ring_vacancy vacancy;
	int error = channel_enter_untimed(channel) ?: channel_check_heap(channel->heap);

	if (error)
		return error;
	while (channel_exists(channel) && ring_back(&channel->ring, &vacancy))
		ring_fill(&channel->ring, &vacancy, 0, 0);
	wake_all(&channel->heap->view, channel->ring.shared);
	return 0;
}

int slub_channel_destroy(slub_channel *channel)
{
	int error = channel_enter_untimed(channel);

	if (error)
		return error;

	bool existed = channel_exists(channel);
	Slubd__ChannelId *id = MESSAGE(Slubd__ChannelId, channel_id, .index = channel->handle.index,
				       .serial = channel->handle.serial);

	error = rpc_command(channel->heap, REQUEST(CHANNEL_DESTROY, channel_destroy, .channel = id),
			    NULL);
	if (error)
		return error;
	if (existed)
		channel_drain(channel);
	slub_channel_close(channel);
	return 0;
}
