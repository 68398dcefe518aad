/* What the reports say of channels and holds, and what an operator can do about a channel. */
#include "tests/integration/channels/scene.h"

enum {
	NAMED_OPENERS = 16,
	MOST_HOLDS = 16384,
	CHANNELS_IN_METRICS = 256,
};

#define HEADING                                                                           \
	"CHANNEL                  STATE     CAPACITY    DEPTH        BYTES       MEMORY " \
	"        SENT CLIENTS\n"

/* These count afresh, and are good until the next command. */
static const char *report_text(const struct slubd *slubd, const char *name)
{
	assert_check_passes(slubd);
	return slubctl_run(slubd, ARGS(name))->out;
}

static json_object *report_json(const struct slubd *slubd, const char *name)
{
	assert_check_passes(slubd);
	return slubctl_json(slubd, ARGS(name));
}

static json_object *channel_row(const struct slubd *slubd, const char *name)
{
	return json_find(json_member(report_json(slubd, "channels"), "channels"), "name", name);
}

static size_t occurrences(const char *text, const char *part)
{
	size_t count = 0;

	for (; (text = strstr(text, part)); text++)
		count++;
	return count;
}

static void send_part(slub_heap *heap, slub_channel *channel, size_t size, size_t length)
{
	assert_ok(slub_send(channel, got(slub_alloc(heap, size, 0)), length, 0));
}

static void broadcast_new(slub_heap *heap, size_t size, slub_channel *one, slub_channel *other)
{
	struct slub_delivery to[] = { { .channel = one }, { .channel = other } };

	assert_ok(slub_broadcast(heap, got(slub_alloc(heap, size, 0)), size, to, 2));
	assert_true(!to[0].result && !to[1].result);
}

static void test_figures_are_what_was_sent(void)
{
	struct scene scene = scene_new();

	assert_string_equal(report_text(scene.slubd, "channels"), HEADING);

	slub_channel *jobs = channel_new(scene.heap, "jobs", 10);
	slub_channel *video = channel_new(scene.heap, "video", 2);

	for (int sent = 0; sent < 25; sent++) {
		send_part(scene.heap, jobs, 1024, 1000);
		if (sent >= 3)
			assert_ok(slub_free(scene.heap, got(slub_receive(jobs, NULL, 0))));
	}

	void *withdrawn = got(slub_alloc(scene.heap, 64, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, withdrawn));

	assert_ok(slub_send(jobs, withdrawn, 64, 0));
	assert_ok(slub_free_ref(scene.heap, ref));
	send_part(scene.heap, video, MIB, 7);
	broadcast_new(scene.heap, 4096, jobs, video);
	assert_ok(slub_channel_shutdown(video));

	const char *opener =
		text_format("    open in %.15s, PID %d, owner %u\n", program_invocation_short_name,
			    getpid(), slub_self(scene.heap));

	assert_string_equal(report_text(scene.slubd, "channels"),
			    text_format(HEADING
					"video                    shutdown         2        2"
					"         4103      1052672            2       1\n%s"
					"jobs                     open            10        4"
					"         7096         7168           27       1\n%s",
					opener, opener));

	json_object *row = channel_row(scene.slubd, "jobs");

	assert_string_equal(json_text(row, "state"), "open");
	assert_int_equal(json_number(row, "capacity"), 10);
	assert_int_equal(json_number(row, "depth"), 4);
	assert_int_equal(json_number(row, "bytes"), 7096);
	assert_int_equal(json_number(row, "memory"), 7168);
	assert_int_equal(json_number(row, "sent"), 27);
	assert_non_null(json_find(json_member(report_json(scene.slubd, "metrics"), "channels"),
				  "memory", "1052672"));

	const char *text = report_text(scene.slubd, "meminfo");

	assert_contains(text, "\nActive:                 1031 kB\n");
	assert_contains(text, "\nQueued:                 1027 kB\n");
	assert_contains(text, "\nLent:                      4 kB\n");
	assert_int_equal(slubd_meminfo(scene.slubd, "queued_objects"), 4);
	assert_int_equal(slubd_meminfo(scene.slubd, "lent_objects"), 1);

	text = report_text(scene.slubd, "metrics");
	assert_contains(text, "\nslubd_channels 2\n");
	assert_contains(text, "\nslubd_queued_bytes 1051648\n");
	assert_contains(text, "\nslubd_lent_bytes 4096\n");
	assert_contains(text, "\nslubd_channel_capacity_objects{channel=\"jobs\"} 10\n");
	assert_contains(text, "\nslubd_channel_depth_objects{channel=\"jobs\"} 4\n");
	assert_contains(text, "\nslubd_channel_length_bytes{channel=\"jobs\"} 7096\n");
	assert_contains(text, "\nslubd_channel_memory_bytes{channel=\"jobs\"} 7168\n");
	assert_contains(text, "\nslubd_channel_sent_total{channel=\"jobs\"} 27\n");
	assert_contains(text, "\nslubd_channel_shut_down{channel=\"video\"} 1\n"
			      "slubd_channel_shut_down{channel=\"jobs\"} 0\n");

	char *before = got(slub_report(scene.heap, "channels"));

	defer(free, before);
	slubd_restart(scene.slubd);
	assert_string_equal(report_text(scene.slubd, "channels"), before);
}

