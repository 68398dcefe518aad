/* Holds and broadcasts: objects that several processes read. */
#include "client/handle/heap.h"
#include "tests/integration/channels/scene.h"

#include <pthread.h>

enum {
	SIZE = 256,
	HOLD_LIMIT = 16384,
	READERS = 3,
};

/* Allocates and overwrites enough objects to reach any that is free. */
static void churn(slub_heap *heap, size_t size)
{
	void *objects[600];
	size_t count = MIN(ARRAY_SIZE(objects), 16 * MIB / size);

	for (size_t at = 0; at < count; at++)
		objects[at] = stamped_new(heap, size, 0, 0xdead);
	for (size_t at = 0; at < count; at++)
		assert_ok(slub_free(heap, objects[at]));
}

static void free_by_address(slub_heap *heap, void *object, slub_ref ref)
{
	(void)ref;
	assert_ok(slub_free(heap, object));
}

static void free_by_ref(slub_heap *heap, void *object, slub_ref ref)
{
	(void)object;
	assert_ok(slub_free_ref(heap, ref));
}

static void free_after_taking(slub_heap *heap, void *object, slub_ref ref)
{
	assert_ptr_equal(slub_take(heap, ref), object);
	assert_ok(slub_free(heap, object));
}

static void free_after_publishing(slub_heap *heap, void *object, slub_ref ref)
{
	(void)ref;
	assert_ok(slub_publish(heap, "held", object));
	assert_ok(slub_free(heap, object));
}

static void free_by_resizing(slub_heap *heap, void *object, slub_ref ref)
{
	(void)ref;
	assert_ok(slub_free(heap, got(slub_realloc(heap, object, 3 * MIB, 0))));
}

static void free_after_receiving(slub_heap *heap, void *object, slub_ref ref)
{
	slub_channel *channel = got(slub_channel_open(heap, "on the way", 1));

	(void)ref;
	assert_ok(slub_send(channel, object, 0, 0));
	assert_ok(slub_free(heap, got(slub_receive(channel, NULL, 0))));
	assert_ok(slub_channel_destroy(channel));
}

static void free_in_a_child(slub_heap *heap, void *object, slub_ref ref)
{
	(void)object;

	pid_t child = child_fork();

	if (!child)
		_exit(-slub_free_ref(heap, ref));
	child_join(child);
}

static void every_free_waits_for_the_release(const char *const *options)
{
	static void (*const frees[])(slub_heap *, void *, slub_ref) = {
		free_by_address,  free_by_ref,		free_after_taking, free_after_publishing,
		free_by_resizing, free_after_receiving, free_in_a_child,
	};
	struct slubd *slubd = expect_all_free(slubd_start(options));
	slub_heap *owner = client_new(slubd);
	slub_heap *reader = client_new(slubd);

	for (size_t at = 0; at < 2 * ARRAY_SIZE(frees); at++) {
		size_t size = at % 2 ? MIB : SIZE;
		void *object = stamped_new(owner, size, 0, at);
		slub_ref ref = got(slub_ref_of(owner, object));
		void *held = got(slub_hold(reader, ref));

		frees[at / 2](owner, object, ref);
		assert_fails(slub_hold(reader, ref), ESTALE, "stale");
		assert_true(slubd_active_bytes(slubd) >= size);
		churn(owner, size);
		assert_true(stamp_holds(held, size, at));
		assert_ok(slub_release(reader, ref));
		assert_int_equal(slubd_active_bytes(slubd), 0);
	}
}

static void test_every_free_waits_for_the_release(void)
{
	every_free_waits_for_the_release(ARGS("--size", "64M"));
}

static void test_poison_waits_for_the_release(void)
{
	every_free_waits_for_the_release(ARGS("--size", "64M", "--debug", "ZP"));
}

/* The test freezes the slab as a sweep does while it reads the poison. */
static void test_check_passes_while_a_sweep_reads_the_poison(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "64M", "--debug", "ZP"));
	slub_heap *heap = client_new(slubd);
	slub_ref ref = got(slub_ref_of(heap, got(slub_alloc(heap, MIB, 0))));
	uint32_t *frozen_by = &view_slab_of(&heap->view, ref_index(ref))->frozen_by;

	wait_until(compare_swap(frozen_by, &(uint32_t){ 0 }, SHM_FROZEN_BY_DAEMON));
	assert_check_passes(slubd);
	store_release(frozen_by, 0);
}

static void test_packed_objects_wait_for_the_release(void)
{
	every_free_waits_for_the_release(ARGS("--size", "64M", "--size-classes", "packed"));
}

