/* The tables of an inspection. They come from the ledger, and so can be had of a heap that does not
 * load; only the counts of objects in use need one that does. */
#include "base/size.h"
#include "daemon/debug/tree.h"
#include "daemon/heap/listing/place.h"
#include "daemon/inspect/specimen.h"
#include "daemon/report/leaks.h"
#include "daemon/report/text.h"

#include <errno.h>
#include <inttypes.h>

struct cache_figures {
	uint64_t slabs, bytes, objects, in_use, set_aside;
};

/* A seal says that a record is as it was written, not that its text ends. */
#define ENDED(array) ((array)[sizeof(array) - 1] = '\0', (array))
#define COLUMN(array) column_of(ENDED(array)).text

/* Takes `row`. */
static void row_add(struct sheet *sheet, const char *table, struct json_object *row)
{
	struct json_object *rows = json_object_get(json_object_object_get(sheet->tree, table));

	tree_append(&rows, row);
	tree_set(&sheet->tree, table, rows);
}

static struct json_object *row_new(const char *key, const char *text)
{
	struct json_object *row = json_object_new_object();

	tree_set_text(&row, key, text);
	return row;
}

static struct json_object *client_json(struct ledger_client *client, bool runs)
{
	struct json_object *row = row_new("command", ENDED(client->command));

	tree_set_number(&row, "owner", client->owner);
	tree_set_number(&row, "pid", (uint32_t)client->pid);
	tree_set_number(&row, "uid", client->uid);
	tree_set(&row, "running", json_object_new_boolean(runs));
	return row;
}

static struct json_object *cache_json(struct ledger_cache *cache,
				      const struct cache_figures *figures, bool loaded)
{
	struct json_object *row = row_new("name", ENDED(cache->name));

	tree_set_number(&row, "size", cache->object_size);
	tree_set_number(&row, "slabs", figures->slabs);
	tree_set_number(&row, "bytes", figures->bytes);
	tree_set_number(&row, "objects", figures->objects);
	if (loaded) {
		tree_set_number(&row, "in_use", figures->in_use);
		tree_set_number(&row, "set_aside", figures->set_aside);
	}
	return row;
}

static struct json_object *alias_json(struct ledger_alias *alias, struct ledger_cache *cache)
{
	struct json_object *row = row_new("name", ENDED(alias->name));

	tree_set_number(&row, "size", alias->object_size);
	tree_set_text(&row, "cache", ENDED(cache->name));
	return row;
}

static struct json_object *name_json(struct ledger_name *name)
{
	struct json_object *row = row_new("name", ENDED(name->name));

	tree_set_hex(&row, "ref", name->ref);
	return row;
}

static struct json_object *channel_json(struct ledger_channel *channel)
{
	struct json_object *row = row_new("name", ENDED(channel->name));

	tree_set_number(&row, "capacity", channel->capacity);
	return row;
}

static void clients_list(const struct specimen *specimen, struct sheet *sheet)
{
	FILE *out = sheet->out;
	const struct ledger *ledger = &specimen->ledger;
	struct ledger_client client;
	uint32_t listed = 0;

	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_CLIENTS); slot++) {
		if (ledger_read(ledger, LEDGER_CLIENTS, slot, &client) != LEDGER_LIVE)
			continue;
		if (!out) {
			row_add(sheet, "clients",
				client_json(&client, specimen_client_runs(specimen, slot)));
			continue;
		}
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
		if (!specimen->loaded || !place_of_slab(heap_registry(specimen->heap), id, &place))
			continue;
		for (uint32_t number = 0; number < slab.objects; number++) {
			cache->in_use += word_is_in_use(place.words[number]);
			cache->set_aside += word_kind(place.words[number]) == HOLDER_DAMAGED;
		}
	}
}

static void caches_list(const struct specimen *specimen, const struct cache_figures *caches,
			struct sheet *sheet)
{
	FILE *out = sheet->out;
	const struct ledger *ledger = &specimen->ledger;
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	uint32_t general = geometry_classes(ledger->header->constants.rules.size_classes, sizes);
	struct ledger_cache cache;

