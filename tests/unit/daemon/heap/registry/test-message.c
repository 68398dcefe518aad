#include "shm/footprint.h"
#include "shm/ring.h"
#include "tests/unit/rig.h"

/* A sender that dies at a chosen point of a send. */
struct scene {
	struct heap *heap;
	struct actor *sender;
	struct heap_cache_id cache;
	struct heap_channel_id channel;
	struct ring ring;
};

enum progress {
	NOTED = 1 << 0,
	QUEUED = 1 << 1,
};

static struct scene scene_new(void)
{
	struct scene scene = { .heap = rig_start(rig_settings()) };
	struct heap_channel channel = { .capacity = 8 };
	struct failure failure;

	rig_forbid_audits(scene.heap);
	scene.sender = actor_new(scene.heap);
	/* A blank note reads as one about the heap's first words, so the messages lie further on.
	 */
	rig_grow(scene.heap, rig_cache(scene.heap, "filler", 8));
	scene.cache = rig_cache(scene.heap, "messages", 64);
	rig_grow(scene.heap, scene.cache);
	assert_int_equal(heap_channel_open(scene.heap, LITERAL("queue"), &channel, &failure), 0);
	scene.channel = channel.id;
	scene.ring =
		ring_at(&scene.heap->storage.view, scene.channel.index,
			scene.heap->registry.channels.all[scene.channel.index].record->page, 8);
	return scene;
}

static uint64_t *send_partly(struct scene *scene, enum holder_kind kind, unsigned progress)
{
	const struct shm_view *view = &scene->heap->storage.view;
	struct shm_object object = actor_take(scene->sender, scene->cache);
	uint64_t ref = ref_make(object.index, object.word);
	struct ring_vacancy vacancy;

	assert_true(ring_back(&scene->ring, &vacancy));
	if (progress & NOTED)
		footprint_note_send(
			view_footprint(view, scene->sender->owner), ref, scene->channel.index,
			(uint32_t)(ring_slot(&scene->ring, vacancy.position) - scene->ring.slots));
	view->words[object.index] =
		word_share(object.word, holder_make(kind, scene->sender->owner));
	if (progress & QUEUED)
		assert_true(ring_fill(&scene->ring, &vacancy, ref, 1));
	return &view->words[object.index];
}

static void sender_reclaim(struct scene *scene)
{
	actor_die(scene->sender);
	wait_until(rig_turn(scene->heap) && rig_has_forgotten(scene->heap, scene->sender->owner));
}

/* The queued one takes the slot that the first unsent ones had noted. */
static void test_a_reclaim_undoes_the_sends_that_no_ring_has(void)
{
	struct scene scene = scene_new();
	uint64_t *overtaken = send_partly(&scene, HOLDER_SENT, NOTED);
	uint64_t *persistent = send_partly(&scene, HOLDER_SENT_PERSISTENT, NOTED);
	uint64_t *queued = send_partly(&scene, HOLDER_SENT, NOTED | QUEUED);
	uint64_t *unsent = send_partly(&scene, HOLDER_SENT, NOTED);

	sender_reclaim(&scene);
	assert_int_equal(word_kind(*overtaken), HOLDER_FREE);
	assert_int_equal(word_kind(*unsent), HOLDER_FREE);
	assert_int_equal(word_kind(*persistent), HOLDER_HEAP);
	assert_true(word_is_queued(*queued));
}

static void test_the_audit_mends_a_lost_note(void)
{
	struct scene scene = scene_new();
	uint64_t *queued = send_partly(&scene, HOLDER_SENT, QUEUED);
	uint64_t *unsent = send_partly(&scene, HOLDER_SENT, 0);

	sender_reclaim(&scene);
	assert_int_equal(rig_objects_out(scene.heap), 2);
	rig_allow_audits(scene.heap);
	rig_sweep(scene.heap);
	assert_int_equal(word_kind(*unsent), HOLDER_FREE);
	assert_true(word_is_queued(*queued));
}

static void test_a_channel_that_is_destroyed_takes_its_dead_sender_s_messages_along(void)
{
	struct scene scene = scene_new();

	send_partly(&scene, HOLDER_SENT, NOTED | QUEUED);
	send_partly(&scene, HOLDER_SENT, NOTED);
	bitmap_set(view_client(&scene.heap->storage.view, scene.sender->owner)->open_channels,
		   scene.channel.index);
	heap_channel_destroy(scene.heap, scene.channel);
	sender_reclaim(&scene);
	wait_until(rig_turn(scene.heap) && !rig_objects_out(scene.heap) &&
		   !scene.heap->registry.channels.destroyed);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_reclaim_undoes_the_sends_that_no_ring_has),
		TEST(test_the_audit_mends_a_lost_note),
		TEST(test_a_channel_that_is_destroyed_takes_its_dead_sender_s_messages_along),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
