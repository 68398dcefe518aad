/* Collects the faults that clients post to the control file. */
#include "shm/debug.h"

#include "base/copy.h"
#include "daemon/heap/registry/registry.h"

#include <errno.h>
#include <string.h>

int faults_restore(struct registry *registry)
{
	struct shm_injection injection = debug_injection(&registry->storage->settings.debug);

	registry->view->header->injection = injection;
	if (!ledger_get(registry->ledger, LEDGER_HAS_DEBUG))
		return 0;
	if (storage_back_debug(registry->storage))
		return -ENOMEM;
	for (uint32_t slot = 0; slot < SHM_MAX_FAULTS; slot++)
		if (load_relaxed(&registry->view->debug->fault_writers[slot]) == FAULT_BY_DAEMON)
			store_relaxed(&registry->view->debug->fault_writers[slot], 0);
	return 0;
}

static void fault_tell(struct registry *registry, const struct shm_fault *posted)
{
	struct heap_fault fault = { .posted = *posted };
	const struct cache *cache =
		cache_find(registry->slabs, (struct heap_cache_id){ .index = posted->cache,
								    .serial = posted->serial });

	if (!posted->kind || posted->kind >= FAULT_KINDS)
		return;
	fault.posted.byte_count = MIN(posted->byte_count, SHM_FAULT_BYTES);
	if (cache)
		memcpy(fault.cache_name, cache->record->name, sizeof(fault.cache_name));
	registry->faults.totals.of_kind[posted->kind]++;
	registry->faults.heard(registry->faults.context, &fault);
}

uint64_t faults_collect(struct registry *registry)
{
	struct shm_debug *debug = registry->view->debug;

	if (!registry->storage->limits.debug || !registry->faults.heard)
		return 0;
	for (uint32_t slot = 0; slot < SHM_MAX_FAULTS; slot++) {
		if (load_acquire(&debug->fault_writers[slot]) != FAULT_COMPLETE)
			continue;

		struct shm_fault posted = load_record(&debug->faults[slot]);

		store_release(&debug->fault_writers[slot], 0);
		fault_tell(registry, &posted);
	}
	return load_relaxed(&debug->lost_faults);
}

const char *faults_find_command(const struct registry *registry, struct shm_track track)
{
	for (uint32_t slot = 0; track.who && slot < ledger_get(registry->ledger, LEDGER_CLIENTS);
	     slot++) {
		const struct ledger_client *record =
			ledger_at(registry->ledger, LEDGER_CLIENTS, slot);

		if (track_is_of(track, (uint32_t)record->pid, record->owner) &&
		    ledger_is_used(registry->ledger, LEDGER_CLIENTS, slot))
			return client_command(registry, slot);
	}
	return "";
}

void faults_note_end(struct registry *registry, uint32_t slot)
{
	const struct ledger_client *record = ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
	struct shm_client *client = &registry->view->clients[slot];

	for (uint32_t at = 0; registry->storage->limits.debug && at < SHM_MAX_FAULTS; at++) {
		uint32_t holder = holder_make(HOLDER_CLIENT, record->owner);

		if (load_relaxed(&registry->view->debug->fault_writers[at]) == holder)
			compare_swap(&registry->view->debug->fault_writers[at], &holder, 0);
	}

	struct shm_fault fault = { .kind = FAULT_END_AFTER_FAILURE,
				   .serial = exchange(&client->failure.serial, 0),
				   .cache = load_relaxed(&client->failure.cache),
				   .size = load_relaxed(&client->failure.size),
				   .finder = load_record(&client->failure.track) };

	if (fault.serial && registry->storage->limits.debug)
		fault_post(registry->view, FAULT_BY_DAEMON, &fault);
	/* Collect now, while the client's record can still give a report its command name. */
	faults_collect(registry);
}
