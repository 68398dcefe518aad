/* For each kind of damage to the control file, slubctl check exits with 1 and says what it is. */
#include "shm/cpu-list.h"
#include "tests/fault/stored/control.h"
#include "tests/support/client.h"

#define CACHE "victim"

/* A heap with one object of CACHE, and the places that describe it. */
struct scene {
	struct slubd *slubd;
	const struct shm_view *view;
	slub_heap *heap;
	uint32_t index; /* of the object's word */
	uint32_t slab_id;
	struct shm_slab *slab;
	unsigned cpu;
};

static struct scene scene_new(void)
{
	struct scene scene = { .slubd = slubd_start_backed(ARGS("--size", "16M")) };

	scene.view = &control_map(scene.slubd)->view;
	scene.heap = client_new(scene.slubd);
	scene.cpu = cpu_pin(0);

	slub_cache *cache = got(slub_cache_create(scene.heap, CACHE, 200, 0, 0, NULL));

	scene.index = ref_index(got(slub_ref_of(scene.heap, got(slub_cache_alloc(cache, 0)))));
	scene.slab = view_slab_of(scene.view, scene.index);
	scene.slab_id = (uint32_t)(scene.slab - scene.view->slabs);
	assert_check_passes(scene.slubd);
	return scene;
}

/* Flips the bits for one check. Afterwards the check passes, so it was they that it found. */
static void assert_flip_found(const struct scene *scene, void *field, uint32_t bits,
			      const char *finding)
{
	__atomic_fetch_xor((word_half *)field, bits, __ATOMIC_SEQ_CST);

	const struct output *output = slubctl_run(scene->slubd, ARGS("check"));

	assert_contains(output->out, finding);
	assert_contains(output->out, "damaged:");
	assert_int_equal(output->status, 1);
	__atomic_fetch_xor((word_half *)field, bits, __ATOMIC_SEQ_CST);
	assert_check_passes(scene->slubd);
}

static void test_damaged_header_is_found(void)
{
	struct scene scene = scene_new();
	struct shm_header *header = scene.view->header;

	assert_flip_found(&scene, &header->format.magic, 1, "the control file's header");
	assert_flip_found(&scene, &header->format.regions[SHM_REGION_WORDS].offset, 1 << 30,
			  "the control file's header");
	assert_flip_found(&scene, &header->limits.words, 1 << 30, "the limits");
	assert_flip_found(&scene, &header->limits.pages[0], 1 << 30, "the limits");
	assert_flip_found(&scene, &header->class_count, 1, "the limits");
	assert_flip_found(&scene, &header->arenas[0].node, 1, "nodes and CPUs");
	assert_flip_found(&scene, header->arena_of_cpu, 7, "nodes and CPUs");
	assert_flip_found(&scene, header->arena_of_node, 7, "nodes and CPUs");
}

static void test_damaged_cache_and_client_are_found(void)
{
	struct scene scene = scene_new();
	struct shm_cache *cache = &scene.view->caches[scene.slab->cache];
	slub_owner owner = got(slub_self(scene.heap));

	assert_flip_found(&scene, &cache->serial, 1, "descriptor of cache " CACHE);
	assert_flip_found(&scene, &cache->stride, 8, "descriptor of cache " CACHE);
	assert_flip_found(&scene, &cache->batch, 1, "descriptor of cache " CACHE);
	assert_flip_found(&scene, &view_client(scene.view, owner)->owner, 1 << 20,
			  text_format("client slot %u", owner % SHM_MAX_CLIENTS));
}

static void test_damaged_partial_set_is_found(void)
{
	struct scene scene = scene_new();
	uint32_t mark = scene.slab->mark;
	struct shm_mark_node *leaf = &scene.view->marks[mark / 64];
	const char *node = text_format("node %u of the partial set of cache " CACHE, mark / 64);

	assert_flip_found(&scene,
			  &view_pool(scene.view, scene.slab->cache, scene.slab->arena)->root,
			  1 << 30, "the root of the partial set of cache " CACHE);
	assert_flip_found(&scene, &leaf->parent_mark, 1 << 30, node);
	assert_flip_found(&scene, &leaf->children[63], 1, node);
	assert_flip_found(&scene, &leaf->children[mark % 64], 1 << 30,
			  text_format("cache " CACHE " has lost slab %u", scene.slab_id));
}

