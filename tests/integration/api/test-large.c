/* Large objects: when they need the daemon, how they grow and shrink, and that what they keep
 * without using it comes back. */
#include "tests/support/client.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#define PAGE (4 * KIB)

static unsigned requests;

/* The library's calls come here too, and it makes one for each request. */
ssize_t sendmsg(int socket, const struct msghdr *message, int flags)
{
	requests++;
	return syscall(SYS_sendmsg, socket, message, flags);
}

static size_t pages_of(size_t size)
{
	return round_up(size, PAGE);
}

static void assert_mixed_sizes_get_warm(const char *heap_size, size_t count, size_t most)
{
	struct slubd *slubd = slubd_start(ARGS("--size", heap_size));
	slub_heap *heap = client_new(slubd);
	void *objects[16] = { 0 };
	size_t sizes[16] = { 0 };
	uint64_t random = 1;
	uint64_t bytes = 0;

	for (unsigned step = 0; step < 20000; step++) {
		size_t at = random_below(&random, count);

		if (step == 10000)
			requests = 0;
		assert_true(!objects[at] || stamp_holds(objects[at], 64, at));
		assert_ok(slub_free(heap, objects[at]));
		bytes -= pages_of(sizes[at]);
		sizes[at] = 300 * KIB + random_below(&random, most - 300 * KIB);
		bytes += pages_of(sizes[at]);
		objects[at] = got(slub_alloc(heap, sizes[at], 0));
		stamp_write(objects[at], 64, at);
		assert_int_equal(slub_usable_size(heap, objects[at]), pages_of(sizes[at]));
	}
	assert_in_range(requests, 0, 50);
	assert_int_equal(slubd_active_bytes(slubd), bytes);
}

static void test_mixed_sizes_need_hardly_a_request_once_warm(void)
{
	assert_mixed_sizes_get_warm("128M", 16, 2 * MIB);
	assert_mixed_sizes_get_warm("32M", 3, 4 * MIB);
}

/* They take over half of the heap, and are all free between two bursts. */
static void test_bursts_of_messages_need_no_request_once_warm(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "32M"));
	slub_heap *sender = client_new(slubd);
	slub_heap *receiver = client_new(slubd);
	slub_channel *out = got(slub_channel_open(sender, "frames", 64));
	slub_channel *in = got(slub_channel_open(receiver, "frames", 64));
	size_t size = 400000;

	for (int burst = 0; burst < 3; burst++) {
		requests = 0;
		for (int at = 0; at < 50; at++)
			assert_ok(slub_send(out, got(slub_alloc(sender, size, 0)), size, 0));
		for (int at = 0; at < 50; at++)
			assert_ok(slub_free(receiver, got(slub_receive(in, &size, 0))));
		/* A call that finds its object before a slow reply drops the connection, and the
		 * next one needs two more requests to reconnect. */
		assert_true(burst ? !requests : requests >= 50);
	}
}

struct buffer {
	char *bytes;
	size_t size;
	size_t copied;
};

/* Each page begins with its number. Returns false if there is no room. */
static bool buffer_resize(slub_heap *heap, struct buffer *buffer, size_t size, unsigned flags)
{
	char *bytes;

	wait_until((bytes = slub_realloc(heap, buffer->bytes, size, flags)) || errno != EAGAIN);
	if (!bytes)
		return false;
	if (bytes != buffer->bytes)
		buffer->copied += MIN(size, buffer->size);
	for (size_t at = pages_of(buffer->size); at < size; at += PAGE)
		bytes[at] = (char)(at / PAGE);
	buffer->bytes = bytes;
	buffer->size = size;
	return true;
}

static void buffer_verify(const struct buffer *buffer)
{
	for (size_t at = 0; at < buffer->size; at += PAGE)
		assert_int_equal(buffer->bytes[at], (char)(at / PAGE));
}

/* Grows `count` buffers in turn, then shrinks them, and asserts that the cost is linear. */
static void assert_steps_are_cheap(const char *const *arguments, size_t count, size_t step,
				   size_t end, unsigned flags)
{
	struct slubd *slubd = slubd_start(arguments);
	slub_heap *heap = client_new(slubd);
	struct buffer buffers[4] = { 0 };
	size_t size = 0;

	requests = 0;
	while ((size += step) <= end)
		for (size_t at = 0; at < count; at++)
			got(buffer_resize(heap, &buffers[at], size, flags));
	assert_check_passes(slubd);
	while ((size -= step) > end / 4)
		for (size_t at = 0; at < count; at++)
			got(buffer_resize(heap, &buffers[at], size, flags));
	for (size_t at = 0; at < count; at++) {
		buffer_verify(&buffers[at]);
		assert_in_range(buffers[at].copied, 0, 10 * end);
		assert_ok(slub_free(heap, buffers[at].bytes));
	}
	assert_in_range(requests, 0, 100 * count);
	assert_heap_all_free(slubd);
	assert_null(strstr(slubd_log(slubd), "kmalloc-large"));
	support_finish();
}

