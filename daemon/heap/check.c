#include "daemon/heap/check.h"

#include "base/clock.h"
#include "base/copy.h"
#include "daemon/heap/registry/registry.h"
#include "shm/packed.h"
#include "shm/ring.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
	/* A client writes a list's hint in two parts, so one that looks wrong is read this many
	 * times. */
	HINT_LOOKS = 64,
	HINT_SETTLING_US = 100,
	PAGES_AT_ONCE = 4096,
};

void findings_add(struct findings *findings, const char *format, ...)
{
	uint64_t number = findings->problems++;
	va_list arguments;

	if (number >= FINDINGS_KEPT)
		return;
	va_start(arguments, format);
	if (vasprintf(&findings->sentences[number], format, arguments) < 0)
		findings->sentences[number] = NULL;
	va_end(arguments);
}

void findings_copy(struct findings *to, const struct findings *from)
{
	*to = *from;
	for (size_t at = 0; at < FINDINGS_KEPT; at++)
		to->sentences[at] = from->sentences[at] ? strdup(from->sentences[at]) : NULL;
}

void findings_deinit(struct findings *findings)
{
	for (size_t at = 0; at < FINDINGS_KEPT; at++)
		free(findings->sentences[at]);
	*findings = (struct findings){ 0 };
}

#define DIFFER(shared, wanted) (memcmp(&(shared), &(wanted), sizeof(wanted)) != 0)

static void header_check(const struct slabs *slabs, struct findings *findings)
{
	const struct shm_header *header = slabs->view->header;

	if (DIFFER(header->format, slabs->storage->constants->format))
		findings_add(findings, "the control file's header is damaged");
	if (DIFFER(header->limits, slabs->storage->limits) ||
	    header->class_count != slabs->caches.class_count)
		findings_add(findings, "the limits in the control file's header are damaged");
	if (DIFFER(header->arenas, slabs->storage->shared_arenas) ||
	    DIFFER(header->arena_of_cpu, slabs->storage->arena_of_cpu) ||
	    DIFFER(header->arena_of_node, slabs->storage->arena_of_node))
		findings_add(
			findings,
			"the tables of nodes and CPUs in the control file's header are damaged");
	if (load_relaxed(&slabs->view->words[0]))
		findings_add(findings, "word 0, which no object has, is damaged");
}

static void totals_check(const struct registry *registry, struct findings *findings)
{
	const struct slabs *slabs = registry->slabs;

	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++) {
		const struct buddy *buddy = &slabs->arenas->all[arena].buddy;
		uint64_t pages = buddy->free_pages;

		for (uint32_t cache = 0; cache < slabs->caches.count; cache++)
			pages += pool_at(slabs, cache, arena)->pages;
		if (pages != buddy->pages)
			findings_add(findings,
				     "arena %u has %u pages, but its slabs and free pages make %lu",
				     arena, buddy->pages, pages);
	}
	for (uint32_t slot = 0; slot < slabs->storage->limits.clients; slot++) {
		const struct ledger_client *client = client_live(registry, slot);

		if (load_relaxed(&slabs->view->clients[slot].owner) != (client ? client->owner : 0))
			findings_add(findings, "the record of client slot %u is damaged", slot);
	}
}

static bool hint_is_wrong(const struct slabs *slabs, uint32_t cache, uint32_t cpu, uint32_t height)
{
	struct shm_list *list = view_list(slabs->view, cache, cpu);
	const struct shm_hint *hint = cpu_list_hint(list, height);
	uint64_t ref = load_acquire(&hint->ref);
	uint64_t offset = load_acquire(&hint->offset);
	struct shm_slab slab;

	if (height > load_acquire(&list->top))
		return false;
	if (!ref_index(ref) || !view_has_word(slabs->view, ref_index(ref)))
		return true;

	uint64_t word = load_acquire(&slabs->view->words[ref_index(ref)]);

	if (word_holder(word) != holder_make(HOLDER_CPU, cpu) || !ref_same_generation(ref, word))
		return false;
	return !slab_describe_word(slabs, ref_index(ref), &slab) || slab.cache != cache ||
	       offset != slab.offset + (ref_index(ref) - slab.first_word) * slab.stride;
}

