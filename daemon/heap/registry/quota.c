#include "daemon/heap/registry/quota.h"

#include "daemon/heap/state.h"

#include <errno.h>

uint64_t quota_of(const struct heap *heap, uid_t uid)
{
	for (size_t at = heap->quotas.account_count; at--;)
		if (heap->quotas.accounts[at].uid == uid)
			return heap->quotas.accounts[at].bytes;
	return heap->quotas.usual;
}

uint64_t quota_used(const struct heap *heap, uint32_t slot)
{
	const struct holding *totals = heap->cycle.holdings.totals;
	uint32_t program = client_live(heap, slot)->program;

	return totals[slot].bytes + (program ? totals[HOLDINGS_PROGRAMS + program].bytes : 0);
}

static void quota_show(struct heap *heap, uint32_t slot)
{
	store_relaxed(&heap->view.clients[slot].quota,
		      MIN(quota_of(heap, client_live(heap, slot)->uid), INT64_MAX));
}

void quota_start(struct heap *heap, uint32_t slot)
{
	store_relaxed(&heap->view.clients[slot].drawn, 0);
	store_relaxed(&heap->view.clients[slot].correction, quota_used(heap, slot));
	quota_show(heap, slot);
}

void quota_note(struct heap *heap, uint32_t slot)
{
	heap->clients.all[slot].drawn = load_relaxed(&heap->view.clients[slot].drawn);
}

void quota_correct(struct heap *heap, uint32_t slot)
{
	struct shm_client *client = &heap->view.clients[slot];
	uint64_t before = heap->clients.all[slot].drawn;
	uint64_t after = load_relaxed(&client->drawn);

	/* What was returned during the walk may be missing from the count already. */
	store_relaxed(&client->correction,
		      quota_used(heap, slot) - ((int64_t)(after - before) < 0 ? after : before));
}

int heap_set_quotas(struct heap *heap, const struct heap_quotas *quotas)
{
	struct account_quota *accounts = calloc(quotas->account_count + 1, sizeof(*accounts));
	bool any = quotas->usual;

	if (!accounts)
		return -ENOMEM;
	for (size_t at = 0; at < quotas->account_count; at++) {
		accounts[at] = quotas->accounts[at];
		any |= accounts[at].bytes != 0;
	}
	free(heap->quotas.accounts);
	heap->quotas = (struct heap_quotas){ quotas->usual, accounts, quotas->account_count };
	store_relaxed(&heap->view.header->has_quotas, any);
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++)
		if (client_live(heap, slot))
			quota_show(heap, slot);
	/* Clients without a quota kept no estimate. */
	if (any && heap->clients.live)
		cycle_want(heap);
	return 0;
}
