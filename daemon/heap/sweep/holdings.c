#include "daemon/heap/sweep/holdings.h"

#include "daemon/heap/store/metadata.h"

#include <errno.h>
#include <search.h>

int holdings_init(struct holdings *holdings)
{
	*holdings = (struct holdings){
		.latest = sparse_new(HOLDINGS_OWNERS * sizeof(*holdings->latest)),
		.totals = sparse_new(HOLDINGS_OWNERS * sizeof(*holdings->totals)),
	};
	return holdings->latest && holdings->totals ? 0 : -ENOMEM;
}

static void key_keep(void *key)
{
	(void)key;
}

static void index_drop(struct holdings *holdings)
{
	tdestroy(holdings->index, key_keep);
	holdings->index = NULL;
}

void holdings_deinit(struct holdings *holdings)
{
	index_drop(holdings);
	free(holdings->entries);
	sparse_free(holdings->latest, HOLDINGS_OWNERS * sizeof(*holdings->latest));
	sparse_free(holdings->totals, HOLDINGS_OWNERS * sizeof(*holdings->totals));
}

void holdings_clear(struct holdings *holdings)
{
	/* Reading first leaves the pages of unused owners untouched. */
	for (uint32_t owner = 0; owner < holdings->owner_end; owner++) {
		if (!holdings->totals[owner].objects)
			continue;
		holdings->totals[owner] = (struct holding){ 0 };
		holdings->latest[owner] = 0;
	}
	holdings->count = 0;
	holdings->owner_end = 0;
}

/* A key is no pointer, but owner:16 | cache:16 | entry:32. */
static int key_compare(const void *left, const void *right)
{
	uintptr_t a = (uintptr_t)left >> 32;
	uintptr_t b = (uintptr_t)right >> 32;

	return (a > b) - (a < b);
}

/* Returns the entry's number plus 1, or 0 without memory. */
static uint32_t entry_find(struct holdings *holdings, uint32_t owner, uint32_t cache)
{
	if (holdings->count == holdings->room) {
		uint32_t room = MAX(2 * holdings->room, 64);
		void *entries = reallocarray(holdings->entries, room, sizeof(*holdings->entries));

		if (!entries)
			return 0;
		holdings->entries = entries;
		holdings->room = room;
	}

	uintptr_t key = (uintptr_t)(owner << 16 | cache) << 32 | holdings->count;
	/* NOLINTNEXTLINE(performance-no-int-to-ptr) */
	void **found = tsearch((void *)key, &holdings->index, key_compare);

	if (!found)
		return 0;
	if ((uintptr_t)*found == key)
		holdings->entries[holdings->count++] =
			(struct holdings_entry){ .owner = (uint16_t)owner,
						 .cache = (uint16_t)cache };
	return (uint32_t)(uintptr_t)*found + 1;
}

static void holding_add(struct holding *holding, struct holding more)
{
	holding->objects += more.objects;
	holding->bytes += more.bytes;
}

void holdings_add(struct holdings *holdings, uint32_t owner, uint32_t cache, struct holding more)
{
	uint32_t *latest = &holdings->latest[owner];

	holdings->owner_end = MAX(holdings->owner_end, owner + 1);
	holding_add(&holdings->totals[owner], more);
	if (!*latest || holdings->entries[*latest - 1].cache != cache)
		*latest = entry_find(holdings, owner, cache);
	if (*latest)
		holding_add(&holdings->entries[*latest - 1].holding, more);
}

static int entry_compare(const void *left, const void *right)
{
	const struct holdings_entry *a = left;
	const struct holdings_entry *b = right;

	if (a->owner != b->owner)
		return a->owner - b->owner;
	if (a->holding.bytes != b->holding.bytes)
		return a->holding.bytes > b->holding.bytes ? -1 : 1;
	return a->cache - b->cache;
}

void holdings_finish(struct holdings *holdings)
{
	index_drop(holdings);
	if (holdings->count)
		qsort(holdings->entries, holdings->count, sizeof(*holdings->entries),
		      entry_compare);
}
