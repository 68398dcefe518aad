/* The model's messages for a census. */
#include "daemon/report/account.h"
#include "daemon/report/model.h"

/* A figure that has the same name in both. */
#define COPY(to, from, field) ((to).field = (from)->field)

static Slubd__Node model_node(struct census_node *counted)
{
	Slubd__Node node = SLUBD__NODE__INIT;

	COPY(node, counted, node);
	COPY(node, counted, page_size);
	COPY(node, counted, lacks_hugetlb);
	COPY(node, counted, total_bytes);
	COPY(node, counted, free_bytes);
	COPY(node, counted, active_bytes);
	COPY(node, counted, backed_bytes);
	COPY(node, counted, huge_bytes);
	node.page_kind = (char *)page_kind_name(counted->page_kind);
	node.slab_bytes = node.total_bytes - MIN(node.free_bytes, node.total_bytes);
	node.n_free_blocks = CENSUS_ORDERS;
	node.free_blocks = counted->free_blocks;
	return node;
}

Slubd__Statistics model_memory(struct model *model, const struct census *census)
{
	Slubd__Statistics statistics = SLUBD__STATISTICS__INIT;

	COPY(statistics, census, age_ms);
	COPY(statistics, census, persistent_bytes);
	COPY(statistics, census, persistent_objects);
	COPY(statistics, census, queued_bytes);
	COPY(statistics, census, queued_objects);
	COPY(statistics, census, lent_bytes);
	COPY(statistics, census, lent_objects);
	COPY(statistics, census, cpu_bytes);
	COPY(statistics, census, metadata_bytes);
	COPY(statistics, census, max_bytes);
	COPY(statistics, census, unreachable_cpus);
	model_repeat(model, &statistics, nodes, census->node_count);
	for (size_t at = 0; at < statistics.n_nodes; at++) {
		Slubd__Node *node = statistics.nodes[at];

		*node = model_node(&census->nodes[at]);
		statistics.total_bytes += node->total_bytes;
		statistics.free_bytes += node->free_bytes;
		statistics.slab_bytes += node->slab_bytes;
		statistics.active_bytes += node->active_bytes;
		statistics.backed_bytes += node->backed_bytes;
		statistics.huge_bytes += node->huge_bytes;
	}
	return statistics;
}

static void cache_add_pools(struct model *model, const struct census *census,
			    const struct census_pool *pools, Slubd__Cache *cache)
{
	size_t count = 0;

	for (size_t at = 0; pools && at < census->node_count; at++)
		count += pools[at].slabs != 0;
	model_repeat(model, cache, nodes, count);
	for (size_t at = 0, row = 0; pools && row < cache->n_nodes; at++) {
		Slubd__Pool pool = SLUBD__POOL__INIT;

		COPY(pool, &census->nodes[at], node);
		COPY(pool, &pools[at], slabs);
		COPY(pool, &pools[at], objects);
		COPY(pool, &pools[at], active_objects);
		COPY(pool, &pools[at], cpu_objects);
		if (pool.slabs)
			*cache->nodes[row++] = pool;
	}
}

Slubd__Cache model_cache(struct model *model, const struct census *census,
			 const struct census_cache *counted)
{
	Slubd__Cache cache = SLUBD__CACHE__INIT;

	cache.name = model_text(model, counted->name, sizeof(counted->name));
	COPY(cache, counted, large);
	COPY(cache, counted, object_size);
	COPY(cache, counted, stride);
	COPY(cache, counted, align);
	COPY(cache, counted, objects_per_slab);
	COPY(cache, counted, pages_per_slab);
	COPY(cache, counted, min_partial);
	COPY(cache, counted, cpu_partial);
	COPY(cache, counted, batch);
	COPY(cache, counted, objects);
	COPY(cache, counted, active_objects);
	COPY(cache, counted, cpu_objects);
	COPY(cache, counted, active_bytes);
	COPY(cache, counted, slab_bytes);
	COPY(cache, counted, empty_slabs);
	COPY(cache, counted, partial_slabs);
	COPY(cache, counted, full_slabs);
	COPY(cache, counted, active_slabs);
	COPY(cache, counted, waste_bytes);
	COPY(cache, counted, limit);
	COPY(cache, counted, flags);
	COPY(cache, counted, index);
	COPY(cache, counted, serial);
	COPY(cache, counted, packed);
	COPY(cache, counted, aliases);
	COPY(cache, counted, colours);
	COPY(cache, counted, reserve);
	COPY(cache, counted, quarantined_objects);
	COPY(cache, counted, unlocked_slabs);
	COPY(cache, counted, debug);
	COPY(cache, &counted->events, refills);
	COPY(cache, &counted->events, flushes);
	COPY(cache, &counted->events, growths);
	COPY(cache, &counted->events, releases);
	COPY(cache, &counted->events, failures);
	COPY(cache, &counted->events, remote_frees);
	cache_add_pools(model, census, counted->pools, &cache);
	if (cache.large) {
		cache.stride = cache.objects ? cache.slab_bytes / cache.objects : SHM_PAGE_SIZE;
		cache.object_size = cache.stride;
		cache.objects_per_slab = 1;
		cache.pages_per_slab = (uint32_t)div_round_up(cache.stride, SHM_PAGE_SIZE);
	}
	return cache;
}

