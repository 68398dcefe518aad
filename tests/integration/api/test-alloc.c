/* Objects of any size: alignment, zeroing, realloc, large objects and a full heap. */
#include "tests/support/client.h"

#include <sched.h>

static const size_t some_sizes[] = {
	1, 8, 9, 64, 100, 4096, 5000, 256 * KIB, 256 * KIB + 1, 3 * MIB
};

static struct slubd *start(const char *size, const char *classes)
{
	return expect_all_free(slubd_start(ARGS("--size", size, "--size-classes", classes)));
}

static slub_heap *heap_new(void)
{
	return client_new(start("64M", "fine"));
}

static size_t promised_alignment(size_t size)
{
	if (size <= 8)
		return 8;
	return is_power_of_two(size) && size <= 4096 ? size : 16;
}

/* Several at once, since the first object of a slab is aligned to anything. */
static void assert_aligned_and_apart(slub_heap *heap, size_t size, size_t align)
{
	char *objects[3];
	size_t usable[3];

	for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
		objects[i] = got(align ? slub_alloc_aligned(heap, size, align, 0)
				       : slub_alloc(heap, size, 0));
		usable[i] = got(slub_usable_size(heap, objects[i]));
		if (usable[i] < size ||
		    (uintptr_t)objects[i] % MAX(align, promised_alignment(size)))
			fail_msg("%zu bytes aligned to %zu gave %zu at %p", size, align, usable[i],
				 (void *)objects[i]);
		objects[i][0] = objects[i][usable[i] - 1] = 1;
		for (size_t j = 0; j < i; j++)
			assert_true(objects[j] + usable[j] <= objects[i] ||
				    objects[i] + usable[i] <= objects[j]);
	}
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
		assert_ok(slub_free(heap, objects[i]));
}

static void assert_alignment_promises(slub_heap *heap)
{
	static const size_t sizes[] = { 1, 24, 96, 192, 1000, 4097, 20000, 300000 };

	for (size_t size = 1; size < MIB; size += size < 9000 ? 1 : size / 9)
		assert_aligned_and_apart(heap, size, 0);
	for (size_t align = 1; align <= 2 * MIB; align *= 2) {
		for (size_t i = 0; i < ARRAY_SIZE(sizes); i++)
			assert_aligned_and_apart(heap, sizes[i], align);
		assert_aligned_and_apart(heap, align + 1, align);
	}
}

static void test_fine_classes_keep_the_alignment_promises(void)
{
	assert_alignment_promises(client_new(start("128M", "fine")));
}

static void test_kernel_classes_keep_the_alignment_promises(void)
{
	assert_alignment_promises(client_new(start("128M", "kernel")));
}

static size_t usable_for(slub_heap *heap, size_t size)
{
	void *object = got(slub_alloc(heap, size, 0));
	size_t usable = slub_usable_size(heap, object);

	assert_ok(slub_free(heap, object));
	return usable;
}

static void test_fine_classes_waste_at_most_a_quarter(void)
{
	slub_heap *heap = heap_new();

	for (size_t size = 65, usable; size <= 256 * KIB; size = usable + 1) {
		usable = usable_for(heap, size);
		assert_in_range(usable, size, size + size / 4);
		assert_int_equal(usable_for(heap, usable), usable);
	}
}

static void test_kernel_classes_are_those_of_linux(void)
{
	static const size_t classes[] = { 8,   16,  32,	  64,	96,   128, 192,
					  256, 512, 1024, 2048, 4096, 8192 };
	slub_heap *heap = client_new(start("64M", "kernel"));

	for (size_t i = 0; i < ARRAY_SIZE(classes); i++) {
		assert_int_equal(usable_for(heap, i ? classes[i - 1] + 1 : 1), classes[i]);
		assert_int_equal(usable_for(heap, classes[i]), classes[i]);
	}
	assert_int_equal(usable_for(heap, 8193), 3 * 4096);
}

static void touch_zero_size(void *object)
{
	signal(SIGSEGV, _exit);
	store_relaxed((char *)object, 1);
}

