#include "base/clock.h"
#include "daemon/heap/census-channels.h"
#include "daemon/heap/state.h"

#include <string.h>

const char *page_kind_name(enum page_kind kind)
{
	if (kind == PAGES_HUGETLB)
		return "hugetlb";
	return kind == PAGES_TRANSPARENT ? "transparent" : "small";
}

static void node_count(const struct arena *arena, struct census_node *node)
{
	node->node = arena->node;
	node->page_kind = arena->page_kind;
	node->page_size = arena->page_size;
	node->lacks_hugetlb = arena->lacks_hugetlb;
	node->total_bytes = (uint64_t)arena->buddy.pages << SHM_PAGE_SHIFT;
	node->free_bytes = (uint64_t)arena->buddy.free_pages << SHM_PAGE_SHIFT;
	node->backed_bytes = (uint64_t)arena->backed_blocks * SHM_BLOCK_SIZE;
	node->huge_bytes = (uint64_t)arena->huge_blocks * SHM_BLOCK_SIZE;
	buddy_count(&arena->buddy, node->free_blocks);
}

/* Slabs may have been retired since the count, and it must not exceed what there is. */
static struct census_pool pool_count(const struct pool *pool, struct census_cache *cache,
				     struct census_node *node)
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
	cache->damaged_objects +=
		MIN(pool->counts.damaged_objects, pool->objects - active - on_cpus);
	cache->quarantined_objects += MIN(pool->counts.quarantined_objects, pool->objects - active);
	cache->full_slabs += full;
	cache->partial_slabs += partial;
	cache->empty_slabs += pool->slabs - full - partial;
	node->active_bytes += MIN(pool->counts.active_bytes, bytes);
	return (struct census_pool){ pool->slabs, pool->objects, active, on_cpus };
}

static void events_add(struct census_events *sum, const struct shm_events *events)
{
	sum->refills += load_relaxed(&events->refills);
	sum->flushes += load_relaxed(&events->flushes);
	sum->growths += load_relaxed(&events->growths);
	sum->releases += load_relaxed(&events->releases);
	sum->failures += load_relaxed(&events->failures);
	sum->remote_frees += load_relaxed(&events->remote_frees);
}

static int id_compare(const void *left, const void *right)
{
	uint32_t a = *(const uint32_t *)left;
	uint32_t b = *(const uint32_t *)right;

	return (a > b) - (a < b);
}

/* Several CPUs may have the same one, and a list may name a slab that has gone. */
static uint64_t active_slabs_count(const struct heap *heap, uint32_t index)
{
	uint32_t ids[SHM_MAX_CPUS];
	uint32_t count = 0;
	uint64_t distinct = 0;

	for (uint32_t cpu = 0; cpu < heap->storage.view.cpu_count; cpu++) {
		uint32_t id =
			load_relaxed(&view_list(&heap->storage.view, index, cpu)->active_slab);

		if (id && ledger_is_used(&heap->storage.ledger, LEDGER_SLABS, id) &&
		    slab_describe(&heap->slabs, id).cache == index)
			ids[count++] = id;
	}
	qsort(ids, count, sizeof(*ids), id_compare);
	for (uint32_t at = 0; at < count; at++)
		distinct += !at || ids[at] != ids[at - 1];
	return distinct;
}

static const struct census_cache *cache_count(const struct heap *heap, uint32_t index,
					      struct census *census)
{
	const struct cache *cache = &heap->slabs.caches.all[index];
	struct census_pool *pools = &census->pools[census->cache_count * census->node_count];
	struct census_cache *counted = &census->caches[census->cache_count++];

