#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/registry/registry.h"
#include "daemon/heap/store/name-index.h"
#include "shm/name.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>

/* A creator that takes longer than this to pin its transient channel has to ask again. */
#define PINNING_TIME (5 * SECOND)

enum {
	RING_PAGES = SHM_RINGS_SIZE / SHM_PAGE_SIZE,
};

static const struct ledger_channel *record_at(const struct registry *registry, uint32_t index)
{
	return ledger_at(registry->ledger, LEDGER_CHANNELS, index);
}

static uint64_t ring_offset(const struct registry *registry, const struct ledger_channel *record)
{
	return registry->storage->regions[SHM_REGION_RINGS].region.offset +
	       (uint64_t)record->page * SHM_PAGE_SIZE;
}

static uint32_t record_pages(const struct ledger_channel *record)
{
	if (record->flags & SHM_CHANNEL_ACKED)
		return cells_pages(record->capacity);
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

	if (!destroyed && !(record->flags & SHM_CHANNEL_INBOX) &&
	    !name_index_add(record_index(channels, record), record->name))
		return -ENOMEM;
	buddy_take(&channels->pages, record->page, record_pages(record));
	channels->all[index] = (struct channel){ .record = record,
						 .destroyed = destroyed,
						 .listed_at = clock_now() };
	channels->destroyed += destroyed;
	channels->transient += !destroyed && record->flags & SHM_CHANNEL_TRANSIENT;
	return 0;
}