static void test_holds_show_with_their_client(void)
{
	struct scene scene = scene_new();
	slub_heap *reader = client_new(scene.slubd);
	slub_ref refs[3];

	for (size_t at = 0; at < ARRAY_SIZE(refs); at++)
		refs[at] = got(slub_ref_of(scene.heap, got(slub_alloc(scene.heap, 2048, 0))));

	uint64_t metadata = json_number(report_json(scene.slubd, "meminfo"), "metadata_bytes");

	for (size_t at = 0; at < ARRAY_SIZE(refs); at++)
		got(slub_hold(reader, refs[at]));
	assert_int_equal(json_number(report_json(scene.slubd, "meminfo"), "metadata_bytes"),
			 metadata + 4096);
	assert_ok(slub_free_ref(scene.heap, refs[0]));
	assert_int_equal(json_number(slubd_client(scene.slubd, slub_self(reader)), "holds"), 3);
	assert_int_equal(json_number(slubd_client(scene.slubd, slub_self(scene.heap)), "holds"), 0);
	assert_contains(report_text(scene.slubd, "clients"), "  0      3              -\n");
	assert_int_equal(slubd_meminfo(scene.slubd, "lent_bytes"), 2048);

	assert_ok(slub_release(reader, refs[0]));
	assert_int_equal(json_number(slubd_client(scene.slubd, slub_self(reader)), "holds"), 2);
	assert_int_equal(slubd_meminfo(scene.slubd, "lent_bytes"), 0);
}

/* Returns how reports name a client of this process. */
static const char *own_name(void)
{
	return text_format("%.15s (pid %d)", program_invocation_short_name, getpid());
}

static const char *whatis_text(const struct scene *scene, const void *object)
{
	const char *offset = text_format("%lu", slub_offset_of(scene->heap, object));

	return slubctl_run(scene->slubd, ARGS("whatis", offset))->out;
}

static void *held_new(slub_heap *heap, size_t size, slub_heap *reader)
{
	void *object = got(slub_alloc(heap, size, 0));

	got(slub_hold(reader, got(slub_ref_of(heap, object))));
	return object;
}

