/* Groups: every way to hand one on and to end one, changes to members, quotas, and bad input. */
#include "tests/integration/groups/list.h"

/* A list on its way from the scene's handle to another. */
struct move {
	struct scene scene;
	slub_heap *other;
	slub_channel *out, *in;
	struct list *list;
	size_t count;
};

static void *list_for_other(const struct move *move)
{
	return slub_at(move->other, slub_offset_of(move->scene.heap, move->list));
}

static void other_frees(const struct move *move, struct list *list)
{
	assert_ptr_equal(list, list_for_other(move));
	list_verify(move->other, list, move->count);
	got(list_push(move->other, list));
	assert_fails(list_push(move->scene.heap, move->list), EPERM, "another process");
	assert_ok(slub_free(move->other, list));
}

static void by_free(struct move *move)
{
	assert_ok(slub_free(move->scene.heap, move->list));
}

static void by_ref(struct move *move)
{
	assert_ok(slub_free_ref(move->other, got(slub_ref_of(move->scene.heap, move->list))));
}

static void by_take(struct move *move)
{
	other_frees(move, got(slub_take(move->other, slub_ref_of(move->scene.heap, move->list))));
}

static void by_gift(struct move *move)
{
	got(slub_give(move->scene.heap, move->list, slub_self(move->other)));
	other_frees(move, list_for_other(move));
}

static void by_name(struct move *move)
{
	assert_ok(slub_publish(move->scene.heap, "list", move->list));
	other_frees(move, got(slub_take(move->other, slub_lookup(move->other, "list"))));
}

static void by_send(struct move *move)
{
	assert_ok(slub_send(move->out, move->list, sizeof(struct list), 0));
	other_frees(move, got(slub_receive(move->in, NULL, 0)));
}

static void by_broadcast(struct move *move)
{
	struct slub_delivery to[] = { { .channel = move->out }, { .channel = move->out } };

	assert_ok(slub_broadcast(move->scene.heap, move->list, 0, to, ARRAY_SIZE(to)));
	for (size_t at = 0; at < ARRAY_SIZE(to); at++) {
		struct list *list = got(slub_receive(move->in, NULL, 0));

		list_verify(move->other, list, move->count);
		assert_ok(slub_free(move->other, list));
	}
}

static void by_last_release(struct move *move)
{
	slub_ref ref = got(slub_ref_of(move->scene.heap, move->list));
	struct list *list = got(slub_hold(move->other, ref));

	assert_ok(slub_free(move->scene.heap, move->list));
	assert_true(list_takes(slubd_active_bytes(move->scene.slubd), move->count));
	list_verify(move->other, list, move->count);
	assert_ok(slub_release(move->other, ref));
}

static void by_readers_end(struct move *move)
{
	slub_heap *reader = slubd_connect(move->scene.slubd);

	got(slub_hold(reader, slub_ref_of(move->scene.heap, move->list)));
	assert_ok(slub_free(move->scene.heap, move->list));
	slub_disconnect(reader);
}

static void by_owners_end(struct move *move)
{
	slub_heap *owner = slubd_connect(move->scene.slubd);

	got(slub_give(move->scene.heap, move->list, slub_self(owner)));
	slub_disconnect(owner);
}

static void by_destroyed_channel(struct move *move)
{
	assert_ok(
		slub_send(got(slub_channel_open(move->scene.heap, "doomed", 1)), move->list, 0, 0));
	assert_int_equal(
		slubctl_run(move->scene.slubd, ARGS("channel", "destroy", "doomed"))->status, 0);
}

static slub_map *map_with_list(struct move *move)
{
	slub_map *map = got(slub_map_open(move->scene.heap, "map", 4, 0, 0));

	assert_ok(slub_map_put(map, "k", 1, move->list, sizeof(struct list), NULL));
	assert_fails(list_push(move->scene.heap, move->list), EPERM, "in a map");
	assert_true(slubd_active_bytes(move->scene.slubd) > move->count * LINK_SIZE);
	return map;
}

static void by_destroyed_map(struct move *move)
{
	assert_ok(slub_map_destroy(map_with_list(move)));
}

static void by_replacement_in_map(struct move *move)
{
	slub_map *map = map_with_list(move);
	struct slub_entry entry;

	assert_ok(slub_map_get(map, "k", 1, &entry));
	assert_ok(slub_map_set(map, "k", 1, "", 0, NULL));
	list_verify(move->scene.heap, entry.value, move->count);
	assert_ok(slub_map_release(map, &entry));
	wait_until(is_free(move->scene, move->list));
	assert_ok(slub_map_destroy(map));
}

