#include "shm/layout.h"
#include "tests/support/support.h"

static void test_every_shape_of_heap_has_a_layout_that_passes(void)
{
	for (uint64_t size = SHM_MIN_SIZE; size <= SHM_MAX_SIZE; size *= 2) {
		for (uint32_t arenas = 1; arenas <= SHM_MAX_ARENAS;
		     arenas = arenas * 2 + arenas % 2) {
			struct shm_format format;
			struct failure failure;

			layout_init(&format, arenas, size / arenas, SHM_MAX_CPUS / arenas);
			assert_int_equal(layout_check(&format, format.file_size, &failure), 0);
			assert_true(format.regions[SHM_REGION_WORDS].count <= UINT64_C(1) << 32);
			assert_true(format.regions[SHM_REGION_SLABS].count <= UINT32_MAX);
		}
	}
}

static void test_another_version_is_named(void)
{
	struct shm_format format;
	struct failure failure;

	layout_init(&format, 1, GIB, 4);
	format.version = 77;
	assert_int_equal(layout_check(&format, format.file_size, &failure), -EPROTONOSUPPORT);
	assert_contains(failure.text, "version 77");
	assert_contains(failure.text, text_format("version %d", SHM_VERSION));
}

static void test_only_required_features_stop_a_reader(void)
{
	struct shm_format format;
	struct failure failure;

	layout_init(&format, 1, GIB, 4);
	format.optional_features = 4;
	assert_int_equal(layout_check(&format, format.file_size, &failure), 0);
	format.required_features = 4;
	assert_int_equal(layout_check(&format, format.file_size, &failure), -EPROTONOSUPPORT);
}

static void test_a_region_out_of_place_is_refused(void)
{
	struct shm_format format;
	struct failure failure;

	layout_init(&format, 2, GIB, 4);
	assert_int_equal(layout_check(&format, format.file_size - 1, &failure), -EUCLEAN);
	for (unsigned region = 0; region < SHM_REGIONS; region++) {
		struct shm_format changed = format;

		changed.regions[region].offset -= SHM_BLOCK_SIZE;
		assert_int_equal(layout_check(&changed, format.file_size, &failure), -EUCLEAN);
		changed.regions[region].offset = -(uint64_t)SHM_BLOCK_SIZE;
		assert_int_equal(layout_check(&changed, format.file_size, &failure), -EUCLEAN);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_every_shape_of_heap_has_a_layout_that_passes),
		TEST(test_another_version_is_named),
		TEST(test_only_required_features_stop_a_reader),
		TEST(test_a_region_out_of_place_is_refused),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