void model_add_caches(struct model *model, const struct census *census,
		      Slubd__Statistics *statistics)
{
	model_repeat(model, statistics, caches, census->cache_count);
	for (size_t at = 0; at < statistics->n_caches; at++)
		*statistics->caches[at] = model_cache(model, census, &census->caches[at]);
}

/* What the clients and programs of one report share. */
struct owners {
	struct model *model;
	size_t most_holdings;
	int64_t accounts_deadline;
};

static char *owner_account(const struct owners *owners, uid_t uid)
{
	struct account_name name = account_name(uid, owners->accounts_deadline);

	return model_text(owners->model, name.text, sizeof(name.text));
}

static Slubd__Holding **owner_holdings(const struct owners *owners, struct census_holdings holdings,
				       size_t *count)
{
	*count = MIN(holdings.count, owners->most_holdings);

	Slubd__Holding **rows = model_rows(owners->model, count, sizeof(**rows));

	for (size_t at = 0; at < *count; at++) {
		const struct census_holding *counted = &holdings.all[at];

		slubd__holding__init(rows[at]);
		rows[at]->cache =
			model_text(owners->model, counted->cache->name, SHM_CACHE_NAME_SIZE);
		COPY(*rows[at], counted, objects);
		COPY(*rows[at], counted, bytes);
	}
	return rows;
}

static Slubd__Client owner_client(const struct owners *owners, const struct census_client *counted)
{
	Slubd__Client client = SLUBD__CLIENT__INIT;

	COPY(client, counted, owner);
	COPY(client, counted, pid);
	COPY(client, counted, uid);
	COPY(client, counted, program);
	COPY(client, counted, quota);
	COPY(client, counted, over_quota);
	COPY(client, counted, objects);
	COPY(client, counted, bytes);
	COPY(client, counted, holds);
	client.account = owner_account(owners, counted->uid);
	client.command = model_text(owners->model, counted->command, sizeof(counted->command));
	client.path = counted->uses_rseq ? "rseq" : "direct";
	client.caches = owner_holdings(owners, counted->holdings, &client.n_caches);
	return client;
}

static Slubd__Program owner_program(const struct owners *owners,
				    const struct census_program *counted)
{
	Slubd__Program program = SLUBD__PROGRAM__INIT;

	COPY(program, counted, uid);
	COPY(program, counted, clients);
	COPY(program, counted, objects);
	COPY(program, counted, bytes);
	program.program = counted->tag;
	program.account = counted->tag ? owner_account(owners, counted->uid) : "";
	program.command = model_text(owners->model, counted->command, sizeof(counted->command));
	program.caches = owner_holdings(owners, counted->holdings, &program.n_caches);
	return program;
}

static int compare(uint64_t left, uint64_t right)
{
	return (left > right) - (left < right);
}

static int client_compare(const void *left, const void *right)
{
	const Slubd__Client *one = *(Slubd__Client *const *)left;
	const Slubd__Client *other = *(Slubd__Client *const *)right;

	return compare(other->bytes, one->bytes) ?: compare(one->owner, other->owner);
}

static int program_compare(const void *left, const void *right)
{
	const Slubd__Program *one = *(Slubd__Program *const *)left;
	const Slubd__Program *other = *(Slubd__Program *const *)right;

	return compare(other->bytes, one->bytes) ?: compare(one->program, other->program);
}

void model_add_owners(struct model *model, const struct census *census,
		      Slubd__Statistics *statistics)
{
	size_t count = census->client_count + census->program_count;
	struct owners owners = { model, MODEL_MAX_HOLDINGS / MAX(count, 1),
				 clock_now() + ACCOUNT_PATIENCE };

	model_repeat(model, statistics, clients, census->client_count);
	for (size_t at = 0; at < statistics->n_clients; at++)
		*statistics->clients[at] = owner_client(&owners, &census->clients[at]);
	model_repeat(model, statistics, programs, census->program_count);
	for (size_t at = 0; at < statistics->n_programs; at++)
		*statistics->programs[at] = owner_program(&owners, &census->programs[at]);
	if (model->starved)
		return;
	qsort(statistics->clients, statistics->n_clients, sizeof(void *), client_compare);
	qsort(statistics->programs, statistics->n_programs, sizeof(void *), program_compare);
}