	*counted = (struct census_cache){
		.index = index,
		.serial = cache->record->serial,
		.flags = cache->record->flags,
		.packed = cache->shared.kind == SHM_CACHE_PACKED,
		.reserve = cache->tuning.reserve,
		.colours = cache_colours(&heap->slabs, cache, cache->geometry.pages),
		.unlocked_slabs = cache->unlocked_slabs,
		.debug = cache->shared.debug,
		.limit = cache->tuning.limit,
		.pools = pools,
		.large = index == SHM_LARGE_CACHE,
		.object_size = cache->shared.object_size,
		.stride = cache->shared.stride,
		.align = cache->record->align,
		.objects_per_slab = cache->geometry.objects ?: 1,
		.pages_per_slab = cache->geometry.pages ?: 1,
		.min_partial = cache->min_partial,
		.cpu_partial = cache->shared.list_objects,
		.batch = cache->shared.list_objects ? cache->shared.batch : 0,
	};
	memcpy(counted->name, cache->record->name, sizeof(counted->name));
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		pools[arena] = pool_count(pool_at(&heap->slabs, index, arena), counted,
					  &census->nodes[arena]);
		events_add(&counted->events, &view_pool(&heap->storage.view, index, arena)->events);
	}
	if (counted->objects)
		counted->active_slabs = active_slabs_count(heap, index);
	if (counted->packed)
		counted->stride = (uint64_t)counted->pages_per_slab * SHM_PAGE_SIZE /
				  counted->objects_per_slab;
	else if (!counted->large)
		counted->waste_bytes =
			counted->slab_bytes - counted->objects * counted->object_size;
	census->cpu_bytes += counted->cpu_objects * counted->stride;
	return counted;
}

/* Goes through the sweep's entries, which are in the order of their owners. */
struct owners_walk {
	const struct usage *usage;
	const struct census_cache **caches; /* by index */
	uint32_t next;
	struct census_holding *out;
};

static struct census_holdings holdings_of(struct owners_walk *walk, uint32_t owner)
{
	struct census_holdings found = { walk->out, 0 };

	for (; walk->next < walk->usage->count; walk->next++) {
		const struct usage_entry *entry = &walk->usage->entries[walk->next];

		if (entry->owner > owner)
			break;
		if (entry->owner < owner || !walk->caches[entry->cache])
			continue;
		*walk->out++ =
			(struct census_holding){ walk->caches[entry->cache], entry->amount.objects,
						 entry->amount.bytes };
		found.count++;
	}
	return found;
}

/* Until programs_count() has run, `census->programs` is indexed by tag. */
static void clients_count(const struct heap *heap, struct owners_walk *walk, struct census *census)
{
	for (uint32_t slot = 0; slot < heap->storage.limits.clients; slot++) {
		const struct ledger_client *record = client_live(&heap->registry, slot);

		if (!record)
			continue;

		struct census_client *client = &census->clients[census->client_count++];

		*client = (struct census_client){
			.owner = record->owner,
			.pid = record->pid,
			.uid = record->uid,
			.uses_rseq = record->uses_rseq,
			.program = record->program,
			.quota = quota_of(&heap->registry, record->uid),
			.objects = walk->usage->totals[slot].objects,
			.bytes = walk->usage->totals[slot].bytes,
			.holdings = holdings_of(walk, slot),
			.holds = heap->registry.clients.all[slot].holds,
		};
		client->over_quota =
			client->quota && quota_used(&heap->registry, slot) >= client->quota;
		memcpy(client->command, record->command, sizeof(client->command));
		census->programs[record->program].clients++;
	}
}

static void programs_count(const struct heap *heap, struct owners_walk *walk, struct census *census)
{
	for (uint32_t tag = 0; tag <= ledger_get(&heap->storage.ledger, LEDGER_PROGRAMS); tag++) {
		struct amount total = walk->usage->totals[USAGE_PROGRAMS + tag];
		struct census_program program = {
			.tag = tag,
			.clients = census->programs[tag].clients,
			.objects = total.objects,
			.bytes = total.bytes,
			.holdings = holdings_of(walk, USAGE_PROGRAMS + tag),
		};

		if (tag) {
			const struct ledger_program *record =
				ledger_at(&heap->storage.ledger, LEDGER_PROGRAMS, tag - 1);

			program.uid = record->uid;
			memcpy(program.command, record->command, sizeof(program.command) - 1);
		}
		if (program.objects || program.clients)
			census->programs[census->program_count++] = program;
		census->persistent_objects += total.objects;
		census->persistent_bytes += total.bytes;
	}
}