static void test_growing_and_shrinking_by_steps_copies_little(void)
{
	assert_steps_are_cheap(ARGS("--size", "64M"), 1, PAGE, 8 * MIB, 0);
	assert_steps_are_cheap(ARGS("--size", "64M"), 4, 1000, 3 * MIB, SLUB_ZERO);
	assert_steps_are_cheap(ARGS("--size", "64M"), 2, PAGE, 4 * MIB, SLUB_NOWAIT);
	assert_steps_are_cheap(ARGS("--size", "64M"), 2, PAGE, 4 * MIB, SLUB_PERSIST);
	assert_steps_are_cheap(ARGS("--size", "64M", "--size-classes", "kernel"), 4, 500, MIB, 0);
	assert_steps_are_cheap(ARGS("--size", "64M", "--size-classes", "packed"), 1, 48, 12 * KIB,
			       0);
	assert_steps_are_cheap(ARGS("--size", "64M", "--debug", "FZP"), 2, 5000, 4 * MIB, 0);
}

static void test_a_buffer_grows_in_place_until_it_fills_the_heap(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);
	struct buffer buffer = { 0 };

	got(buffer_resize(heap, &buffer, 300 * KIB, 0));
	/* This one lies in the way, but is free. */
	assert_ok(slub_free(heap, got(slub_alloc(heap, 300 * KIB, 0))));
	while (buffer_resize(heap, &buffer, buffer.size + PAGE, 0))
		;
	assert_int_equal(errno, ENOMEM);
	assert_int_equal(buffer.size, 16 * MIB);
	assert_int_equal(buffer.copied, 0);
	buffer_verify(&buffer);
	assert_check_passes(slubd);
}

static void test_each_growing_buffer_takes_the_place_of_the_last(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "1G")));
	char *places[3];

	for (size_t round = 0; round < ARRAY_SIZE(places); round++) {
		places[round] = NULL;
		for (size_t size = 200 * KIB; size < 30 * MIB; size *= 2)
			places[round] = got(slub_realloc(heap, places[round], size, 0));
		assert_ok(slub_free(heap, places[round]));
	}
	assert_true(places[2] < places[1] + MIB && places[1] < places[2] + MIB);
}

static void test_an_object_moves_without_room_if_only_it_fits(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "4M")));
	void *object = stamped_new(heap, MIB, 0, 1);

	got(slub_alloc(heap, MIB, 0));
	assert_fails(slub_realloc(heap, object, 2 * MIB + 1, 0), ENOMEM, "heap");
	assert_true(stamp_holds(got(slub_realloc(heap, object, 2 * MIB, 0)), MIB, 1));
}

static void test_tails_and_freed_objects_come_back_before_a_refusal(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);
	size_t count;

	assert_ok(slub_free(heap, got(slub_alloc(heap, 900 * KIB, 0))));

	void *reused = stamped_new(heap, 300 * KIB, 0, 1);
	void *grown = got(slub_realloc(heap, stamped_new(heap, 2 * MIB, 0, 2), 3 * MIB, 0));

	assert_ok(slub_free(heap, got(slub_alloc(heap, 700 * KIB, 0))));
	chain_fill(heap, NULL, PAGE, &count);
	assert_int_equal(count * PAGE, 13 * MIB - 300 * KIB);

	assert_ptr_equal(slub_realloc(heap, grown, MIB, 0), grown);
	chain_fill(heap, NULL, PAGE, &count);
	assert_int_equal(count * PAGE, 2 * MIB);
	assert_true(stamp_holds(reused, 300 * KIB, 1) && stamp_holds(grown, MIB, 2));
	assert_check_passes(slubd);
}

static void test_a_held_object_keeps_its_end(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);
	slub_heap *reader = client_new(slubd);
	void *object = stamped_new(heap, 4 * MIB, 0, 1);
	const void *held = got(slub_hold(reader, got(slub_ref_of(heap, object))));

	assert_ptr_equal(slub_realloc(heap, object, 3 * MIB, 0), object);
	chain_fill(heap, NULL, PAGE, &(size_t){ 0 });
	assert_true(stamp_holds(held, 4 * MIB, 1));
}

static void test_a_published_object_keeps_its_size(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "16M")));
	void *object = got(slub_object_open(heap, "table", MIB));

	assert_fails(slub_realloc(heap, object, 2 * MIB, 0), EBUSY, "published");
	assert_ptr_equal(slub_realloc(heap, object, 600 * KIB, 0), object);
	assert_int_equal(slub_usable_size(heap, object), MIB);
}

static void test_what_an_object_gains_in_place_is_zeroed_on_request(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "16M")));
	char *object = memset(got(slub_alloc(heap, MIB, 0)), 1, MIB);

	assert_ptr_equal(slub_realloc(heap, object, 300001, SLUB_ZERO), object);
	assert_ptr_equal(slub_realloc(heap, object, MIB, SLUB_ZERO), object);
	assert_true(bytes_are(object, 300001, 1) && bytes_are(object + 300001, MIB - 300001, 0));
}