static bool list_is_sound(const struct slabs *slabs, uint32_t index, uint32_t cpu)
{
	const struct cache *cache = &slabs->caches.all[index];
	struct shm_list *list = view_list(slabs->view, index, cpu);
	uint32_t bottom = cpu_list_bottom(index);
	uint32_t pages = cache->lists ? cache->lists[cpu].pages : 0;
	uint32_t top = load_relaxed(&list->top);
	uint32_t end = load_relaxed(&list->end);

	if (load_relaxed(&list->blank.ref) || load_relaxed(&list->active_slab) >= slabs->runs.count)
		return false;
	if (!pages)
		return !top && !end;
	if (end != cache->lists[cpu].end ||
	    load_relaxed(&list->arena) != slabs->storage->arena_of_cpu[cpu] ||
	    !cpu_list_top_is_sound(index, top) || cpu_list_pages(index, top) > pages ||
	    load_relaxed(&cpu_list_hint(list, bottom)->ref))
		return false;
	for (uint32_t height = top; height > bottom; height -= (uint32_t)sizeof(struct shm_hint)) {
		int looks = 0;

		while (looks < HINT_LOOKS && hint_is_wrong(slabs, index, cpu, height))
			/* On CPUs with weaker ordering than x86, a push's `top` may become visible
			 * just before its hint. */
			if (++looks == HINT_LOOKS - 1)
				usleep(HINT_SETTLING_US);
		if (looks == HINT_LOOKS)
			return false;
	}
	return true;
}

static const char *cache_name(const struct slabs *slabs, uint32_t index)
{
	return slabs->caches.all[index].record ? slabs->caches.all[index].record->name
					       : "(destroyed)";
}

static bool cache_step(const struct slabs *slabs, uint64_t number, struct findings *findings)
{
	uint32_t index = (uint32_t)number;
	const struct cache *cache = &slabs->caches.all[index];
	const struct shm_cache *shared = &slabs->view->caches[index];

	if (cache->record ? DIFFER(*shared, cache->shared) : shared->serial != 0)
		findings_add(findings, "the descriptor of cache %s is damaged",
			     cache_name(slabs, index));
	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++)
		if (load_relaxed(&view_pool(slabs->view, index, arena)->root) !=
		    pool_at(slabs, index, arena)->root)
			findings_add(
				findings,
				"the root of the partial set of cache %s in arena %u is damaged",
				cache_name(slabs, index), arena);
	for (uint32_t cpu = 0; cpu < slabs->view->cpu_count; cpu++)
		if (!list_is_sound(slabs, index, cpu))
			findings_add(findings, "the list of cache %s on CPU %u is damaged",
				     cache_name(slabs, index), cpu);
	return index + 1 < slabs->caches.count;
}

static bool node_step(const struct slabs *slabs, uint64_t number, struct findings *findings)
{
	if (!number)
		return slabs->pools.node_count > 1;

	const struct mark_node *node = &slabs->pools.nodes[number];
	const struct shm_mark_node *shared = &slabs->view->marks[number];
	uint32_t above = node->parent_mark;
	uint64_t children = 0;

	for (uint32_t child = 0; child < 64; child++)
		children |= load_relaxed(&shared->children[child]) ? bit64(child) : 0;
	if (children != node->children || load_relaxed(&shared->parent_mark) != above ||
	    (above && load_relaxed(&slabs->view->marks[above / 64].children[above % 64]) != number))
		findings_add(findings, "node %lu of the partial set of cache %s is damaged", number,
			     cache_name(slabs, node->pool / slabs->arenas->count));
	return number + 1 < slabs->pools.node_count;
}

/* Clients move the head and the tail meanwhile, so each is compared with a later load of the
 * other. An acknowledged channel's head may lag by any number of messages. */
static bool ring_is_sound(const struct ring *ring, bool is_acked)
{
	uint64_t head = load_ordered(&ring->shared->head);
	uint64_t tail = load_ordered(&ring->shared->tail);

	return head <= tail + 1 &&
	       (is_acked || tail <= load_ordered(&ring->shared->head) + ring->capacity);
}

static bool channel_is_sound(const struct registry *registry, uint32_t index)
{
	const struct ledger_channel *record = registry->channels.all[index].record;
	const struct shm_channel *shared = &registry->view->channels[index];

	if (!record || registry->channels.all[index].destroyed)
		return !load_relaxed(&shared->serial);

	struct ring ring = channel_ring(registry->view, index, record);

	return load_relaxed(&shared->serial) == record->serial &&
	       load_relaxed(&shared->capacity) == ring.capacity &&
	       load_relaxed(&shared->page) == record->page &&
	       load_relaxed(&shared->flags) == record->flags &&
	       ring_is_sound(&ring, record->flags & SHM_CHANNEL_ACKED);
}

