#include "tests/unit/rig.h"

#include <event2/event.h>

struct heap_settings rig_settings(void)
{
	struct heap_settings settings;

	heap_settings_init(&settings);
	settings.size = 64 * MIB;
	settings.hugepages = HUGEPAGES_OFF;
	settings.size_classes = SIZE_CLASSES_KERNEL;
	settings.min_objects = 20;
	settings.min_order = 0;
	settings.max_order = 3;
	return settings;
}

static void rig_stop(void *context)
{
	struct heap *heap = context;
	struct event_base *events = heap->events;

	heap_free(heap);
	event_base_free(events);
}

struct heap *rig_start(struct heap_settings settings)
{
	struct failure failure;
	struct heap *heap;

	if (heap_open(&heap, event_base_new(), &settings, &failure) || heap_start(heap, &failure))
		fail_msg("%s", failure.text);
	defer(rig_stop, heap);
	return heap;
}

struct heap *rig_restart(struct heap *heap, struct heap_settings settings)
{
	defer_cancel(rig_stop, heap);
	rig_stop(heap);
	return rig_start(settings);
}

static void actor_free(void *context)
{
	actor_die(context);
	free(context);
}

struct actor *actor_new(struct heap *heap)
{
	struct heap_credentials credentials = { getpid(), geteuid(), "actor", true };
	struct heap_identity identity;
	struct failure failure;

	if (heap_attach(heap, &credentials, &identity, &failure))
		fail_msg("%s", failure.text);

	struct actor *actor = malloc(sizeof(*actor));

	assert_non_null(actor);
	*actor = (struct actor){ heap, holder_make(HOLDER_CLIENT, identity.owner), identity.owner,
				 identity.lock_fd };
	defer(actor_free, actor);
	return actor;
}

void actor_die(struct actor *actor)
{
	fd_closep(&actor->lock);
}

static void job_done(struct heap_job *job)
{
	job->done = NULL;
}

int rig_run(struct heap *heap, struct heap_job *job)
{
	job->done = job_done;
	heap_submit(heap, job);
	while (job->done)
		event_base_loop(heap->events, EVLOOP_ONCE);
	return job->error;
}

bool rig_turn(struct heap *heap)
{
	event_base_loop(heap->events, EVLOOP_ONCE | EVLOOP_NONBLOCK);
	return true;
}

void rig_sweep(struct heap *heap)
{
	struct heap_job job = { .kind = HEAP_JOB_CHECK };

	assert_int_equal(rig_run(heap, &job), 0);
	if (job.findings.problems)
		fail_msg("the check found: %s", job.findings.sentences[0]);
}

void rig_shrink(struct heap *heap)
{
	struct heap_job job = { .kind = HEAP_JOB_SHRINK, .shrink.every_cache = true };

	assert_int_equal(rig_run(heap, &job), 0);
}

void rig_forbid_audits(struct heap *heap)
{
	assert_false(heap->auditor.lane.running);
	heap->auditor.lane.running = true;
}

void rig_allow_audits(struct heap *heap)
{
	heap->auditor.lane.running = false;
	scheduler_want(&heap->scheduler);
}

uint64_t rig_objects_out(const struct heap *heap)
{
	uint64_t count = 0;

	for (uint32_t id = 1; id < heap->slabs.runs.count; id++) {
		if (!ledger_is_used(&heap->storage.ledger, LEDGER_SLABS, id))
			continue;

		struct shm_slab slab = slab_describe(&heap->slabs, id);

		for (uint32_t at = 0; at < slab.objects; at++) {
			enum holder_kind kind = word_kind(
				load_relaxed(&heap->storage.view.words[slab.first_word + at]));

			count += kind != HOLDER_FREE && kind != HOLDER_CPU;
		}
	}
	return count;
}

bool rig_has_forgotten(const struct heap *heap, uint32_t owner)
{
	return !ledger_is_used(&heap->storage.ledger, LEDGER_CLIENTS, owner % SHM_MAX_CLIENTS);
}

uint64_t *canary_plant(const struct heap *heap, uint32_t index)
{
	uint64_t *word = &heap->storage.view.words[index];

	store_ordered(word, word_reset(load_relaxed(word), HOLDER_DYING));
	return word;
}

bool canary_lives(const uint64_t *canary)
{
	return word_kind(load_ordered(canary)) == HOLDER_DYING;
}

struct heap_cache_id rig_cache(struct heap *heap, const char *name, uint64_t size)
{
	struct heap_cache_spec spec = { .name = { name, strlen(name) }, .size = size };
	struct heap_cache_id id;
	struct failure failure;

	if (heap_cache_open(heap, &spec, &id, &failure))
		fail_msg("%s", failure.text);
	return id;
}

uint32_t rig_grow(struct heap *heap, struct heap_cache_id cache)
{
	struct pool *pool = pool_at(&heap->slabs, cache.index, 0);
	struct heap_job job = { .kind = HEAP_JOB_GROW,
				.cache = cache,
				.grow = { .this_arena = true, .grants = pool->grants } };

	pool->next_batch = 0;
	if (rig_run(heap, &job))
		fail_msg("%s", job.failure.text);
	return job.grow.granted_slab;
}

Slubd__Cache rig_count(struct heap *heap, struct heap_cache_id cache)
{
	AUTO_MODEL struct model model = { 0 };
	Slubd__Cache counted = SLUBD__CACHE__INIT;

	rig_sweep(heap);

	struct census *census = heap_census(heap, &model);

	assert_non_null(census);
	for (size_t at = 0; at < census->statistics.n_caches; at++)
		if (census->statistics.caches[at]->index == cache.index)
			counted = *census->statistics.caches[at];
	return counted;
}

struct slab_request actor_request(const struct actor *actor, struct heap_cache_id cache)
{
	return (struct slab_request){ .lists = { &actor->heap->storage.view, __rseq_offset,
						 cache.index },
				      .serial = cache.serial,
				      .holder = actor->holder,
				      .batch = 1 };
}

struct shm_object actor_take(const struct actor *actor, struct heap_cache_id cache)
{
	struct slab_request request = actor_request(actor, cache);
	struct shm_object object;
	uint32_t active_slab = 0;

	assert_true(slab_take_any(&request, &active_slab, &object));
	return object;
}

bool slab_is_marked(const struct heap *heap, uint32_t id)
{
	uint32_t mark = slab_describe(&heap->slabs, id).mark;

	return heap->storage.view.marks[mark / 64].marks & bit64(mark);
}

uint32_t slab_of(const struct heap *heap, struct shm_object object)
{
	return heap->storage.view.lines[object.index / SHM_LINE_WORDS];
}
