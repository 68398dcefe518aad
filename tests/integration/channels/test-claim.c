/* Acknowledged channels, from the calls' contract to a pool whose workers are killed. */
#include "client/handle/heap.h"
#include "tests/integration/channels/scene.h"

#include <poll.h>

enum {
	SIZE = 128,
	LONG = PATIENCE / MILLISECOND,
};

static slub_channel *acked_new(slub_heap *heap, size_t capacity)
{
	defer(channel_finish, got(slub_channel_create(heap, "jobs", capacity, SLUB_ACKED)));
	return got(slub_channel_open(heap, "jobs", 0));
}

static const void *claim_stamped(slub_channel *channel, uint64_t stamp, unsigned attempt)
{
	size_t length;
	unsigned attempts;
	const void *object = got(slub_claim(channel, &length, &attempts, LONG));

	assert_int_equal(length, SIZE);
	assert_int_equal(attempts, attempt);
	assert_true(stamp_holds(object, SIZE, stamp));
	return object;
}

/* Returns a child that has claimed the message, and waits to be killed. */
static pid_t claimer_start(slub_channel *channel, uint64_t stamp, unsigned attempt)
{
	bool *has_claimed = shared_new(sizeof(bool));
	pid_t child = child_fork();

	if (!child) {
		claim_stamped(channel, stamp, attempt);
		store_release(has_claimed, true);
		child_idle();
	}
	wait_until(load_acquire(has_claimed));
	return child;
}

static void assert_full(slub_heap *heap, slub_channel *channel)
{
	void *object = got(slub_alloc(heap, SIZE, 0));

	assert_refused(slub_send(channel, object, SIZE, 0), EAGAIN, "full");
	assert_ok(slub_free(heap, object));
}

static void test_each_kind_of_channel_refuses_the_calls_of_the_other(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 2);
	slub_channel *plain = channel_new(scene.heap, "plain", 2);
	void *object = got(slub_alloc(scene.heap, SIZE, 0));
	struct slub_delivery to[] = { { .channel = plain }, { .channel = jobs } };

	assert_fails(slub_channel_create(scene.heap, "jobs", 2, 0), EEXIST, "is acknowledged");
	assert_fails(slub_channel_create(scene.heap, "plain", 2, SLUB_ACKED), EEXIST,
		     "not acknowledged");
	assert_fails(slub_channel_create(scene.heap, "other", 2, SLUB_ZERO), EINVAL, "flag");
	assert_fails(slub_receive(jobs, NULL, 0), EINVAL, "slub_claim");
	assert_fails(slub_channel_peek(jobs, NULL, 0), EINVAL, "slub_claim");
	assert_fails(slub_claim(plain, NULL, NULL, 0), EINVAL, "SLUB_ACKED");
	assert_refused(slub_ack(plain, object), EINVAL, "SLUB_ACKED");
	assert_refused(slub_broadcast(scene.heap, object, SIZE, to, 2), EINVAL, "broadcast");
	assert_ok(slub_broadcast(scene.heap, object, SIZE, to, 1));
	object = got(slub_receive(plain, NULL, 0));
	assert_refused(slub_send(jobs, object, SIZE, 0), EINVAL, "broadcast");
	assert_ok(slub_free(scene.heap, object));
}

static void test_only_the_claimer_ends_a_claim_and_only_once(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 2);
	slub_channel *other = got(slub_channel_create(scene.heap, NULL, 2, SLUB_ACKED));
	slub_channel *foreign = got(slub_channel_open(client_new(scene.slubd), "jobs", 0));
	void *sent = stamped_new(scene.heap, SIZE, 0, 1);

	assert_ok(slub_send(jobs, sent, SIZE, 0));
	send_stamped(scene.heap, other, SIZE, 2);
	claim_stamped(other, 2, 1);
	assert_refused(slub_ack(jobs, sent), EPERM, "no claim");
	assert_ptr_equal(claim_stamped(jobs, 1, 1), sent);
	assert_refused(slub_ack(other, sent), EPERM, "no claim");
	assert_refused(slub_free(scene.heap, sent), EPERM, "slub_ack");
	assert_refused(slub_send(jobs, sent, 0, 0), EPERM, "slub_ack");
	assert_refused(slub_ack(jobs, &scene), EINVAL, "");
	assert_ok(slub_nack(jobs, sent));
	assert_refused(slub_nack(jobs, sent), EPERM, "no claim");

	const void *claimed = claim_stamped(foreign, 1, 2);

	assert_refused(slub_ack(jobs, sent), EPERM, "no claim");
	assert_ok(slub_ack(foreign, claimed));
	assert_refused(slub_ack(foreign, claimed), EALREADY, "already");
	assert_fails(slub_claim(jobs, NULL, NULL, 1), ETIMEDOUT, "empty");
}

