#include "daemon/heap/slab/name-index.h"
#include "daemon/heap/state.h"
#include "shm/name.h"
#include "shm/ring.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

enum {
	RING_PAGES = SHM_RINGS_SIZE / SHM_PAGE_SIZE,
};

static const struct ledger_channel *record_at(const struct heap *heap, uint32_t index)
{
	return ledger_at(&heap->ledger, LEDGER_CHANNELS, index);
}

static struct ring record_ring(const struct heap *heap, uint32_t index,
			       const struct ledger_channel *record)
{
	return ring_at(&heap->view, index, record->page, record->capacity);
}

static uint64_t ring_offset(const struct heap *heap, const struct ledger_channel *record)
{
	return heap->regions[SHM_REGION_RINGS].region.offset +
	       (uint64_t)record->page * SHM_PAGE_SIZE;
}

static uint64_t ring_bytes(const struct ledger_channel *record)
{
	return (uint64_t)ring_pages(record->capacity) * SHM_PAGE_SIZE;
}

static int ring_back_pages(struct heap *heap, const struct ledger_channel *record)
{
	return metadata_back(&heap->metadata, heap->files.fds[FILE_CONTROL],
			     ring_offset(heap, record), ring_bytes(record), METADATA_ANY_NODE);
}

static void ring_release(struct heap *heap, const struct ledger_channel *record)
{
	fallocate(heap->files.fds[FILE_CONTROL], FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
		  (off_t)ring_offset(heap, record), (off_t)ring_bytes(record));
	heap->metadata.bytes -= ring_bytes(record);
}

/* A heap without channels does without the allocator's memory. */
static int pages_prepare(struct channels *channels)
{
	if (channels->pages.pages)
		return 0;
	if (buddy_prepare(&channels->pages, RING_PAGES))
		return -ENOMEM;
	buddy_extend(&channels->pages, RING_PAGES);
	return 0;
}

/* Enters a record of the ledger in the private state. */
static int channel_enlist(struct heap *heap, uint32_t index, bool destroyed)
{
	struct channels *channels = &heap->channels;
	const struct ledger_channel *record = record_at(heap, index);

	if (!destroyed && !name_index_add(&channels->index, record->name))
		return -ENOMEM;
	buddy_take(&channels->pages, record->page, ring_pages(record->capacity));
	channels->all[index] = (struct channel){ .record = record, .destroyed = destroyed };
	return 0;
}

static void channel_publish(const struct heap *heap, uint32_t index)
{
	const struct channel *channel = &heap->channels.all[index];
	struct shm_channel *shared = &heap->view.channels[index];

	if (channel->record && !channel->destroyed) {
		store_relaxed(&shared->capacity, channel->record->capacity);
		store_relaxed(&shared->page, channel->record->page);
		store_ordered(&shared->serial, channel->record->serial);
		return;
	}
	store_ordered(&shared->serial, 0);
	alarm_ring(&shared->arrivals);
	alarm_ring(&shared->departures);
}

static int channel_place(struct heap *heap, struct ledger_channel *record, uint32_t *index,
			 struct failure *failure)
{
	struct channels *channels = &heap->channels;

	for (*index = 0; *index < channels->count && channels->all[*index].record;)
		++*index;
	if (*index == SHM_MAX_CHANNELS)
		return fail(failure, -ENOSPC,
			    "the heap has its limit of %d channels, counting destroyed ones that "
			    "are still open; destroy or close some",
			    SHM_MAX_CHANNELS);
	if (pages_prepare(channels) ||
	    metadata_table_reach(&heap->regions[SHM_REGION_CHANNELS], *index + 1) ||
	    ledger_reserve(&heap->ledger, LEDGER_CHANNELS, *index))
		return fail_metadata(failure);
	channels->count = ledger_get(&heap->ledger, LEDGER_CHANNELS);
	record->page = buddy_find_run(&channels->pages, ring_pages(record->capacity), 1, 0);
	if (record->page == BUDDY_NONE)
		return fail(failure, -ENOSPC,
			    "the 1 GiB for the rings of all channels has no room for this "
			    "capacity; ask for less, or destroy a channel");
	return ring_back_pages(heap, record) ? fail_metadata(failure) : 0;
}

static int channel_create(struct heap *heap, struct ledger_channel *record, uint32_t *index,
			  struct failure *failure)
{
	int error = channel_place(heap, record, index, failure);

	if (error)
		return error;

	struct ring ring = record_ring(heap, *index, record);

	memset(ring.slots, 0, ring_bytes(record));
	store_relaxed(&ring.shared->head, 0);
	store_relaxed(&ring.shared->tail, 0);
	record->serial = ledger_next_serial(&heap->ledger);
	ledger_commit(&heap->ledger, LEDGER_CHANNELS, *index, record, LEDGER_LIVE);
	if (channel_enlist(heap, *index, false)) {
		ledger_erase(&heap->ledger, LEDGER_CHANNELS, *index);
		return fail_metadata(failure);
	}
	channel_publish(heap, *index);
	return 0;
}