static void by_operator(struct move *move)
{
	assert_ok(slub_publish(move->scene.heap, "list", move->list));
	assert_contains(slubctl_run(move->scene.slubd, ARGS("free", "list"))->out, " of members");
}

static void free_as_child(void *context)
{
	struct move *move = context;

	assert_ok(slub_free(move->scene.heap, slub_at(move->scene.heap, move->list->first)));
	assert_ok(slub_free(move->scene.heap, move->list));
}

static void by_child_without_identity(struct move *move)
{
	got(slub_give(move->scene.heap, move->list, SLUB_HEAP));
	child_run(free_as_child, move);
}

static void by_free_without_daemon(struct move *move)
{
	slubd_kill(move->scene.slubd);
	assert_ok(slub_free(move->scene.heap, move->list));
	slubd_restart(move->scene.slubd);
}

static void test_members_go_every_way_that_their_root_goes(void)
{
	struct scene scene = scene_new("--size", "64M");
	static void (*const ways[])(struct move *) = {
		by_free,
		by_ref,
		by_take,
		by_gift,
		by_name,
		by_send,
		by_broadcast,
		by_last_release,
		by_readers_end,
		by_owners_end,
		by_operator,
		by_destroyed_map,
		by_replacement_in_map,
		by_destroyed_channel,
		by_child_without_identity,
		by_free_without_daemon,
	};
	struct move move = { scene, client_new(scene.slubd),
			     .out = got(slub_channel_open(scene.heap, "lists", 2)) };

	move.in = got(slub_channel_open(move.other, "lists", 0));
	for (size_t at = 0; at < 2 * ARRAY_SIZE(ways); at++) {
		move.count = at % 2 ? BIG : SMALL;
		move.list = list_new(scene.heap, move.count, 0);

		void *member = slub_at(scene.heap, move.list->first);

		ways[at / 2](&move);
		await_end(scene, move.list, member);
	}
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
	assert_ok(slub_channel_destroy(move.out));
}

static void test_a_caller_frees_a_small_group_and_only_a_few_members_of_a_big_one(void)
{
	struct scene scene = scene_new("--size", "64M");
	struct list *small = list_new(scene.heap, SMALL, 0), *big = list_new(scene.heap, 500, 0);
	void *member = slub_at(scene.heap, small->first), *members[500] = { 0 };
	size_t count = 0, freed = 0;

	for (struct link *link = slub_at(scene.heap, big->first); link;
	     link = slub_at(scene.heap, link->next))
		members[count++] = link;
	child_stop(scene.slubd->pid);
	assert_ok(slub_free(scene.heap, small));
	assert_ok(slub_free(scene.heap, big));
	assert_refused(slub_free(scene.heap, member), EALREADY, "already free");
	for (size_t at = 0; at < count; at++) {
		assert_refused(slub_free(scene.heap, members[at]), EALREADY, "free");
		freed += !strstr(slub_last_error(), "root has been freed");
	}
	child_continue(scene.slubd->pid);
	assert_in_range(freed, 0, 64);
	await_end(scene, big, members[0]);
}

/* An orphan is refused with another cause than an object that is free, or whose slab has gone. */
static void test_the_index_leads_the_daemon_to_every_member(void)
{
	static struct link *links[WIDE];
	struct scene scene = scene_new("--size", "64M");
	struct list *list = list_new(scene.heap, 0, 0);

	for (size_t at = 0; at < WIDE; at++)
		links[at] = got(list_push(scene.heap, list));
	assert_ok(slub_free(scene.heap, list));
	wait_until(is_free(scene, list));
	for (size_t at = 0; at < WIDE; at++)
		assert_true(slub_free(scene.heap, links[at]) && !strstr(slub_last_error(), "root"));
}