static void test_long_claim_takes_one_place_and_blocks_nobody(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 3);

	send_stamped(scene.heap, jobs, SIZE, 0);

	const void *kept = claim_stamped(jobs, 0, 1);

	for (uint64_t stamp = 1; stamp < 100; stamp += 2) {
		send_stamped(scene.heap, jobs, SIZE, stamp);
		send_stamped(scene.heap, jobs, SIZE, stamp + 1);
		assert_full(scene.heap, jobs);

		const void *first = claim_stamped(jobs, stamp, 1);

		assert_int_equal(slub_channel_count(jobs, NULL), 3);
		assert_ok(slub_ack(jobs, claim_stamped(jobs, stamp + 1, 1)));
		assert_ok(slub_ack(jobs, first));
	}
	send_stamped(scene.heap, jobs, SIZE, 1);
	send_stamped(scene.heap, jobs, SIZE, 2);
	assert_full(scene.heap, jobs);
	assert_true(stamp_holds(kept, SIZE, 0));
	assert_ok(slub_ack(jobs, kept));
	assert_ok(slub_send(jobs, got(slub_alloc(scene.heap, SIZE, 0)), 0, 0));
}

static void test_retries_do_not_starve_other_messages(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 3);

	for (uint64_t stamp = 0; stamp < 3; stamp++)
		send_stamped(scene.heap, jobs, SIZE, stamp);
	for (unsigned round = 1; round < 3; round++) {
		assert_ok(slub_nack(jobs, claim_stamped(jobs, 0, round)));
		assert_ok(slub_ack(jobs, claim_stamped(jobs, round, 1)));
	}
}

static void test_ref_withdraws_a_message_until_its_first_claim(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 1);
	slub_ref ref = 0;

	for (uint64_t stamp = 0; stamp < 3; stamp++) {
		void *object = stamped_new(scene.heap, SIZE, 0, stamp);

		assert_true(!ref || !slub_free_ref(scene.heap, ref));
		ref = got(slub_ref_of(scene.heap, object));
		assert_ok(slub_send(jobs, object, SIZE, 0));
	}

	const void *claimed = claim_stamped(jobs, 2, 1);

	assert_refused(slub_free_ref(scene.heap, ref), EPERM, "claimed");
	assert_fails(slub_take(scene.heap, ref), EPERM, "claimed");
	assert_int_equal(slub_ref_of(scene.heap, (void *)claimed), ref);
	got(slub_hold(scene.heap, ref));
	assert_ok(slub_ack(jobs, claimed));
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);
	assert_true(stamp_holds(claimed, SIZE, 2));
	assert_ok(slub_release(scene.heap, ref));
}

static void test_claim_of_the_dead_comes_back_with_its_attempts(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 1);

	send_stamped(scene.heap, jobs, SIZE, 7);
	child_kill(claimer_start(jobs, 7, 1));

	pid_t worker = claimer_start(jobs, 7, 2);

	child_stop(worker);
	slubd_restart(scene.slubd);
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);
	assert_fails(slub_claim(jobs, NULL, NULL, 0), EAGAIN, "empty");
	slubd_kill(scene.slubd);
	child_kill(worker);
	slubd_restart(scene.slubd);
	assert_ok(slub_ack(jobs, claim_stamped(jobs, 7, 3)));
	send_stamped(scene.heap, jobs, SIZE, 8);
	claim_stamped(jobs, 8, 1);
}

static void test_closing_the_last_handle_gives_claims_back(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 1);
	slub_heap *worker = client_new(scene.slubd);
	slub_channel *first = got(slub_channel_open(worker, "jobs", 0));
	slub_channel *second = got(slub_channel_open(worker, "jobs", 0));

	send_stamped(scene.heap, jobs, SIZE, 1);
	claim_stamped(first, 1, 1);
	slub_channel_close(first);
	assert_fails(slub_claim(jobs, NULL, NULL, 0), EAGAIN, "empty");
	slub_channel_close(second);
	assert_ok(slub_ack(jobs, claim_stamped(jobs, 1, 2)));
}

static void test_stream_ends_once_no_claim_is_out(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 1);
	struct pollfd watch = { .fd = slub_channel_fd(jobs), .events = POLLIN };

	send_stamped(scene.heap, jobs, SIZE, 1);
	assert_ok(slub_channel_shutdown(jobs));

	pid_t worker = claimer_start(jobs, 1, 1);

	assert_fails(slub_claim(jobs, NULL, NULL, 0), EAGAIN, "empty");
	assert_int_equal(poll(&watch, 1, 0), 0);
	child_kill(worker);
	assert_int_equal(poll(&watch, 1, LONG), 1);

	const void *claimed = claim_stamped(jobs, 1, 2);

	assert_int_equal(poll(&watch, 1, 0), 0);
	assert_ok(slub_ack(jobs, claimed));
	assert_int_equal(poll(&watch, 1, LONG), 1);
	assert_fails(slub_claim(jobs, NULL, NULL, -1), EPIPE, "shut down");
}