static void test_last_release_frees_without_the_daemon(void)
{
	struct scene scene = scene_new();
	slub_heap *reader = client_new(scene.slubd);
	slub_cache *cache = got(slub_cache_create(scene.heap, "one", MIB, 0, 0, NULL));

	assert_ok(slub_cache_set_limit(cache, 1));

	void *object = got(slub_cache_alloc(cache, 0));
	slub_ref ref = got(slub_ref_of(scene.heap, object));

	child_stop(scene.slubd->pid);
	got(slub_hold(reader, ref));
	got(slub_hold(reader, ref));
	assert_ptr_equal(slub_hold(scene.heap, ref), object);
	assert_ptr_equal(slub_take(scene.heap, ref), object);
	assert_ok(slub_cache_free_bulk(cache, 1, &object));
	assert_refused(slub_free(scene.heap, object), EALREADY, "readers");
	assert_ok(slub_release(scene.heap, ref));
	assert_ok(slub_release(reader, ref));
	assert_null(slub_cache_alloc(cache, SLUB_NOWAIT));
	assert_ok(slub_release(reader, ref));
	assert_refused(slub_release(reader, ref), EINVAL, "no hold");
	assert_ptr_equal(slub_cache_alloc(cache, SLUB_NOWAIT), object);
	child_continue(scene.slubd->pid);
}

struct errand {
	struct scene scene;
	slub_ref ref;
	bool done;
};

static pid_t errand_start(struct errand *errand, void (*body)(void *context))
{
	store_release(&errand->done, false);

	pid_t child = child_start(body, errand);

	wait_until(load_acquire(&errand->done));
	return child;
}

static void errand_own(void *context)
{
	struct errand *errand = context;

	errand->ref =
		got(slub_ref_of(errand->scene.heap, stamped_new(errand->scene.heap, SIZE, 0, 7)));
	store_release(&errand->done, true);
	child_idle();
}

static void errand_hold(void *context)
{
	struct errand *errand = context;

	assert_refused(slub_release(errand->scene.heap, errand->ref), EINVAL, "no hold");
	got(slub_hold(errand->scene.heap, errand->ref));
	store_release(&errand->done, true);
	child_idle();
}

static void test_hold_outlives_the_owner_and_the_daemon_but_not_the_reader(void)
{
	struct errand *errand = shared_new(sizeof(*errand));

	errand->scene = scene_new();

	pid_t owner = errand_start(errand, errand_own);
	void *held = got(slub_hold(errand->scene.heap, errand->ref));
	pid_t reader = errand_start(errand, errand_hold);

	child_kill(owner);
	slubd_restart(errand->scene.slubd);
	assert_int_equal(slubd_active_bytes(errand->scene.slubd), SIZE);
	assert_fails(slub_peek(errand->scene.heap, errand->ref), ESTALE, "stale");
	assert_ok(slub_release(errand->scene.heap, errand->ref));
	assert_int_equal(slubd_active_bytes(errand->scene.slubd), SIZE);
	churn(errand->scene.heap, SIZE);
	assert_true(stamp_holds(held, SIZE, 7));
	child_kill(reader);
	assert_int_equal(slubd_active_bytes(errand->scene.slubd), 0);
}

static void test_limit_of_holds_is_exact(void)
{
	struct scene scene = scene_new();
	static slub_ref refs[HOLD_LIMIT + 1];
	slub_channel *channel = channel_new(scene.heap, "shares", 1);
	slub_heap *reader = client_new(scene.slubd);
	slub_channel *inbox = got(slub_channel_open(reader, "shares", 0));

	for (size_t at = 0; at <= HOLD_LIMIT; at++)
		refs[at] = got(slub_ref_of(scene.heap, got(slub_alloc(scene.heap, 8, 0))));
	for (size_t at = 0; at < HOLD_LIMIT; at++)
		got(slub_hold(reader, refs[at]));
	assert_fails(slub_hold(reader, refs[HOLD_LIMIT]), ENOBUFS, "16,384");
	got(slub_hold(reader, refs[0]));
	assert_ok(slub_broadcast(scene.heap, stamped_new(scene.heap, 8, 0, 1), 8,
				 &(struct slub_delivery){ .channel = channel }, 1));
	assert_fails(slub_receive(inbox, NULL, 0), ENOBUFS, "16,384");
	for (size_t at = HOLD_LIMIT - 200; at <= HOLD_LIMIT; at++)
		assert_ok(slub_free_ref(scene.heap, refs[at]));
	assert_int_equal(slubd_active_bytes(scene.slubd), (HOLD_LIMIT + 1) * 8);
	for (size_t at = HOLD_LIMIT - 200; at < HOLD_LIMIT; at++)
		assert_ok(slub_release(reader, refs[at]));
	assert_ok(slub_free(reader, receive_stamped(inbox, 8, 1)));
	assert_int_equal(slubd_active_bytes(scene.slubd), (HOLD_LIMIT - 200) * 8);
}

