/* What the reports say of acknowledged channels, inboxes and transient channels. */
#include "tests/integration/channels/scene.h"

#include <inttypes.h>

enum {
	NAMED_CLAIMERS = 16,
};

/* These count afresh, and are good until the next command. */
static const char *fresh_text(const struct scene *scene, const char *const *arguments)
{
	assert_check_passes(scene->slubd);
	return slubctl_run(scene->slubd, arguments)->out;
}

static json_object *channel_row(const struct scene *scene, slub_channel *channel)
{
	const char *id = text_format("0x%016" PRIx64, slub_channel_id(channel));

	assert_check_passes(scene->slubd);
	return json_find(json_member(slubctl_json(scene->slubd, ARGS("channels")), "channels"),
			 "id", id);
}

static const char *whatis_text(const struct scene *scene, const void *object)
{
	return fresh_text(scene,
			  ARGS("whatis", text_format("%lu", slub_offset_of(scene->heap, object))));
}

static const char *process_text(slub_heap *heap)
{
	return text_format("%.15s, PID %d, owner %u\n", program_invocation_short_name, getpid(),
			   slub_self(heap));
}

static size_t occurrences(const char *text, const char *part)
{
	size_t count = 0;

	for (; (text = strstr(text, part)); text++)
		count++;
	return count;
}

static slub_channel *pool_new(slub_heap *heap, const char *name, size_t capacity)
{
	defer(channel_finish, got(slub_channel_create(heap, name, capacity, SLUB_ACKED)));
	return got(slub_channel_open(heap, name, 0));
}

static void send_many(slub_heap *heap, slub_channel *channel, unsigned count)
{
	while (count--)
		send_stamped(heap, channel, 1024, 0);
}

static const void *claim(slub_channel *channel)
{
	return got(slub_claim(channel, NULL, NULL, 0));
}

static void test_claims_show_with_their_workers(void)
{
	struct scene scene = scene_new();
	slub_heap *worker = client_new(scene.slubd);
	slub_channel *jobs = pool_new(scene.heap, "jobs", 6);
	slub_channel *theirs = got(slub_channel_open(worker, "jobs", 0));
	void *poison = got(slub_alloc(scene.heap, 1024, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, poison));

	channel_new(scene.heap, "plain", 1);
	assert_ok(slub_send(jobs, poison, 1024, 0));
	for (int attempt = 0; attempt < 3; attempt++)
		assert_ok(slub_nack(jobs, claim(jobs)));
	claim(jobs);
	send_many(scene.heap, jobs, 4);
	assert_ok(slub_ack(theirs, claim(theirs)));
	claim(theirs);
	claim(theirs);
	send_many(scene.heap, jobs, 2);

	const char *lines = text_format("\n    acknowledged: 3 waiting, 3 claimed, 3 redelivered\n"
					"    most tried: 0x%016" PRIx64 ", 4 attempts\n"
					"    2 claimed by %s    1 claimed by %s    open in ",
					ref, process_text(worker), process_text(scene.heap));

	assert_contains(fresh_text(&scene, ARGS("channels")),
			text_format("\njobs                     open             6        6"
				    "         6144         6144            7       2%s",
				    lines));
	assert_contains(fresh_text(&scene, ARGS("clients")),
			" claims -                                        2           2048\n");
	assert_int_equal(json_number(slubd_client(scene.slubd, slub_self(scene.heap)), "claims"),
			 1);

	json_object *row = channel_row(&scene, jobs);

	assert_true(json_object_get_boolean(json_member(row, "acked")));
	assert_int_equal(json_number(row, "claimed"), 3);
	assert_int_equal(
		json_number(json_find(json_member(row, "claimers"), "claims", "2"), "owner"),
		slub_self(worker));

	const char *text = fresh_text(&scene, ARGS("metrics"));

	/* The alert on a full channel compares these two. */
	assert_contains(text, "\nslubd_channel_capacity_objects{channel=\"jobs\"} 6\n");
	assert_contains(text, "\nslubd_channel_depth_objects{channel=\"jobs\"} 6\n");
	assert_contains(text, "\nslubd_channel_claimed_objects{channel=\"jobs\"} 3\n#");
	assert_contains(text, "\nslubd_channel_claimers{channel=\"jobs\"} 2\n");
	assert_contains(text, "\nslubd_channel_redeliveries_total{channel=\"jobs\"} 3\n");
	assert_contains(text, "\nslubd_channel_highest_attempts{channel=\"jobs\"} 4\n");
	assert_contains(text,
			text_format("\nslubd_client_claims{owner=\"%u\",", slub_self(worker)));

	text = fresh_text(&scene, ARGS("top", "-n", "1"));
	assert_contains(
		text, "\nClaims 3 claimed, 3 waiting, 3 redelivered; one tried 4 times in jobs\n");
	assert_contains(text, " CLAIMS");

	slubd_restart(scene.slubd);
	assert_contains(fresh_text(&scene, ARGS("channels")), lines);
	slub_channel_close(theirs);
	assert_ok(slub_nack(jobs, poison));
	assert_contains(fresh_text(&scene, ARGS("channels")),
			": 6 waiting, 0 claimed, 3 redelivered");
	assert_null(strstr(fresh_text(&scene, ARGS("clients")), " claims -"));
}