static void channel_publish(const struct registry *registry, uint32_t index)
{
	const struct ledger_channel *record = registry->channels.all[index].record;
	struct shm_channel *shared = &registry->view->channels[index];

	if (record && !registry->channels.all[index].destroyed) {
		store_relaxed(&shared->capacity, channel_ring_capacity(record));
		store_relaxed(&shared->page, record->page);
		store_relaxed(&shared->flags, record->flags);
		store_relaxed(&shared->owner,
			      record->flags & SHM_CHANNEL_INBOX ? record->creator : 0);
		store_relaxed(&shared->salt, record->salt);
		fetch_and(&shared->pins, ~(uint32_t)SHM_PINS_CLOSED);
		store_ordered(&shared->serial, record->serial);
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
	storage_raise_limit(registry->storage, channels, channels->count);
	record->page = buddy_find_run(&channels->pages, record_pages(record), 1, 0);
	if (record->page == BUDDY_NONE)
		return fail(
			failure, -ENOSPC,
			"the 1 GiB for the rings of all channels and the tables of all maps has no "
			"room for this capacity; ask for less, or destroy one");
	return ring_prepare(registry, record) ? fail_metadata(failure) : 0;
}

/* A map's versions start at random, so that it does not repeat those of an earlier one of its name.
 * Programs show them to strangers, as in an ETag, so they must say nothing about the seed. */
static void channel_format(struct registry *registry, uint32_t index, struct ledger_channel *record,
			   const uint64_t random[2])
{
	struct ring ring = channel_ring(registry->view, index, record);

	store_relaxed(&ring.shared->head, 0);
	store_relaxed(&ring.shared->tail, 0);
	store_relaxed(&ring.shared->returned_head, 0);
	store_relaxed(&ring.shared->returned_end, 0);
	store_relaxed(&ring.shared->pins, 0);
	store_relaxed(&ring.shared->is_shut, 0);
	if (record->is_map) {
		struct served_map served = map_serve(registry, index, record);

		record->seed = random[0];
		map_format(&served.table, random[1] / 2);
		return;
	}
	record->salt = (uint32_t)random[0];
	if (record->flags & SHM_CHANNEL_ACKED) {
		struct cells cells = cells_of(&ring);

		cells_format(&cells);
	}
}

static int channel_create(struct registry *registry, struct ledger_channel *record, uint32_t *index,
			  struct failure *failure)
{
	uint64_t random[2];

	if (getrandom(random, sizeof(random), GRND_INSECURE) < 0)
		return fail(failure, -EIO, "slubd got no random bytes for it: %m");

	int error = channel_place(registry, record, index, failure);

	if (error)
		return error;
	channel_format(registry, *index, record, random);
	record->serial = ledger_next_serial(registry->ledger);
	ledger_commit(registry->ledger, LEDGER_CHANNELS, *index, record, LEDGER_LIVE);
	if (channel_enlist(registry, *index, false)) {
		ledger_erase(registry->ledger, LEDGER_CHANNELS, *index);
		return fail_metadata(failure);
	}
	channel_publish(registry, *index);
	return 0;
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

static const struct ledger_client *owner_live(const struct registry *registry, uint32_t owner)
{
	const struct ledger_client *client = client_live(registry, owner % SHM_MAX_CLIENTS);

	return client && client->owner == owner ? client : NULL;
}

/* Destroys the channel if it is transient and abandoned, and returns whether it did. */
static bool channel_end_if_abandoned(struct registry *registry, uint32_t index)
{
	const struct channel *channel = &registry->channels.all[index];
	const struct ledger_channel *record = channel->record;

	if (!record || channel->destroyed || !(record->flags & SHM_CHANNEL_TRANSIENT))
		return false;

	uint32_t *pins = &registry->view->channels[index].pins;
	uint32_t seen = load_ordered(pins);
	bool has_creator = owner_live(registry, record->creator);

	if (has_creator && !seen && clock_now() - channel->listed_at < PINNING_TIME)
		return false;
	if (!(record->flags & SHM_CHANNEL_INBOX)) {
		if (channel_is_open(registry, index))
			return false;
	} else if (has_creator &&
		   bitmap_test_atomic(view_client(registry->view, record->creator)->open_channels,
				      index)) {
		return false;
	}
	if (!compare_swap(pins, &seen, seen | SHM_PINS_CLOSED))
		return false;
	return channel_destroy(registry, (struct heap_channel_id){ index, record->serial });
}

static int channel_check_equal(const struct ledger_channel *record,
			       const struct heap_channel *wanted, struct failure *failure)
{
	if (wanted->capacity && wanted->capacity != record->capacity)
		return fail(failure, -EEXIST,
			    "the channel exists with a capacity of %u; give that, or 0",
			    record->capacity);
	if (!wanted->is_any_kind && wanted->flags != record->flags)
		return fail(failure, -EEXIST,
			    "the channel exists, and is %sacknowledged and %stransient",
			    record->flags & SHM_CHANNEL_ACKED ? "" : "not ",
			    record->flags & SHM_CHANNEL_TRANSIENT ? "" : "not ");
	return 0;
}

/* An inbox has a name only for the reports, which is in no index. */
static int channel_describe(const struct registry *registry, struct heap_name name,
			    const struct heap_channel *wanted, struct ledger_channel *record,
			    struct failure *failure)
{
	bool is_inbox = wanted->flags & SHM_CHANNEL_INBOX;
	int error = is_inbox ? 0 : name_check_object(name.bytes, name.length, failure);

	if (error)
		return error;
	if (wanted->capacity > SHM_MAX_CHANNEL_CAPACITY || (is_inbox && !wanted->capacity))
		return fail(failure, -EINVAL, "a channel's capacity is at least 1 and at most %d",
			    SHM_MAX_CHANNEL_CAPACITY);
	*record = (struct ledger_channel){ .capacity = (uint32_t)wanted->capacity,
					   .flags = wanted->flags };
	if (wanted->flags & SHM_CHANNEL_TRANSIENT) {
		if (!owner_live(registry, wanted->owner))
			return fail(failure, -EINVAL,
				    "only a client can open a transient channel or an inbox");
		record->creator = wanted->owner;
	}
	if (is_inbox)
		snprintf(record->name, sizeof(record->name), "(inbox:%d)",
			 owner_live(registry, wanted->owner)->pid);
	else
		memcpy(record->name, name.bytes, name.length);
	return 0;
}

int channel_open(struct registry *registry, struct heap_name name, struct heap_channel *channel,
		 struct failure *failure)
{
	struct ledger_channel wanted;
	int error = channel_describe(registry, name, channel, &wanted, failure);

	if (error)
		return error;

	const struct ledger_channel *record =
		wanted.flags & SHM_CHANNEL_INBOX ? NULL : record_find(&registry->channels, &wanted);
	uint32_t index = record ? (uint32_t)(record - record_at(registry, 0)) : 0;

	if (record && !channel_end_if_abandoned(registry, index))
		error = channel_check_equal(record, channel, failure);
	else if (channel->capacity)
		error = channel_create(registry, &wanted, &index, failure);
	else
		error = fail(failure, -ENOENT, "no channel has that name");
	if (error)
		return error;
	/* A client asks again for as long as a transient channel seems closed, so undo any damage.
	 */
	channel_publish(registry, index);
	channel->id = (struct heap_channel_id){ index, record_at(registry, index)->serial };
	channel->flags = record_at(registry, index)->flags;
	return 0;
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
	error = record ? 0 : channel_create(registry, &wanted, &index, failure);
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
	if (!(channel->record->flags & SHM_CHANNEL_INBOX))
		name_index_remove(record_index(&registry->channels, channel->record),
				  channel->record->name);
	registry->channels.transient -= !!(channel->record->flags & SHM_CHANNEL_TRANSIENT);
	channel->destroyed = true;
	registry->channels.destroyed++;
	channel_publish(registry, id.index);
	return true;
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

	/* The pass starts again once the last client has closed the slot, to find its late writes.
	 */
	if (!channel->next_node || (channel->was_open && !channel_is_open(registry, index))) {
		channel->was_open = channel_is_open(registry, index);
		channel->next_node = 0;
	}
	/* Until then, it is enough to look at the cells that are out. */
	if (channel->is_emptied && channel->was_open) {
		claims_return(registry, index);
		return true;
	}
	if (!channel->record->is_map) {
		struct ring ring = channel_ring(registry->view, index, channel->record);
		struct cells cells = cells_of(&ring);

		if (!(channel->record->flags & SHM_CHANNEL_ACKED))
			return messages_discard(registry->view, &ring, deadline);
		channel->is_emptied =
			cells_discard(&cells, channel->was_open, &channel->next_node, deadline);
		return channel->is_emptied;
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

	for (uint32_t index = 0; channels->transient && index < channels->count; index++)
		channel_end_if_abandoned(registry, index);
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
		if (!registry->storage->offline)
			claims_return(registry, index);
	}
}

static bool record_is_sound(struct channels *channels, const struct ledger_channel *record,
			    enum ledger_state state)
{
	return state != LEDGER_DAMAGED && record->serial && record->capacity &&
	       record->capacity <=
		       (record->is_map ? SHM_MAX_MAP_CAPACITY : SHM_MAX_CHANNEL_CAPACITY) &&
	       !(record->flags & ~(record->is_map ? 0U : SHM_CHANNEL_FLAGS)) &&
	       record->page < RING_PAGES &&
	       buddy_is_free(&channels->pages, record->page, record_pages(record)) &&
	       !record->name[sizeof(record->name) - 1] &&
	       (state == LEDGER_PENDING || record->flags & SHM_CHANNEL_INBOX ||
		!record_find(channels, record));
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
	storage_raise_limit(registry->storage, channels, registry->channels.count);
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
