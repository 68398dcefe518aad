#include "tests/fault/soak/jobs.h"

#include "tests/fault/soak/load.h"

enum {
	POOL_CAPACITY = 40,
	SMALL_CAPACITY = 4,
	LARGEST_JOB_SHIFT = 11,
	/* A record's state is number:56 | these. */
	PROMISED = 1 << 0, /* the pool has taken it */
	DONE = 1 << 1,
	ACKNOWLEDGED = 1 << 2,
	REPLIED = 1 << 3, /* a survivor's inbox has taken a reply */
	ANSWERED = 1 << 4,
	STATE_SHIFT = 8,
};

struct job {
	uint64_t number;
	uint64_t reply_to; /* or 0 */
	uint32_t asker;	   /* seat * MAX_THREADS + thread */
	uint32_t size;
	uint64_t member; /* its offset, if the job is a group's root */
	char text[];
};

struct reply {
	uint64_t number;
	uint64_t inbox;
};

/* Of the process. Two threads that race open it twice. */
static slub_channel *pool;

static unsigned roll(struct load *load, unsigned limit)
{
	return (unsigned)random_below(&load->random, limit);
}

static slub_channel *channel_create(slub_heap *heap, const char *name, size_t capacity,
				    unsigned flags)
{
	slub_channel *channel = slub_channel_create(heap, name, capacity, flags);

	expect_call(channel);
	return channel;
}

static slub_channel *pool_open(slub_heap *heap)
{
	return channel_create(heap, "jobs", POOL_CAPACITY, SLUB_ACKED);
}

static slub_channel *pool_get(const struct load *load)
{
	if (!load_acquire(&pool))
		store_release(&pool, pool_open(load->heap));
	return load_acquire(&pool);
}

static slub_channel *doomed_open(slub_heap *heap)
{
	return channel_create(heap, "doomed jobs", SMALL_CAPACITY, SLUB_ACKED);
}

static struct job_record *record_of(uint64_t number)
{
	return &board->job_records[number % ARRAY_SIZE(board->job_records)];
}

static void state_verify(uint64_t state)
{
	expect(!(state & PROMISED) || state & DONE, "job %ju is lost",
	       (uintmax_t)state >> STATE_SHIFT);
	expect(!(state & REPLIED) || state & ANSWERED, "the reply to job %ju is lost",
	       (uintmax_t)state >> STATE_SHIFT);
}

/* Does nothing if a later job has the record. */
static void state_mark(uint64_t number, uint64_t flag)
{
	uint64_t *state = &record_of(number)->state;
	uint64_t seen = load_ordered(state);

	while (seen >> STATE_SHIFT == number && !compare_swap(state, &seen, seen | flag))
		continue;
}

static uint32_t asker_of(const struct load *load)
{
	return load->seat * MAX_THREADS + load->thread;
}

/* Returns NULL after a shortage. */
static struct job *job_new(struct load *load, uint64_t reply_to)
{
	uint32_t size = (uint32_t)random_size(&load->random, LARGEST_JOB_SHIFT);
	unsigned flags = roll(load, 4) ? 0 : SLUB_GROUP;
	struct job *job = slub_alloc(load->heap, sizeof(*job) + size, flags);
	void *member = job && flags ? slub_alloc_in(load->heap, job, size, 0, 0) : NULL;

	expect_call((job && (member || !flags)) || shortage_note(errno));
	if (!job)
		return NULL;
	*job = (struct job){ board_add(jobs, 1), reply_to, asker_of(load), size, 0 };
	stamp_write(job->text, size, job->number);
	if (member) {
		stamp_write(member, size, job->number);
		job->member = slub_offset_of(load->heap, member);
	}

	struct job_record *record = record_of(job->number);

	state_verify(exchange(&record->state, job->number << STATE_SHIFT));
	store_ordered(&record->worker, 0);
	store_ordered(&record->attempts, 0);
	return job;
}

static void job_verify(slub_heap *heap, const struct job *job)
{
	bool whole =
		stamp_holds(job->text, job->size, job->number) &&
		(!job->member || stamp_holds(slub_at(heap, job->member), job->size, job->number));

	if (!whole)
		board_add(two_owners, 1);
	expect(whole, "job %ju was reused while it was claimed", (uintmax_t)job->number);
}