	if (out)
		fprintf(out, "\n%-24s %8s %8s %12s %10s %10s %9s\n", "CACHE", "SIZE", "SLABS",
			"BYTES", "OBJECTS", "IN_USE", "SET_ASIDE");
	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_CACHES); index++) {
		const struct cache_figures *figures = &caches[index];

		if (ledger_read(ledger, LEDGER_CACHES, index, &cache) != LEDGER_LIVE ||
		    (index <= general && !figures->slabs))
			continue;
		if (!out) {
			row_add(sheet, "caches", cache_json(&cache, figures, specimen->loaded));
			continue;
		}
		fprintf(out, "%-24s %8" PRIu64 " %8" PRIu64 " %12" PRIu64 " %10" PRIu64,
			COLUMN(cache.name), cache.object_size, figures->slabs, figures->bytes,
			figures->objects);
		if (specimen->loaded)
			fprintf(out, " %10" PRIu64 " %9" PRIu64 "\n", figures->in_use,
				figures->set_aside);
		else
			fprintf(out, " %10s %9s\n", "?", "?");
	}
}

static void aliases_list(const struct ledger *ledger, struct sheet *sheet)
{
	struct ledger_cache cache;
	struct ledger_alias alias;

	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_ALIASES); slot++) {
		if (ledger_read(ledger, LEDGER_ALIASES, slot, &alias) != LEDGER_LIVE ||
		    alias.cache >= ledger_get(ledger, LEDGER_CACHES) ||
		    ledger_read(ledger, LEDGER_CACHES, alias.cache, &cache) != LEDGER_LIVE)
			continue;
		if (sheet->out)
			fprintf(sheet->out, "%-24s %8" PRIu64 " merged into %s\n",
				COLUMN(alias.name), alias.object_size, COLUMN(cache.name));
		else
			row_add(sheet, "aliases", alias_json(&alias, &cache));
	}
}

static void names_list(const struct ledger *ledger, struct sheet *sheet)
{
	FILE *out = sheet->out;
	struct ledger_name name;
	uint32_t listed = 0;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_NAMES); index++) {
		if (ledger_read(ledger, LEDGER_NAMES, index, &name) != LEDGER_LIVE)
			continue;
		if (!out) {
			row_add(sheet, "names", name_json(&name));
			continue;
		}
		if (!listed++)
			fprintf(out, "\n%-18s %s\n", "REF", "NAME");
		fprintf(out, "0x%016" PRIx64 " %s\n", name.ref, COLUMN(name.name));
	}
}

static void channels_list(const struct ledger *ledger, struct sheet *sheet)
{
	FILE *out = sheet->out;
	struct ledger_channel channel;
	uint32_t listed = 0;

	for (uint32_t index = 0; index < ledger_get(ledger, LEDGER_CHANNELS); index++) {
		if (ledger_read(ledger, LEDGER_CHANNELS, index, &channel) != LEDGER_LIVE)
			continue;
		if (!out) {
			row_add(sheet, "channels", channel_json(&channel));
			continue;
		}
		if (!listed++)
			fprintf(out, "\n%10s %s\n", "CAPACITY", "CHANNEL");
		fprintf(out, "%10u %s\n", channel.capacity, COLUMN(channel.name));
	}
}

static void head_write(const struct ledger *ledger, struct sheet *sheet)
{
	static const char *const tables[] = { "clients", "caches", "aliases", "names", "channels" };
	const struct ledger_constants *constants = &ledger->header->constants;
	uint64_t size = (uint64_t)ledger_get(ledger, LEDGER_SIZE_PAGES) << SHM_PAGE_SHIFT;
	uint32_t nodes = constants->format.arena_count;

	if (sheet->out) {
		fprintf(sheet->out, "heap 0x%016" PRIx64 " of %s (at most %s) on %u node%s\n",
			constants->format.heap_id, size_format(size).text,
			size_format(constants->max_size).text, nodes, plural(nodes));
		return;
	}
	tree_set_hex(&sheet->tree, "heap_id", constants->format.heap_id);
	tree_set_number(&sheet->tree, "size", size);
	tree_set_number(&sheet->tree, "max_size", constants->max_size);
	tree_set_number(&sheet->tree, "nodes", nodes);
	for (size_t at = 0; at < ARRAY_SIZE(tables); at++)
		tree_set(&sheet->tree, tables[at], json_object_new_array());
}

int specimen_list(const struct specimen *specimen, struct sheet *sheet)
{
	const struct ledger *ledger = &specimen->ledger;
	struct cache_figures *caches = calloc(SHM_MAX_CACHES, sizeof(*caches));

	if (!caches)
		return -ENOMEM;
	head_write(ledger, sheet);
	clients_list(specimen, sheet);
	slabs_count(specimen, caches);
	caches_list(specimen, caches, sheet);
	free(caches);
	aliases_list(ledger, sheet);
	names_list(ledger, sheet);
	channels_list(ledger, sheet);
	return 0;
}
