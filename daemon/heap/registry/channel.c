#include "base/bitmap.h"
#include "daemon/heap/registry/registry.h"
#include "daemon/heap/store/name-index.h"
#include "shm/name.h"
#include "shm/ring.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/random.h>

enum {
	RING_PAGES = SHM_RINGS_SIZE / SHM_PAGE_SIZE,
};

static const struct ledger_channel *record_at(const struct registry *registry, uint32_t index)
{
	return ledger_at(registry->ledger, LEDGER_CHANNELS, index);
}

static struct ring record_ring(const struct registry *registry, uint32_t index,
			       const struct ledger_channel *record)
{
	return ring_at(registry->view, index, record->page, record->capacity);
}

static uint64_t ring_offset(const struct registry *registry, const struct ledger_channel *record)
{
	return registry->storage->regions[SHM_REGION_RINGS].region.offset +
	       (uint64_t)record->page * SHM_PAGE_SIZE;
}

static uint32_t record_pages(const struct ledger_channel *record)
{
	return record->is_map ? map_pages(record->capacity) : ring_pages(record->capacity);
}

static void **record_index(struct channels *channels, const struct ledger_channel *record)
{
	return record->is_map ? &channels->map_index : &channels->index;
}

static const struct ledger_channel *record_find(struct channels *channels,
						const struct ledger_channel *wanted)
{
	return name_index_find(record_index(channels, wanted), wanted->name,
			       offsetof(struct ledger_channel, name));
}

static uint64_t ring_bytes(const struct ledger_channel *record)
{
	return (uint64_t)record_pages(record) * SHM_PAGE_SIZE;
}

static int ring_back_pages(struct registry *registry, const struct ledger_channel *record)
{
	return storage_back_range(registry->storage, ring_offset(registry, record),
				  ring_bytes(record), METADATA_ANY_NODE);
}

static bool ring_punch(const struct registry *registry, const struct ledger_channel *record)
{
	return fallocate(registry->storage->files.fds[FILE_CONTROL],
			 FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
			 (off_t)ring_offset(registry, record), (off_t)ring_bytes(record)) == 0;
}

/* Backs the pages and clears them. A hole does that faster than stores, where it is supported. */
static int ring_prepare(struct registry *registry, const struct ledger_channel *record)
{
	bool is_clear = ring_punch(registry, record);
	int error = ring_back_pages(registry, record);

	if (!error && !is_clear)
		memset((char *)registry->view->header + ring_offset(registry, record), 0,
		       ring_bytes(record));
	return error;
}

static void ring_release(struct registry *registry, const struct ledger_channel *record)
{
	ring_punch(registry, record);
	registry->storage->metadata.bytes -= ring_bytes(record);
}

/* Sets up the allocator of ring pages on first use, so that a heap without channels does not pay
 * for it. */
static int pages_prepare(struct channels *channels)
{
	if (channels->pages.pages)
		return 0;
	if (buddy_prepare(&channels->pages, RING_PAGES))
		return -ENOMEM;
	buddy_extend(&channels->pages, RING_PAGES);
	return 0;
}

/* Adds a channel that the ledger has to the name index, the page allocator and the table. */
static int channel_enlist(struct registry *registry, uint32_t index, bool destroyed)
{
	struct channels *channels = &registry->channels;
	const struct ledger_channel *record = record_at(registry, index);

	if (!destroyed && !name_index_add(record_index(channels, record), record->name))
		return -ENOMEM;
	buddy_take(&channels->pages, record->page, record_pages(record));
	channels->all[index] = (struct channel){ .record = record, .destroyed = destroyed };
	channels->destroyed += destroyed;
	return 0;
}

static void channel_publish(const struct registry *registry, uint32_t index)
{
	const struct channel *channel = &registry->channels.all[index];
	struct shm_channel *shared = &registry->view->channels[index];

	if (channel->record && !channel->destroyed) {
		store_relaxed(&shared->capacity, channel_ring_capacity(channel->record));
		store_relaxed(&shared->page, channel->record->page);
		store_ordered(&shared->serial, channel->record->serial);
		return;
	}
	store_ordered(&shared->serial, 0);
	wake_all(registry->view, shared);
}

static int channel_place(struct registry *registry, struct ledger_channel *record, uint32_t *index,
			 struct failure *failure)
{
	struct channels *channels = &registry->channels;