static void test_size_zero_yields_a_pointer_that_faults_and_may_be_freed(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *heap = client_new(slubd);

	assert_ptr_equal(slub_alloc(heap, 0, SLUB_ZERO), SLUB_ZERO_SIZE_PTR);
	assert_ptr_equal(slub_alloc_node(heap, 0, 0, -1), SLUB_ZERO_SIZE_PTR);
	assert_ptr_equal(slub_alloc_aligned(heap, 0, 4096, 0), SLUB_ZERO_SIZE_PTR);
	assert_ptr_equal(slub_calloc(heap, 0, SIZE_MAX, 0), SLUB_ZERO_SIZE_PTR);
	assert_ptr_equal(slub_calloc(heap, SIZE_MAX, 0, 0), SLUB_ZERO_SIZE_PTR);
	assert_int_equal(slubd_active_bytes(slubd), 0);
	assert_int_equal(slub_usable_size(heap, SLUB_ZERO_SIZE_PTR), 0);
	assert_ok(slub_free(heap, SLUB_ZERO_SIZE_PTR));
	assert_ok(slub_free(heap, NULL));
	assert_int_equal(child_wait(child_start(touch_zero_size, SLUB_ZERO_SIZE_PTR)), SIGSEGV);
}

/* Leaves no clean byte in the heap. */
static void heap_soil(slub_heap *heap)
{
	size_t count;
	void **last = chain_fill(heap, NULL, 2 * MIB, &count);

	for (void **object = last; object; object = *object)
		memset(object + 1, 0xee, 2 * MIB - sizeof(*object));
	chain_free(heap, last);
}

static void assert_zero_then_soil(slub_heap *heap, void *object)
{
	size_t usable = got(slub_usable_size(heap, object));

	assert_true(bytes_are(object, usable, 0));
	memset(object, 0xee, usable);
	assert_ok(slub_free(heap, object));
}

static void test_zeroing_covers_every_usable_byte(void)
{
	slub_heap *heap = client_new(start("32M", "fine"));

	heap_soil(heap);
	for (size_t i = 0; i < 2 * ARRAY_SIZE(some_sizes); i++) {
		size_t size = some_sizes[i / 2];

		assert_zero_then_soil(heap, got(slub_alloc(heap, size, SLUB_ZERO)));
		assert_zero_then_soil(heap, got(slub_alloc(heap, size, SLUB_ZERO | SLUB_PERSIST)));
		assert_zero_then_soil(heap, got(slub_alloc_node(heap, size, SLUB_ZERO, -1)));
		assert_zero_then_soil(heap, got(slub_alloc_aligned(heap, size, 256, SLUB_ZERO)));
		assert_zero_then_soil(heap, got(slub_realloc(heap, NULL, size, SLUB_ZERO)));
		assert_zero_then_soil(heap, got(slub_calloc(heap, 1, size, 0)));
	}
	assert_int_equal(slub_usable_size(heap, got(slub_calloc(heap, 16, 64, 0))), 1024);
}

static void test_every_node_serves_its_own_objects(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *heap = client_new(slubd);
	json_object *nodes = json_member(slubctl_json(slubd, ARGS("meminfo")), "nodes");
	size_t count = json_object_array_length(nodes);

	assert_true(count > 0);
	for (size_t i = 0; i < count; i++) {
		int node = (int)json_number(json_object_array_get_idx(nodes, i), "node");

		got(slub_alloc_node(heap, 64, SLUB_THISNODE, node));
		got(slub_alloc_node(heap, MIB, 0, node));
	}
	assert_check_passes(slubd);
	nodes = json_member(slubctl_json(slubd, ARGS("meminfo")), "nodes");
	for (size_t i = 0; i < count; i++)
		assert_int_equal(json_number(json_object_array_get_idx(nodes, i), "active_bytes"),
				 MIB + 64);
	got(slub_alloc_node(heap, 64, SLUB_THISNODE, -1));
}

static void test_persistent_objects_outlive_their_maker_and_anyone_frees_them(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *maker = slubd_connect(slubd);
	slub_heap *heap = client_new(slubd);
	void *objects[ARRAY_SIZE(some_sizes)];
	uint64_t bytes = 0;

	for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
		void *object = stamped_new(maker, some_sizes[i], SLUB_PERSIST, i);

		objects[i] = slub_at(heap, slub_offset_of(maker, object));
		bytes += slub_usable_size(maker, object);
	}
	slub_disconnect(maker);
	assert_int_equal(slubd_active_bytes(slubd), bytes);
	assert_int_equal(slubd_meminfo(slubd, "persistent_bytes"), bytes);
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
		assert_true(stamp_holds(objects[i], some_sizes[i], i));
		assert_ok(slub_free(heap, objects[i]));
	}
}