static void test_holds_on_one_ref_have_a_limit(void)
{
	struct scene scene = scene_new();
	slub_ref ref = got(slub_ref_of(scene.heap, got(slub_alloc(scene.heap, 8, 0))));

	for (int count = 0; count < INT16_MAX; count++)
		got(slub_hold(scene.heap, ref));
	assert_fails(slub_hold(scene.heap, ref), EOVERFLOW, "32,767");
	assert_ok(slub_free_ref(scene.heap, ref));
	for (int count = 1; count < INT16_MAX; count++)
		assert_ok(slub_release(scene.heap, ref));
	assert_int_equal(slubd_active_bytes(scene.slubd), 8);
	assert_ok(slub_release(scene.heap, ref));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

struct race {
	slub_heap *heap;
	slub_ref current;
	uint64_t reads;
	bool over;
};

static void *race_read(void *context)
{
	struct race *race = context;

	while (!load_acquire(&race->over)) {
		slub_ref ref = load_acquire(&race->current);
		void *object = slub_hold(race->heap, ref);

		if (!object)
			continue;
		sched_yield();
		assert_true(stamp_holds(object, SIZE, ref));
		assert_ok(slub_release(race->heap, ref));
		__atomic_add_fetch(&race->reads, 1, __ATOMIC_RELAXED);
	}
	return NULL;
}

static void race_read_twice(void *context)
{
	pthread_t thread;

	assert_int_equal(pthread_create(&thread, NULL, race_read, context), 0);
	race_read(context);
	pthread_join(thread, NULL);
}

static void test_readers_never_see_a_reused_object(void)
{
	struct scene scene = scene_new();
	struct race *race = shared_new(sizeof(*race));

	race->heap = scene.heap;

	pid_t readers[] = { child_start(race_read_twice, race),
			    child_start(race_read_twice, race) };

	for (unsigned round = 0; round < 20000 || load_relaxed(&race->reads) < 200; round++) {
		void *object = got(slub_alloc(scene.heap, SIZE, 0));
		slub_ref ref = got(slub_ref_of(scene.heap, object));

		stamp_write(object, SIZE, ref);
		ref = exchange(&race->current, ref);
		if (ref)
			assert_ok(slub_free_ref(scene.heap, ref));
		assert_false(round % 1024 == 0 &&
			     (child_has_ended(readers[0]) || child_has_ended(readers[1])));
	}
	store_release(&race->over, true);
	child_join(readers[0]);
	child_join(readers[1]);
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);
}

static void deliveries_open(slub_heap *heap, struct slub_delivery to[static READERS],
			    size_t capacity)
{
	for (unsigned at = 0; at < READERS; at++)
		to[at] = (struct slub_delivery){
			.channel = channel_new(heap, text_format("reader %u", at), capacity)
		};
}

static void test_broadcast_is_freed_after_its_last_reader(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to[READERS];
	slub_heap *readers[READERS];
	void *frames[READERS];

	deliveries_open(scene.heap, to, 4);

	pid_t sender = child_fork();

	if (!sender)
		_exit(-slub_broadcast(scene.heap, stamped_new(scene.heap, MIB, 0, 5), 1000, to,
				      READERS));
	child_join(sender);
	for (unsigned at = 0; at < READERS; at++) {
		assert_int_equal(slubd_active_bytes(scene.slubd), MIB);
		readers[at] = slubd_connect(scene.slubd);
		frames[at] = receive_stamped(
			got(slub_channel_open(readers[at], text_format("reader %u", at), 0)), 1000,
			5);
		assert_int_equal(slub_offset_of(readers[at], frames[at]),
				 slub_offset_of(readers[0], frames[0]));
	}
	assert_fails(slub_ref_of(readers[0], frames[0]), EALREADY, "broadcast");
	assert_int_equal(slub_usable_size(readers[0], frames[0]), MIB);
	assert_ok(slub_free(readers[0], frames[0]));
	assert_refused(slub_free(readers[0], frames[0]), EALREADY, "readers");
	slub_disconnect(readers[1]);
	assert_int_equal(slubd_active_bytes(scene.slubd), MIB);
	assert_true(stamp_holds(frames[2], MIB, 5));
	assert_ok(slub_free(readers[2], frames[2]));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
	slub_disconnect(readers[0]);
	slub_disconnect(readers[2]);
}