static void test_damaged_slab_is_found(void)
{
	struct scene scene = scene_new();
	struct shm_slab *slab = scene.slab;
	const char *which = text_format("slab %u of cache " CACHE, scene.slab_id);
	void *fields[] = { &slab->first_word, &slab->objects, &slab->offset, &slab->stride,
			   &slab->serial,     &slab->cache,   &slab->mark };

	for (size_t at = 0; at < ARRAY_SIZE(fields); at++)
		assert_flip_found(&scene, fields[at], 1 << 30,
				  text_format("the descriptor of %s", which));
	assert_flip_found(&scene, &slab->frozen_by, SHM_FROZEN_BY_DAEMON,
			  text_format("the descriptor of %s", which));
	assert_flip_found(&scene, &scene.view->pages[slab->offset >> SHM_PAGE_SHIFT].first_word, 1,
			  text_format("the page map of %s", which));
	assert_flip_found(&scene, &scene.view->lines[scene.index / SHM_LINE_WORDS], 1 << 30,
			  text_format("the map from words to %s", which));
}

static void test_damaged_word_is_found(void)
{
	struct scene scene = scene_new();
	uint64_t *word = &scene.view->words[scene.index];
	const uint32_t holders[] = {
		holder_make(HOLDER_RETIRED, 0),
		holder_make(HOLDER_KINDS, 0),
		holder_make(HOLDER_FREE, 1),
		holder_make(HOLDER_CPU, SHM_MAX_CPUS),
		holder_make(HOLDER_HEAP, HOLDER_ID_MASK),
		holder_make(HOLDER_FREE, 0) | HOLDER_HELD,
		holder_make(HOLDER_CHANNEL, SHM_MAX_CHANNELS - 1),
	};
	const char *finding = text_format("slab %u of cache " CACHE
					  " has 1 damaged state words, the first that of object %u",
					  scene.slab_id, scene.index - scene.slab->first_word);

	for (size_t at = 0; at < ARRAY_SIZE(holders); at++)
		assert_flip_found(&scene, word, (uint32_t)*word ^ holders[at], finding);
	assert_flip_found(&scene, scene.view->words, 1, "word 0");
}

static void test_damage_to_what_was_released_is_found(void)
{
	struct scene scene = scene_new();
	slub_ref ref = got(slub_ref_of(scene.heap, got(slub_alloc(scene.heap, MIB, 0))));
	struct shm_slab *slab = view_slab_of(scene.view, ref_index(ref));
	struct shm_page *page = &scene.view->pages[slab->offset >> SHM_PAGE_SHIFT];

	assert_ok(slub_free_ref(scene.heap, ref));
	slubctl_json(scene.slubd, ARGS("shrink"));
	assert_flip_found(&scene, &slab->frozen_by, SHM_FROZEN_BY_DAEMON, "the retired slab");
	assert_flip_found(&scene, &scene.view->words[ref_index(ref)], holder_make(HOLDER_FREE, 0),
			  "1 damaged state words");
	assert_flip_found(&scene, &page->objects, 1, "the page map of free page");
}

static void test_damaged_cpu_list_is_found(void)
{
	if (!have_rseq())
		skip_because("without rseq there are no CPU lists");

	struct scene scene = scene_new();
	uint32_t cache = scene.slab->cache;
	struct shm_list *list = view_list(scene.view, cache, scene.cpu);
	const char *finding = text_format("the list of cache " CACHE " on CPU %u", scene.cpu);
	slub_cache *handle = got(slub_cache_create(scene.heap, CACHE, 200, 0, 0, NULL));

	wait_until(!slub_cache_free(handle, got(slub_cache_alloc(handle, 0))) && list->end &&
		   list->top > cpu_list_bottom(cache));
	assert_flip_found(&scene, &list->top, 1 << 30, finding);
	assert_flip_found(&scene, &list->top, 4, finding);
	assert_flip_found(&scene, &list->end, 16, finding);
	assert_flip_found(&scene, &list->active_slab, 1 << 30, finding);
	assert_flip_found(&scene, &list->arena, 1, finding);
	assert_flip_found(&scene, &list->blank.ref, 8, finding);
	assert_flip_found(&scene, &cpu_list_hint(list, cpu_list_bottom(cache))->ref, 8, finding);
	assert_flip_found(&scene, &cpu_list_hint(list, list->top)->ref, 1 << 30, finding);

	/* Only a good hint's address matters, and an idle list may have been drained by now. */
	assert_ok(slub_cache_free(handle, got(slub_cache_alloc(handle, 0))));
	assert_flip_found(&scene, &cpu_list_hint(list, list->top)->offset, 8, finding);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_damaged_header_is_found),
		TEST(test_damaged_cache_and_client_are_found),
		TEST(test_damaged_partial_set_is_found),
		TEST(test_damaged_slab_is_found),
		TEST(test_damaged_word_is_found),
		TEST(test_damage_to_what_was_released_is_found),
		TEST(test_damaged_cpu_list_is_found),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