static void test_withdrawn_messages_are_neither_waiting_nor_redelivered(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = pool_new(scene.heap, "jobs", 4);
	void *withdrawn = got(slub_alloc(scene.heap, 64, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, withdrawn));

	assert_ok(slub_send(jobs, withdrawn, 64, 0));
	send_many(scene.heap, jobs, 1);
	assert_ok(slub_free_ref(scene.heap, ref));
	assert_contains(fresh_text(&scene, ARGS("channels")),
			": 1 waiting, 0 claimed, 0 redelivered");
	assert_ok(slub_ack(jobs, claim(jobs)));
	assert_contains(fresh_text(&scene, ARGS("channels")),
			": 0 waiting, 0 claimed, 0 redelivered");
}

static void test_the_workers_with_the_most_claims_are_named(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = pool_new(scene.heap, "jobs", 64);
	slub_heap *worker = NULL;
	slub_channel *theirs = NULL;

	send_many(scene.heap, jobs, NAMED_CLAIMERS + 4);
	for (int number = 0; number < NAMED_CLAIMERS + 3; number++)
		claim(theirs = got(slub_channel_open(worker = client_new(scene.slubd), "jobs", 0)));
	claim(theirs);

	const char *text = fresh_text(&scene, ARGS("channels"));

	assert_contains(text,
			text_format(" redelivered\n    2 claimed by %s", process_text(worker)));
	assert_int_equal(occurrences(text, " claimed by "), NAMED_CLAIMERS);
	assert_contains(text, "\n    and by 3 more\n");
}