static void test_broadcast_can_be_sent_on(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to[READERS];

	deliveries_open(scene.heap, to, 1);
	assert_ok(slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 1), SIZE, to, 1));

	void *frame = receive_stamped(to[0].channel, SIZE, 1);

	assert_ok(slub_broadcast(scene.heap, frame, 100, to + 1, 2));
	assert_refused(slub_send(to[0].channel, frame, 0, 0), EALREADY, "readers");
	frame = receive_stamped(to[1].channel, 100, 1);
	assert_refused(slub_send(to[2].channel, frame, 50, 0), EAGAIN, "full");
	assert_refused(slub_send(to[0].channel, frame, SIZE + 1, 0), EINVAL, "length");
	assert_ok(slub_send(to[0].channel, frame, 50, 0));
	assert_ok(slub_free(scene.heap, receive_stamped(to[2].channel, 100, 1)));
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);
	assert_ok(slub_free(scene.heap, receive_stamped(to[0].channel, 50, 1)));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

static void test_each_delivery_has_its_own_timeout_and_result(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to[READERS];

	deliveries_open(scene.heap, to, 1);
	assert_ok(slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 1), SIZE, to, 2));
	assert_ok(slub_channel_shutdown(to[2].channel));
	to[1].timeout_ms = 1;
	assert_ok(
		slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 2), SIZE, to, READERS));
	assert_int_equal(to[0].result, -EAGAIN);
	assert_int_equal(to[1].result, -ETIMEDOUT);
	assert_int_equal(to[2].result, -EPIPE);
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);

	void *kept = got(slub_alloc(scene.heap, SIZE, 0));

	assert_refused(slub_broadcast(scene.heap, kept, SIZE + 1, to, 1), EINVAL, "length");
	assert_refused(slub_broadcast(scene.heap, kept, 0, NULL, 1), EINVAL, "deliveries");
	assert_refused(slub_broadcast(scene.heap, kept, 0, &(struct slub_delivery){ 0 }, 1), EINVAL,
		       "NULL");
	to[0].channel = got(slub_channel_open(client_new(scene.slubd), "reader 0", 0));
	assert_refused(slub_broadcast(scene.heap, kept, 0, to, 1), EINVAL, "another heap's handle");
	assert_ok(slub_free(scene.heap, kept));
}

static void test_stalled_reader_delays_no_other(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to[READERS];

	deliveries_open(scene.heap, to, 1);
	assert_ok(slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 1), SIZE, to, 2));
	to[0].timeout_ms = -1;
	to[1].timeout_ms = -1;

	pid_t sender = child_fork();

	if (!sender)
		_exit(slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 2), SIZE, to,
				     READERS) ||
		      to[0].result || to[1].result || to[2].result);
	for (unsigned at = READERS; at--;) {
		assert_false(child_has_ended(sender));
		for (uint64_t stamp = at == 2 ? 2 : 1; stamp <= 2; stamp++)
			assert_ok(slub_free(scene.heap,
					    receive_stamped(to[at].channel, SIZE, stamp)));
	}
	child_join(sender);
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

static void test_broadcast_outlives_other_readers_channels(void)
{
	struct scene scene = scene_new();
	struct slub_delivery to[READERS];

	deliveries_open(scene.heap, to, 1);
	assert_ok(
		slub_broadcast(scene.heap, stamped_new(scene.heap, SIZE, 0, 1), SIZE, to, READERS));
	assert_ok(slub_channel_destroy(to[0].channel));
	assert_ok(slub_channel_destroy(to[1].channel));
	assert_int_equal(slubd_active_bytes(scene.slubd), SIZE);
	assert_ok(slub_free(scene.heap, receive_stamped(to[2].channel, SIZE, 1)));
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_every_free_waits_for_the_release),
		TEST(test_poison_waits_for_the_release),
		TEST(test_check_passes_while_a_sweep_reads_the_poison),
		TEST(test_packed_objects_wait_for_the_release),
		TEST(test_last_release_frees_without_the_daemon),
		TEST(test_hold_outlives_the_owner_and_the_daemon_but_not_the_reader),
		TEST(test_limit_of_holds_is_exact),
		TEST(test_holds_on_one_ref_have_a_limit),
		TEST(test_readers_never_see_a_reused_object),
		TEST(test_broadcast_is_freed_after_its_last_reader),
		TEST(test_broadcast_can_be_sent_on),
		TEST(test_each_delivery_has_its_own_timeout_and_result),
		TEST(test_stalled_reader_delays_no_other),
		TEST(test_broadcast_outlives_other_readers_channels),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