static void aliases_count(const struct heap *heap, const struct census_cache **caches,
			  struct census *census)
{
	for (uint32_t slot = 0; slot < ledger_get(&heap->storage.ledger, LEDGER_ALIASES); slot++) {
		const struct ledger_alias *record = alias_at(&heap->slabs, slot);

		if (!record)
			continue;

		struct census_alias *alias = &census->aliases[census->alias_count++];

		*alias = (struct census_alias){ .cache = caches[record->cache],
						.object_size = record->object_size };
		memcpy(alias->name, record->name, sizeof(alias->name));
		census->caches[alias->cache - census->caches].aliases++;
	}
}

/* `caches` is room for a pointer to each slot's. */
static struct census *census_take(const struct heap *heap, const struct census_cache **caches)
{
	struct census *census = malloc(sizeof(*census));

	if (!census)
		return NULL;
	*census = (struct census){
		.age_ms = (uint64_t)((clock_now() - heap->scheduler.counted_at) / MILLISECOND),
		.max_bytes = heap->storage.constants->max_size,
		.metadata_bytes = heap->storage.metadata.bytes,
		.unreachable_cpus = heap->sweeper.unreachable_cpus,
		.node_count = heap->arenas.count,
		.nodes = calloc(heap->arenas.count, sizeof(*census->nodes)),
		.caches = calloc(heap->slabs.caches.count, sizeof(*census->caches)),
		.clients = calloc(heap->storage.limits.clients + 1, sizeof(*census->clients)),
		.aliases = calloc(ledger_get(&heap->storage.ledger, LEDGER_ALIASES) + 1,
				  sizeof(*census->aliases)),
		.programs = calloc(ledger_get(&heap->storage.ledger, LEDGER_PROGRAMS) + 1,
				   sizeof(*census->programs)),
		.pools = calloc((size_t)heap->slabs.caches.count * heap->arenas.count,
				sizeof(*census->pools)),
		.holdings = calloc(heap->registry.usage.count + 1, sizeof(*census->holdings)),
	};
	if (!census->nodes || !census->caches || !census->clients || !census->programs ||
	    !census->aliases || !census->pools || !census->holdings) {
		census_free(census);
		return NULL;
	}
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		node_count(&heap->arenas.all[arena], &census->nodes[arena]);
	/* As Linux lists them: the newest first, and the general caches from the largest down. */
	for (uint32_t index = heap->slabs.caches.count - 1; index; index--) {
		if (index == heap->slabs.caches.class_count)
			caches[SHM_LARGE_CACHE] = cache_count(heap, SHM_LARGE_CACHE, census);
		if (heap->slabs.caches.all[index].record)
			caches[index] = cache_count(heap, index, census);
	}

	struct owners_walk walk = { &heap->registry.usage, caches, 0, census->holdings };

	aliases_count(heap, caches, census);
	clients_count(heap, &walk, census);
	programs_count(heap, &walk, census);
	if (!census_add_channels(heap, census)) {
		census_free(census);
		return NULL;
	}
	return census;
}

struct census *heap_census(const struct heap *heap)
{
	/* NOLINTNEXTLINE(bugprone-sizeof-expression): an array of pointers */
	const struct census_cache **caches = calloc(heap->slabs.caches.count, sizeof(*caches));
	struct census *census = caches ? census_take(heap, caches) : NULL;

	free(caches);
	return census;
}

void census_free(struct census *census)
{
	if (!census)
		return;
	free(census->nodes);
	free(census->caches);
	free(census->clients);
	free(census->aliases);
	free(census->programs);
	free(census->pools);
	free(census->holdings);
	free(census->channels);
	free(census->open_channels);
	free(census);
}
