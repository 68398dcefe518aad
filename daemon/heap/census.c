#include "daemon/heap/census.h"

#include "base/bitmap.h"
#include "base/clock.h"
#include "base/escape.h"
#include "base/sort.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/state.h"
#include "shm/hold.h"

#include <string.h>

enum {
	MAX_OPENERS = 16, /* that are named, for each channel */
};

/* The state of taking a census. The tables lead from the heap's numbers to the messages. */
struct survey {
	const struct heap *heap;
	const struct registry *registry;
	struct model *model;
	struct census *census;
	Slubd__Statistics *statistics;
	Slubd__Cache **caches;	   /* by index */
	Slubd__Client **clients;   /* by slot */
	Slubd__Program **programs; /* by tag */
	uint32_t *program_clients; /* by tag */
	size_t lists;		   /* of Holding messages, that the clients have */
};

static Slubd__Node *node_count(struct model *model, const struct arena *arena)
{
	static char *const page_kinds[] = { [PAGES_SMALL] = "small",
					    [PAGES_TRANSPARENT] = "transparent",
					    [PAGES_HUGETLB] = "hugetlb" };
	uint64_t free_blocks[SHM_MAX_ORDER + 1] = { 0 };

	buddy_count(&arena->buddy, free_blocks);
	return MESSAGE(model, Node, node, .node = arena->node,
		       .page_kind = page_kinds[arena->page_kind], .page_size = arena->page_size,
		       .lacks_hugetlb = arena->lacks_hugetlb,
		       .total_bytes = (uint64_t)arena->buddy.pages << SHM_PAGE_SHIFT,
		       .free_bytes = (uint64_t)arena->buddy.free_pages << SHM_PAGE_SHIFT,
		       .backed_bytes = (uint64_t)arena->backed_blocks * SHM_BLOCK_SIZE,
		       .huge_bytes = (uint64_t)arena->huge_blocks * SHM_BLOCK_SIZE,
		       .n_free_blocks = ARRAY_SIZE(free_blocks),
		       .free_blocks = model_copy(model, free_blocks, sizeof(free_blocks)));
}

/* Slabs may have been retired since the sweep, so its counts are capped at what there is now. */
static void pool_count(struct model *model, const struct pool *pool, Slubd__Cache *cache,
		       Slubd__Node *node)
{
	uint64_t bytes = pool->pages << SHM_PAGE_SHIFT;
	uint64_t active = MIN(pool->counts.active_objects, pool->objects);
	uint64_t on_cpus = MIN(pool->counts.cpu_objects, pool->objects - active);
	uint64_t full = MIN(pool->counts.full_slabs, pool->slabs);
	uint64_t partial = MIN(pool->counts.partial_slabs, pool->slabs - full);

	cache->objects += pool->objects;
	cache->slab_bytes += bytes;
	cache->active_objects += active;
	cache->cpu_objects += on_cpus;
	cache->active_bytes += MIN(pool->counts.active_bytes, bytes);
	cache->quarantined_objects += MIN(pool->counts.quarantined_objects, pool->objects - active);
	cache->full_slabs += full;
	cache->partial_slabs += partial;
	cache->empty_slabs += pool->slabs - full - partial;
	node->active_bytes += MIN(pool->counts.active_bytes, bytes);
	if (pool->slabs)
		model_add(model, cache, nodes,
			  MESSAGE(model, Pool, pool, .node = node->node, .slabs = pool->slabs,
				  .objects = pool->objects, .active_objects = active,
				  .cpu_objects = on_cpus));
}

/* Clients write some of these counters, so they may be any numbers. */
static void events_add(Slubd__Cache *cache, const struct shm_events *events)
{
	cache->refills += load_relaxed(&events->refills);
	cache->flushes += load_relaxed(&events->flushes);
	cache->growths += load_relaxed(&events->growths);
	cache->releases += load_relaxed(&events->releases);
	cache->failures += load_relaxed(&events->failures);
	cache->remote_frees += load_relaxed(&events->remote_frees);
}

