#include "tests/fault/fuzz/rig.h"

#include <event2/event.h>

int rig_init(struct rig *rig, const struct heap_settings *settings, struct failure *failure)
{
	*rig = (struct rig){ .events = event_base_new() };
	require(rig->events, "%m");
	return heap_open(&rig->heap, rig->events, settings, failure)
		       ?: heap_start(rig->heap, failure);
}

void rig_deinit(struct rig *rig)
{
	heap_free(rig->heap);
	event_base_free(rig->events);
}

static void job_done(struct heap_job *job)
{
	job->context = NULL;
}

void rig_run(struct rig *rig, struct heap_job *job)
{
	job->done = job_done;
	job->context = rig;
	heap_submit(rig->heap, job);
	while (job->context)
		event_base_loop(rig->events, EVLOOP_ONCE);
}

uint32_t rig_grow(struct rig *rig, uint32_t index)
{
	struct heap_job job = {
		.kind = HEAP_JOB_GROW,
		.cache = { .index = index,
			   .serial = rig->heap->slabs.caches.all[index].shared.serial },
		.grow = { .grants = pool_at(&rig->heap->slabs, index, 0)->grants,
			  .size = 300 * KIB,
			  .wants_list = true },
	};

	rig_run(rig, &job);
	return job.error ? 0 : job.grow.granted_slab;
}

void rig_check(struct rig *rig, bool must_be_sound)
{
	struct heap_job job = { .kind = HEAP_JOB_CHECK };

	rig_run(rig, &job);
	require(!job.error, "%s", job.failure.text);
	require(!must_be_sound || !job.findings.problems, "%s", job.findings.sentences[0]);
	findings_deinit(&job.findings);
}
