#include "tests/unit/rig.h"

static void cache_remove(struct heap *heap, struct heap_cache_id cache)
{
	assert_int_equal(
		rig_run(heap, &(struct heap_job){ .kind = HEAP_JOB_CACHE_DESTROY, .cache = cache }),
		0);
}

static void test_a_slot_waits_for_the_live_clients_that_have_it_open(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id old = rig_cache(heap, "old", 64);
	struct actor *actor = actor_new(heap);

	view_client(&heap->storage.view, actor->owner)->open_caches[old.index / 64] =
		bit64(old.index);
	cache_remove(heap, old);
	assert_int_not_equal(rig_cache(heap, "second", 64).index, old.index);
	actor_die(actor);
	rig_sweep(heap);

	struct heap_cache_id third = rig_cache(heap, "third", 64);

	assert_int_equal(third.index, old.index);
	assert_null(cache_find(&heap->slabs, old));
	cache_remove(heap, old);
	assert_non_null(cache_find(&heap->slabs, third));
}

static void test_the_table_has_its_stated_limit(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_spec spec = { .name = { "more", 4 }, .size = 8 };
	struct heap_cache_id id = { 0 };
	struct failure failure;

	while (heap->slabs.caches.count < SHM_MAX_CACHES)
		id = rig_cache(heap, text_format("cache-%u", heap->slabs.caches.count), 8);
	rig_grow(heap, id);
	cache_make_list(&heap->slabs, id.index, heap->storage.view.cpu_count - 1);
	rig_sweep(heap);
	assert_int_equal(heap_cache_open(heap, &spec, &id, &failure), -ENOSPC);
	assert_contains(failure.text, "4096");
}

static void test_among_many_clients_a_slot_is_reused_soon_and_before_any_refusal(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id old = rig_cache(heap, "old", 64);

	for (int count = 0; count < 100; count++)
		actor_new(heap);
	cache_remove(heap, old);
	for (int count = 0; rig_cache(heap, text_format("new-%d", count), 8).index != old.index;
	     count++)
		assert_true(count < 4);
	while (heap->slabs.caches.count < SHM_MAX_CACHES)
		old = rig_cache(heap, text_format("cache-%u", heap->slabs.caches.count), 8);
	cache_remove(heap, old);
	assert_int_equal(rig_cache(heap, "last", 8).index, old.index);
}

static void test_among_many_clients_brief_caches_take_few_slots(void)
{
	struct heap *heap = rig_start(rig_settings());
	uint32_t before = heap->slabs.caches.count;

	for (int count = 0; count < 100; count++)
		actor_new(heap);
	for (int count = 0; count < 200; count++)
		cache_remove(heap, rig_cache(heap, "brief", 64));
	assert_in_range(heap->slabs.caches.count - before, 1, 5);
}

static uint32_t list_length(const struct heap *heap, struct heap_cache_id id)
{
	return (view_list(&heap->storage.view, id.index, 0)->end - cpu_list_bottom(id.index)) /
	       (uint32_t)sizeof(struct shm_hint);
}

static void assert_list_fits_its_cache(const struct heap *heap, struct heap_cache_id id)
{
	uint64_t objects = MIN(cache_sum(&heap->slabs, id.index, objects), SHM_MAX_LIST_OBJECTS);
	uint32_t end = view_list(&heap->storage.view, id.index, 0)->end;

	assert_in_range(
		list_length(heap, id), objects,
		MIN(objects + SHM_PAGE_SIZE / sizeof(struct shm_hint), SHM_MAX_LIST_OBJECTS));
	assert_int_equal(heap->slabs.caches.all[id.index].lists[0].pages,
			 cpu_list_pages(id.index, end));
}

static void test_a_cpu_list_grows_with_its_cache(void)
{
	struct heap_settings settings = rig_settings();

	settings.size = TIB / 4;

	struct heap *heap = rig_start(settings);
	struct heap_cache_id id = rig_cache(heap, "things", 256);

	cache_make_list(&heap->slabs, id.index, 0);
	assert_int_equal(heap->slabs.caches.all[id.index].lists[0].pages, 1);
	while (cache_sum(&heap->slabs, id.index, objects) <= SHM_MAX_LIST_OBJECTS) {
		rig_grow(heap, id);
		assert_list_fits_its_cache(heap, id);
	}
	assert_int_equal(list_length(heap, id), rig_count(heap, id).cpu_partial);
}

static void test_a_cpu_list_is_bounded_in_bytes(void)
{
	struct heap_settings settings = rig_settings();

	settings.size = TIB / 4;
	settings.cpu_partial = SHM_MAX_LIST_OBJECTS;

	struct heap *heap = rig_start(settings);

	assert_int_equal(rig_count(heap, rig_cache(heap, "small", 16)).cpu_partial,
			 SHM_MAX_LIST_OBJECTS);
	assert_int_equal(rig_count(heap, rig_cache(heap, "big", 64 * KIB)).cpu_partial, 8);
	assert_int_equal(rig_count(heap, rig_cache(heap, "vast", MIB)).cpu_partial, 0);
}

/* A push that is aborted just before its commit leaves such a hint. */
static void test_a_stale_hint_does_not_hide_a_free_beneath_it(void)
{
	struct heap *heap = rig_start(rig_settings());
	const struct shm_view *view = &heap->storage.view;
	struct heap_cache_id id = rig_cache(heap, "things", 64);
	struct shm_list *list = view_list(view, id.index, 0);
	struct actor *actor = actor_new(heap);

	rig_grow(heap, id);
	cache_make_list(&heap->slabs, id.index, 0);

	struct shm_object objects[] = { actor_take(actor, id), actor_take(actor, id) };

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
		list->top += (uint32_t)sizeof(struct shm_hint);
		*cpu_list_hint(list, list->top) =
			(struct shm_hint){ ref_make(objects[at].index, objects[at].word),
					   objects[at].offset };
	}
	cache_settle(&heap->slabs, id.index);
	assert_true(cache_is_settled(&heap->slabs, id.index));
	view->words[objects[0].index] = word_pass(objects[0].word, holder_make(HOLDER_CPU, 0));
	assert_false(cache_is_settled(&heap->slabs, id.index));
}

static void test_metadata_is_reused(void)
{
	struct heap *heap = rig_start(rig_settings());
	uint64_t after_first = 0;

	for (int round = 0; round < 20; round++) {
		struct heap_cache_id cache = rig_cache(heap, "things", 8);

		for (int slabs = 0; slabs < 100; slabs++)
			rig_grow(heap, cache);
		cache_remove(heap, cache);
		after_first = after_first ?: heap->storage.metadata.bytes;
	}
	assert_int_equal(heap->storage.metadata.bytes, after_first);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_slot_waits_for_the_live_clients_that_have_it_open),
		TEST(test_the_table_has_its_stated_limit),
		TEST(test_among_many_clients_a_slot_is_reused_soon_and_before_any_refusal),
		TEST(test_among_many_clients_brief_caches_take_few_slots),
		TEST(test_a_cpu_list_grows_with_its_cache),
		TEST(test_a_cpu_list_is_bounded_in_bytes),
		TEST(test_a_stale_hint_does_not_hide_a_free_beneath_it),
		TEST(test_metadata_is_reused),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