static void test_readers_are_named_with_their_bytes(void)
{
	struct scene scene = scene_new();
	slub_heap *reader = client_new(scene.slubd);
	slub_channel *video = channel_new(scene.heap, "video", 2);
	void *owned = held_new(scene.heap, 1024, reader);
	void *published = held_new(scene.heap, 2048, reader);
	void *freed = held_new(scene.heap, MIB, reader);
	void *frame = held_new(scene.heap, 4096, reader);
	struct slub_delivery to[] = { { .channel = video }, { .channel = video } };

	assert_ok(slub_publish(scene.heap, "table", published));
	assert_ok(slub_free(scene.heap, freed));
	/* The reader has the frame twice, by its old ref and from the channel. */
	assert_ok(slub_broadcast(scene.heap, frame, 1, to, 2));
	got(slub_receive(got(slub_channel_open(reader, "video", 0)), NULL, 0));
	assert_check_passes(scene.slubd);

	json_object *row = slubd_client(scene.slubd, slub_self(reader));

	assert_int_equal(json_number(row, "bytes"), 0);
	assert_int_equal(json_number(row, "held_bytes"), 1024 + 2048 + MIB + 4096);
	assert_int_equal(json_number(row, "pinned_objects"), 2);
	assert_int_equal(json_number(row, "pinned_bytes"), MIB + 4096);
	assert_contains(
		report_text(scene.slubd, "clients"),
		"  holds kmalloc-1k                               1           1024\n"
		"                  pins kmalloc-large                            1        1048576\n"
		"                  pins kmalloc-4k                               1           "
		"4096\n");
	assert_contains(
		report_text(scene.slubd, "metrics"),
		text_format("\nslubd_client_pinned_bytes{owner=\"%u\",", slub_self(reader)));

	const void *objects[] = { owned, published, freed, frame };
	const char *sizes[] = { "1 KiB", "2 KiB", "1 MiB", "4 KiB" };

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
		assert_contains(whatis_text(&scene, objects[at]),
				text_format("\nreader:    %s\n", own_name()));
		assert_contains(report_text(scene.slubd, "leaks"),
				text_format("offset %lu\n  %s holds %s in 1 object\n",
					    slub_offset_of(scene.heap, objects[at]), own_name(),
					    sizes[at]));
	}
	assert_contains(whatis_text(&scene, frame), "\nqueued:    in 1 channel, as a broadcast\n");
	assert_contains(report_text(scene.slubd, "leaks"), "yet to deliver 1 broadcast object;");
	assert_null(strstr(whatis_text(&scene, got(slub_alloc(scene.heap, 1024, 0))), "reader:"));

	char *own = got(slub_report(scene.heap, text_format("leaks owner=%u", slub_self(reader))));

	defer(free, own);
	assert_contains(own, "\nin use: 1 MiB in 2 objects, 2 groups\n");
	assert_ok(slub_free(scene.heap, published));
}

static void test_a_stuck_reader_stands_out_among_many(void)
{
	enum {
		READERS = 120,
		NAMED_READERS = 16,
		STUCK = 110,
	};
	struct scene scene = scene_new();
	void *common = got(slub_alloc(scene.heap, 1024, 0));
	uint32_t stuck = 0;

	for (int number = 0; number < READERS; number++) {
		slub_heap *reader = client_new(scene.slubd);

		got(slub_hold(reader, got(slub_ref_of(scene.heap, common))));
		if (number != STUCK) {
			got(slub_alloc(reader, 8, 0));
			continue;
		}
		stuck = slub_self(reader);
		assert_ok(slub_free(scene.heap, held_new(scene.heap, 1024, reader)));
	}
	assert_ok(slub_free(scene.heap, common));
	assert_int_equal(occurrences(whatis_text(&scene, common), "\nreader: "), READERS);
	assert_contains(report_text(scene.slubd, "metrics"),
			text_format("\nslubd_client_pinned_bytes{owner=\"%u\",", stuck));

	/* All the readers are of this process, whose pins count once. */
	json_object *leaks =
		slubctl_json(scene.slubd, ARGS("leaks", "--cache", "kmalloc-1k", "--client",
					       text_format("%d", getpid())));
	json_object *group = json_find(json_member(leaks, "groups"), "kind", "held");
	json_object *readers = json_member(group, "readers");

	assert_int_equal(json_number(leaks, "bytes"), 2048);
	assert_int_equal(json_number(group, "reader_count"), READERS);
	assert_int_equal(json_object_array_length(readers), NAMED_READERS);
	assert_int_equal(json_number(json_object_array_get_idx(readers, 0), "owner"), stuck);
	assert_int_equal(json_number(json_object_array_get_idx(readers, 0), "bytes"), 2048);
	assert_int_equal(json_number(json_object_array_get_idx(readers, 1), "bytes"), 1024);
}

static void test_a_full_table_of_holds_is_counted(void)
{
	struct scene scene = scene_new();
	slub_heap *reader = client_new(scene.slubd);

	for (unsigned at = 0; at < MOST_HOLDS; at++) {
		void *object = held_new(scene.heap, at % 2 ? 64 : 128, reader);

		if (at % 2)
			assert_ok(slub_free(scene.heap, object));
	}

	json_object *row = slubd_client(scene.slubd, slub_self(reader));

	assert_int_equal(json_number(row, "held_bytes"), MOST_HOLDS / 2 * (64 + 128));
	assert_int_equal(json_number(row, "pinned_bytes"), MOST_HOLDS / 2 * 64);
	assert_contains(report_text(scene.slubd, "leaks"), " holds 512 KiB in 8192 objects\n");
}

