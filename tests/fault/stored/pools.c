#include "tests/fault/stored/pools.h"

#define POOLS_NAME "pools"

enum {
	JOB_SIZE = 300,
};

/* The messages of the pool, which are stamped with these numbers. */
enum job {
	JOB_RETURNED, /* claimed, and given back */
	JOB_CLAIMED,  /* by a client that died */
	JOB_RETRIED,  /* given back once, and claimed again by that client */
	JOB_FRESH,
	JOBS,
};

/* Published as POOLS_NAME. */
struct pools {
	uint64_t jobs;	  /* the id of the acknowledged channel */
	uint64_t inbox;	  /* that of a dead client's inbox */
	slub_ref lost[3]; /* in that inbox, in a transient channel, and claimed from a destroyed one
			   */
};

static slub_ref job_send(slub_heap *heap, slub_channel *channel, uint64_t stamp)
{
	void *object = stamped_new(heap, JOB_SIZE, 0, stamp);
	slub_ref ref = got(slub_ref_of(heap, object));

	assert_ok(slub_send(channel, object, JOB_SIZE, 0));
	return ref;
}

static const void *job_claim(slub_channel *channel)
{
	return got(slub_claim(channel, NULL, NULL, 0));
}

void pools_write(slub_heap *heap)
{
	struct pools *pools = got(slub_object_open(heap, POOLS_NAME, sizeof(*pools)));
	slub_channel *jobs = got(slub_channel_create(heap, "jobs", JOBS, SLUB_ACKED));
	slub_channel *inbox = got(slub_channel_create(heap, NULL, 1, 0));
	slub_channel *brief =
		got(slub_channel_create(heap, "brief", 1, SLUB_ACKED | SLUB_TRANSIENT));
	slub_channel *doomed = got(slub_channel_create(heap, "doomed", 1, SLUB_ACKED));

	/* This makes both lists wrap around. */
	for (unsigned lap = 0; lap < 2 * JOBS + 1; lap++) {
		job_send(heap, jobs, 0);
		assert_ok(slub_nack(jobs, job_claim(jobs)));
		assert_ok(slub_ack(jobs, job_claim(jobs)));
	}
	for (enum job job = 0; job < JOB_FRESH; job++)
		job_send(heap, jobs, job);

	const void *returned = job_claim(jobs);

	job_claim(jobs);
	assert_ok(slub_nack(jobs, job_claim(jobs)));
	job_claim(jobs);
	assert_ok(slub_nack(jobs, returned));
	job_send(heap, jobs, JOB_FRESH);
	*pools = (struct pools){ slub_channel_id(jobs),
				 slub_channel_id(inbox),
				 { job_send(heap, inbox, 0), job_send(heap, brief, 0),
				   job_send(heap, doomed, 0) } };
	job_claim(doomed);
	assert_ok(slub_channel_destroy(got(slub_channel_open(heap, "doomed", 0))));
}

void pools_consume(slub_heap *heap)
{
	static const unsigned next_attempts[JOBS] = {
		[JOB_RETURNED] = 2, [JOB_CLAIMED] = 2, [JOB_RETRIED] = 3, [JOB_FRESH] = 1
	};
	slub_ref ref = slub_lookup(heap, POOLS_NAME);

	if (!ref)
		return;

	struct pools *pools = got(slub_peek(heap, ref));
	slub_channel *jobs = got(slub_channel_create(heap, "jobs", JOBS, SLUB_ACKED));
	void *late = got(slub_alloc(heap, 1, 0));
	unsigned seen = 0;

	assert_int_equal(slub_channel_id(jobs), pools->jobs);
	for (size_t at = 0; at < ARRAY_SIZE(pools->lost); at++)
		wait_until(!slub_peek(heap, pools->lost[at]));
	assert_refused(slub_send_to(heap, pools->inbox, late, 1, 0), EPIPE, "id");
	assert_fails(slub_channel_open(heap, "brief", 0), ENOENT, "no channel");
	assert_refused(slub_send(jobs, late, 1, 0), EAGAIN, "full");
	for (unsigned count = 0; count < JOBS; count++) {
		size_t length;
		unsigned attempts;
		const void *object = got(slub_claim(jobs, &length, &attempts, 0));

		assert_int_equal(length, JOB_SIZE);
		for (enum job job = 0; job < JOBS; job++)
			if (stamp_holds(object, JOB_SIZE, job) && attempts == next_attempts[job])
				seen |= 1U << job;
		assert_ok(slub_ack(jobs, object));
	}
	assert_int_equal(seen, (1U << JOBS) - 1);
	assert_ok(slub_send_to(heap, pools->jobs, late, 1, 0));
	assert_ok(slub_ack(jobs, job_claim(jobs)));
	assert_fails(slub_claim(jobs, NULL, NULL, 0), EAGAIN, "empty");
	assert_ok(slub_free(heap, pools));
}