/* Some calls sleep, so that kills and stops also meet wakers and those who have been woken. */
static int timeout_roll(struct load *load)
{
	return !roll(load, 100);
}

static bool is_no_room(int error)
{
	return error == -EAGAIN || error == -ETIMEDOUT;
}

/* Returns the send's error. The job is then freed. */
static int job_send(struct load *load, slub_channel *channel, struct job *job)
{
	int error = slub_send(channel, job, job->size, timeout_roll(load));

	expect_call(!error || !slub_free(load->heap, job));
	return error;
}

/* Returns NULL and sets errno as slub_claim() does. */
static const struct job *job_claim(struct load *load, slub_channel *channel, int timeout_ms)
{
	size_t length;
	unsigned attempts;
	const struct job *job = slub_claim(channel, &length, &attempts, timeout_ms);

	if (!job)
		return NULL;
	job_verify(load->heap, job);
	expect(length == job->size, "a job of %u bytes came as one of %zu", job->size, length);

	struct job_record *record = record_of(job->number);
	uint32_t other = exchange(&record->worker, load->life);
	bool is_shared = other && load_ordered(&board->seats[other % SEATS].life) == other;

	if (is_shared)
		board_add(two_owners, 1);
	expect(!is_shared, "clients %u and %u have both claimed job %ju", other, load->life,
	       (uintmax_t)job->number);
	expect(!(load_ordered(&record->state) & ACKNOWLEDGED),
	       "job %ju came again after its acknowledgement", (uintmax_t)job->number);
	expect(exchange(&record->attempts, attempts) < attempts,
	       "the attempts of job %ju did not rise", (uintmax_t)job->number);
	board_add(jobs_claimed, 1);
	if (other)
		board_add(jobs_inherited, 1);
	return job;
}

/* This comes before any call that may end the claim. */
static void job_leave(const struct load *load, const struct job *job)
{
	job_verify(load->heap, job);
	expect(exchange(&record_of(job->number)->worker, 0) == load->life,
	       "job %ju went to another worker during its claim", (uintmax_t)job->number);
}

static int job_acknowledge(const struct load *load, slub_channel *channel, const struct job *job)
{
	uint64_t number = job->number;

	job_leave(load, job);
	state_mark(number, DONE);

	int error = slub_ack(channel, job);

	state_mark(number, ACKNOWLEDGED);
	return error;
}

static void job_reply(struct load *load, const struct job *job)
{
	struct reply *reply = slub_alloc(load->heap, sizeof(*reply), 0);
	bool is_awaited = job->asker < SURVIVORS * MAX_THREADS;

	if (!reply) {
		expect_call(shortage_note(errno));
		return;
	}
	*reply = (struct reply){ job->number, job->reply_to };

	int error =
		slub_send_to(load->heap, job->reply_to, reply, sizeof(*reply), timeout_roll(load));

	expect_call(!error ||
		    ((is_no_room(error) || error == -EPIPE) && !slub_free(load->heap, reply)));
	expect(error != -EPIPE || !is_awaited ||
		       load_ordered(&board->inboxes[job->asker]) != job->reply_to,
	       "the inbox of job %ju has ended under its owner", (uintmax_t)job->number);
	if (!error && is_awaited)
		state_mark(job->number, REPLIED);
}

static void claim_end(struct load *load, const struct job **hand)
{
	const struct job *job = *hand;

	*hand = NULL;
	if (job && !roll(load, 4)) {
		job_leave(load, job);
		expect_call(!slub_nack(pool_get(load), job));
	} else if (job) {
		if (job->reply_to)
			job_reply(load, job);
		expect_call(!job_acknowledge(load, pool_get(load), job));
	}
}

/* Reads all the replies, and expects `last_error` after them. */
static void inbox_read(struct load *load, int last_error)
{
	for (struct reply *reply; (reply = slub_receive(load->inbox, NULL, 0));) {
		expect(reply->inbox == slub_channel_id(load->inbox),
		       "the reply to job %ju came to another inbox", (uintmax_t)reply->number);
		state_mark(reply->number, ANSWERED);
		board_add(replies, 1);
		expect_call(!slub_free(load->heap, reply));
	}
	expect_call(errno == last_error);
}

