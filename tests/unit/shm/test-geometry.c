#include "shm/geometry.h"
#include "tests/support/support.h"

static const struct geometry_rules like_linux = { SIZE_CLASSES_KERNEL, 20, 0, 3 };
static const struct geometry_rules usual = { SIZE_CLASSES_FINE, 32, 3, 6 };

static void test_kernel_rules_give_the_slabs_of_linux(void)
{
	static const uint32_t table[][3] = {
		{ 128, 32, 1 }, { 192, 21, 1 }, { 256, 32, 2 }, { 512, 32, 4 }, { 8384, 3, 8 },
	};

	for (size_t row = 0; row < ARRAY_SIZE(table); row++) {
		struct geometry slab = geometry_of(&like_linux, table[row][0]);

		assert_int_equal(slab.objects, table[row][1]);
		assert_int_equal(slab.pages, table[row][2]);
	}
}

static void test_kernel_classes_are_those_of_kmalloc(void)
{
	static const uint32_t wanted[] = { 8,	16,  32,   64,	 96,   128, 192,
					   256, 512, 1024, 2048, 4096, 8192 };
	uint32_t sizes[GEOMETRY_MAX_CLASSES];

	assert_int_equal(geometry_classes(SIZE_CLASSES_KERNEL, sizes), ARRAY_SIZE(wanted));
	assert_memory_equal(sizes, wanted, sizeof(wanted));
}

static void test_fine_classes_waste_at_most_a_quarter(void)
{
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	uint32_t count = geometry_classes(SIZE_CLASSES_FINE, sizes);

	assert_int_equal(sizes[count - 1], 256 * KIB);
	for (uint32_t at = 1; at < count; at++) {
		assert_int_equal(sizes[at] % 16, 0);
		assert_true(sizes[at] > sizes[at - 1]);
		assert_true(sizes[at] <= 64 || sizes[at] * 4 <= sizes[at - 1] * 5);
	}
}

static void test_usual_slabs_waste_under_a_tenth_at_any_size(void)
{
	for (uint64_t stride = 8; stride <= 3 * MIB; stride += 8) {
		struct geometry slab = geometry_of(&usual, stride);
		uint64_t bytes = (uint64_t)slab.pages * SHM_PAGE_SIZE;

		assert_true(slab.objects && slab.objects * stride <= bytes);
		assert_true(slab.objects * stride * 10 > bytes * 9);
	}
}

static void test_a_slab_has_a_bounded_number_of_objects(void)
{
	struct geometry_rules huge = { SIZE_CLASSES_FINE, 1, SHM_MAX_ORDER, SHM_MAX_ORDER };

	assert_int_equal(geometry_of(&huge, 8).objects, SHM_MAX_SLAB_OBJECTS);
	assert_int_equal(geometry_of(&huge, 8).pages, 8);
}

static void test_an_object_above_max_order_gets_just_its_pages(void)
{
	assert_int_equal(geometry_of(&like_linux, 9 * SHM_PAGE_SIZE).pages, 9);
	assert_int_equal(geometry_least(5000).pages, 2);
	assert_int_equal(geometry_least(100).objects, 40);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_kernel_rules_give_the_slabs_of_linux),
		TEST(test_kernel_classes_are_those_of_kmalloc),
		TEST(test_fine_classes_waste_at_most_a_quarter),
		TEST(test_usual_slabs_waste_under_a_tenth_at_any_size),
		TEST(test_a_slab_has_a_bounded_number_of_objects),
		TEST(test_an_object_above_max_order_gets_just_its_pages),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
