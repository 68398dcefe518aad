#include "base/clock.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/promise.h"
#include "shm/packed.h"
#include "shm/ring.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
	/* A hint is written in parts, so one that looks wrong is read again this often. */
	HINT_LOOKS = 64,
	HINT_SETTLING_US = 100,
	PAGES_AT_ONCE = 4096,
};

PRINTF_LIKE(2) static void found(struct findings *findings, const char *format, ...)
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

static void header_check(const struct heap *heap, struct findings *findings)
{
	const struct shm_header *header = heap->view.header;

	if (DIFFER(header->format, heap->constants->format))
		found(findings, "the control file's header is damaged");
	if (DIFFER(header->limits, heap->limits) || header->class_count != heap->caches.class_count)
		found(findings, "the limits in the control file's header are damaged");
	if (DIFFER(header->arenas, heap->shared_arenas) ||
	    DIFFER(header->arena_of_cpu, heap->arena_of_cpu) ||
	    DIFFER(header->arena_of_node, heap->arena_of_node))
		found(findings,
		      "the tables of nodes and CPUs in the control file's header are damaged");
	if (load_relaxed(&heap->view.words[0]))
		found(findings, "word 0, which no object has, is damaged");
}

static void totals_check(const struct heap *heap, struct findings *findings)
{
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		const struct buddy *buddy = &heap->arenas.all[arena].buddy;
		uint64_t pages = buddy->free_pages;

		for (uint32_t cache = 0; cache < heap->caches.count; cache++)
			pages += heap_pool(heap, cache, arena)->pages;
		if (pages != buddy->pages)
			found(findings,
			      "arena %u has %u pages, but its slabs and free pages make %lu", arena,
			      buddy->pages, pages);
	}
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++) {
		const struct ledger_client *client = client_live(heap, slot);

		if (load_relaxed(&heap->view.clients[slot].owner) != (client ? client->owner : 0))
			found(findings, "the record of client slot %u is damaged", slot);
	}
}

static bool header_step(const struct heap *heap, uint64_t number, struct findings *findings)
{
	(void)number;
	header_check(heap, findings);
	totals_check(heap, findings);
	if (heap->cycle.sweep.damage)
		found(findings,
		      "objects whose red zones or poison are damaged: %lu; see slubctl errors",
		      heap->cycle.sweep.damage);
	return false;
}

/* The slab that the ledger gives word `index`, by way of the control file's map; else 0. */
static uint32_t slab_of_word(const struct heap *heap, uint32_t index, struct shm_slab *slab)
{
	uint32_t id = view_has_word(&heap->view, index)
			      ? load_relaxed(&heap->view.lines[index / SHM_LINE_WORDS])
			      : 0;

	if (id >= heap->runs.count || !ledger_is_used(&heap->ledger, LEDGER_SLABS, id))
		return 0;
	*slab = slab_describe(heap, id);
	return index - slab->first_word < slab->objects ? id : 0;
}

static bool hint_is_wrong(const struct heap *heap, uint32_t cache, uint32_t cpu, uint32_t height)
{
	struct shm_list *list = view_list(&heap->view, cache, cpu);
	const struct shm_hint *hint = cpu_list_hint(list, height);
	uint64_t ref = load_acquire(&hint->ref);
	uint64_t offset = load_acquire(&hint->offset);
	struct shm_slab slab;

	if (height > load_acquire(&list->top))
		return false;
	if (!ref_index(ref) || !view_has_word(&heap->view, ref_index(ref)))
		return true;

	uint64_t word = load_acquire(&heap->view.words[ref_index(ref)]);

	if (word_holder(word) != holder_make(HOLDER_CPU, cpu) || !ref_same_generation(ref, word))
		return false;
	return !slab_of_word(heap, ref_index(ref), &slab) || slab.cache != cache ||
	       offset != slab.offset + (ref_index(ref) - slab.first_word) * slab.stride;
}