/* Several CPUs may have the same active slab, and a list may name a slab that has gone. */
static uint64_t active_slabs_count(const struct registry *registry, uint32_t index)
{
	uint32_t ids[SHM_MAX_CPUS];
	uint32_t count = 0;
	uint64_t distinct = 0;

	for (uint32_t cpu = 0; cpu < registry->view->cpu_count; cpu++) {
		uint32_t id = load_relaxed(&view_list(registry->view, index, cpu)->active_slab);

		if (id && ledger_is_used(registry->ledger, LEDGER_SLABS, id) &&
		    slab_describe(registry->slabs, id).cache == index)
			ids[count++] = id;
	}
	uint32_sort(ids, count);
	for (uint32_t at = 0; at < count; at++)
		distinct += !at || ids[at] != ids[at - 1];
	return distinct;
}

static void cache_count(struct survey *survey, uint32_t index)
{
	const struct slabs *slabs = survey->registry->slabs;
	const struct cache *cache = &slabs->caches.all[index];
	struct model *model = survey->model;
	Slubd__Cache *counted = MESSAGE(
		model, Cache, cache, .name = model_name(model, cache->record->name), .index = index,
		.serial = cache->record->serial, .flags = cache->record->flags,
		.debug = cache->shared.debug, .large = index == SHM_LARGE_CACHE,
		.packed = cache->shared.kind == SHM_CACHE_PACKED,
		.object_size = cache->shared.object_size, .stride = cache->shared.stride,
		.align = cache->record->align, .objects_per_slab = cache->geometry.objects ?: 1,
		.pages_per_slab = cache->geometry.pages ?: 1,
		.colours = cache_colours(slabs, cache, cache->geometry.pages),
		.limit = cache->tuning.limit, .reserve = cache->tuning.reserve,
		.min_partial = cache->min_partial, .cpu_partial = cache->shared.list_objects,
		.batch = cache->shared.list_objects ? cache->shared.batch : 0,
		.unlocked_slabs = cache->unlocked_slabs);

	model_add(model, survey->statistics, caches, counted);
	if (model->starved)
		return;
	survey->caches[index] = counted;
	for (uint32_t arena = 0; arena < survey->statistics->n_nodes; arena++) {
		pool_count(model, pool_at(slabs, index, arena), counted,
			   survey->statistics->nodes[arena]);
		events_add(counted, &view_pool(survey->registry->view, index, arena)->events);
	}
	if (counted->objects)
		counted->active_slabs = active_slabs_count(survey->registry, index);
	if (counted->packed)
		counted->stride = (uint64_t)counted->pages_per_slab * SHM_PAGE_SIZE /
				  counted->objects_per_slab;
	else if (!counted->large)
		counted->waste_bytes =
			counted->slab_bytes - counted->objects * counted->object_size;
	survey->statistics->cpu_bytes += counted->cpu_objects * counted->stride;
}

/* The order is Linux's: the newest cache first, and the general ones from the largest down. */
static void caches_count(struct survey *survey)
{
	const struct slabs *slabs = survey->registry->slabs;
	struct model *model = survey->model;

	for (uint32_t index = slabs->caches.count - 1; index; index--) {
		if (index == slabs->caches.class_count)
			cache_count(survey, SHM_LARGE_CACHE);
		if (slabs->caches.all[index].record)
			cache_count(survey, index);
	}
	for (uint32_t slot = 0; slot < ledger_get(survey->registry->ledger, LEDGER_ALIASES);
	     slot++) {
		const struct ledger_alias *record = alias_at(slabs, slot);

		if (!record || model->starved)
			continue;

		Slubd__Cache *cache = survey->caches[record->cache];
		char *name = model_name(model, record->name);

		cache->aliases++;
		model_add(model, cache, alias_names, name);
		model_add(model, &survey->census->aliases, aliases,
			  MESSAGE(model, Alias, alias, .name = name, .cache = cache->name,
				  .object_size = record->object_size));
	}
}

