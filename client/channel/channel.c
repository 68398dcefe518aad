/* Opening and ending channels. */
#include "client/channel/channel.h"

#include "client/alloc/alloc.h"
#include "shm/doorbell.h"

/* If `may_end`, the daemon is asked to look at the channel. It also is if the channel has been
 * destroyed under the handle, since what was sent or given back after that waits for the last pin.
 */
static void channel_free(struct slub_channel *channel, bool may_end, bool existed)
{
	channel_watch_stop(channel);
	handle_unlink(channel->heap, &channel->heap->channels, &channel->handle);
	if (may_end || (existed && !channel_exists(channel)))
		doorbell_report_close(&channel->heap->view);
	free(channel);
}

static struct slub_channel *channel_new(slub_heap *heap, uint32_t index, uint32_t serial)
{
	struct slub_channel *channel = malloc(sizeof(*channel));

	if (!channel)
		return null_with(error_note(-ENOMEM, "no memory is left for a channel's handle"));
	*channel = (struct slub_channel){ .heap = heap,
					  .handle.index = index % SHM_MAX_CHANNELS,
					  .handle.serial = serial };
	channel_link(channel);
	return channel;
}

static void channel_shut(struct slub_channel *channel)
{
	struct ring_vacancy vacancy;

	while (channel_exists(channel) && channel_back(channel, &vacancy, channel->is_acked))
		channel_fill(channel, &vacancy, 0, 0, channel->is_acked);
	if (channel_exists(channel))
		store_ordered(&channel->ring.shared->is_shut, 1);
	wake_all(&channel->heap->view, channel->ring.shared);
}

/* Closing waits for nobody. An inbox is shut first, so that it refuses senders at once. */
void slub_channel_close(slub_channel *channel)
{
	if (!channel)
		return;

	if (channel->owner && channel->owner == channel->heap->process.owner)
		channel_shut(channel);
	channel_free(channel, channel->is_transient, true);
}

/* The daemon may find a transient channel abandoned just before this process pins it. */
static struct slub_channel *channel_request(slub_heap *heap, Slubd__Request *request)
{
	int error = RING_SUPPORTED ? identity_ensure(heap, 0)
				   : error_note(-ENOSYS, "channels need a compare-and-swap of 16 "
							 "bytes, which this architecture lacks");

	request->channel_open->owner = heap->process.owner;
	while (!error) {
		AUTO_REPLY Slubd__Reply *reply = NULL;

		error = rpc_call(heap, request, SLUBD__REPLY__BODY_CHANNEL, &reply, NULL);
		if (error)
			break;

		struct slub_channel *channel =
			channel_new(heap, reply->channel->index, reply->channel->serial);

		if (!channel || !reply->channel->transient || channel_keep(channel))
			return channel;
		channel_free(channel, false, true);
	}
	return null_with(error);
}

slub_channel *slub_channel_open(slub_heap *heap, const char *name, size_t capacity)
{
	Slubd__Request *request = REQUEST(CHANNEL_OPEN, channel_open, .capacity = capacity);
	int error = name_prepare(heap, name, &request->channel_open->name);

	return error ? null_with(error) : channel_request(heap, request);
}

slub_channel *slub_channel_create(slub_heap *heap, const char *name, size_t capacity,
				  unsigned flags)
{
	Slubd__Request *request = REQUEST(
		CHANNEL_OPEN, channel_open, .capacity = capacity,
		.kind = MESSAGE(Slubd__ChannelKind, channel_kind, .acked = !!(flags & SLUB_ACKED),
				.transient = !!(flags & SLUB_TRANSIENT), .inbox = !name));
	int error = name   ? name_prepare(heap, name, &request->channel_open->name)
		    : heap ? 0
			   : error_no_heap();

	if (!error && flags & ~(unsigned)(SLUB_ACKED | SLUB_TRANSIENT))
		error = error_bad_flags();
	return error ? null_with(error) : channel_request(heap, request);
}

uint64_t slub_channel_id(slub_channel *channel)
{
	if (!channel)
		return zero_with(error_no_channel());
	return channel_id_make(channel->handle.index, channel->handle.serial, channel->salt);
}

/* The ring must stay for the whole send, so the call has a handle of its own. */
int slub_send_to(slub_heap *heap, uint64_t id, void *object, size_t length, int timeout_ms)
{
	uint32_t serial = (uint32_t)(id >> ID_SERIAL_SHIFT);

	if (!heap || timeout_ms < -1)
		return heap ? error_bad_timeout() : error_no_heap();

	int error = identity_holder(heap) ? channel_check_heap(heap)
					  : channel_await_identity(heap, &timeout_ms);

	if (error)
		return error;
	if (!serial)
		return error_note(-EINVAL, "that is no channel's id");

	bool exists = id % SHM_MAX_CHANNELS < load_acquire(&heap->view.limits->channels);
	struct slub_channel *channel = exists ? channel_new(heap, (uint32_t)id, serial) : NULL;

	if (exists && !channel)
		return -ENOMEM;
	exists = exists && slub_channel_id(channel) == id && channel->ring.capacity &&
		 channel_exists(channel);
	if (exists)
		error = slub_send(channel, object, length, timeout_ms);
	else
		error = error_note(-EPIPE, "no channel has that id any more");
	if (channel)
		channel_free(channel, false, exists);
	return error;
}

int slub_channel_count(slub_channel *channel, size_t *capacity)
{
	struct ring_vacancy vacancy;
	int error = channel_enter_untimed(channel);

	if (error)
		return error;
	if (!channel_exists(channel))
		return channel_refuse(channel);
	if (capacity)
		*capacity = channel->ring.capacity;
	channel_back(channel, &vacancy, channel->is_acked);

	uint64_t gone = channel->is_acked ? cells_finished(&channel->cells)
					  : load_ordered(&channel->ring.shared->head);

	return (int)MIN(MAX((int64_t)(vacancy.position - gone), 0), channel->ring.capacity);
}

int slub_channel_shutdown(slub_channel *channel)
{
	int error = channel_enter_untimed(channel)
			    ?: channel_check_heap(channel->heap)
			    ?: channel_check_owner(channel);

	if (!error)
		channel_shut(channel);
	return error;
}

int slub_channel_destroy(slub_channel *channel)
{
	int error = channel_enter_untimed(channel) ?: channel_check_owner(channel);

	if (error)
		return error;

	bool existed = channel_exists(channel);
	Slubd__ChannelId *id = MESSAGE(Slubd__ChannelId, channel_id, .index = channel->handle.index,
				       .serial = channel->handle.serial);

	error = rpc_command(channel->heap, REQUEST(CHANNEL_DESTROY, channel_destroy, .channel = id),
			    NULL);
	if (error)
		return error;
	if (existed && !channel->is_acked)
		channel_drain(channel);
	slub_channel_close(channel);
	return 0;
}