static void test_what_an_object_loses_in_place_is_zeroed_as_if_freed(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "16M", "--zero-on-free")));
	char *object = memset(got(slub_alloc(heap, MIB, 0)), 1, MIB);

	assert_ptr_equal(slub_realloc(heap, object, 300 * KIB, 0), object);
	assert_ok(slub_free(heap, object));
	assert_ptr_equal(slub_alloc(heap, MIB, 0), object);
	assert_true(bytes_are(object, MIB, 0));
}

static void die(int signal)
{
	(void)signal;
	raise(SIGKILL);
}

/* The owner dies at its first store to the second half, while it zeroes what it gives up. */
static void test_a_shrink_that_is_killed_leaves_nothing_to_the_next_owner(void)
{
	struct slubd *slubd =
		slubd_start(ARGS("--size", "2M", "--zero-on-free", "--quarantine", "0"));
	pid_t child = child_fork();

	if (!child) {
		slub_heap *heap = client_new(slubd);
		char *object = memset(got(slub_alloc(heap, 2 * MIB, 0)), 1, 2 * MIB);

		signal(SIGSEGV, die);
		assert_int_equal(mprotect(object + MIB, MIB, PROT_READ), 0);
		slub_realloc(heap, object, 300 * KIB, 0);
		_exit(0);
	}
	assert_int_not_equal(child_wait(child), 0);
	assert_true(bytes_are(got(slub_alloc(client_new(slubd), 2 * MIB, 0)), 2 * MIB, 0));
}

static void test_a_quota_counts_the_length_and_not_the_tail(void)
{
	for (unsigned flags = 0; flags <= SLUB_PERSIST; flags += SLUB_PERSIST) {
		slub_heap *heap = client_new(slubd_start(ARGS("--size", "64M", "--quota", "4M")));
		struct buffer buffer = { 0 };

		assert_ok(slub_free(heap, got(slub_alloc(heap, 3 * MIB, 0))));
		for (size_t size = MIB; buffer_resize(heap, &buffer, size, flags); size += PAGE)
			;
		assert_int_equal(errno, EDQUOT);
		assert_int_equal(buffer.size, 4 * MIB);
		got(buffer_resize(heap, &buffer, MIB, flags));
		assert_fails(slub_alloc(heap, 3 * MIB + 1, 0), EDQUOT, "quota");
		got(slub_alloc(heap, 3 * MIB, 0));
	}
}

static void test_the_red_zone_follows_an_object_that_grows_in_place(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M", "--debug", "Z"));
	slub_heap *heap = client_new(slubd);
	char *object = got(slub_realloc(heap, got(slub_alloc(heap, MIB, 0)), MIB + PAGE, 0));

	assert_ptr_equal(slub_realloc(heap, object, MIB + 10000, 0), object);
	memset(object, 1, MIB + 10000);
	assert_check_passes(slubd);
	object[MIB + 10000] = 1;
	assert_ptr_equal(slub_realloc(heap, object, MIB + 20000, 0), object);
	wait_until(strstr(slubctl_run(slubd, ARGS("errors"))->out, "kmalloc-large"));
}

static void test_a_call_that_waits_takes_over_from_one_that_did_not(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "256M"));
	slub_heap *heap = client_new(slubd);

	for (unsigned count = 1; count <= 4; count++) {
		uint64_t free_bytes = slubd_meminfo(slubd, "free_bytes");

		assert_fails(slub_alloc(heap, 8 * MIB, SLUB_NOWAIT), EAGAIN, "grow");
		if (count % 2)
			wait_until(slubd_meminfo(slubd, "free_bytes") < free_bytes);
		got(slub_alloc(heap, 8 * MIB, 0));
		assert_check_passes(slubd);
		assert_int_equal(slubd_meminfo(slubd, "free_bytes"), free_bytes - 8 * MIB);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_mixed_sizes_need_hardly_a_request_once_warm),
		TEST(test_bursts_of_messages_need_no_request_once_warm),
		TEST(test_growing_and_shrinking_by_steps_copies_little),
		TEST(test_a_buffer_grows_in_place_until_it_fills_the_heap),
		TEST(test_each_growing_buffer_takes_the_place_of_the_last),
		TEST(test_an_object_moves_without_room_if_only_it_fits),
		TEST(test_tails_and_freed_objects_come_back_before_a_refusal),
		TEST(test_a_held_object_keeps_its_end),
		TEST(test_a_published_object_keeps_its_size),
		TEST(test_what_an_object_gains_in_place_is_zeroed_on_request),
		TEST(test_what_an_object_loses_in_place_is_zeroed_as_if_freed),
		TEST(test_a_shrink_that_is_killed_leaves_nothing_to_the_next_owner),
		TEST(test_a_quota_counts_the_length_and_not_the_tail),
		TEST(test_the_red_zone_follows_an_object_that_grows_in_place),
		TEST(test_a_call_that_waits_takes_over_from_one_that_did_not),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