static void shapes_try(struct scene scene)
{
	static const size_t sizes[] = { 0, 1, 8, 24, 64, 4096, 5000, 256 * KIB, 300 * KIB };
	static const size_t aligns[] = { 0, 1, 16, 64, 8192 };

	for (size_t at = 0; at < ARRAY_SIZE(sizes) * ARRAY_SIZE(aligns); at++) {
		size_t size = sizes[at / ARRAY_SIZE(aligns)],
		       align = aligns[at % ARRAY_SIZE(aligns)];
		size_t natural = is_power_of_two(size) && size <= 4096 ? size : size > 8 ? 16 : 1;
		char *root = got(align ? slub_alloc_aligned(scene.heap, size, align, SLUB_GROUP)
				       : slub_alloc(scene.heap, size, SLUB_GROUP));
		size_t usable = got(slub_usable_size(scene.heap, root));

		assert_true(usable >= size && (uintptr_t)root % MAX(align, natural) == 0);
		memset(root, 0xff, usable);

		char *member = got(slub_alloc_in(scene.heap, root, size, align, SLUB_ZERO));

		if (size) {
			assert_true((uintptr_t)member % MAX(align, natural) == 0);
			assert_true(bytes_are(member, size, 0));
			memset(member, 0xff, got(slub_usable_size(scene.heap, member)));
		} else {
			assert_ptr_equal(member, SLUB_ZERO_SIZE_PTR);
		}
		assert_true(bytes_are(root, usable, 0xff));
		assert_ok(slub_free(scene.heap, root));
		if (size)
			assert_fails(slub_usable_size(scene.heap, member), EALREADY,
				     "already free");
	}
}

static void test_roots_and_members_have_any_size_and_alignment(void)
{
	shapes_try(scene_new("--size", "64M"));
	shapes_try(scene_new("--size", "64M", "--size-classes", "packed"));
	shapes_try(scene_new("--size", "64M", "--debug", "FZPU"));
}

static void fill_bytes(void *object)
{
	memset(object, 7, 32);
}

/* Such objects have the flag that is half of a root's mark, and their generations move on. */
static void test_aligned_and_constructed_objects_are_no_roots(void)
{
	struct scene scene = scene_new("--size", "64M");
	slub_cache *cache = got(slub_cache_create(scene.heap, "made", 32, 0, 0, fill_bytes));

	for (int round = 0; round < 8; round++) {
		void *objects[] = { got(slub_alloc(scene.heap, 128, 0)),
				    got(slub_alloc_aligned(scene.heap, 128, 128, 0)),
				    got(slub_cache_alloc(cache, 0)) };

		for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
			for (int take = 0; take <= round % 3; take++) {
				assert_fails(slub_alloc_in(scene.heap, objects[at], 8, 0, 0),
					     EINVAL, "no group's root");
				got(slub_take(scene.heap, slub_ref_of(scene.heap, objects[at])));
			}
			assert_ok(slub_free(scene.heap, objects[at]));
		}
	}
	assert_ok(slub_cache_destroy(cache));
}

static void test_a_resized_member_stays_in_its_group(void)
{
	struct scene scene = scene_new("--size", "64M");
	struct list *list = list_new(scene.heap, 0, 0);
	static const size_t sizes[] = { 20, 3000, 400 * KIB, 500 * KIB, 4 * MIB, 300 * KIB, 10 };
	char *member = got(slub_alloc_in(scene.heap, list, 10, 256, 0));

	stamp_write(member, 10, 1);
	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++) {
		member = got(slub_realloc(scene.heap, member, sizes[at], 0));

		size_t usable = slub_usable_size(scene.heap, member);

		assert_true(usable >= sizes[at] && (uintptr_t)member % 256 == 0);
		assert_true(stamp_holds(member, 10, 1));
		assert_contains(whatis_text(scene, list), text_format("members take %zu ", usable));
		assert_contains(whatis_text(scene, member), "a member of the root");
	}
	assert_ptr_equal(slub_realloc(scene.heap, member, 0, 0), SLUB_ZERO_SIZE_PTR);
	assert_contains(whatis_text(scene, list), "members take 0 ");
}