static bool word_is_sound(const struct slabs *slabs, uint64_t word)
{
	uint32_t flags = (uint32_t)word & ~word_holder(word) & ~(uint32_t)HOLDER_CONSTRUCTED;

	if (word_is_member(word))
		return view_has_word(slabs->view, word_root(word));
	if (word_is_root(word) && (word_kind(word) == HOLDER_LENT || word_is_ending(word)))
		flags &= ~(uint32_t)HOLDER_KILLED;
	if (word_is_shared(word))
		flags &= ~(uint32_t)HOLDER_NAME_FLAGS;
	if (word_is_allocated(word) || word_is_in_map(word) ||
	    word_kind(word) == HOLDER_QUARANTINED)
		flags &= ~(uint32_t)HOLDER_HELD;
	if (word_kind(word) == HOLDER_QUARANTINED && word & HOLDER_KILLED)
		flags &= ~(uint32_t)(HOLDER_KILLED | HOLDER_DEFERRED);
	if (word_kind(word) == HOLDER_LENT && word_id(word))
		flags &= ~(uint32_t)HOLDER_UNCONFIRMED;
	if (word_kind(word) == HOLDER_FREEING)
		flags &= ~(uint32_t)HOLDER_CLAIMED;
	if (flags)
		return false;
	switch (word_kind(word)) {
	case HOLDER_FREE:
	case HOLDER_DYING:
	case HOLDER_DAMAGED:
		return !word_id(word);
	case HOLDER_QUARANTINED:
	case HOLDER_SENT:
	case HOLDER_SENT_PERSISTENT:
	case HOLDER_LENT:
		return true;
	case HOLDER_CHANNEL:
		return word_is_claimed(word) ||
		       ledger_is_used(slabs->ledger, LEDGER_CHANNELS, word_id(word));
	case HOLDER_MAP:
		return ledger_has_map(slabs->ledger, word);
	case HOLDER_CPU:
		return word_id(word) < slabs->view->cpu_count;
	case HOLDER_HEAP:
		return word_id(word) <= ledger_get(slabs->ledger, LEDGER_PROGRAMS);
	default:
		return word_names_client(word);
	}
}

/* The words of a run past its slab's `objects` must be RETIRED. */
static void run_check(const struct slabs *slabs, uint32_t id, uint32_t objects, const char *name,
		      struct findings *findings)
{
	const struct ledger_run *run = ledger_at(slabs->ledger, LEDGER_RUNS, id);
	uint32_t wrong_words = 0;
	uint32_t first_wrong = 0;
	bool map_is_sound = true;

	for (uint32_t number = run->lines * SHM_LINE_WORDS; number--;) {
		uint64_t word = load_relaxed(&slabs->view->words[run->first_word + number]);

		if (number < objects ? word_is_sound(slabs, word) : !(uint32_t)word)
			continue;
		wrong_words++;
		first_wrong = number;
	}
	if (wrong_words)
		findings_add(findings,
			     "slab %u of cache %s has %u damaged state words, the first that of "
			     "object %u",
			     id, name, wrong_words, first_wrong);
	for (uint32_t line = 0; line < run->lines; line++)
		map_is_sound &=
			load_relaxed(
				&slabs->view->lines[run->first_word / SHM_LINE_WORDS + line]) == id;
	if (!map_is_sound)
		findings_add(findings, "the map from words to slab %u of cache %s is damaged", id,
			     name);
}

static bool descriptor_is_sound(const struct slabs *slabs, uint32_t id, struct shm_slab wanted)
{
	struct shm_slab seen = load_record(&slabs->view->slabs[id]);

	/* A sweep runs beside the check, and freezes a debugged slab while it reads the guards. */
	bool may_be_swept = seen.frozen_by == SHM_FROZEN_BY_DAEMON &&
			    slabs->caches.all[wanted.cache].shared.debug & SHM_DEBUG_STORED;

	wanted.frozen_by =
		may_be_swept || word_kind(seen.frozen_by) == HOLDER_CLIENT ? seen.frozen_by : 0;
	wanted.cursor = seen.cursor;
	wanted.takes = seen.takes;
	wanted.gap = seen.gap;
	if (wanted.length && seen.length && seen.length <= wanted.stride >> SHM_PAGE_SHIFT)
		wanted.length = seen.length;
	return !DIFFER(seen, wanted);
}

/* This freezes the slab, or it could see both a freed object and the one that has taken its place.
 * A slab that cannot be frozen passes. */
static bool extents_are_sound(const struct slabs *slabs, uint32_t id, const struct shm_slab *slab)
{
	if (!slab->packed_granules || !slab_freeze(&slabs->view->slabs[id], SHM_FROZEN_BY_DAEMON))
		return true;

	bool sound = packed_is_sound(slabs->view, slab);

	slab_thaw(&slabs->view->slabs[id]);
	return sound;
}

