/* The tables of an inspection. They come from the ledger, and so can be had of a heap that does not
 * load; only the counts of objects in use need one that does. */
#include "base/size.h"
#include "daemon/heap/listing/place.h"
#include "daemon/inspect/specimen.h"
#include "daemon/report/text.h"

#include <errno.h>
#include <inttypes.h>

struct cache_figures {
	uint64_t slabs, bytes, objects, in_use, set_aside;
};

/* A seal says that a record is as it was written, not that its text ends. */
#define COLUMN(array) ((array)[sizeof(array) - 1] = '\0', column_of(array)).text

static void clients_list(const struct specimen *specimen, FILE *out)
{
	const struct ledger *ledger = &specimen->ledger;
	struct ledger_client client;
	uint32_t listed = 0;

	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_CLIENTS); slot++) {
		if (ledger_read(ledger, LEDGER_CLIENTS, slot, &client) != LEDGER_LIVE)
			continue;
		if (!listed++)
			fprintf(out, "\n%10s %8s %8s %-8s %s\n", "OWNER", "PID", "UID", "STATE",
				"COMMAND");
		fprintf(out, "%10u %8d %8u %-8s %s\n", client.owner, client.pid, client.uid,
			specimen_client_runs(specimen, slot) ? "running" : "ended",
			COLUMN(client.command));
	}
}

static void slabs_count(const struct specimen *specimen, struct cache_figures *caches)
{
	struct ledger_slab slab;
	struct place place;

	for (uint32_t id = 0; id < ledger_get(&specimen->ledger, LEDGER_SLABS); id++) {
		if (ledger_read(&specimen->ledger, LEDGER_SLABS, id, &slab) != LEDGER_LIVE ||
		    slab.cache >= SHM_MAX_CACHES)
			continue;

		struct cache_figures *cache = &caches[slab.cache];

		cache->slabs++;
		cache->bytes += (uint64_t)slab.pages << SHM_PAGE_SHIFT;
		cache->objects += slab.objects;
		if (!specimen->loaded || !place_of_slab(specimen->heap, id, &place))
			continue;
		for (uint32_t number = 0; number < slab.objects; number++) {
			cache->in_use += word_is_in_use(place.words[number]);
			cache->set_aside += word_kind(place.words[number]) == HOLDER_DAMAGED;
		}
	}
}

static void caches_list(const struct specimen *specimen, const struct cache_figures *caches,
			FILE *out)
{
	const struct ledger *ledger = &specimen->ledger;
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	uint32_t general = geometry_classes(ledger->header->constants.rules.size_classes, sizes);
	struct ledger_cache cache;
	struct ledger_alias alias;

	fprintf(out, "\n%-24s %8s %8s %12s %10s %10s %9s\n", "CACHE", "SIZE", "SLABS", "BYTES",
		"OBJECTS", "IN_USE", "SET_ASIDE");
	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_CACHES); index++) {
		const struct cache_figures *figures = &caches[index];

		if (ledger_read(ledger, LEDGER_CACHES, index, &cache) != LEDGER_LIVE ||
		    (index <= general && !figures->slabs))
			continue;
		fprintf(out, "%-24s %8" PRIu64 " %8" PRIu64 " %12" PRIu64 " %10" PRIu64,
			COLUMN(cache.name), cache.object_size, figures->slabs, figures->bytes,
			figures->objects);
		if (specimen->loaded)
			fprintf(out, " %10" PRIu64 " %9" PRIu64 "\n", figures->in_use,
				figures->set_aside);
		else
			fprintf(out, " %10s %9s\n", "?", "?");
	}
	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_ALIASES); slot++)
		if (ledger_read(ledger, LEDGER_ALIASES, slot, &alias) == LEDGER_LIVE &&
		    alias.cache < ledger_get(ledger, LEDGER_CACHES) &&
		    ledger_read(ledger, LEDGER_CACHES, alias.cache, &cache) == LEDGER_LIVE)
			fprintf(out, "%-24s %8" PRIu64 " merged into %s\n", COLUMN(alias.name),
				alias.object_size, COLUMN(cache.name));
}

static void names_list(const struct ledger *ledger, FILE *out)
{
	struct ledger_name name;
	uint32_t listed = 0;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_NAMES); index++) {
		if (ledger_read(ledger, LEDGER_NAMES, index, &name) != LEDGER_LIVE)
			continue;
		if (!listed++)
			fprintf(out, "\n%-18s %s\n", "REF", "NAME");
		fprintf(out, "0x%016" PRIx64 " %s\n", name.ref, COLUMN(name.name));
	}
}

static void channels_list(const struct ledger *ledger, FILE *out)
{
	struct ledger_channel channel;
	uint32_t listed = 0;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_CHANNELS); index++) {
		if (ledger_read(ledger, LEDGER_CHANNELS, index, &channel) != LEDGER_LIVE)
			continue;
		if (!listed++)
			fprintf(out, "\n%10s %s\n", "CAPACITY", "CHANNEL");
		fprintf(out, "%10u %s\n", channel.capacity, COLUMN(channel.name));
	}
}

int specimen_list(const struct specimen *specimen, FILE *out)
{
	const struct ledger *ledger = &specimen->ledger;
	const struct ledger_constants *constants = &ledger->header->constants;
	struct cache_figures *caches = calloc(SHM_MAX_CACHES, sizeof(*caches));

	if (!caches)
		return -ENOMEM;
	fprintf(out, "heap 0x%016" PRIx64 " of %s (at most %s) on %u node%s\n",
		constants->format.heap_id,
		size_format((uint64_t)ledger_get(ledger, LEDGER_SIZE_PAGES) << SHM_PAGE_SHIFT).text,
		size_format(constants->max_size).text, constants->format.arena_count,
		plural(constants->format.arena_count));
	clients_list(specimen, out);
	slabs_count(specimen, caches);
	caches_list(specimen, caches, out);
	free(caches);
	names_list(ledger, out);
	channels_list(ledger, out);
	return 0;
}
