/* The daemon's side of quotas. It tells each client its quota, and after each sweep corrects the
 * client's estimate of its usage. client/alloc/quota.c has the protocol. */
#include "daemon/heap/registry/registry.h"

#include <errno.h>

uint64_t quota_of(const struct registry *registry, uid_t uid)
{
	for (size_t at = registry->quotas.account_count; at--;)
		if (registry->quotas.accounts[at].uid == uid)
			return registry->quotas.accounts[at].bytes;
	return registry->quotas.usual;
}

uint64_t quota_used(const struct registry *registry, uint32_t slot)
{
	const struct amount *totals = registry->usage.totals;
	uint32_t program = client_live(registry, slot)->program;

	return totals[slot].bytes + (program ? totals[USAGE_PROGRAMS + program].bytes : 0);
}

static void quota_show(struct registry *registry, uint32_t slot)
{
	store_relaxed(&registry->view->clients[slot].quota,
		      MIN(quota_of(registry, client_live(registry, slot)->uid), INT64_MAX));
}

void quota_start(struct registry *registry, uint32_t slot)
{
	store_relaxed(&registry->view->clients[slot].drawn, 0);
	store_relaxed(&registry->view->clients[slot].correction, quota_used(registry, slot));
	quota_show(registry, slot);
}

void quota_note(struct registry *registry, uint32_t slot)
{
	registry->clients.all[slot].drawn = load_relaxed(&registry->view->clients[slot].drawn);
}

void quota_correct(struct registry *registry, uint32_t slot)
{
	struct shm_client *client = &registry->view->clients[slot];
	uint64_t before = registry->clients.all[slot].drawn;
	uint64_t after = load_relaxed(&client->drawn);

	/* The count may already lack what the client returned during the sweep, so this uses the
	 * lower value of `drawn`. */
	store_relaxed(&client->correction,
		      quota_used(registry, slot) -
			      ((int64_t)(after - before) < 0 ? after : before));
}

int quotas_set(struct registry *registry, const struct heap_quotas *quotas)
{
	struct account_quota *accounts = calloc(quotas->account_count + 1, sizeof(*accounts));
	bool any = quotas->usual;

	if (!accounts)
		return -ENOMEM;
	for (size_t at = 0; at < quotas->account_count; at++) {
		accounts[at] = quotas->accounts[at];
		any |= accounts[at].bytes != 0;
	}
	free(registry->quotas.accounts);
	registry->quotas = (struct heap_quotas){ quotas->usual, accounts, quotas->account_count };
	store_relaxed(&registry->view->header->has_quotas, any);
	for (uint32_t slot = 0; slot < registry->storage->limits.clients; slot++)
		if (client_live(registry, slot))
			quota_show(registry, slot);
	/* A client that had no quota has kept no estimate of its usage. */
	return any && registry->clients.live;
}