static void test_nowait_fails_on_a_cold_cache_and_succeeds_soon(void)
{
	slub_heap *heap = heap_new();

	for (size_t size = 64; size <= 4 * MIB; size *= 16) {
		void *object;

		assert_fails(slub_alloc(heap, size, SLUB_NOWAIT), EAGAIN, "wait");
		wait_until((object = slub_alloc(heap, size, SLUB_NOWAIT)) || errno != EAGAIN);
		assert_true(slub_usable_size(heap, got(object)) >= size);
	}
}

static void test_size_above_the_heap_does_not_make_it_look_full(void)
{
	slub_heap *heap = heap_new();

	assert_fails(slub_alloc(heap, 65 * MIB, 0), ENOMEM, "heap");
	assert_fails(slub_alloc(heap, MIB, SLUB_NOWAIT), EAGAIN, "wait");
}

static void test_realloc_keeps_the_bytes_between_any_two_sizes(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *heap = client_new(slubd);

	for (size_t i = 0; i < ARRAY_SIZE(some_sizes); i++) {
		for (size_t j = 0; j < ARRAY_SIZE(some_sizes); j++) {
			size_t from = some_sizes[i], to = some_sizes[j];
			void *object =
				memset(got(slub_alloc(heap, from, 0)), (int)(i * 16 + j), from);

			object = got(slub_realloc(heap, object, to, 0));
			assert_true(slub_usable_size(heap, object) >= to);
			assert_true(bytes_are(object, MIN(from, to), (uint8_t)(i * 16 + j)));
			assert_ok(slub_free(heap, object));
		}
	}
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_realloc_keeps_the_alignment_promises(void)
{
	slub_heap *heap = heap_new();

	for (size_t size = 16; size <= 4096; size *= 2)
		for (int i = 0; i < 4; i++) {
			void *object = got(slub_alloc(heap, size + size / 2, 0));

			assert_int_equal((uintptr_t)got(slub_realloc(heap, object, size, 0)) % size,
					 0);
			got(slub_alloc(heap, size + size / 2, 0));
			got(slub_alloc(heap, size + size / 2, 0));
		}
}

static void test_realloc_zeroes_what_lies_past_the_kept_bytes(void)
{
	slub_heap *heap = client_new(start("32M", "fine"));

	heap_soil(heap);
	for (size_t i = 0; i < ARRAY_SIZE(some_sizes); i++) {
		for (size_t j = 0; j < ARRAY_SIZE(some_sizes); j++) {
			char *object = got(slub_alloc(heap, some_sizes[i], 0));
			size_t before = slub_usable_size(heap, object);
			size_t kept = MIN(before, some_sizes[j]);

			memset(object, 0x11, before);
			object = got(slub_realloc(heap, object, some_sizes[j], SLUB_ZERO));
			assert_true(bytes_are(object, kept, 0x11));
			assert_true(
				bytes_are(object + kept, slub_usable_size(heap, object) - kept, 0));
			assert_ok(slub_free(heap, object));
		}
	}
}

static void test_realloc_allocates_from_nothing_and_frees_to_nothing(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *heap = client_new(slubd);
	void *one = got(slub_realloc(heap, NULL, 64, 0));
	void *other = got(slub_realloc(heap, SLUB_ZERO_SIZE_PTR, 128, 0));

	assert_int_equal(slubd_active_bytes(slubd), 64 + 128);
	assert_ptr_equal(slub_realloc(heap, one, 0, 0), SLUB_ZERO_SIZE_PTR);
	assert_ptr_equal(slub_realloc(heap, other, 0, 0), SLUB_ZERO_SIZE_PTR);
	assert_ptr_equal(slub_realloc(heap, NULL, 0, 0), SLUB_ZERO_SIZE_PTR);
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_realloc_keeps_the_owner_and_drops_the_ref_if_it_moves(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *heap = client_new(slubd);
	void *mine = got(slub_alloc(heap, 60, 0));
	void *lasting = got(slub_alloc(heap, 60, SLUB_PERSIST));
	slub_ref ref = got(slub_ref_of(heap, mine));

	assert_ptr_equal(slub_realloc(heap, mine, 64, 0), mine);
	assert_ptr_equal(slub_realloc(heap, lasting, 64, 0), lasting);
	assert_ptr_equal(slub_peek(heap, ref), mine);

	assert_fails(slub_realloc(heap, mine, 1024, SLUB_PERSIST), EINVAL, "SLUB_PERSIST");
	got(slub_realloc(heap, mine, 1024, 0));
	lasting = got(slub_realloc(heap, lasting, 2048, 0));
	lasting = got(slub_realloc(heap, lasting, 4096, SLUB_PERSIST));
	assert_fails(slub_peek(heap, ref), ESTALE, "ref");
	assert_int_equal(json_number(slubd_client(slubd, slub_self(heap)), "bytes"), 1024);
	assert_int_equal(slubd_meminfo(slubd, "persistent_bytes"), 4096);
	assert_ok(slub_free(heap, lasting));
}

static void test_large_objects_are_whole_pages_not_powers_of_two(void)
{
	struct slubd *slubd = start("64M", "fine");
	slub_heap *heap = client_new(slubd);
	void *first = stamped_new(heap, 33 * MIB + 1, 0, 1);
	void *second = stamped_new(heap, 25 * MIB, 0, 2);

	assert_int_equal(slub_usable_size(heap, first), 33 * MIB + 4096);
	assert_int_equal(slubd_active_bytes(slubd), 58 * MIB + 4096);
	assert_true(stamp_holds(first, 33 * MIB + 1, 1));
	assert_ok(slub_free(heap, first));
	assert_ok(slub_free(heap, second));
	assert_true(stamp_holds(stamped_new(heap, 64 * MIB, 0, 3), 64 * MIB, 3));
}

static void test_full_heap_is_enomem_and_works_again_after_a_free(void)
{
	slub_heap *heap = client_new(start("8M", "fine"));
	slub_cache *cache = got(slub_cache_create(heap, "starved", 100, 0, 0, NULL));
	void *kept = stamped_new(heap, 4096, 0, 1);
	size_t count;
	void **last = chain_fill(heap, NULL, 4096, &count);
	void *rest = *last;

	assert_int_equal(count, 8 * MIB / 4096 - 1);
	for (size_t i = 0; i < ARRAY_SIZE(some_sizes); i++)
		assert_fails(slub_alloc(heap, some_sizes[i], 0), ENOMEM, "heap");
	assert_fails(slub_alloc(heap, 64, SLUB_THISNODE | SLUB_PERSIST), ENOMEM, "full");
	assert_fails(slub_cache_alloc(cache, 0), ENOMEM, "heap");
	assert_fails(slub_realloc(heap, kept, 8192, 0), ENOMEM, "heap");
	assert_true(stamp_holds(kept, 4096, 1));
	wait_until(!slub_alloc(heap, 64, SLUB_NOWAIT) && errno == ENOMEM);

	assert_ok(slub_free(heap, last));
	assert_ptr_equal(slub_alloc(heap, 4096, 0), last);
	chain_free(heap, rest);
	got(slub_cache_alloc(cache, 0));
}

static void test_objects_freed_on_one_cpu_serve_another_before_enomem(void)
{
	struct slubd *slubd = start("4M", "fine");
	slub_heap *heap = client_new(slubd);
	size_t before, after;

	cpu_pin(0);
	chain_free(heap, chain_fill(heap, NULL, 1024, &before));
	cpu_pin(1);
	chain_fill(heap, NULL, 1024, &after);
	assert_int_equal(before, 4 * MIB / 1024);
	assert_int_equal(after, before);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_fine_classes_keep_the_alignment_promises),
		TEST(test_kernel_classes_keep_the_alignment_promises),
		TEST(test_fine_classes_waste_at_most_a_quarter),
		TEST(test_kernel_classes_are_those_of_linux),
		TEST(test_size_zero_yields_a_pointer_that_faults_and_may_be_freed),
		TEST(test_zeroing_covers_every_usable_byte),
		TEST(test_every_node_serves_its_own_objects),
		TEST(test_persistent_objects_outlive_their_maker_and_anyone_frees_them),
		TEST(test_nowait_fails_on_a_cold_cache_and_succeeds_soon),
		TEST(test_size_above_the_heap_does_not_make_it_look_full),
		TEST(test_realloc_keeps_the_bytes_between_any_two_sizes),
		TEST(test_realloc_keeps_the_alignment_promises),
		TEST(test_realloc_zeroes_what_lies_past_the_kept_bytes),
		TEST(test_realloc_allocates_from_nothing_and_frees_to_nothing),
		TEST(test_realloc_keeps_the_owner_and_drops_the_ref_if_it_moves),
		TEST(test_large_objects_are_whole_pages_not_powers_of_two),
		TEST(test_full_heap_is_enomem_and_works_again_after_a_free),
		TEST(test_objects_freed_on_one_cpu_serve_another_before_enomem),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
