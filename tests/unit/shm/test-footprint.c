#include "shm/footprint.h"
#include "tests/unit/rig.h"

/* Returns an object of the actor's that its footprint no longer has. */
static struct shm_object object_hidden(const struct actor *actor)
{
	struct heap_cache_id cache = rig_cache(actor->heap, "things", 64);
	struct shm_footprint *footprint = view_footprint(&actor->heap->storage.view, actor->owner);

	rig_grow(actor->heap, cache);

	struct shm_object object = actor_take(actor, cache);

	assert_true(footprint_has(footprint, object.index));
	footprint->ranges[0] = 0;
	return object;
}

static void test_the_check_finds_a_missing_bit(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_job check = { .kind = HEAP_JOB_CHECK };

	object_hidden(actor_new(heap));
	assert_int_equal(rig_run(heap, &check), 0);
	assert_int_equal(check.findings.problems, 1);
	assert_contains(check.findings.sentences[0], "footprint");
	findings_deinit(&check.findings);
}

static void test_an_audit_frees_what_a_lost_bit_hid(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct actor *victim = actor_new(heap);

	rig_forbid_audits(heap);
	object_hidden(victim);
	actor_die(victim);
	wait_until(rig_turn(heap) && rig_has_forgotten(heap, victim->owner));
	assert_int_equal(rig_objects_out(heap), 1);
	rig_allow_audits(heap);
	wait_until(rig_turn(heap) && !rig_objects_out(heap));
}

static void test_a_client_inherits_no_footprint_with_its_slot(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct actor *first = actor_new(heap);
	struct shm_object object = object_hidden(first);
	struct shm_footprint *footprint = view_footprint(&heap->storage.view, first->owner);

	footprint_add(footprint, object.index);
	actor_die(first);
	wait_until(rig_turn(heap) && rig_has_forgotten(heap, first->owner) &&
		   !heap->registry.clients.leaving);
	assert_ptr_equal(view_footprint(&heap->storage.view, actor_new(heap)->owner), footprint);
	assert_false(footprint_has(footprint, object.index));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_check_finds_a_missing_bit),
		TEST(test_an_audit_frees_what_a_lost_bit_hid),
		TEST(test_a_client_inherits_no_footprint_with_its_slot),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
