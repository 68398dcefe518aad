#include "tests/unit/rig.h"

struct scene {
	struct heap *heap;
	uint64_t *word;
	uint32_t index;
	uint32_t offered;
	uint32_t owner;
};

static struct scene scene_new(void)
{
	struct scene scene = { .heap = rig_start(rig_settings()) };
	struct heap_cache_id cache = rig_cache(scene.heap, "things", 64);
	struct actor *actor = actor_new(scene.heap);

	rig_grow(scene.heap, cache);
	scene.index = actor_take(actor, cache).index;
	scene.word = &scene.heap->storage.view.words[scene.index];
	scene.owner = actor->owner;
	scene.offered = holder_make(HOLDER_OFFERED, actor->owner);
	*scene.word = word_pass(*scene.word, scene.offered);
	return scene;
}

static int ask(const struct scene *scene, const char *name)
{
	struct failure failure;

	return heap_publish(
		scene->heap, (struct heap_name){ name, strlen(name) },
		(struct heap_offer){ ref_make(scene->index, *scene->word), scene->owner, 0 },
		&failure);
}

static int publish(const struct scene *scene, const char *name)
{
	*scene->word |= HOLDER_NAMING;
	return ask(scene, name);
}

static int publish_numbered(const struct scene *scene, uint32_t number)
{
	char name[16];

	snprintf(name, sizeof(name), "%u", number);
	return publish(scene, name);
}

static bool exists(const struct scene *scene, const char *name)
{
	struct failure failure;
	uint64_t ref;

	return !heap_lookup(scene->heap, (struct heap_name){ name, strlen(name) }, &ref, &failure);
}

static void test_a_request_that_was_withdrawn_does_nothing(void)
{
	struct scene scene = scene_new();

	assert_int_equal(ask(&scene, "late"), -EINTR);
	assert_int_equal((uint32_t)*scene.word, scene.offered);
	assert_false(exists(&scene, "late"));
}

static void test_a_withdrawn_request_cannot_use_a_later_offer(void)
{
	struct scene scene = scene_new();

	view_client(&scene.heap->storage.view, scene.owner)->withdrawals++;
	assert_int_equal(publish(&scene, "late"), -EINTR);
	assert_int_equal(word_holder(*scene.word), scene.offered);
	assert_false(exists(&scene, "late"));
}

/* The object has a name already, and may have been offered again since the crash. */
static void test_recovery_settles_a_pending_name_by_the_parity(void)
{
	for (uint32_t committed = 0; committed < 2; committed++) {
		struct scene scene = scene_new();
		struct ledger *ledger = &scene.heap->storage.ledger;
		struct ledger_name second;

		assert_int_equal(publish(&scene, "first"), 0);
		assert_int_equal(publish(&scene, "second"), 0);
		assert_int_equal(ledger_read(ledger, LEDGER_NAMES, 1, &second), LEDGER_LIVE);
		ledger_commit(ledger, LEDGER_NAMES, 1, &second, LEDGER_PENDING);
		*scene.word ^= committed ? HOLDER_NAMING : HOLDER_NAME_PARITY;
		names_restore(&scene.heap->registry);
		assert_true(exists(&scene, "first"));
		assert_int_equal(exists(&scene, "second"), committed);
	}
}

static void test_a_repeated_request_succeeds_and_a_second_call_does_not(void)
{
	struct scene scene = scene_new();

	assert_int_equal(publish(&scene, "table"), 0);
	assert_int_equal((uint32_t)*scene.word, holder_make(HOLDER_HEAP, 1) | HOLDER_NAME_PARITY);
	assert_int_equal(ask(&scene, "table"), 0);
	assert_int_equal(publish(&scene, "table"), -EEXIST);
}

static void test_dead_names_do_not_pile_up(void)
{
	struct scene scene = scene_new();

	for (uint32_t number = 0; number < 5000; number++) {
		assert_int_equal(publish_numbered(&scene, number), 0);
		*scene.word = word_renew(*scene.word, scene.offered);
	}
	assert_false(exists(&scene, "4999"));
	assert_true(ledger_get(&scene.heap->storage.ledger, LEDGER_NAMES) < 100);
}

static void test_the_table_has_its_stated_limit(void)
{
	struct scene scene = scene_new();

	for (uint32_t number = 0; number < SHM_MAX_NAMES; number++)
		assert_int_equal(publish_numbered(&scene, number), 0);
	assert_int_equal(publish(&scene, "more"), -ENOSPC);
	assert_true(exists(&scene, "65535"));
	*scene.word = word_renew(*scene.word, scene.offered);
	assert_int_equal(publish(&scene, "more"), 0);
	/* It has looked no further than the first stale name. */
	assert_int_equal(scene.heap->registry.names.unused_count, 0);
}

static bool has_name(const struct scene *scene, uint64_t ref)
{
	struct failure failure;

	return !heap_lookup(scene->heap, (struct heap_name){ 0 }, &ref, &failure);
}

static void test_a_ref_leads_to_its_first_name_until_it_goes_stale(void)
{
	struct scene scene = scene_new();
	uint64_t ref = ref_make(scene.index, *scene.word);

	assert_false(has_name(&scene, ref));
	for (uint32_t number = 0; number < 20; number++)
		assert_int_equal(publish_numbered(&scene, number), 0);
	assert_true(has_name(&scene, ref));
	assert_false(has_name(&scene, ref + 1));
	assert_string_equal(name_of_ref(&scene.heap->registry, ref)->name, "0");
	*scene.word = word_renew(*scene.word, scene.offered);
	assert_false(has_name(&scene, ref));
	assert_null(name_of_ref(&scene.heap->registry, ref));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_request_that_was_withdrawn_does_nothing),
		TEST(test_a_withdrawn_request_cannot_use_a_later_offer),
		TEST(test_recovery_settles_a_pending_name_by_the_parity),
		TEST(test_a_repeated_request_succeeds_and_a_second_call_does_not),
		TEST(test_dead_names_do_not_pile_up),
		TEST(test_the_table_has_its_stated_limit),
		TEST(test_a_ref_leads_to_its_first_name_until_it_goes_stale),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