static bool list_is_sound(const struct heap *heap, uint32_t index, uint32_t cpu)
{
	const struct cache *cache = &heap->caches.all[index];
	struct shm_list *list = view_list(&heap->view, index, cpu);
	uint32_t bottom = cpu_list_bottom(index);
	uint32_t pages = cache->lists ? cache->lists[cpu].pages : 0;
	uint32_t top = load_relaxed(&list->top);
	uint32_t end = load_relaxed(&list->end);

	if (load_relaxed(&list->blank.ref) || load_relaxed(&list->active_slab) >= heap->runs.count)
		return false;
	if (!pages)
		return !top && !end;
	if (end != cache->lists[cpu].end || load_relaxed(&list->arena) != heap->arena_of_cpu[cpu] ||
	    !cpu_list_top_is_sound(index, top) || cpu_list_pages(index, top) > pages ||
	    load_relaxed(&cpu_list_hint(list, bottom)->ref))
		return false;
	for (uint32_t height = top; height > bottom; height -= (uint32_t)sizeof(struct shm_hint)) {
		int looks = 0;

		while (looks < HINT_LOOKS && hint_is_wrong(heap, index, cpu, height))
			/* Without x86's order, a push's `top` may show a moment before its hint. */
			if (++looks == HINT_LOOKS - 1)
				usleep(HINT_SETTLING_US);
		if (looks == HINT_LOOKS)
			return false;
	}
	return true;
}

static const char *cache_name(const struct heap *heap, uint32_t index)
{
	return heap->caches.all[index].record ? heap->caches.all[index].record->name
					      : "(destroyed)";
}

static bool cache_step(const struct heap *heap, uint64_t number, struct findings *findings)
{
	uint32_t index = (uint32_t)number;
	const struct cache *cache = &heap->caches.all[index];
	const struct shm_cache *shared = &heap->view.caches[index];

	if (cache->record ? DIFFER(*shared, cache->shared) : shared->serial != 0)
		found(findings, "the descriptor of cache %s is damaged", cache_name(heap, index));
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		if (load_relaxed(&view_pool(&heap->view, index, arena)->root) !=
		    pool_root(heap_pool(heap, index, arena)))
			found(findings,
			      "the root of the partial set of cache %s in arena %u is damaged",
			      cache_name(heap, index), arena);
	for (uint32_t cpu = 0; cpu < heap->view.cpu_count; cpu++)
		if (!list_is_sound(heap, index, cpu))
			found(findings, "the list of cache %s on CPU %u is damaged",
			      cache_name(heap, index), cpu);
	return index + 1 < heap->caches.count;
}

static bool node_step(const struct heap *heap, uint64_t number, struct findings *findings)
{
	if (!number)
		return heap->pools.node_count > 1;

	const struct mark_node *node = &heap->pools.nodes[number];
	const struct shm_mark_node *shared = &heap->view.marks[number];
	uint32_t above = node->parent_mark;
	uint64_t children = 0;

	for (uint32_t child = 0; child < 64; child++)
		children |= load_relaxed(&shared->children[child]) ? bit64(child) : 0;
	if (children != node->children || load_relaxed(&shared->parent_mark) != above ||
	    (above && load_relaxed(&heap->view.marks[above / 64].children[above % 64]) != number))
		found(findings, "node %lu of the partial set of cache %s is damaged", number,
		      cache_name(heap, node->pool / heap->arenas.count));
	return number + 1 < heap->pools.node_count;
}

/* Clients move both ends meanwhile, so each is compared with a later look at the other. */
static bool ring_is_sound(const struct ring *ring)
{
	uint64_t head = load_ordered(&ring->shared->head);
	uint64_t tail = load_ordered(&ring->shared->tail);

	return head <= tail + 1 && tail <= load_ordered(&ring->shared->head) + ring->capacity;
}

