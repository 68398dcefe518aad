/* The census's part on channels, and on the objects that neither a client nor the heap owns. */
#include "daemon/heap/census-channels.h"

#include "daemon/heap/state.h"

#include <string.h>

/* What a destroyed one had queued is freed, though its ring may still name another's broadcast. */
static void channel_count(const struct channel *channel, uint32_t index,
			  struct census_channel *counted)
{
	struct channel_counts queued =
		channel->destroyed ? (struct channel_counts){ 0 } : channel->counts;

	*counted = (struct census_channel){
		.index = index,
		.shut_down = channel->counts.ended,
		.destroyed = channel->destroyed,
		.capacity = channel->record->capacity,
		.depth = MIN(queued.depth, channel->record->capacity),
		.bytes = queued.bytes,
		.memory = queued.memory,
		.sent = channel->counts.sent,
	};
	memcpy(counted->name, channel->record->name, sizeof(counted->name));
}

/* The bits are only copied: there can be too many for the event loop to go through. */
static void openers_copy(const struct heap *heap, size_t words, struct census *census)
{
	for (size_t at = 0; at < census->client_count; at++) {
		const struct shm_client *shared =
			view_client(&heap->storage.view, census->clients[at].owner);
		uint64_t *bits = &census->open_channels[at * words];

		for (size_t word = 0; word < words; word++)
			bits[word] = load_relaxed(&shared->open_channels[word]);
		census->clients[at].open_channels = bits;
	}
}

bool census_add_channels(const struct heap *heap, struct census *census)
{
	const struct amount *totals = heap->registry.usage.totals;
	const struct channels *channels = &heap->registry.channels;
	size_t words = div_round_up(channels->count, 64);

	census->metadata_bytes += heap->sweeper.hold_table_bytes;
	census->queued_objects = totals[USAGE_QUEUED].objects;
	census->queued_bytes = totals[USAGE_QUEUED].bytes;
	census->lent_objects = totals[USAGE_LENT].objects;
	census->lent_bytes = totals[USAGE_LENT].bytes;
	census->channels = calloc(channels->count + 1, sizeof(*census->channels));
	census->open_channels = calloc(census->client_count * words + 1, sizeof(uint64_t));
	if (!census->channels || !census->open_channels)
		return false;
	for (uint32_t index = 0; index < channels->count; index++)
		if (channels->all[index].record)
			channel_count(&channels->all[index], index,
				      &census->channels[census->channel_count++]);
	openers_copy(heap, words, census);
	return true;
}
