#include "base/bitmap.h"
#include "tests/unit/served.h"

enum {
	ROUNDS = 40,
};

/* Leaves `usable` slots. The others are as good as taken, but need no process and no thread. */
static struct served *start_with_slots(uint32_t usable)
{
	struct served *served = served_start(rig_settings());
	struct clients *clients = &served->heap->registry.clients;

	served_pause(served);
	for (uint32_t slot = usable; slot < SHM_MAX_CLIENTS; slot++)
		clients->all[slot].ended = true;
	clients->live += SHM_MAX_CLIENTS - usable;
	served_resume(served);
	return served;
}

static void test_a_disconnected_client_s_slot_is_there_at_once(void)
{
	struct served *served = start_with_slots(1);

	for (int round = 0; round < ROUNDS; round++) {
		slub_heap *heap = got(slub_connect(served->socket, 0));

		got(slub_alloc(heap, 64, 0));
		assert_fails(slub_connect(served->socket, 0), EUSERS, "limit");
		slub_disconnect(heap);
	}
}

static void allocate(void *heap)
{
	got(slub_alloc(heap, 64, 0));
}

static void test_a_killed_client_s_slot_is_there_at_once(void)
{
	struct served *served = start_with_slots(2);
	slub_heap *heap = served_connect(served);

	for (int round = 0; round < ROUNDS; round++) {
		child_kill(served_child(served, allocate, heap));
		slub_disconnect(got(slub_connect(served->socket, 0)));
	}
}

/* Its process still exists, as after an exec, or before its parent has waited for it. The loop does
 * not run, so the daemon cannot have heard from the watcher. */
static void test_a_client_has_ended_though_its_process_remains(void)
{
	struct served *served = start_with_slots(1);
	struct heap_credentials credentials = { getpid(), geteuid(), "next", true };
	struct heap_identity identity;
	struct failure failure;

	served_pause(served);
	/* Only among a few clients does the daemon test every lock. */
	served->heap->registry.clients.live = 0;
	actor_die(actor_new(served->heap));
	assert_int_equal(heap_attach(served->heap, &credentials, &identity, &failure),
			 -EINPROGRESS);
	served_resume(served);
}

static int cache_try(struct heap *heap, const char *name, struct heap_cache_id *id)
{
	struct heap_cache_spec spec = { .name = { name, strlen(name) },
					.size = 64,
					.flags = SHM_NEVER_MERGE };
	struct failure failure;

	return heap_cache_open(heap, &spec, id, &failure);
}

/* Returns the last cache for which there was a slot. */
static struct heap_cache_id cache_slots_fill(struct heap *heap)
{
	struct heap_cache_id last = { 0 };
	struct heap_cache_id id;

	for (unsigned at = 0; !cache_try(heap, text_format("cache-%u", at), &id); at++)
		last = id;
	assert_int_equal(last.index, SHM_MAX_CACHES - 1);
	return last;
}

static void test_the_last_slot_for_a_cache_is_there_once_its_opener_is_dead(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id cache = cache_slots_fill(heap);

	rig_forbid_audits(heap);
	for (int round = 0; round < 10; round++) {
		struct actor *opener = actor_new(heap);
		struct heap_job destroy = { .kind = HEAP_JOB_CACHE_DESTROY, .cache = cache };

		bitmap_set(view_client(&heap->storage.view, opener->owner)->open_caches,
			   cache.index);
		assert_int_equal(rig_run(heap, &destroy), 0);
		assert_int_equal(cache_try(heap, "next", &cache), -ENOSPC);
		actor_die(opener);
		assert_int_equal(cache_try(heap, "next", &cache), 0);
	}
}

static void test_caches_can_be_made_and_destroyed_without_end(void)
{
	slub_heap *heap = served_connect(served_start(rig_settings()));

	for (int round = 0; round < SHM_MAX_CACHES + ROUNDS; round++) {
		slub_cache *cache =
			got(slub_cache_create(heap, "brief", 64, 0, SLUB_NO_MERGE, NULL));

		if (round % 16 == 0)
			assert_ok(slub_cache_free(cache, got(slub_cache_alloc(cache, 0))));
		assert_ok(slub_cache_destroy(cache));
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_disconnected_client_s_slot_is_there_at_once),
		TEST(test_a_killed_client_s_slot_is_there_at_once),
		TEST(test_a_client_has_ended_though_its_process_remains),
		TEST(test_the_last_slot_for_a_cache_is_there_once_its_opener_is_dead),
		TEST(test_caches_can_be_made_and_destroyed_without_end),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