static bool slab_has_dma_quarantine(const struct slabs *slabs, const struct shm_slab *slab)
{
	for (uint32_t number = 0; number < slab->objects; number++) {
		uint64_t word = load_relaxed(&slabs->view->words[slab->first_word + number]);

		if (word_kind(word) == HOLDER_QUARANTINED && !word_is_deferred(word))
			return true;
	}
	return false;
}

static bool slab_is_in_footprints(const struct slabs *slabs, const struct shm_slab *slab)
{
	const struct shm_view *view = slabs->view;
	uint32_t checked = 0;

	for (uint32_t index = slab->first_word; index < slab->first_word + slab->objects; index++) {
		uint32_t holder = word_load_holder(&view->words[index]);
		uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;

		if (holder == checked && index % (1 << SHM_RANGE_SHIFT))
			continue;
		checked = holder;
		if (word_names_client(holder) && slot < view->limits->clients &&
		    word_id(load_relaxed(&view->clients[slot].owner)) == word_id(holder) &&
		    !footprint_has(view_footprint(view, slot), index))
			return false;
	}
	return true;
}

static bool index_has(const struct slab_catalog *catalog, uint32_t root, uint32_t key)
{
	struct shm_group_node node;
	struct shm_group group;

	if (!catalog_read_group(catalog, root, &group))
		return false;

	struct shm_group_bucket bucket = group.top;

	for (uint32_t depth = 0;; bucket = node.buckets[group_branch(key, depth++)]) {
		for (uint32_t at = 0; at < GROUP_KEYS; at++)
			if (bucket.keys[at] == key)
				return true;
		if (depth == GROUP_DEPTH || !catalog_read_node(catalog, root, bucket.child, &node))
			return false;
	}
}

/* Clients run meanwhile, so a fault counts only if the words have not changed. A member of a group
 * that has ended is a sweep's to free. */
static bool groups_are_sound(const struct slabs *slabs, const struct shm_slab *slab)
{
	const struct shm_view *view = slabs->view;
	uint64_t checked = 0;

	for (uint32_t index = slab->first_word; index < slab->first_word + slab->objects; index++) {
		uint64_t word = load_acquire(&view->words[index]);
		uint64_t pair = (uint64_t)word_root(word) << 32 | group_key(index);
		struct shm_group group;

		if (word_is_root(word) && word_is_in_use(word) &&
		    !catalog_read_group(&slabs->catalog, index, &group) &&
		    load_ordered(&view->words[index]) == word)
			return false;
		if (!word_is_member(word) || word & HOLDER_NODE || pair == checked)
			continue;

		uint64_t root = group_root_word(view, word);

		if (word_is_in_use(root) &&
		    !index_has(&slabs->catalog, word_root(word), group_key(index)) &&
		    load_ordered(&view->words[index]) == word &&
		    group_root_word(view, word) == root)
			return false;
		checked = pair;
	}
	return true;
}

/* Returns the end of a sentence about what the slab lacks for its kind of cache, or NULL. */
static const char *slab_broken_invariant(const struct slabs *slabs, uint32_t id)
{
	const struct ledger_slab *record = ledger_at(slabs->ledger, LEDGER_SLABS, id);
	const struct shm_cache *cache = &slabs->caches.all[record->cache].shared;
	struct shm_slab slab = slab_describe(slabs, id);

	if (dma_lacks_lock(slabs, slab.arena, record))
		return "is for DMA, but not locked in memory; raise slubd's limit (ulimit -l, or "
		       "LimitMEMLOCK= in its unit) and restart it";
	if (!(cache->flags & SHM_CACHE_DMA) && slab_has_dma_quarantine(slabs, &slab))
		return "has an object in quarantine, but is not for DMA";
	if (!slab_is_in_footprints(slabs, &slab))
		return "has an object that its owner's footprint lacks";
	if (slabs->catalog.files && !groups_are_sound(slabs, &slab))
		return "has an object of a group whose record or index is damaged, as by a write "
		       "past the root's end";
	if (slab.offset % cache->align)
		return "has a colour that breaks the cache's alignment";
	return NULL;
}