/* The bits are only copied here, since there can be too many for the event loop to go through. */
static uint64_t *open_channels_copy(const struct survey *survey, uint32_t owner)
{
	const struct shm_client *shared = view_client(survey->registry->view, owner);
	size_t words = BITMAP_WORDS(survey->registry->channels.count);
	uint64_t *bits = model_copy(survey->model, NULL, words * sizeof(*bits));

	for (size_t word = 0; bits && word < words; word++)
		bits[word] = load_relaxed(&shared->open_channels[word]);
	return bits;
}

static void client_count(struct survey *survey, uint32_t slot, const struct ledger_client *record)
{
	const struct registry *registry = survey->registry;
	struct model *model = survey->model;
	uint64_t quota = quota_of(registry, record->uid);
	struct amount owned = client_usage(registry, USAGE_CLIENTS, slot);
	struct amount held = client_usage(registry, USAGE_HELD, slot);
	struct amount pinned = client_usage(registry, USAGE_PINNED, slot);
	struct amount claimed = client_usage(registry, USAGE_CLAIMED, slot);
	uint32_t holds = hold_count(registry->view, slot);
	uint32_t program = client_program(registry, slot);
	uint64_t charged = owned.bytes + registry->usage.totals[USAGE_PROGRAMS + program].bytes;

	survey->clients[slot] = MESSAGE(
		model, Client, client, .owner = record->owner, .pid = record->pid,
		.uid = record->uid, .command = client_name(registry, model, slot),
		.path = record->uses_rseq ? "rseq" : "direct", .program = program, .quota = quota,
		.over_quota = quota && charged >= quota, .objects = owned.objects,
		.bytes = owned.bytes, .holds = MIN(holds, SHM_MAX_HOLDS), .held_bytes = held.bytes,
		.pinned_objects = pinned.objects, .pinned_bytes = pinned.bytes,
		.claims = claimed.objects, .claimed_bytes = claimed.bytes);
	survey->lists += 1U + !!held.objects + !!pinned.objects;
	model_add(model, survey->statistics, clients, survey->clients[slot]);
	model_add(model, survey->census, open_channels, open_channels_copy(survey, record->owner));
	survey->program_clients[program]++;
}

/* The tag 0 has no account or name. It stands for the programs that came when the table was full.
 */
static void program_count(struct survey *survey, uint32_t tag)
{
	const struct program *program = &survey->registry->programs.all[tag];
	struct amount total = survey->registry->usage.totals[USAGE_PROGRAMS + tag];
	struct model *model = survey->model;

	survey->statistics->persistent_objects += total.objects;
	survey->statistics->persistent_bytes += total.bytes;
	if (!total.objects && !survey->program_clients[tag])
		return;
	survey->programs[tag] =
		MESSAGE(model, Program, program, .program = tag, .uid = program->uid,
			.command = model_name(model, program->command),
			.clients = survey->program_clients[tag], .objects = total.objects,
			.bytes = total.bytes);
	model_add(model, survey->statistics, programs, survey->programs[tag]);
}

static Slubd__Holding *holding_message(const struct survey *survey, const struct usage_entry *entry)
{
	return MESSAGE(survey->model, Holding, holding, .cache = survey->caches[entry->cache]->name,
		       .objects = entry->amount.objects, .bytes = entry->amount.bytes);
}

