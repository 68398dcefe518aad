/* Lists the tables of an offline heap. They come from the ledger, so a heap that does not load has
 * them too; only the counts of objects in use need one that does. */
#include "base/size.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/sweep/sweep.h"
#include "daemon/inspect/offline.h"
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <inttypes.h>

struct cache_figures {
	uint64_t slabs, bytes, objects, in_use, set_aside;
};

static void clients_list(const struct offline_heap *offline, struct model *model,
			 Slubd__StoredHeap *stored)
{
	struct ledger_client client;

	for (uint32_t slot = 0; slot < ledger_get(&offline->ledger, LEDGER_CLIENTS); slot++)
		if (ledger_read(&offline->ledger, LEDGER_CLIENTS, slot, &client) == LEDGER_LIVE)
			model_add(
				model, stored, clients,
				MESSAGE(model, StoredHeap__Client, stored_heap__client,
					.command =
						offline->loaded
							? client_name(heap_registry(offline->heap),
								      model, slot)
							: model_name(model, client.command),
					.owner = client.owner, .pid = client.pid, .uid = client.uid,
					.running = offline_client_runs(offline, slot)));
}

static void slabs_count(const struct offline_heap *offline, struct cache_figures *caches)
{
	struct ledger_slab slab;
	struct place place;

	for (uint32_t id = 0; id < ledger_get(&offline->ledger, LEDGER_SLABS); id++) {
		if (ledger_read(&offline->ledger, LEDGER_SLABS, id, &slab) != LEDGER_LIVE ||
		    slab.cache >= SHM_MAX_CACHES)
			continue;

		struct cache_figures *cache = &caches[slab.cache];

		cache->slabs++;
		cache->bytes += (uint64_t)slab.pages << SHM_PAGE_SHIFT;
		cache->objects += slab.objects;
		if (!offline->loaded || !place_of_slab(heap_registry(offline->heap), id, &place))
			continue;
		for (uint32_t number = 0; number < slab.objects; number++) {
			cache->in_use += word_is_in_use(place.words[number]);
			cache->set_aside += word_kind(place.words[number]) == HOLDER_DAMAGED;
		}
	}
}

/* A general cache is listed only if it has slabs. */
static void caches_list(const struct offline_heap *offline, struct model *model,
			Slubd__StoredHeap *stored)
{
	const struct ledger *ledger = &offline->ledger;
	struct cache_figures *caches = model_copy(model, NULL, SHM_MAX_CACHES * sizeof(*caches));
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	uint32_t general = geometry_classes(ledger->header->constants.rules.size_classes, sizes);
	struct ledger_cache cache;

	if (!caches)
		return;
	slabs_count(offline, caches);
	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_CACHES); index++) {
		const struct cache_figures *figures = &caches[index];

		if (ledger_read(ledger, LEDGER_CACHES, index, &cache) != LEDGER_LIVE ||
		    (index <= general && !figures->slabs))
			continue;

		Slubd__StoredHeap__Usage *usage =
			MESSAGE(model, StoredHeap__Usage, stored_heap__usage,
				.in_use = figures->in_use, .set_aside = figures->set_aside);

		model_add(model, stored, caches,
			  MESSAGE(model, StoredHeap__Cache, stored_heap__cache,
				  .name = model_name(model, cache.name), .size = cache.object_size,
				  .slabs = figures->slabs, .bytes = figures->bytes,
				  .objects = figures->objects,
				  .usage_fields = offline->loaded ? usage : NULL));
	}
}

static void aliases_list(const struct ledger *ledger, struct model *model,
			 Slubd__StoredHeap *stored)
{
	struct ledger_cache cache;
	struct ledger_alias alias;

	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_ALIASES); slot++) {
		if (ledger_read(ledger, LEDGER_ALIASES, slot, &alias) != LEDGER_LIVE ||
		    alias.cache >= ledger_get(ledger, LEDGER_CACHES) ||
		    ledger_read(ledger, LEDGER_CACHES, alias.cache, &cache) != LEDGER_LIVE)
			continue;
		model_add(model, stored, aliases,
			  MESSAGE(model, StoredHeap__Alias, stored_heap__alias,
				  .name = model_name(model, alias.name), .size = alias.object_size,
				  .cache = model_name(model, cache.name)));
	}
}

static void names_list(const struct ledger *ledger, struct model *model, Slubd__StoredHeap *stored)
{
	struct ledger_name name;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_NAMES); index++)
		if (ledger_read(ledger, LEDGER_NAMES, index, &name) == LEDGER_LIVE)
			model_add(model, stored, names,
				  MESSAGE(model, StoredHeap__Name, stored_heap__name,
					  .name = model_name(model, name.name), .ref = name.ref));
}

static Slubd__StoredHeap__Channel *channel_message(const struct offline_heap *offline,
						   struct model *model, uint32_t index,
						   const struct ledger_channel *record)
{
	Slubd__StoredHeap__Channel *channel =
		MESSAGE(model, StoredHeap__Channel, stored_heap__channel,
			.name = model_name(model, record->name), .capacity = record->capacity,
			.acked = !!(record->flags & SHM_CHANNEL_ACKED),
			.transient = !!(record->flags & SHM_CHANNEL_TRANSIENT),
			.inbox = !!(record->flags & SHM_CHANNEL_INBOX));

	if (!channel || !offline->loaded)
		return channel;

	const struct registry *registry = heap_registry(offline->heap);

	if (channel->inbox)
		channel->owner = opener_message(registry, model, record->creator);
	if (channel->acked) {
		struct channel_counts counts =
			cells_survey(heap_catalog(offline->heap), index, record, NULL);

		channel->claims_fields = claims_message(registry, model, &counts);
	}
	return channel;
}

