/* SLUB_READ_ONLY, and slub_heap_of(). */
#include "tests/support/client.h"

#include <pthread.h>
#include <sys/prctl.h>

static struct slubd *slubd;
static slub_heap *writer, *reader;

static void reader_disconnect(void *unused)
{
	(void)unused;
	slub_disconnect(reader);
}

static void start(const char *const *arguments)
{
	slubd = expect_all_free(slubd_start(arguments));
	writer = client_new(slubd);
	reader = got(slub_connect(slubd->socket, SLUB_READ_ONLY));
	defer(reader_disconnect, NULL);
	assert_ok(slub_set_timeout(reader, (int)(PATIENCE / MILLISECOND)));
}

static void *taken_new(size_t size)
{
	return got(slub_take(reader, got(slub_ref_of(writer, stamped_new(writer, size, 0, size)))));
}

static void write_to(void *object)
{
	must(prctl(PR_SET_DUMPABLE, 0));
	signal(SIGSEGV, SIG_DFL);
	*(volatile char *)object = 1;
}

static void test_a_write_faults(void)
{
	start(ARGS("--size", "64M"));

	void *object = taken_new(64);

	assert_int_equal(child_wait(child_start(write_to, object)), 128 + SIGSEGV);
	assert_true(stamp_holds(object, 64, 64));
}

#define assert_read_only(call) assert_fails(call, EROFS, "SLUB_READ_ONLY")

static void construct(void *object)
{
	*(char *)object = 1;
}

static void test_calls_that_would_write_are_refused(void)
{
	start(ARGS("--size", "64M"));
	cpu_pin(0);
	cpu_list_await(slubd, writer, "kmalloc-64", 64);

	slub_cache *cache = got(slub_cache_create(reader, "built", 64, 0, 0, construct));
	slub_sheaf *sheaf = got(slub_sheaf_new(cache, 0));
	void *object = taken_new(64);
	void *objects[2];

	assert_read_only(slub_alloc(reader, 64, 0));
	assert_read_only(slub_alloc(reader, MIB, SLUB_PERSIST | SLUB_NOWAIT));
	assert_read_only(slub_alloc_node(reader, 64, 0, -1));
	assert_read_only(slub_alloc_aligned(reader, 64, 64, 0));
	assert_read_only(slub_calloc(reader, 8, 8, 0));
	assert_read_only(slub_realloc(reader, object, 60, SLUB_ZERO));
	assert_read_only(slub_realloc(reader, object, 600, 0));
	assert_read_only(slub_cache_alloc(cache, 0));
	assert_read_only(slub_sheaf_alloc(sheaf, 0));
	assert_read_only(slub_object_open(reader, "new", 64));
	assert_refused(slub_cache_alloc_bulk(cache, 0, 2, objects), EROFS, "SLUB_READ_ONLY");
	assert_refused(slub_cache_reserve(cache, 2), EROFS, "SLUB_READ_ONLY");
	assert_true(stamp_holds(object, 64, 64));
	slub_sheaf_destroy(sheaf);
}