/* A survivor must see every reply that its inbox took. The others leave theirs to the daemon. */
static void inbox_close(struct load *load)
{
	if (load->inbox && load->immortal) {
		store_ordered(&board->inboxes[asker_of(load)], 0);
		expect_call(!slub_channel_shutdown(load->inbox));
		inbox_read(load, EPIPE);
	}
	slub_channel_close(load->inbox);
	load->inbox = NULL;
}

static void inbox_renew(struct load *load)
{
	inbox_close(load);
	load->inbox = channel_create(load->heap, NULL, SMALL_CAPACITY, 0);
	store_ordered(&board->inboxes[asker_of(load)], slub_channel_id(load->inbox));
}

static void step_submit(struct load *load)
{
	if (!roll(load, load->inbox ? 100 : 16))
		inbox_renew(load);
	if (load->inbox)
		inbox_read(load, EAGAIN);

	struct job *job = job_new(load, load->inbox ? slub_channel_id(load->inbox) : 0);

	if (!job)
		return;

	uint64_t number = job->number;
	int error = job_send(load, pool_get(load), job);

	expect_call(!error || is_no_room(error));
	if (!error)
		state_mark(number, PROMISED);
}

/* The claim lasts through the thread's other steps, so most clients die with some. */
static void step_work(struct load *load)
{
	const struct job **hand = &load->jobs[roll(load, JOBS_IN_HAND)];

	claim_end(load, hand);
	*hand = job_claim(load, pool_get(load), timeout_roll(load));
	expect_call(*hand || is_no_room(-errno));
}

/* One channel ends when its last user closes it, and never before. Any user destroys the other. */
static void step_brief_pool(struct load *load)
{
	bool is_doomed = roll(load, 2);
	slub_channel *channel =
		is_doomed ? doomed_open(load->heap)
			  : channel_create(load->heap, "transient jobs", SMALL_CAPACITY,
					   SLUB_ACKED | SLUB_TRANSIENT);

	for (int count = 0; count < 2; count++) {
		struct job *job = job_new(load, 0);
		int error = job ? job_send(load, channel, job) : 0;

		expect_call(!error || is_no_room(error) || (is_doomed && error == -EPIPE));
	}

	const struct job *claimed = job_claim(load, channel, 0);
	int error = 0;

	expect_call(claimed || errno == EAGAIN || (is_doomed && errno == EPIPE));
	if (claimed && roll(load, 2))
		error = job_acknowledge(load, channel, claimed);
	else if (claimed)
		job_leave(load, claimed);
	expect_call(!error || (is_doomed && error == -EPIPE));
	if (is_doomed && roll(load, 2))
		expect_call(!slub_channel_destroy(channel));
	else
		slub_channel_close(channel);
}

void jobs_step(struct load *load)
{
	if (!roll(load, 100))
		step_brief_pool(load);
	else if (roll(load, 5) < 2)
		step_submit(load);
	else
		step_work(load);
}

void jobs_finish(struct load *load)
{
	for (size_t at = 0; at < JOBS_IN_HAND; at++)
		claim_end(load, &load->jobs[at]);
	inbox_close(load);
}

static bool has_transient_channels(slub_heap *heap)
{
	AUTO_FREE char *report = slub_report(heap, "channels");

	expect_call(report);
	return strstr(report, "transient") || strstr(report, "inbox");
}

void jobs_audit(slub_heap *heap)
{
	struct load load = { .heap = heap, .life = 1 };
	slub_channel *channel = pool_open(heap);

	expect_call(!slub_channel_shutdown(channel));
	for (const struct job *job; (job = job_claim(&load, channel, PATIENCE / MILLISECOND));)
		expect_call(!job_acknowledge(&load, channel, job));
	expect(errno == EPIPE, "a dead client's claim has not come back");
	expect_call(!slub_channel_destroy(channel));
	expect_call(!slub_channel_destroy(doomed_open(heap)));
	for (size_t at = 0; at < ARRAY_SIZE(board->job_records); at++)
		state_verify(board->job_records[at].state);
	wait_until(!has_transient_channels(heap));
}
