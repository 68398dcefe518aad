/* Removes damaged records from the ledger's copy, so that the rest can be loaded. A record stays if
 * the places of others depend on it, and the load then fails. */
#include "daemon/inspect/offline.h"

#include <assert.h>

enum {
	LARGEST_RECORD = 1024,
};

static const struct table {
	const char *record;
	bool dispensable;
} tables[LEDGER_TABLES] = {
	[LEDGER_CACHES] = { "cache", true },	  [LEDGER_CLIENTS] = { "client", true },
	[LEDGER_PROGRAMS] = { "program", false }, [LEDGER_NAMES] = { "name", true },
	[LEDGER_LEAVES] = { "leaf", false },	  [LEDGER_RUNS] = { "run", false },
	[LEDGER_SLABS] = { "slab", true },	  [LEDGER_TUNINGS] = { "tuning", true },
	[LEDGER_SIDES] = { "side room", false },  [LEDGER_CHANNELS] = { "channel", true },
	[LEDGER_ALIASES] = { "alias", true },
};

static void table_salvage(struct offline_heap *offline, enum ledger_table table)
{
	struct ledger *ledger = &offline->ledger;
	uint64_t record[LARGEST_RECORD / sizeof(uint64_t)];

	assert(ledger->header->constants.tables[table].stride <= sizeof(record));
	for (uint32_t index = 0; index < ledger_get(ledger, table); index++) {
		if (ledger_read(ledger, table, index, record) != LEDGER_DAMAGED)
			continue;
		offline_note(offline, "the ledger's record of %s %u is damaged%s",
			     tables[table].record ?: "item", index,
			     tables[table].dispensable ? ", and is left out" : "");
		if (tables[table].dispensable)
			ledger_erase(ledger, table, index);
		else if (table == LEDGER_PROGRAMS)
			ledger_commit(ledger, table, index,
				      &(struct ledger_program){ .command = "?" }, LEDGER_LIVE);
	}
}

static void orphans_drop(struct offline_heap *offline)
{
	struct ledger *ledger = &offline->ledger;
	struct ledger_slab slab;
	struct ledger_alias alias;
	uint32_t dropped = 0;

	for (uint32_t id = 0; id < ledger_get(ledger, LEDGER_SLABS); id++) {
		if (ledger_read(ledger, LEDGER_SLABS, id, &slab) != LEDGER_LIVE ||
		    ledger_is_used(ledger, LEDGER_CACHES, slab.cache))
			continue;
		ledger_erase(ledger, LEDGER_SLABS, id);
		dropped++;
	}
	for (uint32_t slot = 0; slot < ledger_get(ledger, LEDGER_ALIASES); slot++) {
		if (ledger_read(ledger, LEDGER_ALIASES, slot, &alias) != LEDGER_LIVE ||
		    ledger_is_used(ledger, LEDGER_CACHES, alias.cache))
			continue;
		ledger_erase(ledger, LEDGER_ALIASES, slot);
		dropped++;
	}
	if (dropped)
		offline_note(offline, "slabs and aliases without a cache are left out: %u",
			     dropped);
}

void offline_salvage(struct offline_heap *offline)
{
	for (enum ledger_table table = 0; table < LEDGER_TABLES; table++)
		table_salvage(offline, table);
	orphans_drop(offline);
}