	for (*index = 0; *index < channels->count && channels->all[*index].record;)
		++*index;
	if (*index == SHM_MAX_CHANNELS)
		return fail(failure, -ENOSPC,
			    "the heap has its limit of %d channels and maps, counting destroyed "
			    "ones that are still open; destroy or close some",
			    SHM_MAX_CHANNELS);
	if (pages_prepare(channels) ||
	    storage_back(registry->storage, SHM_REGION_CHANNELS, *index + 1) ||
	    ledger_reserve(registry->ledger, LEDGER_CHANNELS, *index))
		return fail_metadata(failure);
	channels->count = ledger_get(registry->ledger, LEDGER_CHANNELS);
	record->page = buddy_find_run(&channels->pages, record_pages(record), 1, 0);
	if (record->page == BUDDY_NONE)
		return fail(
			failure, -ENOSPC,
			"the 1 GiB for the rings of all channels and the tables of all maps has no "
			"room for this capacity; ask for less, or destroy one");
	return ring_prepare(registry, record) ? fail_metadata(failure) : 0;
}

static int channel_create(struct registry *registry, struct ledger_channel *record,
			  uint64_t first_version, uint32_t *index, struct failure *failure)
{
	int error = channel_place(registry, record, index, failure);

	if (error)
		return error;

	store_relaxed(&registry->view->channels[*index].head, 0);
	store_relaxed(&registry->view->channels[*index].tail, 0);
	if (record->is_map) {
		struct served_map served = map_serve(registry, *index, record);

		map_format(&served.table, first_version);
	}
	record->serial = ledger_next_serial(registry->ledger);
	ledger_commit(registry->ledger, LEDGER_CHANNELS, *index, record, LEDGER_LIVE);
	if (channel_enlist(registry, *index, false)) {
		ledger_erase(registry->ledger, LEDGER_CHANNELS, *index);
		return fail_metadata(failure);
	}
	channel_publish(registry, *index);
	return 0;
}

/* Versions start at random, so that a map does not repeat those of an earlier one of its name.
 * Programs show them to strangers, as in an ETag, so they must say nothing about the seed. */
static int map_create(struct registry *registry, struct ledger_channel *record, uint32_t *index,
		      struct failure *failure)
{
	uint64_t random[2];

	if (getrandom(random, sizeof(random), GRND_INSECURE) < 0)
		return fail(failure, -EIO, "slubd got no random seed for the map: %m");
	record->seed = random[0];
	return channel_create(registry, record, random[1] / 2, index, failure);
}

int channel_open(struct registry *registry, struct heap_name name, uint64_t capacity,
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

	const struct ledger_channel *found = record_find(&registry->channels, &wanted);
	const struct ledger_channel *record = found ?: &wanted;

	if (!found && !capacity)
		return fail(failure, -ENOENT, "no channel has that name");
	if (capacity && capacity != record->capacity)
		return fail(failure, -EEXIST,
			    "the channel exists with a capacity of %u; give that, or 0",
			    record->capacity);
	if (found)
		id->index = (uint32_t)(record - record_at(registry, 0));
	else
		error = channel_create(registry, &wanted, 0, &id->index, failure);
	id->serial = record->serial;
	return error;
}

int channel_open_map(struct registry *registry, struct heap_name name, struct heap_map *map,
		     struct failure *failure)
{
	struct ledger_channel wanted = { .capacity = (uint32_t)map->capacity,
					 .is_map = true,
					 .evicts = map->evicts,
					 .max_bytes = map->max_bytes };
	int error = name_check_object(name.bytes, name.length, failure);

	if (error)
		return error;
	if (map->capacity > SHM_MAX_MAP_CAPACITY)
		return fail(failure, -EINVAL, "a map's capacity is at most %d",
			    SHM_MAX_MAP_CAPACITY);
	memcpy(wanted.name, name.bytes, name.length);

	const struct ledger_channel *record = record_find(&registry->channels, &wanted);
	uint32_t index = record ? (uint32_t)(record - record_at(registry, 0)) : 0;

	if (!record && !map->capacity)
		return fail(failure, -ENOENT, "no map has that name");
	error = record ? 0 : map_create(registry, &wanted, &index, failure);
	if (error)
		return error;
	record = record_at(registry, index);
	*map = (struct heap_map){ .capacity = record->capacity,
				  .max_bytes = record->max_bytes,
				  .evicts = record->evicts,
				  .id = { index, record->serial },
				  .page = record->page,
				  .seed = record->seed };
	return 0;
}

bool channel_destroy(struct registry *registry, struct heap_channel_id id)
{
	struct channel *channel = &registry->channels.all[id.index % SHM_MAX_CHANNELS];

	if (id.index >= registry->channels.count || !channel->record || channel->destroyed ||
	    channel->record->serial != id.serial)
		return false;
	ledger_commit(registry->ledger, LEDGER_CHANNELS, id.index, channel->record, LEDGER_PENDING);
	name_index_remove(record_index(&registry->channels, channel->record),
			  channel->record->name);
	channel->destroyed = true;
	registry->channels.destroyed++;
	channel_publish(registry, id.index);
	return true;
}

