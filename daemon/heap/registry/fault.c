#include "shm/fault.h"

#include "daemon/heap/state.h"

#include <errno.h>
#include <string.h>

int faults_prepare(struct heap *heap)
{
	if (heap->limits.debug)
		return 0;
	if (metadata_table_reach(&heap->regions[SHM_REGION_DEBUG], 1))
		return -ENOMEM;
	ledger_set(&heap->ledger, LEDGER_HAS_DEBUG, 1);
	heap_raise_limit(heap, debug, 1);
	return 0;
}

int faults_restore(struct heap *heap)
{
	struct shm_injection injection = debug_injection(&heap->settings.debug);

	heap->view.header->injection = injection;
	if (!ledger_get(&heap->ledger, LEDGER_HAS_DEBUG))
		return 0;
	if (faults_prepare(heap))
		return -ENOMEM;
	for (uint32_t slot = 0; slot < SHM_MAX_FAULTS; slot++)
		if (load_relaxed(&heap->view.debug->fault_writers[slot]) == FAULT_BY_DAEMON)
			store_relaxed(&heap->view.debug->fault_writers[slot], 0);
	return 0;
}

static void fault_tell(struct heap *heap, const struct shm_fault *posted)
{
	struct heap_fault fault = { .posted = *posted };
	const struct cache *cache = cache_find(
		heap, (struct heap_cache_id){ .index = posted->cache, .serial = posted->serial });

	if (!posted->kind || posted->kind >= FAULT_KINDS)
		return;
	fault.posted.byte_count = MIN(posted->byte_count, SHM_FAULT_BYTES);
	if (cache)
		memcpy(fault.cache_name, cache->record->name, sizeof(fault.cache_name));
	heap->faults.totals.of_kind[posted->kind]++;
	heap->faults.heard(heap->faults.context, &fault);
}

uint64_t heap_collect_faults(struct heap *heap)
{
	struct shm_debug *debug = heap->view.debug;

	if (!heap->limits.debug || !heap->faults.heard)
		return 0;
	for (uint32_t slot = 0; slot < SHM_MAX_FAULTS; slot++) {
		if (load_acquire(&debug->fault_writers[slot]) != FAULT_COMPLETE)
			continue;

		struct shm_fault posted = debug->faults[slot];

		store_release(&debug->fault_writers[slot], 0);
		fault_tell(heap, &posted);
	}
	return load_relaxed(&debug->lost_faults);
}

void heap_watch_faults(struct heap *heap,
		       void (*heard)(void *context, const struct heap_fault *fault), void *context)
{
	heap->faults.heard = heard;
	heap->faults.context = context;
	heap_collect_faults(heap);
}

struct fault_totals faults_total(struct heap *heap)
{
	heap->faults.totals.lost = heap_collect_faults(heap);
	return heap->faults.totals;
}

void faults_find_command(const struct heap *heap, uint32_t pid,
			 char command[static SHM_COMMAND_SIZE])
{
	memset(command, 0, SHM_COMMAND_SIZE);
	for (uint32_t slot = 0; pid && slot < ledger_get(&heap->ledger, LEDGER_CLIENTS); slot++) {
		const struct ledger_client *record = ledger_at(&heap->ledger, LEDGER_CLIENTS, slot);

		if ((uint32_t)record->pid == pid &&
		    ledger_is_used(&heap->ledger, LEDGER_CLIENTS, slot)) {
			memcpy(command, record->command, SHM_COMMAND_SIZE - 1);
			return;
		}
	}
}

void faults_note_end(struct heap *heap, uint32_t slot)
{
	const struct ledger_client *record = ledger_at(&heap->ledger, LEDGER_CLIENTS, slot);
	struct shm_client *client = &heap->view.clients[slot];

	for (uint32_t at = 0; heap->limits.debug && at < SHM_MAX_FAULTS; at++) {
		uint32_t holder = holder_make(HOLDER_CLIENT, record->owner);

		if (load_relaxed(&heap->view.debug->fault_writers[at]) == holder)
			compare_swap(&heap->view.debug->fault_writers[at], &holder, 0);
	}

	struct shm_fault fault = { .kind = FAULT_END_AFTER_FAILURE,
				   .serial = exchange(&client->failure.serial, 0),
				   .cache = client->failure.cache,
				   .size = client->failure.size,
				   .finder = client->failure.track };

	if (fault.serial && heap->limits.debug)
		fault_post(&heap->view, FAULT_BY_DAEMON, &fault);
	/* While its record still has its name. */
	heap_collect_faults(heap);
}