static void channels_list(const struct offline_heap *offline, struct model *model,
			  Slubd__StoredHeap *stored)
{
	const struct ledger *ledger = &offline->ledger;
	struct ledger_channel channel;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_CHANNELS); index++) {
		if (ledger_read(ledger, LEDGER_CHANNELS, index, &channel) != LEDGER_LIVE)
			continue;
		if (channel.is_map)
			model_add(model, stored, maps,
				  MESSAGE(model, StoredHeap__Map, stored_heap__map,
					  .name = model_name(model, channel.name),
					  .capacity = channel.capacity,
					  .max_bytes = channel.max_bytes,
					  .evicts = channel.evicts != 0));
		else
			model_add(model, stored, channels,
				  channel_message(offline, model, index, &channel));
	}
}

Slubd__StoredHeap *contents_message(const struct offline_heap *offline, struct model *model)
{
	const struct ledger *ledger = &offline->ledger;
	const struct ledger_constants *constants = &ledger->header->constants;
	Slubd__StoredHeap *stored =
		MESSAGE(model, StoredHeap, stored_heap, .heap_id = constants->format.heap_id,
			.size = (uint64_t)ledger_get(ledger, LEDGER_SIZE_PAGES) << SHM_PAGE_SHIFT,
			.max_size = constants->max_size, .nodes = constants->format.arena_count);

	clients_list(offline, model, stored);
	caches_list(offline, model, stored);
	aliases_list(ledger, model, stored);
	names_list(ledger, model, stored);
	channels_list(offline, model, stored);
	return stored;
}

static void caches_write(FILE *out, const Slubd__StoredHeap *stored)
{
	fprintf(out, "\n%-24s %8s %8s %12s %10s %10s %9s\n", "CACHE", "SIZE", "SLABS", "BYTES",
		"OBJECTS", "IN_USE", "SET_ASIDE");
	for (size_t at = 0; at < stored->n_caches; at++) {
		const Slubd__StoredHeap__Cache *cache = stored->caches[at];

		fprintf(out, "%-24s %8" PRIu64 " %8" PRIu64 " %12" PRIu64 " %10" PRIu64,
			column_of(cache->name).text, cache->size, cache->slabs, cache->bytes,
			cache->objects);
		if (cache->usage_fields)
			fprintf(out, " %10" PRIu64 " %9" PRIu64 "\n", cache->usage_fields->in_use,
				cache->usage_fields->set_aside);
		else
			fprintf(out, " %10s %9s\n", "?", "?");
	}
	for (size_t at = 0; at < stored->n_aliases; at++)
		fprintf(out, "%-24s %8" PRIu64 " merged into %s\n",
			column_of(stored->aliases[at]->name).text, stored->aliases[at]->size,
			column_of(stored->aliases[at]->cache).text);
}

static void channel_write(FILE *out, const Slubd__StoredHeap__Channel *channel)
{
	fprintf(out, "%10u %s\n", channel->capacity, column_of(channel->name).text);
	transience_write_text(out, channel->transient, channel->inbox, channel->owner);
	if (channel->claims_fields)
		claims_write_text(out, channel->claims_fields);
	else if (channel->acked)
		fputs("    acknowledged\n", out);
}

void contents_write_text(FILE *out, const Slubd__StoredHeap *stored)
{
	fprintf(out, "heap 0x%016" PRIx64 " of %s (at most %s) on %u node%s\n", stored->heap_id,
		size_format(stored->size).text, size_format(stored->max_size).text, stored->nodes,
		plural(stored->nodes));
	if (stored->n_clients)
		fprintf(out, "\n%10s %8s %8s %-8s %s\n", "OWNER", "PID", "UID", "STATE", "COMMAND");
	for (size_t at = 0; at < stored->n_clients; at++) {
		const Slubd__StoredHeap__Client *client = stored->clients[at];

		fprintf(out, "%10u %8d %8u %-8s %s\n", client->owner, client->pid, client->uid,
			client->running ? "running" : "ended", column_of(client->command).text);
	}
	caches_write(out, stored);
	if (stored->n_names)
		fprintf(out, "\n%-18s %s\n", "REF", "NAME");
	for (size_t at = 0; at < stored->n_names; at++)
		fprintf(out, "0x%016" PRIx64 " %s\n", stored->names[at]->ref,
			column_of(stored->names[at]->name).text);
	if (stored->n_channels)
		fprintf(out, "\n%10s %s\n", "CAPACITY", "CHANNEL");
	for (size_t at = 0; at < stored->n_channels; at++)
		channel_write(out, stored->channels[at]);
	if (stored->n_maps)
		fprintf(out, "\n%10s %14s %s\n", "CAPACITY", "MAX_BYTES", "MAP");
	for (size_t at = 0; at < stored->n_maps; at++)
		fprintf(out, "%10u %14" PRIu64 " %s\n", stored->maps[at]->capacity,
			stored->maps[at]->max_bytes, column_of(stored->maps[at]->name).text);
}