int heap_channel_open(struct heap *heap, struct heap_name name, uint64_t capacity,
		      struct heap_channel_id *id, struct failure *failure)
{
	struct ledger_channel wanted = { .capacity = (uint32_t)capacity };
	int error = name_check_object(name.bytes, name.length, failure);

	if (error)
		return error;
	if (capacity > SHM_MAX_CHANNEL_CAPACITY)
		return fail(failure, -EINVAL, "a channel's capacity is at most %d",
			    SHM_MAX_CHANNEL_CAPACITY);
	memcpy(wanted.name, name.bytes, name.length);

	const struct ledger_channel *found = name_index_find(&heap->channels.index, wanted.name,
							     offsetof(struct ledger_channel, name));
	const struct ledger_channel *record = found ?: &wanted;

	if (!found && !capacity)
		return fail(failure, -ENOENT, "no channel has that name");
	if (capacity && capacity != record->capacity)
		return fail(failure, -EEXIST,
			    "the channel exists with a capacity of %u; give that, or 0",
			    record->capacity);
	if (found)
		id->index = (uint32_t)(record - record_at(heap, 0));
	else
		error = channel_create(heap, &wanted, &id->index, failure);
	id->serial = record->serial;
	return error;
}

void heap_channel_destroy(struct heap *heap, struct heap_channel_id id)
{
	struct channel *channel = &heap->channels.all[id.index % SHM_MAX_CHANNELS];

	if (id.index >= heap->channels.count || !channel->record || channel->destroyed ||
	    channel->record->serial != id.serial)
		return;
	ledger_commit(&heap->ledger, LEDGER_CHANNELS, id.index, channel->record, LEDGER_PENDING);
	name_index_remove(&heap->channels.index, channel->record->name);
	channel->destroyed = true;
	channel_publish(heap, id.index);
	cycle_want(heap);
}

static bool channel_is_open(const struct heap *heap, uint32_t index)
{
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++)
		if (client_live(heap, slot) &&
		    load_ordered(&heap->view.clients[slot].open_channels[index / 64]) &
			    bit64(index))
			return true;
	return false;
}

void channels_plan(const struct heap *heap, struct queue_survey *survey)
{
	memset(survey->destroyed, 0, sizeof(survey->destroyed));
	memset(survey->deserted, 0, sizeof(survey->deserted));
	for (uint32_t index = 0; index < heap->channels.count; index++) {
		if (!heap->channels.all[index].destroyed)
			continue;
		survey->destroyed[index / 64] |= bit64(index);
		if (!channel_is_open(heap, index))
			survey->deserted[index / 64] |= bit64(index);
	}
}

bool channels_swept(struct heap *heap, const struct queue_survey *survey)
{
	struct channels *channels = &heap->channels;
	bool remains = false;

	for (uint32_t index = 0; index < channels->count; index++) {
		struct channel *channel = &channels->all[index];

		if (survey->deserted[index / 64] & bit64(index)) {
			ledger_erase(&heap->ledger, LEDGER_CHANNELS, index);
			ring_release(heap, channel->record);
			buddy_give(&channels->pages, channel->record->page,
				   ring_pages(channel->record->capacity));
			*channel = (struct channel){ 0 };
		} else if (channel->record &&
			   channel->record->serial == survey->tallies[index].serial) {
			channel->tally = survey->tallies[index];
		}
		remains |= channel->destroyed;
	}
	return remains;
}

static bool record_is_sound(const struct channels *channels, const struct ledger_channel *record,
			    enum ledger_state state)
{
	return state != LEDGER_DAMAGED && record->serial && record->capacity &&
	       record->capacity <= SHM_MAX_CHANNEL_CAPACITY && record->page < RING_PAGES &&
	       buddy_is_free(&channels->pages, record->page, ring_pages(record->capacity)) &&
	       !record->name[sizeof(record->name) - 1] &&
	       (state == LEDGER_PENDING || !name_index_find(&channels->index, record->name, 0));
}

int channels_load(struct heap *heap, struct failure *failure)
{
	struct channels *channels = &heap->channels;

	channels->count = ledger_get(&heap->ledger, LEDGER_CHANNELS);
	if (channels->count && pages_prepare(channels))
		return fail_metadata(failure);
	for (uint32_t index = 0; index < channels->count; index++) {
		struct ledger_channel record;
		enum ledger_state state =
			ledger_read(&heap->ledger, LEDGER_CHANNELS, index, &record);

		if (state == LEDGER_UNUSED)
			continue;
		if (!record_is_sound(channels, &record, state))
			return fail_record(failure, "channel", index);
		if (channel_enlist(heap, index, state == LEDGER_PENDING))
			return fail_metadata(failure);
	}
	return 0;
}

int channels_restore(struct heap *heap)
{
	if (metadata_table_reach(&heap->regions[SHM_REGION_CHANNELS], heap->channels.count))
		return -ENOMEM;
	for (uint32_t index = 0; index < heap->channels.count; index++) {
		const struct ledger_channel *record = heap->channels.all[index].record;

		if (record && ring_back_pages(heap, record))
			return -ENOMEM;
		channel_publish(heap, index);
	}
	return 0;
}

void channels_deinit(struct channels *channels)
{
	name_index_free(channels->index);
	buddy_deinit(&channels->pages);
}
