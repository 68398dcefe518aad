#include "daemon/heap/registry/usage.h"

#include "daemon/heap/store/metadata.h"

#include <errno.h>
#include <search.h>

int usage_init(struct usage *usage)
{
	*usage = (struct usage){
		.latest = sparse_new(USAGE_OWNERS, sizeof(*usage->latest)),
		.totals = sparse_new(USAGE_OWNERS, sizeof(*usage->totals)),
	};
	return usage->latest && usage->totals ? 0 : -ENOMEM;
}

static void key_keep(void *key)
{
	(void)key;
}

static void index_drop(struct usage *usage)
{
	tdestroy(usage->index, key_keep);
	usage->index = NULL;
}

void usage_deinit(struct usage *usage)
{
	index_drop(usage);
	free(usage->entries);
	sparse_free(usage->latest);
	sparse_free(usage->totals);
}

void usage_clear(struct usage *usage)
{
	/* Testing before clearing keeps the pages of unused owners unbacked. */
	for (uint32_t owner = 0; owner < usage->owner_end; owner++) {
		if (!usage->totals[owner].objects)
			continue;
		usage->totals[owner] = (struct amount){ 0 };
		usage->latest[owner] = 0;
	}
	usage->count = 0;
	usage->owner_end = 0;
}

/* A key of the tree is not a pointer, but the bits owner:16 | cache:16 | entry:32. */
static int key_compare(const void *left, const void *right)
{
	return COMPARE((uintptr_t)left >> 32, (uintptr_t)right >> 32);
}

/* Finds or adds an entry. Returns its number plus 1, or 0 if memory is short. */
static uint32_t entry_find(struct usage *usage, uint32_t owner, uint32_t cache)
{
	void *entries = array_extend(usage->entries, usage->count, sizeof(*usage->entries));

	if (!entries)
		return 0;
	usage->entries = entries;

	uintptr_t key = (uintptr_t)(owner << 16 | cache) << 32 | usage->count;
	/* NOLINTNEXTLINE(performance-no-int-to-ptr) */
	void **found = tsearch((void *)key, &usage->index, key_compare);

	if (!found)
		return 0;
	if ((uintptr_t)*found == key)
		usage->entries[usage->count++] =
			(struct usage_entry){ .owner = (uint16_t)owner, .cache = (uint16_t)cache };
	return (uint32_t)(uintptr_t)*found + 1;
}

static void amount_add(struct amount *amount, struct amount more)
{
	amount->objects += more.objects;
	amount->bytes += more.bytes;
}

void usage_add(struct usage *usage, uint32_t owner, uint32_t cache, struct amount more)
{
	uint32_t *latest = &usage->latest[owner];

	usage->owner_end = MAX(usage->owner_end, owner + 1);
	amount_add(&usage->totals[owner], more);
	if (!*latest || usage->entries[*latest - 1].cache != cache)
		*latest = entry_find(usage, owner, cache);
	if (*latest)
		amount_add(&usage->entries[*latest - 1].amount, more);
}

static int entry_compare(const void *left, const void *right)
{
	const struct usage_entry *a = left;
	const struct usage_entry *b = right;

	return COMPARE(a->owner, b->owner) ?: COMPARE(b->amount.bytes, a->amount.bytes) ?: COMPARE(a->cache, b->cache);
}

void usage_finish(struct usage *usage)
{
	index_drop(usage);
	if (usage->count)
		qsort(usage->entries, usage->count, sizeof(*usage->entries), entry_compare);
}