#define holding_add(survey, parent, field, entry, share)                                           \
	do {                                                                                       \
		if ((parent) && (parent)->n_##field < (share))                                     \
			model_add((survey)->model, parent, field, holding_message(survey, entry)); \
	} while (0)

/* Returns the message of the client in `slot`, if the last audit counted that very client. */
static Slubd__Client *client_counted(const struct survey *survey, uint32_t slot)
{
	return survey->registry->clients.all[slot].counted ? survey->clients[slot] : NULL;
}

/* Each owner's entries come with the most bytes first, so those that exceed its share are the
 * smallest. */
static void holdings_count(struct survey *survey)
{
	const struct usage *usage = &survey->registry->usage;
	size_t share = CENSUS_MAX_HOLDINGS / MAX(survey->lists + survey->statistics->n_programs, 1);

	for (uint32_t at = 0; at < usage->count; at++) {
		const struct usage_entry *entry = &usage->entries[at];
		uint32_t owner = entry->owner;

		if (owner >= USAGE_CLAIMED || !survey->caches[entry->cache])
			continue;
		if (owner < USAGE_PROGRAMS)
			holding_add(survey, client_counted(survey, owner), caches, entry, share);
		else if (owner < USAGE_QUEUED)
			holding_add(survey, survey->programs[owner - USAGE_PROGRAMS], caches, entry,
				    share);
		else if (owner == USAGE_QUEUED)
			survey->caches[entry->cache]->queued_objects = entry->amount.objects;
		else if (owner == USAGE_LENT)
			survey->caches[entry->cache]->lent_objects = entry->amount.objects;
		else if (owner == USAGE_MAPS)
			survey->caches[entry->cache]->map_objects = entry->amount.objects;
		else if (owner >= USAGE_PINNED)
			holding_add(survey, client_counted(survey, owner - USAGE_PINNED), pinned,
				    entry, share);
		else if (owner >= USAGE_HELD)
			holding_add(survey, client_counted(survey, owner - USAGE_HELD), held, entry,
				    share);
	}
}

/* A backslash is escaped too, so that no two names give the same label in the metrics. */
static char *channel_name(struct model *model, const struct ledger_channel *record)
{
	char name[ESCAPED_SIZE(sizeof(record->name))];
	size_t length = escape(name, sizeof(name), record->name,
			       strnlen(record->name, sizeof(record->name)), "\\");

	return model_copy(model, name, length + 1);
}

static Slubd__Map *map_count(const struct survey *survey, uint32_t index,
			     const struct ledger_channel *record)
{
	const struct map_header *header = map_serve(survey->registry, index, record).table.header;
	struct map_pair totals = map_pair_read(&header->totals);
	uint64_t hits = 0, misses = 0;

	for (uint32_t at = 0; at < MAP_STRIPES; at++) {
		hits += load_relaxed(&header->stripes[at].hits);
		misses += load_relaxed(&header->stripes[at].misses);
	}
	return MESSAGE(survey->model, Map, map, .name = channel_name(survey->model, record),
		       .capacity = record->capacity, .max_bytes = record->max_bytes,
		       .evicts = record->evicts != 0, .entries = map_number(totals.ticket),
		       .bytes = totals.value, .hits = hits, .misses = misses,
		       .evictions = load_relaxed(&header->evictions),
		       .expiries = load_relaxed(&header->expiries));
}

/* A destroyed channel shows nothing queued. Its objects are freed, though its ring may still name
 * a broadcast that another channel has. */
static Slubd__Channel *channel_count(const struct survey *survey, uint32_t index)
{
	const struct registry *registry = survey->registry;
	const struct channel *channel = &registry->channels.all[index];
	const struct ledger_channel *record = channel->record;
	struct model *model = survey->model;
	bool is_acked = record->flags & SHM_CHANNEL_ACKED;
	bool is_inbox = record->flags & SHM_CHANNEL_INBOX;
	struct channel_counts queued = channel->counts;

	if (channel->destroyed)
		queued = (struct channel_counts){ .claims.redeliveries =
							  queued.claims.redeliveries };

	int64_t full_for = survey->heap->scheduler.counted_at - queued.full_since;

	return MESSAGE(model, Channel, channel, .name = channel_name(model, record),
		       .state = channel->destroyed ? "destroyed"
				: queued.ended	   ? "shutdown"
						   : "open",
		       .ended = channel->destroyed || queued.ended, .capacity = record->capacity,
		       .depth = MIN(queued.depth, record->capacity), .bytes = queued.bytes,
		       .memory = queued.memory, .sent = channel->counts.sent,
		       .id = channel_id_make(index, record->serial, record->salt), .index = index,
		       .serial = record->serial, .acked = is_acked,
		       .transient = !!(record->flags & SHM_CHANNEL_TRANSIENT), .inbox = is_inbox,
		       .owner = is_inbox ? opener_message(registry, model, record->creator) : NULL,
		       .full_ms =
			       queued.full_since ? (uint64_t)(MAX(full_for, 0) / MILLISECOND) : 0,
		       .claims_fields = is_acked ? claims_message(registry, model, &queued) : NULL);
}

static void survey_run(struct survey *survey)
{
	const struct heap *heap = survey->heap;
	const struct registry *registry = survey->registry;
	Slubd__Statistics *statistics = survey->statistics;
	struct model *model = survey->model;

	statistics->heap_id = registry->storage->constants->format.heap_id;
	statistics->age_ms = (uint64_t)((clock_now() - heap->scheduler.counted_at) / MILLISECOND);
	statistics->max_bytes = registry->storage->constants->max_size;
	statistics->metadata_bytes =
		registry->storage->metadata.bytes + load_relaxed(&heap->sweeps.held.metadata.bytes);
	statistics->unreachable_cpus = heap->unreachable_cpus;
	statistics->queued_objects = registry->usage.totals[USAGE_QUEUED].objects;
	statistics->queued_bytes = registry->usage.totals[USAGE_QUEUED].bytes;
	statistics->map_objects = registry->usage.totals[USAGE_MAPS].objects;
	statistics->map_bytes = registry->usage.totals[USAGE_MAPS].bytes;
	statistics->lent_objects = registry->usage.totals[USAGE_LENT].objects;
	statistics->lent_bytes = registry->usage.totals[USAGE_LENT].bytes;
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		model_add(model, statistics, nodes, node_count(model, &heap->arenas.all[arena]));
	caches_count(survey);
	for (uint32_t slot = 0; slot < registry->storage->limits.clients; slot++)
		if (client_live(registry, slot))
			client_count(survey, slot, client_live(registry, slot));
	for (uint32_t tag = 0; tag <= ledger_get(registry->ledger, LEDGER_PROGRAMS); tag++)
		program_count(survey, tag);
	holdings_count(survey);
	for (uint32_t index = 0; index < registry->channels.count; index++) {
		const struct channel *channel = &registry->channels.all[index];
		bool is_map = channel->record && channel->record->is_map;

		model_add(model, survey->census, channels,
			  channel->record && !is_map ? channel_count(survey, index) : NULL);
		if (is_map && !channel->destroyed)
			model_add(model, statistics, maps,
				  map_count(survey, index, channel->record));
	}
}

struct census *heap_census(const struct heap *heap, struct model *model)
{
	struct census empty = { .statistics = SLUBD__STATISTICS__INIT,
				.aliases = SLUBD__ALIAS_LIST__INIT };
	struct survey survey = {
		.heap = heap,
		.registry = &heap->registry,
		.model = model,
		.census = model_copy(model, &empty, sizeof(empty)),
		.caches = model_copy(model, NULL, SHM_MAX_CACHES * sizeof(void *)),
		.clients = model_copy(model, NULL, SHM_MAX_CLIENTS * sizeof(void *)),
		.programs = model_copy(model, NULL, (SHM_MAX_PROGRAMS + 1) * sizeof(void *)),
		.program_clients =
			model_copy(model, NULL, (SHM_MAX_PROGRAMS + 1) * sizeof(uint32_t)),
	};

	if (model->starved)
		return NULL;
	survey.statistics = &survey.census->statistics;
	survey_run(&survey);
	return model->starved ? NULL : survey.census;
}

Slubd__Resized census_size(const struct heap *heap)
{
	Slubd__Resized size = SLUBD__RESIZED__INIT;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		size.total_bytes += (uint64_t)heap->arenas.all[arena].buddy.pages << SHM_PAGE_SHIFT;
	size.max_bytes = heap->storage.constants->max_size;
	return size;
}

static void node_finish(Slubd__Statistics *statistics, Slubd__Node *node)
{
	node->slab_bytes = node->total_bytes - MIN(node->free_bytes, node->total_bytes);
	statistics->total_bytes += node->total_bytes;
	statistics->free_bytes += node->free_bytes;
	statistics->slab_bytes += node->slab_bytes;
	statistics->active_bytes += node->active_bytes;
	statistics->backed_bytes += node->backed_bytes;
	statistics->huge_bytes += node->huge_bytes;
}

/* Each large object has a slab of its own size, so the cache shows their average. */
static void large_cache_finish(Slubd__Cache *cache)
{
	cache->stride = cache->objects ? cache->slab_bytes / cache->objects : SHM_PAGE_SIZE;
	cache->object_size = cache->stride;
	cache->objects_per_slab = 1;
	cache->pages_per_slab = (uint32_t)div_round_up(cache->stride, SHM_PAGE_SIZE);
}

bool channel_is_destroyed(const Slubd__Channel *channel)
{
	return strcmp(channel->state, "destroyed") == 0;
}

/* A destroyed channel is listed only while a client has it open. */
static void channel_finish(struct census *census, struct model *model, size_t index)
{
	Slubd__Channel *channel = census->channels[index];

	for (size_t at = 0; at < census->n_open_channels; at++) {
		const Slubd__Client *client = census->statistics.clients[at];

		if (bitmap_test(census->open_channels[at], index) &&
		    channel->clients++ < MAX_OPENERS)
			model_add(model, channel, openers,
				  MESSAGE(model, Opener, opener, .owner = client->owner,
					  .pid = client->pid, .command = client->command));
	}
	if (channel->clients || !channel_is_destroyed(channel))
		model_add(model, &census->statistics, channels, channel);
}

static int client_compare(const void *left, const void *right)
{
	const Slubd__Client *one = *(Slubd__Client *const *)left;
	const Slubd__Client *other = *(Slubd__Client *const *)right;

	return COMPARE(other->bytes, one->bytes)
		       ?: COMPARE(other->pinned_bytes, one->pinned_bytes)
		       ?: COMPARE(one->owner, other->owner);
}

static int program_compare(const void *left, const void *right)
{
	const Slubd__Program *one = *(Slubd__Program *const *)left;
	const Slubd__Program *other = *(Slubd__Program *const *)right;

	return COMPARE(other->bytes, one->bytes) ?: COMPARE(one->program, other->program);
}

/* The fullest channel comes first, and the destroyed ones last. */
static int channel_compare(const void *left, const void *right)
{
	const Slubd__Channel *one = *(Slubd__Channel *const *)left;
	const Slubd__Channel *other = *(Slubd__Channel *const *)right;

	return COMPARE(other->depth * one->capacity, one->depth * other->capacity)
		       ?: channel_is_destroyed(one) - channel_is_destroyed(other)
		       ?: strcmp(one->name, other->name) ?: COMPARE(one->serial, other->serial);
}

static int map_compare(const void *left, const void *right)
{
	const Slubd__Map *one = *(Slubd__Map *const *)left;
	const Slubd__Map *other = *(Slubd__Map *const *)right;

	return COMPARE(other->bytes, one->bytes) ?: strcmp(one->name, other->name);
}

static int alias_compare(const void *left, const void *right)
{
	const Slubd__Alias *one = *(Slubd__Alias *const *)left;
	const Slubd__Alias *other = *(Slubd__Alias *const *)right;

	return strcmp(one->cache, other->cache) ?: strcmp(one->name, other->name);
}

void census_finish(struct census *census, struct model *model)
{
	Slubd__Statistics *statistics = &census->statistics;

	for (size_t at = 0; at < statistics->n_nodes; at++)
		node_finish(statistics, statistics->nodes[at]);
	for (size_t at = 0; at < statistics->n_caches; at++)
		if (statistics->caches[at]->large)
			large_cache_finish(statistics->caches[at]);
	for (size_t index = 0; index < census->n_channels; index++)
		if (census->channels[index])
			channel_finish(census, model, index);
	model_sort(statistics, clients, client_compare);
	model_sort(statistics, programs, program_compare);
	model_sort(statistics, channels, channel_compare);
	model_sort(statistics, maps, map_compare);
	model_sort(&census->aliases, aliases, alias_compare);
}
