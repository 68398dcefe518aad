/* A producer hands a job to a consumer, and writes to it after the consumer has freed it. Caught by
 * slubd --debug PU. */
#include "must.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

struct job {
	uint64_t id;
	uint32_t retries;
};

static struct job *job_submit(slub_cache *jobs)
{
	struct job *job = slub_cache_alloc(jobs, SLUB_ZERO);

	MUST(job);
	return job;
}

static void job_consume(slub_heap *heap, slub_ref ref)
{
	struct job *job = slub_take(heap, ref);

	MUST(job);
	MUST(slub_free(heap, job) == 0);
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);

	MUST(heap);

	slub_cache *jobs = slub_cache_create(heap, "job", sizeof(struct job), 0, 0, NULL);

	MUST(jobs);

	struct job *job = job_submit(jobs);
	slub_ref ref = slub_ref_of(heap, job);
	pid_t consumer = fork();

	if (consumer < 0)
		err(1, "fork");
	if (consumer == 0) {
		prctl(PR_SET_NAME, "consumer");
		job_consume(heap, ref);
		return 0;
	}
	waitpid(consumer, NULL, 0);
	job->retries = 1;
	slub_disconnect(heap);
}
