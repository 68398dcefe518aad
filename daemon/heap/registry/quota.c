/* The daemon's side of quotas: it tells clients and programs theirs. client/alloc/quota.c has the
 * protocol. */
#include "daemon/heap/registry/registry.h"

#include <errno.h>

uint64_t quota_of(const struct registry *registry, uid_t uid)
{
	for (size_t at = registry->quotas.account_count; at--;)
		if (registry->quotas.accounts[at].uid == uid)
			return registry->quotas.accounts[at].bytes;
	return registry->quotas.usual;
}

void quota_show(struct registry *registry, uint32_t slot)
{
	store_relaxed(&registry->view->clients[slot].account.quota,
		      MIN(quota_of(registry, client_live(registry, slot)->uid), INT64_MAX));
}

/* Only whether a program has a quota matters. Tag 0 stands for programs of any account. */
void quota_show_program(struct registry *registry, uint32_t tag)
{
	store_relaxed(&registry->view->programs[tag].account.quota,
		      tag ? quota_of(registry, registry->programs.all[tag].uid)
			  : registry->quotas.usual || registry->quotas.account_count);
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
	for (uint32_t tag = 0; tag < registry->storage->limits.programs; tag++)
		quota_show_program(registry, tag);
	return any && registry->storage->limits.programs > 1;
}
