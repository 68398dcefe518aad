#include "tests/unit/rig.h"

enum {
	CAPACITY = 32,
};

struct scene {
	struct heap *heap;
	struct actor *actor;
	struct heap_cache_id cache;
	struct cpu_lists lists;
	struct shm_list *list;
	uint32_t slab;
	uint32_t cpu;
};

static struct scene scene_new(void)
{
	struct heap_settings settings = rig_settings();
	struct scene scene = { 0 };

	if (!RSEQ_SUPPORTED || !have_rseq())
		skip_because("CPU lists need rseq");
	settings.cpu_partial = CAPACITY;
	scene.heap = rig_start(settings);
	if (scene.heap->arenas.count > 1)
		memset(scene.heap->storage.arena_of_cpu, 0,
		       sizeof(scene.heap->storage.arena_of_cpu));
	memcpy(scene.heap->storage.view.header->arena_of_cpu, scene.heap->storage.arena_of_cpu,
	       SHM_MAX_CPUS);
	scene.actor = actor_new(scene.heap);
	scene.cache = rig_cache(scene.heap, "things", 64);
	scene.lists = actor_request(scene.actor, scene.cache).lists;
	scene.slab = rig_grow(scene.heap, scene.cache);
	scene.cpu = cpu_pin(0);
	scene.list = view_list(&scene.heap->storage.view, scene.cache.index, scene.cpu);
	cache_make_list(&scene.heap->slabs, scene.cache.index, scene.cpu);
	return scene;
}

static struct shm_object scene_push(struct scene *scene)
{
	struct shm_object object = actor_take(scene->actor, scene->cache);

	assert_int_equal(cpu_list_push(&scene->lists, &object), CPU_LIST_PUSHED);
	return object;
}

static struct rseq_thread scene_thread(const struct scene *scene)
{
	const struct shm_view *view = &scene->heap->storage.view;

	return (struct rseq_thread){ view, &__rseq_offset, &view->cpu_count, &scene->actor->holder,
				     &rseq_on_cpu };
}

static const char *scene_lists(const struct scene *scene)
{
	return (const char *)view_list(&scene->heap->storage.view, scene->cache.index, 0);
}

static uint32_t scene_height(const struct scene *scene)
{
	return (scene->list->top - cpu_list_bottom(scene->cache.index)) /
	       (uint32_t)sizeof(struct shm_hint);
}

static void test_a_list_is_a_stack_of_words_that_name_its_cpu(void)
{
	struct scene scene = scene_new();
	struct shm_object first = scene_push(&scene);
	struct shm_object second = scene_push(&scene);
	struct shm_object popped;

	assert_int_equal((uint32_t)scene.heap->storage.view.words[first.index],
			 holder_make(HOLDER_CPU, scene.cpu));
	assert_true(cpu_list_pop(&scene.lists, scene.actor->holder, &popped));
	assert_int_equal(popped.offset, second.offset);
	assert_true(cpu_list_pop(&scene.lists, scene.actor->holder, &popped));
	assert_int_equal(popped.offset, first.offset);
	assert_int_equal(scene.heap->storage.view.words[first.index], first.word);
	assert_false(cpu_list_pop(&scene.lists, scene.actor->holder, &popped));
}

static void test_a_list_that_was_never_made_is_empty_and_unusable(void)
{
	struct scene scene = scene_new();
	struct heap_cache_id other = rig_cache(scene.heap, "others", 64);
	struct cpu_lists lists = actor_request(scene.actor, other).lists;

	rig_grow(scene.heap, other);

	struct shm_object object = actor_take(scene.actor, other);

	assert_int_equal(cpu_list_push(&lists, &object), CPU_LIST_UNUSABLE);
	assert_false(cpu_list_pop(&lists, scene.actor->holder, &object));
}

static void test_cpu_partial_bounds_a_list_and_a_flush_makes_room(void)
{
	struct scene scene = scene_new();

	for (int pushed = 0; pushed < CAPACITY; pushed++)
		scene_push(&scene);

	struct shm_object object = actor_take(scene.actor, scene.cache);

	assert_int_equal(cpu_list_push(&scene.lists, &object), CPU_LIST_FULL);
	while (slab_is_marked(scene.heap, scene.slab))
		actor_take(scene.actor, scene.cache);
	cpu_list_flush(&scene.lists, 10);
	assert_true(slab_is_marked(scene.heap, scene.slab));
	assert_true(scene_height(&scene) <= CAPACITY - 10);
	assert_int_equal(cpu_list_push(&scene.lists, &object), CPU_LIST_PUSHED);
}

static void test_a_doubled_hint_yields_its_object_once(void)
{
	struct scene scene = scene_new();
	struct shm_object object = scene_push(&scene);
	uint32_t top = scene.list->top;

	scene.list->top += (uint32_t)sizeof(struct shm_hint);
	*cpu_list_hint(scene.list, scene.list->top) = *cpu_list_hint(scene.list, top);
	assert_true(cpu_list_pop(&scene.lists, scene.actor->holder, &object));
	assert_false(cpu_list_pop(&scene.lists, scene.actor->holder, &object));
	assert_int_equal(scene_height(&scene), 0);
}