static void test_bad_arguments_change_nothing(void)
{
	struct scene scene = scene_new("--size", "64M");
	slub_heap *heap = scene.heap;
	slub_channel *channel = got(slub_channel_open(heap, "lists", 2));
	slub_cache *cache = got(slub_cache_create(heap, "things", 32, 0, 0, NULL));
	struct list *list = list_new(heap, SMALL, 0), *freed = list_new(heap, SMALL, 0);
	void *member = slub_at(heap, list->first), *plain = got(slub_alloc(heap, 64, 0));

	assert_ok(slub_free(heap, freed));
	assert_fails(slub_alloc_in(heap, freed, 8, 0, 0), EALREADY, "root has been freed");
	assert_fails(slub_alloc_in(NULL, list, 8, 0, 0), EINVAL, "NULL");
	assert_fails(slub_alloc_in(heap, NULL, 8, 0, 0), EINVAL, "NULL");
	assert_fails(slub_alloc_in(heap, &heap, 8, 0, 0), EINVAL, "not in this heap");
	assert_fails(slub_alloc_in(heap, &list->count, 8, 0, 0), EINVAL, "not the start");
	assert_fails(slub_alloc_in(heap, plain, 8, 0, 0), EINVAL, "no group's root");
	assert_fails(slub_alloc_in(heap, member, 0, 0, 0), EINVAL, "no group's root");
	assert_fails(slub_alloc_in(heap, list, 8, 3, 0), EINVAL, "power of two");
	assert_fails(slub_alloc_in(heap, list, 8, 4 * MIB, 0), EINVAL, "power of two");
	assert_fails(slub_alloc_in(heap, list, 8, 0, SLUB_GROUP), EINVAL, "cannot be a root");
	assert_fails(slub_alloc_in(heap, list, 8, 0, SLUB_PERSIST), EINVAL, "root's owner");
	assert_fails(slub_alloc_in(heap, list, 8, 0, SLUB_DMA), EINVAL, "flag");
	assert_fails(slub_alloc_in(heap, list, SIZE_MAX, 0, 0), ENOMEM, "more than the heap");
	assert_fails(slub_alloc(heap, SIZE_MAX - 8, SLUB_GROUP), ENOMEM, "more than the heap");
	assert_fails(slub_calloc(heap, SIZE_MAX, 2, SLUB_GROUP), ENOMEM, "overflows");
	assert_fails(slub_cache_alloc(cache, SLUB_GROUP), EINVAL, "flag");
	assert_fails(slub_realloc(heap, list, 1000, 0), EINVAL, "cannot be resized");
	assert_fails(slub_realloc(heap, list, 0, 0), EINVAL, "cannot be resized");
	assert_fails(slub_realloc(heap, member, 1000, SLUB_GROUP), EINVAL, "flag");
	assert_fails(slub_realloc(heap, member, 1000, SLUB_PERSIST), EINVAL, "SLUB_PERSIST");
	assert_refused(slub_send(channel, list, sizeof(*list) + 1, 0), EINVAL, "length");

	assert_fails(slub_ref_of(heap, member), EINVAL, "member of a group");
	assert_fails(slub_give(heap, member, SLUB_HEAP), EINVAL, "member of a group");
	assert_refused(slub_publish(heap, "member", member), EINVAL, "member of a group");
	assert_refused(slub_send(channel, member, 0, 0), EINVAL, "member of a group");
	assert_refused(slub_broadcast(heap, member, 0, NULL, 0), EINVAL, "member of a group");

	assert_ok(slub_free(heap, plain));
	assert_true(list_takes(slubd_active_bytes(scene.slubd), SMALL));
	list_verify(heap, list, SMALL);
	assert_ok(slub_channel_destroy(channel));
	assert_ok(slub_cache_destroy(cache));
}

static void assert_unchangeable(slub_heap *heap, struct list *list, const char *cause)
{
	void *member = slub_at(heap, list->first);

	assert_fails(slub_alloc_in(heap, list, 8, 0, 0), EPERM, cause);
	assert_refused(slub_free(heap, member), EPERM, cause);
	assert_fails(slub_realloc(heap, member, 1000, 0), EPERM, cause);
	list_verify(heap, list, SMALL);
}

static void test_only_an_owner_or_a_holder_of_a_persistent_root_changes_a_group(void)
{
	struct scene scene = scene_new("--size", "64M");
	slub_heap *other = client_new(scene.slubd);
	slub_channel *channel = got(slub_channel_open(scene.heap, "lists", 2));
	struct list *list = list_new(scene.heap, SMALL, 0);
	slub_ref ref = got(slub_ref_of(scene.heap, list));
	struct list *held = got(slub_hold(other, ref));

	assert_unchangeable(other, held, "another process");
	got(slub_give(scene.heap, list, SLUB_HEAP));
	assert_ok(slub_free(other, got(slub_alloc_in(other, held, 8, 0, 0))));
	assert_ok(slub_send(channel, list, 0, 0));
	assert_unchangeable(scene.heap, list, "queued");
	got(slub_receive(channel, NULL, 0));
	assert_ok(slub_broadcast(scene.heap, list, 0, &(struct slub_delivery){ .channel = channel },
				 1));
	assert_unchangeable(scene.heap, got(slub_receive(channel, NULL, 0)), "broadcast");
	assert_ok(slub_free(scene.heap, list));
	assert_unchangeable(other, held, "only held");
	assert_ok(slub_channel_destroy(channel));
}