static void test_claim_outlasts_the_channel(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = got(slub_channel_create(scene.heap, "jobs", 5, SLUB_ACKED));
	const void *claimed[3];

	for (uint64_t stamp = 0; stamp < 5; stamp++)
		send_stamped(scene.heap, jobs, SIZE, stamp);
	for (uint64_t stamp = 0; stamp < 3; stamp++)
		claimed[stamp] = claim_stamped(jobs, stamp, 1);

	pid_t worker = claimer_start(jobs, 3, 1);

	assert_ok(slub_nack(jobs, claimed[2]));
	assert_ok(slub_channel_destroy(got(slub_channel_open(scene.heap, "jobs", 0))));
	assert_int_equal(slubd_active_bytes(scene.slubd), 3 * SIZE);
	child_kill(worker);
	assert_int_equal(slubd_active_bytes(scene.slubd), 2 * SIZE);
	assert_true(stamp_holds(claimed[0], SIZE, 0));
	assert_fails(slub_claim(jobs, NULL, NULL, -1), EPIPE, "destroyed");
	assert_refused(slub_ack(jobs, claimed[0]), EPIPE, "destroyed");
	assert_refused(slub_nack(jobs, claimed[1]), EPIPE, "destroyed");
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

static void test_message_may_be_a_group_or_published_and_its_claimer_read_only(void)
{
	struct slubd *slubd =
		expect_all_free(slubd_start_backed(ARGS("--size", "64M", "--debug", "FZPU")));
	slub_heap *heap = client_new(slubd);
	slub_channel *jobs = acked_new(heap, 2);
	slub_heap *reader = got(slub_connect(slubd->socket, SLUB_READ_ONLY));
	slub_channel *worker = got(slub_channel_open(reader, "jobs", 0));
	void *root = stamped_new(heap, SIZE, SLUB_GROUP, 1);
	void *named = stamped_new(heap, SIZE, 0, 2);

	got(slub_alloc_in(heap, root, SIZE, 0, 0));
	assert_ok(slub_publish(heap, "named", named));
	assert_ok(slub_send(jobs, root, SIZE, 0));
	assert_ok(slub_send(jobs, named, SIZE, 0));
	child_kill(claimer_start(jobs, 1, 1));
	assert_check_passes(slubd);

	const void *claimed = claim_stamped(worker, 1, 2);

	assert_fails(slub_alloc_in(heap, root, SIZE, 0, 0), EPERM, "");
	assert_ok(slub_ack(worker, claimed));
	claimed = claim_stamped(worker, 2, 1);
	assert_refused(slub_free_ref(heap, got(slub_lookup(heap, "named"))), EPERM, "claimed");
	assert_ok(slub_ack(worker, claimed));
	assert_fails(slub_lookup(heap, "named"), ENOENT, "");
	slub_disconnect(reader);
}

static unsigned rows_count(const slub_channel *channel)
{
	unsigned count = 0;

	for (uint32_t first = 0; (first = row_next(&channel->cells, first)) < channel->cells.count;
	     first += ROW_CELLS)
		count++;
	return count;
}

static void test_death_searches_only_rows_with_recent_claims(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 100 * ROW_CELLS);

	send_stamped(scene.heap, jobs, SIZE, 0);

	pid_t worker = claimer_start(jobs, 0, 1);

	for (unsigned at = 0; at < 50 * ROW_CELLS; at++) {
		send_stamped(scene.heap, jobs, SIZE, 1);
		assert_ok(slub_ack(jobs, claim_stamped(jobs, 1, 1)));
	}
	send_stamped(scene.heap, jobs, SIZE, 2);
	child_kill(claimer_start(jobs, 2, 1));
	assert_ok(slub_ack(jobs, claim_stamped(jobs, 2, 2)));
	/* What stays is the row of the long claim, and that of the head. */
	wait_until(rows_count(jobs) == 2);
	child_kill(worker);
	claim_stamped(jobs, 0, 2);
}

/* The store stands for that of a claimer which was stopped for many laps. */
static void test_head_that_is_set_back_repeats_and_loses_nothing(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 3);

	for (uint64_t stamp = 0; stamp < 20; stamp++) {
		for (uint64_t at = 0; at < 3; at++)
			send_stamped(scene.heap, jobs, SIZE, stamp + at);
		for (uint64_t at = 0; at < 3; at++) {
			store_ordered(&jobs->cells.shared->head, stamp);
			assert_ok(slub_ack(jobs, claim_stamped(jobs, stamp + at, 1)));
		}
	}
	store_ordered(&jobs->cells.shared->head, 1);
	assert_check_passes(scene.slubd);
	assert_fails(slub_claim(jobs, NULL, NULL, 0), EAGAIN, "empty");
}