static bool channel_step(const struct heap *heap, uint64_t number, struct findings *findings)
{
	const struct channel *channel = &heap->channels.all[number];
	const struct ledger_channel *record = channel->destroyed ? NULL : channel->record;

	if (number >= heap->channels.count)
		return false;

	const struct shm_channel *shared = &heap->view.channels[number];
	struct ring ring =
		record ? ring_at(&heap->view, (uint32_t)number, record->page, record->capacity)
		       : (struct ring){ 0 };

	if (load_relaxed(&shared->serial) != (record ? record->serial : 0) ||
	    (record && (load_relaxed(&shared->capacity) != record->capacity ||
			load_relaxed(&shared->page) != record->page || !ring_is_sound(&ring))))
		found(findings, "the descriptor of channel %lu is damaged", number);
	return number + 1 < heap->channels.count;
}

static bool word_is_sound(const struct heap *heap, uint64_t word)
{
	uint32_t flags = (uint32_t)word & ~word_holder(word) & ~(uint32_t)HOLDER_CONSTRUCTED;

	if (word_is_shared(word))
		flags &= ~(uint32_t)HOLDER_NAME_FLAGS;
	if (word_is_allocated(word) || word_kind(word) == HOLDER_QUARANTINED)
		flags &= ~(uint32_t)HOLDER_HELD;
	if (word_kind(word) == HOLDER_QUARANTINED && word & HOLDER_KILLED)
		flags &= ~(uint32_t)(HOLDER_KILLED | HOLDER_DEFERRED);
	if (word_kind(word) == HOLDER_LENT && word_id(word))
		flags &= ~(uint32_t)HOLDER_SUSPECT;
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
		return ledger_is_used(&heap->ledger, LEDGER_CHANNELS, word_id(word));
	case HOLDER_CPU:
		return word_id(word) < heap->view.cpu_count;
	case HOLDER_HEAP:
		return word_id(word) <= ledger_get(&heap->ledger, LEDGER_PROGRAMS);
	default:
		return word_names_client(word);
	}
}

/* The words of a run past its slab's `objects` must be RETIRED. */
static void run_check(const struct heap *heap, uint32_t id, uint32_t objects, const char *name,
		      struct findings *findings)
{
	const struct ledger_run *run = ledger_at(&heap->ledger, LEDGER_RUNS, id);
	uint32_t wrong_words = 0;
	uint32_t first_wrong = 0;
	bool map_is_sound = true;

	for (uint32_t number = run->lines * SHM_LINE_WORDS; number--;) {
		uint64_t word = load_relaxed(&heap->view.words[run->first_word + number]);

		if (number < objects ? word_is_sound(heap, word) : !(uint32_t)word)
			continue;
		wrong_words++;
		first_wrong = number;
	}
	if (wrong_words)
		found(findings,
		      "slab %u of cache %s has %u damaged state words, the first that of object %u",
		      id, name, wrong_words, first_wrong);
	for (uint32_t line = 0; line < run->lines; line++)
		map_is_sound &=
			load_relaxed(&heap->view.lines[run->first_word / SHM_LINE_WORDS + line]) ==
			id;
	if (!map_is_sound)
		found(findings, "the map from words to slab %u of cache %s is damaged", id, name);
}

static bool descriptor_is_sound(const struct shm_slab *shared, struct shm_slab wanted)
{
	struct shm_slab seen;

	memcpy(&seen, shared, sizeof(seen));
	wanted.frozen_by = word_kind(seen.frozen_by) == HOLDER_CLIENT ? seen.frozen_by : 0;
	wanted.cursor = seen.cursor;
	wanted.takes = seen.takes;
	wanted.gap = seen.gap;
	return !DIFFER(seen, wanted);
}