static void test_a_read_only_handle_ends_a_group_but_does_not_change_one(void)
{
	struct scene scene = scene_new("--size", "64M");
	slub_heap *reader = got(slub_connect(scene.slubd->socket, SLUB_READ_ONLY));
	struct list *list = list_new(scene.heap, SMALL, SLUB_PERSIST);
	void *member = slub_at(scene.heap, list->first);
	slub_ref ref = got(slub_ref_of(scene.heap, list));
	struct list *held = got(slub_hold(reader, ref));

	assert_fails(slub_alloc_in(reader, held, 8, 0, 0), EROFS, "");
	assert_refused(slub_free(reader, slub_at(reader, held->first)), EROFS, "");
	assert_ok(slub_free(scene.heap, list));
	assert_ok(slub_release(reader, ref));
	assert_true(is_free(scene, member));
	slub_disconnect(reader);
}

static size_t list_fill(slub_heap *heap, struct list *list, int error)
{
	size_t count = 0;

	while (list_push(heap, list))
		count++;
	assert_int_equal(errno, error);
	return count;
}

static void test_members_count_toward_the_quota_of_their_roots_owner(void)
{
	struct scene scene = scene_new("--size", "64M", "--quota", "256K");
	slub_heap *heap = scene.heap, *other = client_new(scene.slubd);
	struct list *list = list_new(heap, 0, 0);

	assert_ok(slub_set_name(other, "other"));
	assert_in_range(list_fill(heap, list, EDQUOT), 4000, 256 * KIB / LINK_SIZE);
	assert_fails(slub_alloc(heap, 4096, 0), EDQUOT, "quota");

	struct list *taken = got(slub_take(other, slub_ref_of(heap, list)));

	assert_fails(slub_alloc(other, 4096, 0), EDQUOT, "quota");
	assert_ok(slub_free(heap, got(slub_alloc(heap, 192 * KIB, 0))));
	for (int count = 0; count < 100; count++) {
		struct link *link = slub_at(other, taken->first);

		taken->first = link->next;
		assert_ok(slub_free(other, link));
	}
	assert_ok(slub_free(other, got(slub_alloc(other, 4096, 0))));

	/* A holder adds to the account of the program that made the group persistent. */
	assert_ok(slub_publish(other, "list", taken));
	got(slub_hold(heap, slub_lookup(heap, "list")));
	assert_in_range(list_fill(heap, list, EDQUOT), 100, 104);
	assert_contains(slub_last_error(), "made the group persistent");
	assert_fails(slub_alloc(other, 4096, 0), EDQUOT, "quota");
	assert_ok(slub_free(heap, list));
	assert_ok(slub_free(other, got(slub_alloc(other, 192 * KIB, 0))));
}

static void test_a_freed_group_leaves_its_owners_quota_at_once(void)
{
	struct scene scene = scene_new("--size", "64M", "--quota", "256K");
	struct list *list = list_new(scene.heap, 0, 0);

	assert_ok(slub_free(scene.heap, got(slub_alloc(scene.heap, 192 * KIB, 0))));
	list_fill(scene.heap, list, EDQUOT);
	child_stop(scene.slubd->pid);
	assert_ok(slub_free(scene.heap, list));
	got(slub_alloc(scene.heap, 192 * KIB, SLUB_NOWAIT));
	child_continue(scene.slubd->pid);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_members_go_every_way_that_their_root_goes),
		TEST(test_a_caller_frees_a_small_group_and_only_a_few_members_of_a_big_one),
		TEST(test_the_index_leads_the_daemon_to_every_member),
		TEST(test_roots_and_members_have_any_size_and_alignment),
		TEST(test_aligned_and_constructed_objects_are_no_roots),
		TEST(test_a_resized_member_stays_in_its_group),
		TEST(test_bad_arguments_change_nothing),
		TEST(test_only_an_owner_or_a_holder_of_a_persistent_root_changes_a_group),
		TEST(test_a_read_only_handle_ends_a_group_but_does_not_change_one),
		TEST(test_members_count_toward_the_quota_of_their_roots_owner),
		TEST(test_a_freed_group_leaves_its_owners_quota_at_once),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