/* Both channels use the same cells' numbers, which are also the indexes of other channels. */
static void test_a_claimed_object_is_described_with_its_channel(void)
{
	struct scene scene = scene_new();
	slub_channel *first = pool_new(scene.heap, "first", 8);
	slub_channel *second = pool_new(scene.heap, "second", 8);
	void *root = got(slub_alloc(scene.heap, 64, SLUB_GROUP));
	uint64_t *member = got(slub_alloc_in(scene.heap, root, 2048, 0, SLUB_ZERO));
	void *linked = got(slub_alloc(scene.heap, 512, SLUB_PERSIST | SLUB_ZERO));
	slub_ref ref = got(slub_ref_of(scene.heap, root));

	*member = slub_offset_of(scene.heap, linked);
	*(uint64_t *)root = slub_offset_of(scene.heap, member);
	assert_ok(slub_send(second, root, 64, 0));
	send_many(scene.heap, second, 3);
	send_many(scene.heap, first, 2);
	claim(second);
	claim(second);

	const void *returned = claim(second);
	const char *claimer = text_format("\nclaimer:   %.15s (pid %d)\nattempts:  1\n",
					  program_invocation_short_name, getpid());

	assert_ok(slub_nack(second, returned));
	assert_contains(whatis_text(&scene, claim(first)),
			text_format("\nowner:     queued in first%s", claimer));
	assert_contains(whatis_text(&scene, root), "\nstate:     claimed (");
	assert_contains(whatis_text(&scene, member),
			text_format("\nowner:     queued in second%s", claimer));
	assert_contains(whatis_text(&scene, returned),
			"\nstate:     queued (it has come back, and waits in a channel)\n"
			"owner:     queued in second\nattempts:  1\n");
	assert_contains(slubctl_run(scene.slubd, ARGS("free", text_format("0x%" PRIx64, ref)))->err,
			"it is a message");

	json_object *groups = json_member(
		slubctl_json(scene.slubd, ARGS("leaks", "--cache", "kmalloc-1k")), "groups");

	assert_int_equal(json_object_array_length(groups), 2);
	assert_int_equal(json_number(json_find(groups, "channel", "first"), "objects"), 2);
	assert_int_equal(json_number(json_find(groups, "channel", "second"), "objects"), 3);

	/* What a claimed message leads to is not lost until the acknowledgement. */
	assert_int_equal(
		json_number(slubctl_json(scene.slubd, ARGS("leaks", "--unreachable")), "objects"),
		0);
	assert_ok(slub_ack(second, root));
	assert_int_equal(
		json_number(slubctl_json(scene.slubd, ARGS("leaks", "--unreachable")), "objects"),
		1);
	assert_ok(slub_free(scene.heap, linked));
}

static void test_leaks_sorts_the_claims_of_many_channels(void)
{
	struct scene scene = scene_new();
	slub_channel *pools[40];

	for (size_t at = 0; at < ARRAY_SIZE(pools); at++)
		pools[at] = pool_new(scene.heap, text_format("pool-%zu", at), 3);
	/* Each message's channel is far from that of its neighbour. */
	for (size_t at = 0; at < 3 * ARRAY_SIZE(pools); at++) {
		send_many(scene.heap, pools[at * 21 % ARRAY_SIZE(pools)], 1);
		claim(pools[at * 21 % ARRAY_SIZE(pools)]);
	}

	json_object *groups =
		json_member(slubctl_json(scene.slubd, ARGS("leaks", "--limit", "100")), "groups");

	for (size_t at = 0; at < ARRAY_SIZE(pools); at++)
		assert_int_equal(
			json_number(json_find(groups, "channel", text_format("pool-%zu", at)),
				    "objects"),
			3);
}

static void test_transient_channels_have_no_series_of_their_own(void)
{
	struct scene scene = scene_new();
	slub_channel *one = got(slub_channel_create(scene.heap, NULL, 1, 0));
	slub_channel *other = got(slub_channel_create(scene.heap, NULL, 4, 0));
	slub_channel *brief =
		got(slub_channel_create(scene.heap, "q-81f3", 4, SLUB_ACKED | SLUB_TRANSIENT));

	channel_new(scene.heap, text_format("(inbox:%d)", getpid()), 7);
	send_many(scene.heap, one, 1);
	send_many(scene.heap, other, 2);
	send_many(scene.heap, brief, 1);
	assert_ok(slub_nack(brief, claim(brief)));
	claim(brief);

	const char *text = fresh_text(&scene, ARGS("channels"));

	assert_contains(text, text_format("\n    inbox of %s    id 0x%016" PRIx64 "\n",
					  process_text(scene.heap), slub_channel_id(one)));
	assert_contains(text, "\n    transient\n    acknowledged: ");
	assert_int_equal(json_number(json_member(channel_row(&scene, other), "owner"), "owner"),
			 slub_self(scene.heap));
	wait_until(json_number(channel_row(&scene, one), "full_ms"));
	assert_int_equal(json_number(channel_row(&scene, other), "full_ms"), 0);

	text = fresh_text(&scene, ARGS("metrics"));
	assert_int_equal(occurrences(text, "\nslubd_channel_capacity_objects{"), 1);
	assert_null(strstr(text, "q-81f3"));
	assert_contains(text, "\nslubd_channels 4\n");
	assert_contains(text, "\nslubd_transient_channels{kind=\"inbox\"} 2\n"
			      "slubd_transient_channels{kind=\"named\"} 1\n");
	assert_contains(text, "\nslubd_transient_depth_objects{kind=\"inbox\"} 3\n");
	assert_contains(text, "\nslubd_transient_memory_bytes{kind=\"inbox\"} 3072\n");
	assert_contains(text, "\nslubd_transient_claimed_objects{kind=\"named\"} 1\n");
	assert_contains(text, "\nslubd_transient_highest_attempts{kind=\"named\"} 2\n");

	assert_ok(slub_free(scene.heap, got(slub_receive(one, NULL, 0))));
	assert_int_equal(json_number(channel_row(&scene, one), "full_ms"), 0);
	slub_channel_close(one);
	slub_channel_close(other);
	slub_channel_close(brief);
	wait_until(strstr(fresh_text(&scene, ARGS("metrics")), "\nslubd_channels 1\n"));
	assert_contains(fresh_text(&scene, ARGS("metrics")), "\nslubd_redeliveries_total 1\n");
}