/* Without the freeze, a freed object and the one that has taken its place could both be seen. */
static bool extents_are_sound(const struct heap *heap, uint32_t id, const struct shm_slab *slab)
{
	if (!slab->packed_granules || !slab_freeze(&heap->view.slabs[id], SHM_FROZEN_BY_DAEMON))
		return true;

	bool sound = packed_is_sound(&heap->view, slab);

	slab_thaw(&heap->view.slabs[id]);
	return sound;
}

static void slab_check(const struct heap *heap, uint32_t id, struct findings *findings)
{
	const struct ledger_slab *record = ledger_at(&heap->ledger, LEDGER_SLABS, id);
	struct shm_slab slab = slab_describe(heap, id);
	const char *name = cache_name(heap, slab.cache);
	uint64_t first_page = (slab.offset - record->lead) >> SHM_PAGE_SHIFT;

	findings->slabs++;
	findings->objects += slab.objects;
	if (!descriptor_is_sound(&heap->view.slabs[id], slab))
		found(findings, "the descriptor of slab %u of cache %s is damaged", id, name);
	if (load_relaxed(&heap->view.marks[slab.mark / 64].children[slab.mark % 64]) != id)
		found(findings, "the partial set of cache %s has lost slab %u", name, id);
	for (uint64_t page = first_page; page < first_page + record->pages; page++) {
		struct shm_page entry = slab.objects == 1 && page != slab.offset >> SHM_PAGE_SHIFT
						? (struct shm_page){ 0 }
						: page_describe(&slab, page);

		if (DIFFER(heap->view.pages[page], entry)) {
			found(findings, "the page map of slab %u of cache %s is damaged", id, name);
			break;
		}
	}
	if (!extents_are_sound(heap, id, &slab))
		found(findings, "objects overlap in slab %u of cache %s", id, name);

	const char *broken = slab_broken_promise(heap, id);

	if (broken)
		found(findings, "slab %u of cache %s %s", id, name, broken);
	run_check(heap, id, slab.objects, name, findings);
}

static bool slab_step(const struct heap *heap, uint64_t number, struct findings *findings)
{
	uint32_t id = (uint32_t)number;

	if (id && ledger_is_used(&heap->ledger, LEDGER_SLABS, id)) {
		slab_check(heap, id, findings);
	} else if (id) {
		if (load_relaxed(&heap->view.slabs[id].frozen_by) != SHM_FROZEN_BY_DAEMON)
			found(findings, "the descriptor of the retired slab %u is damaged", id);
		run_check(heap, id, 0, "(none)", findings);
	}
	return id + 1 < heap->runs.count;
}

/* No object starts in a free page. */
static bool free_pages_step(const struct heap *heap, uint64_t number, struct findings *findings)
{
	uint32_t first = (uint32_t)number * PAGES_AT_ONCE;
	bool more = false;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		const struct shm_page *pages =
			&heap->view.pages[(uint64_t)arena
					  << (heap->view.arena_shift - SHM_PAGE_SHIFT)];
		uint32_t end = MIN(heap->limits.pages[arena], first + PAGES_AT_ONCE);

		for (uint32_t page = first; page < end; page++) {
			if (load_relaxed(&pages[page].objects) &&
			    buddy_is_free(&heap->arenas.all[arena].buddy, page, 1)) {
				found(findings,
				      "the page map of free page %u in arena %u is damaged", page,
				      arena);
				break;
			}
		}
		more |= end < heap->limits.pages[arena];
	}
	return more;
}

bool check_some(const struct heap *heap, struct check *check, int64_t deadline)
{
	/* Each checks one numbered item, and returns whether there are more. */
	static bool (*const parts[])(const struct heap *, uint64_t, struct findings *) = {
		header_step, cache_step, node_step, channel_step, slab_step, free_pages_step,
	};

	while (check->part < ARRAY_SIZE(parts)) {
		if (!parts[check->part](heap, check->next++, &check->findings)) {
			check->part++;
			check->next = 0;
		}
		if (clock_now() > deadline)
			break;
	}
	return check->part == ARRAY_SIZE(parts);
}