static void test_maps_tell_queued_from_held(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 8);

	for (int sent = 0; sent < 3; sent++)
		send_part(scene.heap, channel, 4096, 1);
	broadcast_new(scene.heap, 4096, channel, channel);

	const char *drawn = slubctl_run(scene.slubd, ARGS("map", "kmalloc-4k"))->out;

	assert_contains(drawn, "  queued in a channel\n      B          1 ");
	assert_contains(drawn, "  broadcast, or freed and held\n");

	char *text = got(slub_report(scene.heap, "slab/kmalloc-4k/map"));

	defer(free, text);
	assert_contains(text, ">        3 queued\n");
	assert_contains(text, "=        1 held\n");
}

static void test_only_live_clients_have_a_channel_open(void)
{
	struct scene scene = scene_new();
	slub_channel *channel = channel_new(scene.heap, "jobs", 1);
	bool *opened = shared_new(sizeof(*opened));
	pid_t child = child_fork();

	if (!child) {
		got(slub_self(scene.heap));
		store_release(opened, true);
		child_idle();
	}
	wait_until(load_acquire(opened));
	assert_non_null(json_find(json_member(channel_row(scene.slubd, "jobs"), "openers"), "pid",
				  text_format("%d", child)));
	child_kill(child);
	wait_until(json_number(channel_row(scene.slubd, "jobs"), "clients") == 1);

	client_new(scene.slubd);
	for (int more = 0; more < NAMED_OPENERS + 2; more++)
		channel = got(slub_channel_open(client_new(scene.slubd), "jobs", 0));
	slub_channel_close(channel);

	const char *text = report_text(scene.slubd, "channels");

	assert_int_equal(occurrences(text, "    open in "), NAMED_OPENERS);
	assert_contains(text, "    and in 2 more\n");
	assert_contains(report_text(scene.slubd, "metrics"),
			"\nslubd_channel_clients{channel=\"jobs\"} 18\n");
}

static void test_odd_names_stay_text_and_stay_apart(void)
{
	static const struct {
		const char *given, *in_json, *in_text, *in_label;
	} names[] = {
		{ "<b a=\"1\">é", "<b a=\"1\">é", "<b\\x20a=\"1\">é ", "<b a=\\\"1\\\">é" },
		{ "a\xff", "a\\xff", "a\\xff ", "a\\\\xff" },
		{ "a\\xff", "a\\x5cxff", "a\\x5cxff ", "a\\\\x5cxff" },
		{ "-\xe2\x80\xa8", "-\\xe2\\x80\\xa8", "-\\xe2\\x80\\xa8 ",
		  "-\\\\xe2\\\\x80\\\\xa8" },
	};
	struct scene scene = scene_new();
	char longest[256] = { 0 };

	for (size_t at = 0; at < ARRAY_SIZE(names); at++)
		slub_channel_close(got(slub_channel_open(scene.heap, names[at].given, at + 1)));
	for (size_t at = 0; at < ARRAY_SIZE(names); at++) {
		assert_int_equal(
			json_number(channel_row(scene.slubd, names[at].in_json), "capacity"),
			at + 1);
		assert_contains(report_text(scene.slubd, "channels"),
				text_format("\n%s", names[at].in_text));
		assert_contains(report_text(scene.slubd, "metrics"),
				text_format("capacity_objects{channel=\"%s\"} %zu\n",
					    names[at].in_label, at + 1));
		json_text(slubctl_json(scene.slubd,
				       ARGS("channel", "destroy", "--", names[at].given)),
			  "channel");
		assert_null(channel_row(scene.slubd, names[at].in_json));
	}
	channel_new(scene.heap, memset(longest, 0xfe, sizeof(longest) - 1), 1);
	assert_int_equal(occurrences(report_text(scene.slubd, "channels"), "\\xfe"), 255);
}