/* Ends objects through the reader in every way. */
static void objects_end(void)
{
	slub_channel *out = got(slub_channel_open(writer, "news", 4));
	slub_channel *in = got(slub_channel_open(reader, "news", 4));

	for (size_t size = 64; size <= MIB; size *= 128) {
		slub_ref held = got(slub_ref_of(writer, stamped_new(writer, size, 0, 1)));

		assert_true(stamp_holds(got(slub_hold(reader, held)), size, 1));
		assert_ok(slub_free_ref(writer, held));
		assert_ok(slub_release(reader, held));
		assert_ok(slub_free(reader, taken_new(size)));
		assert_ptr_equal(slub_realloc(reader, taken_new(size), 0, 0), SLUB_ZERO_SIZE_PTR);
		assert_ok(slub_free_ref(reader, slub_ref_of(writer, slub_alloc(writer, size, 0))));
		assert_ok(slub_broadcast(writer, stamped_new(writer, size, 0, 2), size,
					 &(struct slub_delivery){ .channel = out }, 1));
		assert_ok(slub_free(reader, got(slub_receive(in, NULL, 0))));
		assert_ok(slub_send(in, taken_new(size), size, 0));
		assert_ok(slub_free(reader, got(slub_receive(in, NULL, 0))));
	}
	assert_ok(slub_send(in, taken_new(64), 64, 0));
	assert_ok(slub_channel_destroy(in));
	slub_channel_close(out);
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_a_reader_frees(void)
{
	start(ARGS("--size", "64M"));
	objects_end();
}

static void test_a_reader_frees_objects_with_poison_and_red_zones(void)
{
	start(ARGS("--size", "64M", "--debug", "FZPU"));
	objects_end();
}

static void test_what_a_reader_frees_is_zeroed(void)
{
	start(ARGS("--size", "64M"));

	slub_cache *cache = got(slub_cache_create(writer, "keys", 64, 0, SLUB_ZERO_ON_FREE, NULL));
	void *neighbour = got(slub_cache_alloc(cache, 0));
	slub_ref ref = got(slub_ref_of(writer, memset(got(slub_cache_alloc(cache, 0)), 1, 64)));
	uint64_t offset = slub_offset_of(reader, got(slub_take(reader, ref)));

	assert_ok(slub_free(reader, slub_at(reader, offset)));
	wait_until(bytes_are(slub_at(reader, offset), 64, 0));
	assert_ok(slub_free(writer, neighbour));
}

static void test_each_address_leads_to_its_own_handle(void)
{
	start(ARGS("--size", "64M"));

	slub_heap *other = slubd_connect(slubd_start(ARGS("--size", "4M", "--max-size", "4M")));
	char *object = got(slub_alloc(other, 64, 0));
	char *first = object - (uintptr_t)object % 4096;
	char *last = first + 4095;

	assert_ptr_equal(slub_heap_of(got(slub_alloc(writer, 64, 0))), writer);
	assert_ptr_equal(slub_heap_of((char *)taken_new(MIB) + MIB - 1), reader);
	while (slub_offset_of(other, first - 1))
		first -= 4096;
	while (slub_offset_of(other, last + 1))
		last += 4096;
	assert_ptr_equal(slub_heap_of(first), other);
	assert_ptr_equal(slub_heap_of(last), other);
	assert_ptr_not_equal(slub_heap_of(first - 1), other);
	assert_ptr_not_equal(slub_heap_of(last + 1), other);
	assert_fails(slub_heap_of(NULL), EINVAL, "no heap");
	assert_fails(slub_heap_of(&other), EINVAL, "no heap");
	slub_disconnect(other);
	assert_fails(slub_heap_of(object), EINVAL, "no heap");
}

static void *connect_in_turn(void *running)
{
	for (int round = 0; round < 20; round++) {
		slub_heap *heap = slubd_connect(slubd);

		assert_ptr_equal(slub_heap_of(got(slub_alloc(heap, 64, 0))), heap);
		slub_disconnect(heap);
	}
	__atomic_sub_fetch((int *)running, 1, __ATOMIC_SEQ_CST);
	return NULL;
}

static void look_up_beside_threads(void *object)
{
	pthread_t threads[2];
	int running = 2;

	/* Its entry is now free for the threads, and comes before the reader's. */
	slub_disconnect(writer);
	for (int at = 0; at < 2; at++)
		assert_int_equal(pthread_create(&threads[at], NULL, connect_in_turn, &running), 0);
	while (load_acquire(&running))
		assert_ptr_equal(slub_heap_of(object), reader);
	for (int at = 0; at < 2; at++)
		assert_int_equal(pthread_join(threads[at], NULL), 0);
}

static void test_lookups_race_with_connecting_and_disconnecting(void)
{
	start(ARGS("--size", "64M"));
	child_run(look_up_beside_threads, taken_new(64));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_write_faults),
		TEST(test_calls_that_would_write_are_refused),
		TEST(test_a_reader_frees),
		TEST(test_a_reader_frees_objects_with_poison_and_red_zones),
		TEST(test_what_a_reader_frees_is_zeroed),
		TEST(test_each_address_leads_to_its_own_handle),
		TEST(test_lookups_race_with_connecting_and_disconnecting),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