/* The search starts with the client that had it open last time. */
static bool channel_is_open(struct registry *registry, uint32_t index)
{
	uint32_t *slot = &registry->channels.all[index].opener;
	uint32_t count = registry->storage->limits.clients;

	for (uint32_t tries = 0; tries < count; tries++, *slot = (*slot + 1) % count)
		if (client_live(registry, *slot) &&
		    bitmap_test_atomic(registry->view->clients[*slot].open_channels, index))
			return true;
	return false;
}

/* If the audit is reading the ring, this either waits or leaves it to the next collection. */
static void channel_free(struct registry *registry, uint32_t index, bool waits)
{
	struct channels *channels = &registry->channels;
	const struct ledger_channel *record = channels->all[index].record;

	if ((waits ? pthread_mutex_lock : pthread_mutex_trylock)(&channels->ring_locks[index]))
		return;
	ledger_erase(registry->ledger, LEDGER_CHANNELS, index);
	pthread_mutex_unlock(&channels->ring_locks[index]);
	ring_release(registry, record);
	buddy_give(&channels->pages, record->page, record_pages(record));
	channels->all[index] = (struct channel){ 0 };
	channels->destroyed--;
}

/* Returns whether the pass has come to its end. */
static bool channel_empty(struct registry *registry, uint32_t index, int64_t deadline)
{
	struct channel *channel = &registry->channels.all[index];

	/* The pass starts again once the last client has closed the map, to find its late writes.
	 */
	if (!channel->next_node || (channel->was_open && !channel_is_open(registry, index))) {
		channel->was_open = channel_is_open(registry, index);
		channel->next_node = 0;
	}
	if (!channel->record->is_map) {
		struct ring ring = record_ring(registry, index, channel->record);

		return messages_discard(registry->view, &ring, deadline);
	}

	struct served_map served = map_serve(registry, index, channel->record);

	if (!map_discard(&served.table, &channel->next_node, deadline))
		return false;
	channel->next_node = 0;
	return true;
}

bool channels_collect(struct registry *registry, int64_t deadline)
{
	struct channels *channels = &registry->channels;

	for (uint32_t index = 0; channels->destroyed && index < channels->count; index++) {
		if (!channels->all[index].destroyed)
			continue;
		if (!channel_empty(registry, index, deadline))
			return false;
		if (!channels->all[index].was_open)
			channel_free(registry, index, deadline == INT64_MAX);
	}
	return true;
}

void channels_adopt(struct registry *registry, const struct channel_counts *counts)
{
	for (uint32_t index = 0; index < registry->channels.count; index++) {
		struct channel *channel = &registry->channels.all[index];

		if (channel->record && channel->record->serial == counts[index].serial)
			channel->counts = counts[index];
	}
}

static bool record_is_sound(struct channels *channels, const struct ledger_channel *record,
			    enum ledger_state state)
{
	return state != LEDGER_DAMAGED && record->serial && record->capacity &&
	       record->capacity <=
		       (record->is_map ? SHM_MAX_MAP_CAPACITY : SHM_MAX_CHANNEL_CAPACITY) &&
	       record->page < RING_PAGES &&
	       buddy_is_free(&channels->pages, record->page, record_pages(record)) &&
	       !record->name[sizeof(record->name) - 1] &&
	       (state == LEDGER_PENDING || !record_find(channels, record));
}

int channels_load(struct registry *registry, struct failure *failure)
{
	struct channels *channels = &registry->channels;

	channels->count = ledger_get(registry->ledger, LEDGER_CHANNELS);
	if (channels->count && pages_prepare(channels))
		return fail_metadata(failure);
	for (uint32_t index = 0; index < channels->count; index++) {
		struct ledger_channel record;
		enum ledger_state state =
			ledger_read(registry->ledger, LEDGER_CHANNELS, index, &record);

		if (state == LEDGER_UNUSED)
			continue;
		if (!record_is_sound(channels, &record, state))
			return fail_record(failure, "channel", index);
		if (channel_enlist(registry, index, state == LEDGER_PENDING))
			return fail_metadata(failure);
	}
	return 0;
}

int channels_restore(struct registry *registry)
{
	if (storage_back(registry->storage, SHM_REGION_CHANNELS, registry->channels.count))
		return -ENOMEM;
	for (uint32_t index = 0; index < registry->channels.count; index++) {
		const struct ledger_channel *record = registry->channels.all[index].record;

		if (record && ring_back_pages(registry, record))
			return -ENOMEM;
		channel_publish(registry, index);
	}
	return 0;
}

void channels_deinit(struct channels *channels)
{
	name_index_free(channels->index);
	name_index_free(channels->map_index);
	buddy_deinit(&channels->pages);
}