static void slab_check(const struct slabs *slabs, uint32_t id, struct findings *findings)
{
	const struct ledger_slab *record = ledger_at(slabs->ledger, LEDGER_SLABS, id);
	struct shm_slab slab = slab_describe(slabs, id);
	const char *name = cache_name(slabs, slab.cache);
	uint64_t first_page = (slab.offset - record->lead) >> SHM_PAGE_SHIFT;

	findings->slabs++;
	findings->objects += slab.objects;
	if (!descriptor_is_sound(slabs, id, slab))
		findings_add(findings, "the descriptor of slab %u of cache %s is damaged", id,
			     name);
	if (load_relaxed(&slabs->view->marks[slab.mark / 64].children[slab.mark % 64]) != id)
		findings_add(findings, "the partial set of cache %s has lost slab %u", name, id);
	for (uint64_t page = first_page; page < first_page + record->pages; page++) {
		struct shm_page entry = slab.objects == 1 && page != slab.offset >> SHM_PAGE_SHIFT
						? (struct shm_page){ 0 }
						: page_describe(&slab, page);

		if (DIFFER(slabs->view->pages[page], entry)) {
			findings_add(findings, "the page map of slab %u of cache %s is damaged", id,
				     name);
			break;
		}
	}
	if (!extents_are_sound(slabs, id, &slab))
		findings_add(findings, "objects overlap in slab %u of cache %s", id, name);

	const char *broken = slab_broken_invariant(slabs, id);

	if (broken)
		findings_add(findings, "slab %u of cache %s %s", id, name, broken);
	run_check(slabs, id, slab.objects, name, findings);
}

static bool slab_step(const struct slabs *slabs, uint64_t number, struct findings *findings)
{
	uint32_t id = (uint32_t)number;

	if (id && ledger_is_used(slabs->ledger, LEDGER_SLABS, id)) {
		slab_check(slabs, id, findings);
	} else if (id) {
		if (load_relaxed(&slabs->view->slabs[id].frozen_by) != SHM_FROZEN_BY_DAEMON)
			findings_add(findings, "the descriptor of the retired slab %u is damaged",
				     id);
		run_check(slabs, id, 0, "(none)", findings);
	}
	return id + 1 < slabs->runs.count;
}

/* Checks that the page map has no object in a free page. */
static bool free_pages_step(const struct slabs *slabs, uint64_t number, struct findings *findings)
{
	uint32_t first = (uint32_t)number * PAGES_AT_ONCE;
	bool more = false;

	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++) {
		const struct shm_page *pages =
			&slabs->view->pages[(uint64_t)arena
					    << (slabs->view->arena_shift - SHM_PAGE_SHIFT)];
		uint32_t end = MIN(slabs->storage->limits.pages[arena], first + PAGES_AT_ONCE);

		for (uint32_t page = first; page < end; page++) {
			if (load_relaxed(&pages[page].objects) &&
			    buddy_is_free(&slabs->arenas->all[arena].buddy, page, 1)) {
				findings_add(findings,
					     "the page map of free page %u in arena %u is damaged",
					     page, arena);
				break;
			}
		}
		more |= end < slabs->storage->limits.pages[arena];
	}
	return more;
}

/* Returns whether it has come to the end of the maps. */
static bool maps_check(const struct registry *registry, struct check *check, int64_t deadline)
{
	for (; check->next < registry->channels.count; check->next++) {
		const struct channel *channel = &registry->channels.all[check->next];

		if (!channel->record || !channel->record->is_map || channel->destroyed)
			continue;

		struct served_map served =
			map_serve(registry, (uint32_t)check->next, channel->record);
		int error = map_check_some(&served, &check->map, deadline);

		if (error == -EAGAIN)
			return false;
		if (error)
			findings_add(&check->findings,
				     "the map %s is damaged; destroy it, and create it anew",
				     channel->record->name);
	}
	return true;
}

bool check_some(const struct registry *registry, struct check *check, int64_t deadline)
{
	/* Each of these checks one numbered item, and returns whether there are more. */
	static bool (*const parts[])(const struct slabs *, uint64_t, struct findings *) = {
		cache_step,
		node_step,
		slab_step,
		free_pages_step,
	};

	if (!check->part && !check->next) {
		header_check(registry->slabs, &check->findings);
		totals_check(registry, &check->findings);
		for (uint32_t index = 0; index < registry->channels.count; index++)
			if (!channel_is_sound(registry, index))
				findings_add(&check->findings,
					     "the descriptor of channel %u is damaged", index);
			else if (registry->channels.all[index].has_stuck_claims)
				findings_add(&check->findings,
					     "a list of channel %u is damaged, so a dead client's "
					     "claims cannot be given back",
					     index);
		if (check->damaged_objects)
			findings_add(&check->findings,
				     "objects whose red zones or poison are damaged: %lu; see "
				     "slubctl errors",
				     check->damaged_objects);
	}
	while (check->part < ARRAY_SIZE(parts)) {
		if (!parts[check->part](registry->slabs, check->next++, &check->findings)) {
			check->part++;
			check->next = 0;
		}
		if (clock_now() > deadline)
			return false;
	}
	return maps_check(registry, check, deadline);
}