static const struct output *operator_destroy(const struct scene *scene, const char *name)
{
	return slubctl_run(scene->slubd, ARGS("channel", "destroy", name));
}

static void test_an_operator_can_destroy_an_inbox(void)
{
	struct scene scene = scene_new();
	const char *shown = text_format("(inbox:%d)", getpid());
	slub_channel *one = got(slub_channel_create(scene.heap, NULL, 1, 0));
	slub_channel *other = got(slub_channel_create(scene.heap, NULL, 1, 0));
	slub_channel *namesake =
		got(slub_channel_open(scene.heap, text_format("(inbox:%d)", getpid()), 1));
	const char *id = text_format("0x%" PRIx64, slub_channel_id(other));

	send_many(scene.heap, other, 1);
	assert_int_equal(operator_destroy(&scene, shown)->status, 0);
	assert_fails(slub_receive(namesake, NULL, 0), EPIPE, "destroyed");
	assert_contains(operator_destroy(&scene, shown)->err, "several inboxes");
	assert_int_equal(operator_destroy(&scene, id)->status, 0);
	assert_fails(slub_receive(other, NULL, 0), EPIPE, "destroyed");
	assert_contains(operator_destroy(&scene, id)->err, "no channel has that name or id");
	assert_fails(slub_receive(one, NULL, 0), EAGAIN, "empty");
	assert_int_equal(operator_destroy(&scene, shown)->status, 0);
	assert_fails(slub_receive(one, NULL, 0), EPIPE, "destroyed");
}

static void test_a_stored_heap_shows_its_claims(void)
{
	struct scene scene = scene_new();
	slub_channel *jobs = pool_new(scene.heap, "jobs", 4);
	const char *self = process_text(scene.heap);

	got(slub_channel_create(scene.heap, NULL, 2, 0));
	send_many(scene.heap, jobs, 3);
	claim(jobs);
	slubd_stop(scene.slubd);

	const char *text =
		command_run(ARGS(getenv("SLUBD"), "--inspect", scene.slubd->backing_dir), NULL)
			->out;

	assert_contains(text, text_format(" 4 jobs\n"
					  "    acknowledged: 2 waiting, 1 claimed, 0 redelivered\n"
					  "    1 claimed by %s",
					  self));
	assert_contains(text, text_format("%d)\n    inbox of %s", getpid(), self));
	assert_int_equal(occurrences(text, "queued "), 1);
	assert_contains(text, "queued in jobs");
	slubd_restart(scene.slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_claims_show_with_their_workers),
		TEST(test_withdrawn_messages_are_neither_waiting_nor_redelivered),
		TEST(test_the_workers_with_the_most_claims_are_named),
		TEST(test_a_claimed_object_is_described_with_its_channel),
		TEST(test_leaks_sorts_the_claims_of_many_channels),
		TEST(test_transient_channels_have_no_series_of_their_own),
		TEST(test_an_operator_can_destroy_an_inbox),
		TEST(test_a_stored_heap_shows_its_claims),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
