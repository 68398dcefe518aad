#include "daemon/config/cache.h"

#include "daemon/util/log.h"

#include <errno.h>
#include <event2/event.h>

struct declared_reserve {
	LIST_ENTRY(declared_reserve) link;
	struct declared_caches *declared;
	struct heap_job job;
	char name[SHM_CACHE_NAME_SIZE];
};

static int fail_declared(struct failure *failure, int error, const char *name,
			 const struct failure *cause)
{
	return fail(failure, error, "cannot make the declared cache %s: %s", name, cause->text);
}

static void declared_refuse(struct declared_caches *declared, const char *name, int error,
			    const struct failure *cause)
{
	if (declared->starting && declared->error)
		return;
	declared->error = fail_declared(&declared->failure, error, name, cause);
	if (!declared->starting)
		log_warning("%s%s", declared->failure.text,
			    error == -EEXIST ? "; destroy it and reload, or undo the change, since "
					       "a stored heap will not start like this"
					     : "");
}

static void on_reserved(struct heap_job *job)
{
	AUTO_FREE struct declared_reserve *reserve = job->context;

	LIST_REMOVE(reserve, link);
	if (job->error)
		declared_refuse(reserve->declared, reserve->name, job->error, &job->failure);
}

static int reserve_submit(struct declared_caches *declared, struct heap *heap, const char *name,
			  struct heap_cache_id id, uint64_t objects, struct failure *failure)
{
	struct declared_reserve *reserve;

	LIST_FOREACH(reserve, &declared->growing, link)
		if (reserve->job.cache.serial == id.serial && reserve->job.grow.reserve == objects)
			return 0;
	reserve = malloc(sizeof(*reserve));
	if (!reserve)
		return fail(failure, -ENOMEM, "no memory for the request of a reserve");
	*reserve = (struct declared_reserve){
		.declared = declared,
		.job = { HEAP_JOB_GROW, on_reserved, reserve, id,
			 .grow = { .for_reserve = true, .reserve = objects } },
	};
	snprintf(reserve->name, sizeof(reserve->name), "%s", name);
	LIST_INSERT_HEAD(&declared->growing, reserve, link);
	heap_submit(heap, &reserve->job);
	return 0;
}

static void cache_declare(struct declared_caches *declared, struct heap *heap,
			  const struct config_cache *cache)
{
	const struct heap_cache_spec *spec = &cache->spec;
	uint64_t limit = cache->limit, reserve = cache->reserve;
	struct heap_cache_id id;
	struct failure cause;
	int error = heap_cache_open(heap, spec, &id, &cause);

	/* A merged cache has no limit to lift. */
	if (!error && limit != SETTING_UNSET && (limit || !id.alias))
		error = heap_cache_set_limit(heap, id, limit, &cause);
	if (!error && reserve)
		error = reserve_submit(declared, heap, spec->name.bytes, id, reserve, &cause);
	if (error)
		declared_refuse(declared, spec->name.bytes, error, &cause);
}

int declared_caches_check(const struct heap *heap, const struct config *config,
			  struct failure *failure)
{
	for (size_t at = 0; at < config->cache_count; at++) {
		const struct heap_cache_spec *spec = &config->caches[at].spec;
		struct failure cause;
		int error = heap_cache_check(heap, spec, &cause);

		if (error)
			return fail_declared(failure, error, spec->name.bytes, &cause);
	}
	return 0;
}

int declared_caches_start(struct declared_caches *declared, struct event_base *events,
			  struct heap *heap, const struct config *config, struct failure *failure)
{
	declared->starting = true;
	for (size_t at = 0; !declared->error && at < config->cache_count; at++)
		cache_declare(declared, heap, &config->caches[at]);
	while (!declared->error && !LIST_EMPTY(&declared->growing))
		if (event_base_loop(events, EVLOOP_ONCE))
			return fail(failure, -EIO, "the event loop failed: %m");
	declared->starting = false;
	if (declared->error)
		*failure = declared->failure;
	return declared->error;
}

void declared_caches_reload(struct declared_caches *declared, struct heap *heap,
			    const struct config *config)
{
	for (size_t at = 0; at < config->cache_count; at++)
		cache_declare(declared, heap, &config->caches[at]);
}

void declared_caches_deinit(struct declared_caches *declared)
{
	for (struct declared_reserve *reserve = LIST_FIRST(&declared->growing), *next; reserve;
	     reserve = next) {
		next = LIST_NEXT(reserve, link);
		heap_cancel(&reserve->job);
		free(reserve);
	}
	LIST_INIT(&declared->growing);
}