static void test_audit_finds_a_claim_that_damaged_hints_have_hidden(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 1);

	send_stamped(scene.heap, jobs, SIZE, 1);

	pid_t worker = claimer_start(jobs, 1, 1);
	struct shm_client *record =
		view_client(&scene.heap->view, word_id(jobs->cells.all[0].state));

	bitmap_clear_atomic(record->open_channels, jobs->handle.index);
	store_ordered(&jobs->cells.rows[0], ROW_IDLE);
	child_kill(worker);
	assert_check_passes(scene.slubd);
	claim_stamped(jobs, 1, 2);
}

/* Each entry of the returned list seems a quarter of all positions newer than the one before. */
static void test_check_reports_a_list_without_an_end(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, (1 << 17) - 1);
	uint64_t *entries = jobs->cells.lists[CELL_RETURNED].entries;

	send_stamped(scene.heap, jobs, SIZE, 1);

	pid_t worker = claimer_start(jobs, 1, 1);

	for (uint64_t at = 0; at < 4; at++)
		entries[at] = list_entry_make((at << 37) + (at == 3 ? UINT32_MAX : at), 0);
	child_kill(worker);
	assert_contains(slubctl_run(scene.slubd, ARGS("check"))->out, "cannot be given back");
	memset(entries, 0, 4 * sizeof(*entries));
	assert_check_passes(scene.slubd);
	claim_stamped(jobs, 1, 2);
}

enum {
	POOL = 4,
	POOL_MESSAGES = 30000,
};

struct tally {
	uint32_t claimer[POOL_MESSAGES]; /* 1 more than the worker that has the message, or 0 */
	bool is_done[POOL_MESSAGES];
	bool is_doomed[POOL_MESSAGES + POOL]; /* by worker */
};

static pid_t worker_start(slub_channel *jobs, struct tally *tally, uint32_t worker)
{
	pid_t child = child_fork();
	unsigned attempts;

	if (child)
		return child;
	for (const uint32_t *job; (job = slub_claim(jobs, NULL, &attempts, -1));) {
		uint32_t earlier = exchange(&tally->claimer[*job], worker + 1);
		bool gives_back = attempts == 1 && *job % 7 == 0;

		assert_true(!earlier || load_ordered(&tally->is_doomed[earlier - 1]));
		if (!gives_back)
			store_ordered(&tally->is_done[*job], true);
		store_ordered(&tally->claimer[*job], 0);
		assert_ok(gives_back ? slub_nack(jobs, job) : slub_ack(jobs, job));
	}
	assert_int_equal(errno, EPIPE);
	_exit(0);
}

static void test_pool_loses_no_message_to_kills(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = acked_new(scene.heap, 5);
	struct tally *tally = shared_new(sizeof(*tally));
	pid_t workers[POOL];
	uint32_t started = 0;

	for (; started < POOL; started++)
		workers[started] = worker_start(jobs, tally, started);
	for (uint32_t number = 0; number < POOL_MESSAGES; number++) {
		uint32_t *job = got(slub_alloc(scene.heap, sizeof(*job), 0));

		*job = number;
		assert_ok(slub_send(jobs, job, sizeof(*job), LONG));
		if (number % 300)
			continue;
		store_ordered(&tally->is_doomed[started - POOL], true);
		child_kill(workers[started % POOL]);
		workers[started % POOL] = worker_start(jobs, tally, started);
		started++;
	}
	assert_ok(slub_channel_shutdown(jobs));
	for (uint32_t at = 0; at < POOL; at++)
		child_join(workers[at]);
	assert_true(bytes_are(tally->is_done, sizeof(tally->is_done), true));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_each_kind_of_channel_refuses_the_calls_of_the_other),
		TEST(test_only_the_claimer_ends_a_claim_and_only_once),
		TEST(test_long_claim_takes_one_place_and_blocks_nobody),
		TEST(test_retries_do_not_starve_other_messages),
		TEST(test_ref_withdraws_a_message_until_its_first_claim),
		TEST(test_claim_of_the_dead_comes_back_with_its_attempts),
		TEST(test_closing_the_last_handle_gives_claims_back),
		TEST(test_stream_ends_once_no_claim_is_out),
		TEST(test_claim_outlasts_the_channel),
		TEST(test_message_may_be_a_group_or_published_and_its_claimer_read_only),
		TEST(test_death_searches_only_rows_with_recent_claims),
		TEST(test_head_that_is_set_back_repeats_and_loses_nothing),
		TEST(test_audit_finds_a_claim_that_damaged_hints_have_hidden),
		TEST(test_check_reports_a_list_without_an_end),
		TEST(test_pool_loses_no_message_to_kills),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
