/* What the reports, the check and the debugging options make of groups. */
#include "tests/integration/groups/list.h"

static const char *text_of(struct scene scene, const char *const *arguments)
{
	return slubctl_run(scene.slubd, arguments)->out;
}

static size_t occurrences(const char *text, const char *part)
{
	size_t count = 0;

	for (; (text = strstr(text, part)); text++)
		count++;
	return count;
}

static void test_members_are_counted_with_whoever_has_their_root(void)
{
	struct scene scene = scene_new("--size", "64M");
	slub_heap *other = client_new(scene.slubd);
	slub_channel *channel = got(slub_channel_open(scene.heap, "lists", 1));
	struct list *list = list_new(scene.heap, BIG, 0);
	uint64_t bytes = client_bytes(scene, scene.heap);

	assert_true(list_takes(bytes, BIG));
	assert_int_equal(json_number(slubctl_json(scene.slubd, ARGS("leaks")), "bytes"), bytes);

	slub_ref ref = got(slub_give(scene.heap, list, slub_self(other)));

	assert_int_equal(client_bytes(scene, scene.heap), 0);
	assert_int_equal(client_bytes(scene, other), bytes);
	assert_ok(slub_send(channel, got(slub_take(scene.heap, ref)), 0, 0));
	assert_int_equal(slubd_active_bytes(scene.slubd), bytes);
	assert_int_equal(slubd_meminfo(scene.slubd, "queued_bytes"), bytes);
	assert_contains(text_of(scene, ARGS("channels")), text_format(" %lu ", bytes));

	ref = got(slub_ref_of(scene.heap, got(slub_receive(channel, NULL, 0))));
	got(slub_hold(other, ref));
	assert_ok(slub_free(scene.heap, list));
	assert_int_equal(json_number(slubd_client(scene.slubd, slub_self(other)), "pinned_bytes"),
			 bytes);
	assert_int_equal(slubd_meminfo(scene.slubd, "lent_bytes"), bytes);
	assert_contains(whatis_text(scene, slub_at(scene.heap, list->first)), "\nreader: ");
	assert_ok(slub_channel_destroy(channel));
}

static void test_listings_name_roots_and_members(void)
{
	struct scene scene = scene_new("--size", "64M");
	struct list *list = list_new(scene.heap, SMALL, SLUB_PERSIST);
	const char *text = whatis_text(scene, (char *)slub_at(scene.heap, list->first) + 8);

	assert_contains(text, "8 bytes into an object");
	assert_contains(text, "state:     persistent");
	assert_contains(text, text_format("group:     it is a member of the root at offset %lu\n",
					  slub_offset_of(scene.heap, list)));
	assert_null(strstr(text, "ref: "));
	assert_contains(whatis_text(scene, list), ", 32 bytes at offset");
	assert_contains(whatis_text(scene, list), "it is a root, whose members take 192 bytes\n");

	text = text_of(scene, ARGS("objects"));
	assert_int_equal(occurrences(text, " (group member)\n"), SMALL);
	assert_int_equal(occurrences(text, " (group root)\n"), 1);

	/* A member goes only with its root, whatever its cache. */
	assert_int_equal(
		json_number(slubctl_json(scene.slubd, ARGS("free", "--cache", "kmalloc-64")),
			    "objects"),
		0);
	list_verify(scene.heap, list, SMALL);
	assert_int_equal(
		json_number(slubctl_json(scene.slubd, ARGS("free", "--cache", "kmalloc-96")),
			    "bytes"),
		ROOT_BYTES + SMALL * LINK_SIZE);
}

static uint64_t unreachable_bytes(struct scene scene)
{
	slubctl_run(scene.slubd, ARGS("--json", "leaks", "--unreachable", "--strict"));
	return json_number(command_json(), "bytes");
}

static void test_the_scan_finds_lost_groups_and_lost_members(void)
{
	struct scene scene = scene_new("--size", "64M");
	struct list *list = list_new(scene.heap, BIG, SLUB_PERSIST);
	uint64_t *anchor = got(slub_object_open(scene.heap, "anchor", sizeof(*anchor)));

	assert_true(list_takes(unreachable_bytes(scene), BIG));
	*anchor = slub_offset_of(scene.heap, list);
	assert_int_equal(unreachable_bytes(scene), 0);

	/* Freeing the root would free a member that is in use. */
	*anchor = list->first;
	assert_int_equal(unreachable_bytes(scene), 0);

	got(slub_alloc_in(scene.heap, list, 1024, 0, SLUB_ZERO));
	assert_int_equal(unreachable_bytes(scene), 1024);
	assert_contains(text_of(scene, ARGS("leaks", "--unreachable", "--strict")),
			"\n(group member) ");
	assert_ok(slub_free(scene.heap, list));
	assert_ok(slub_free(scene.heap, anchor));
}