static void test_a_hint_of_another_generation_is_not_followed(void)
{
	struct scene scene = scene_new();
	struct shm_object object = scene_push(&scene);

	scene.heap->storage.view.words[object.index] += WORD_GENERATION_ONE;
	assert_false(rseq_pop(scene_thread(&scene), scene_lists(&scene), NULL, &object.index,
			      &object.offset));
	assert_false(cpu_list_pop(&scene.lists, scene.actor->holder, &object));
}

static void test_an_object_of_another_arena_is_not_listed(void)
{
	struct scene scene = scene_new();
	struct shm_object object = actor_take(scene.actor, scene.cache);

	scene.list->arena = 1;
	assert_int_equal(cpu_list_push(&scene.lists, &object), CPU_LIST_UNUSABLE);
	assert_false(rseq_push(scene_thread(&scene), scene_lists(&scene), object.index,
			       object.offset, &(uint8_t){ 0 }));
}

static void test_a_refill_ends_with_a_cache_line_of_words(void)
{
	struct scene scene = scene_new();
	struct slab_request request = actor_request(scene.actor, scene.cache);
	struct shm_object first, second;

	request.batch = 12;
	assert_true(slab_take(&request, scene.slab, &first));
	assert_int_equal(rig_count(scene.heap, scene.cache).cpu_objects, 2 * SHM_LINE_WORDS - 1);
	assert_true(slab_is_marked(scene.heap, scene.slab));
	assert_true(cpu_list_pop(&scene.lists, scene.actor->holder, &second));
	assert_int_equal(second.offset, first.offset + 64);
}

static void test_refills_and_flushes_keep_each_object_constructed_or_not(void)
{
	struct scene scene = scene_new();
	const struct shm_view *view = &scene.heap->storage.view;
	const struct shm_slab *slab = &view->slabs[scene.slab];
	uint64_t *words = &view->words[slab->first_word];
	uint16_t numbers[CAPACITY];
	uint32_t flags[CAPACITY];

	for (uint32_t at = 0; at < CAPACITY; at++) {
		numbers[at] = (uint16_t)at;
		flags[at] = at / 4 % 2 ? HOLDER_CONSTRUCTED : 0;
		words[at] |= flags[at];
	}
	assert_int_equal(cpu_list_fill(&scene.lists, slab, numbers, CAPACITY), 0);
	for (uint32_t at = 0; at < CAPACITY; at++)
		assert_int_equal((uint32_t)words[at],
				 holder_make(HOLDER_CPU, scene.cpu) | flags[at]);
	assert_int_equal(cpu_list_flush(&scene.lists, CAPACITY), CAPACITY);
	for (uint32_t at = 0; at < CAPACITY; at++)
		assert_int_equal((uint32_t)words[at], holder_make(HOLDER_FREE, 0) | flags[at]);
}

static void test_a_drain_frees_listed_objects_and_strays(void)
{
	struct scene scene = scene_new();
	struct shm_object object;

	scene_push(&scene);
	scene_push(&scene);
	scene.list->top -= (uint32_t)sizeof(struct shm_hint);
	cpu_pin(1);
	rig_shrink(scene.heap);
	assert_int_equal(rig_count(scene.heap, scene.cache).objects, 0);
	cpu_pin(0);
	assert_false(cpu_list_pop(&scene.lists, scene.actor->holder, &object));
}

static void test_strays_beyond_the_lists_are_drained_unasked(void)
{
	struct scene scene = scene_new();

	for (int pushed = 0; pushed <= CAPACITY; pushed++) {
		scene_push(&scene);
		scene.list->top = cpu_list_bottom(scene.cache.index);
	}
	assert_int_equal(rig_count(scene.heap, scene.cache).cpu_objects, CAPACITY + 1);
	wait_until(!rig_count(scene.heap, scene.cache).cpu_objects);
}

static void test_an_idle_list_is_drained(void)
{
	struct scene scene = scene_new();

	scene_push(&scene);
	rig_sweep(scene.heap);
	assert_int_equal(rig_count(scene.heap, scene.cache).cpu_objects, 1);
	pool_at(&scene.heap->slabs, scene.cache.index, 0)->changed_at -= 60 * SECOND;
	rig_sweep(scene.heap);
	wait_until(!rig_count(scene.heap, scene.cache).cpu_objects);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_list_is_a_stack_of_words_that_name_its_cpu),
		TEST(test_a_list_that_was_never_made_is_empty_and_unusable),
		TEST(test_cpu_partial_bounds_a_list_and_a_flush_makes_room),
		TEST(test_a_doubled_hint_yields_its_object_once),
		TEST(test_a_hint_of_another_generation_is_not_followed),
		TEST(test_an_object_of_another_arena_is_not_listed),
		TEST(test_a_refill_ends_with_a_cache_line_of_words),
		TEST(test_refills_and_flushes_keep_each_object_constructed_or_not),
		TEST(test_a_drain_frees_listed_objects_and_strays),
		TEST(test_strays_beyond_the_lists_are_drained_unasked),
		TEST(test_an_idle_list_is_drained),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