static void test_metrics_keep_to_the_fullest_channels(void)
{
	struct scene scene = scene_new();
	slub_heap *maker = client_new(scene.slubd);

	for (int number = 0; number < CHANNELS_IN_METRICS; number++)
		slub_channel_close(got(slub_channel_open(maker, text_format("c%d", number), 1)));
	send_part(scene.heap, channel_new(scene.heap, "the last", 1), 64, 0);

	const char *text = report_text(scene.slubd, "metrics");

	assert_int_equal(occurrences(text, "\nslubd_channel_depth_objects{"), CHANNELS_IN_METRICS);
	assert_contains(text, "\nslubd_channel_depth_objects{channel=\"the last\"} 1\n");
	assert_contains(text, "\nslubd_channel_clients{channel=\"the last\"} 1\n");
	assert_contains(text, "\nslubd_channel_clients{channel=\"c0\"} 0\n");
	assert_contains(text, "\nslubd_channels 257\n");
}

static void operator_destroy(const struct slubd *slubd, const char *name)
{
	const struct output *output = slubctl_run(slubd, ARGS("channel", "destroy", name));

	assert_string_equal(output->out, text_format("the channel %s is destroyed\n", name));
	assert_int_equal(output->status, 0);
}

static void test_an_operator_s_destroy_frees_what_is_queued(void)
{
	struct scene scene = scene_new();
	slub_channel *one = got(slub_channel_open(scene.heap, "one", 8));
	slub_channel *other = got(slub_channel_open(scene.heap, "other", 8));

	send_part(scene.heap, one, 1024, 1);
	broadcast_new(scene.heap, 4096, one, other);
	broadcast_new(scene.heap, 8192, one, other);
	assert_ok(slub_free(scene.heap, got(slub_receive(other, NULL, 0))));
	assert_int_equal(slubd_active_bytes(scene.slubd), 1024 + 4096 + 8192);

	operator_destroy(scene.slubd, "one");
	assert_int_equal(slubd_active_bytes(scene.slubd), 8192);
	assert_string_equal(json_text(channel_row(scene.slubd, "one"), "state"), "destroyed");
	assert_int_equal(json_number(channel_row(scene.slubd, "one"), "depth"), 0);
	assert_int_equal(json_number(channel_row(scene.slubd, "other"), "bytes"), 8192);

	/* The name is free, and two series must not have it. */
	channel_new(scene.heap, "one", 3);
	assert_int_equal(occurrences(report_text(scene.slubd, "metrics"),
				     "\nslubd_channel_depth_objects{channel=\"one\"}"),
			 1);

	slub_channel_close(other);
	operator_destroy(scene.slubd, "other");
	assert_null(channel_row(scene.slubd, "other"));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);

	const struct output *output = slubctl_run(scene.slubd, ARGS("channel", "destroy", "other"));

	assert_contains(output->err, "no channel has that name");
	assert_int_equal(output->status, 1);
	assert_null(channel_row(scene.slubd, "other"));
}

static void test_an_operator_s_destroy_wakes_the_sleepers(void)
{
	struct scene scene = scene_new();
	slub_channel *empty = got(slub_channel_open(scene.heap, "empty", 1));
	slub_channel *full = got(slub_channel_open(scene.heap, "full", 1));

	send_part(scene.heap, full, 64, 64);

	pid_t receiver = child_fork();

	if (!receiver) {
		assert_fails(slub_receive(empty, NULL, -1), EPIPE, "destroyed");
		_exit(0);
	}

	pid_t sender = child_fork();

	if (!sender) {
		void *object = got(slub_alloc(scene.heap, 64, 0));

		assert_refused(slub_send(full, object, 64, -1), EPIPE, "destroyed");
		assert_ok(slub_free(scene.heap, object));
		_exit(0);
	}
	wait_until(process_is_asleep(receiver) && process_is_asleep(sender));
	operator_destroy(scene.slubd, "empty");
	child_join(receiver);
	assert_false(child_has_ended(sender));
	operator_destroy(scene.slubd, "full");
	child_join(sender);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_figures_are_what_was_sent),
		TEST(test_holds_show_with_their_client),
		TEST(test_readers_are_named_with_their_bytes),
		TEST(test_a_stuck_reader_stands_out_among_many),
		TEST(test_a_full_table_of_holds_is_counted),
		TEST(test_maps_tell_queued_from_held),
		TEST(test_only_live_clients_have_a_channel_open),
		TEST(test_odd_names_stay_text_and_stay_apart),
		TEST(test_metrics_keep_to_the_fullest_channels),
		TEST(test_an_operator_s_destroy_frees_what_is_queued),
		TEST(test_an_operator_s_destroy_wakes_the_sleepers),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