/* Leaves a published list in the files, with `spill` bytes written past its root. */
static const struct output *stored_list_inspect(size_t spill)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "16M"));
	slub_heap *heap = slubd_connect(slubd);
	struct list *list = list_new(heap, BIG, 0);

	assert_ok(slub_publish(heap, "list", list));
	memset(list + 1, 0x55, spill);
	slub_disconnect(heap);
	slubd_stop(slubd);
	return command_run(ARGS(getenv("SLUBD"), "--inspect", slubd->backing_dir), NULL);
}

static void test_a_stored_group_is_inspected(void)
{
	const struct output *output = stored_list_inspect(0);

	assert_int_equal(output->status, 0);
	assert_contains(output->out, text_format(" %d ", BIG));
	assert_contains(output->out, "unreachable: 0 B");
	output = stored_list_inspect(1);
	assert_int_equal(output->status, 1);
	assert_contains(output->out, "record or index is damaged");
}

/* The record lies just past the root's usable bytes, and starts with its seal. */
static void test_an_overflow_of_the_root_is_found_and_loses_no_member(void)
{
	struct scene scene = scene_new("--size", "64M");
	struct list *list = list_new(scene.heap, WIDE, 0);
	void *member = slub_at(scene.heap, list->first);

	memset(list + 1, 0x55, ROOT_BYTES - sizeof(*list));
	assert_fails(list_push(scene.heap, list), EUCLEAN, "past the root's end");
	assert_contains(text_of(scene, ARGS("check")), "record or index is damaged");
	assert_ok(slub_free(scene.heap, list));
	await_end(scene, list, member);
}

static void test_the_audit_frees_what_a_damaged_index_hides(void)
{
	struct scene scene = scene_new("--size", "64M");

	for (int pattern = 0; pattern < 0x100; pattern += 0x55) {
		struct list *list = list_new(scene.heap, WIDE, 0);
		void *member = slub_at(scene.heap, list->first);

		memset((uint64_t *)(list + 1) + 1, pattern, ROOT_BYTES - sizeof(*list) - 8);
		assert_contains(text_of(scene, ARGS("check")), "record or index is damaged");
		assert_ok(slub_free(scene.heap, list));
		wait_until(is_free(scene, list));
		assert_int_equal(slubd_active_bytes(scene.slubd), 0);
		assert_true(is_free(scene, member));
	}
}

/* A link is the last four bytes of the record, and of each of the eight buckets of a node. */
static void test_an_index_with_a_ring_does_not_hang_the_daemon(void)
{
	struct scene scene = scene_new("--size", "64M");
	struct list *list = list_new(scene.heap, BIG, SLUB_PERSIST);
	void *member = slub_at(scene.heap, list->first);
	json_object *objects = json_member(
		slubctl_json(scene.slubd, ARGS("objects", "--cache", "kmalloc-256")), "objects");
	uint32_t *node =
		slub_at(scene.heap, json_number(json_find(objects, "group", "index"), "offset"));

	assert_refused(slub_free(scene.heap, node), EINVAL, "own index");
	assert_fails(slub_realloc(scene.heap, node, 1000, 0), EINVAL, "own index");
	memset(node, 1, 256);
	for (size_t at = 7; at < 64; at += 8)
		node[at] = ((uint32_t *)list)[ROOT_BYTES / sizeof(uint32_t) - 1];
	assert_ok(slub_free(scene.heap, list));
	await_end(scene, list, member);
}

static void assert_fault(struct scene scene, const char *kind, size_t count)
{
	wait_until(occurrences(text_of(scene, ARGS("--json", "errors")), kind) == count);
}

static void test_debugging_guards_and_tracks_roots_and_members(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "64M", "--debug", "FZPU"));
	struct scene scene = { slubd, client_new(slubd) };
	size_t overflows = 0;

	for (size_t count = SMALL; count <= 500; count += 500 - SMALL) {
		struct list *list = list_new(scene.heap, count, 0);
		char *member = got(slub_alloc_in(scene.heap, list, 21, 0, 0));
		char *whole = slub_at(scene.heap, list->first);

		assert_contains(whatis_text(scene, member), "last allocated");
		assert_check_passes(scene.slubd);
		member[21] = 1;
		*(char *)(list + 1) = 1;
		assert_ok(slub_free(scene.heap, list));
		assert_fault(scene, "\"overflow\"", overflows += 2);
		assert_true(bytes_are(whole, LINK_SIZE - 1, 0x6b));
	}

	void *member = got(slub_alloc_in(scene.heap, list_new(scene.heap, 0, 0), 8, 0, 0));

	assert_ok(slub_free(scene.heap, member));
	assert_refused(slub_free(scene.heap, member), EALREADY, "already free");
	assert_fault(scene, "\"double_free\"", 1);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_members_are_counted_with_whoever_has_their_root),
		TEST(test_listings_name_roots_and_members),
		TEST(test_the_scan_finds_lost_groups_and_lost_members),
		TEST(test_a_stored_group_is_inspected),
		TEST(test_an_overflow_of_the_root_is_found_and_loses_no_member),
		TEST(test_the_audit_frees_what_a_damaged_index_hides),
		TEST(test_an_index_with_a_ring_does_not_hang_the_daemon),
		TEST(test_debugging_guards_and_tracks_roots_and_members),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
