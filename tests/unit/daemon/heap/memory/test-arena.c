#include "tests/unit/rig.h"

#include <sys/stat.h>

static uint64_t file_bytes(const struct arena *arena)
{
	struct stat status;

	must(fstat(arena->fd, &status));
	return (uint64_t)status.st_blocks * 512;
}

static uint32_t extent_await(struct heap *heap, uint32_t count)
{
	uint32_t page;

	wait_until(rig_turn(heap) &&
		   !arena_find(&heap->arenas.all[0], count, 1, ARENA_LOWEST, &page));
	arena_take(&heap->arenas.all[0], page, count);
	return page;
}

static void test_pages_are_backed_before_they_are_found(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct arena *arena = &heap->arenas.all[0];
	uint32_t page;

	assert_int_equal(arena_find(arena, 3 * SHM_BLOCK_PAGES, 1, ARENA_LOWEST, &page), -EAGAIN);
	extent_await(heap, 3 * SHM_BLOCK_PAGES);
	assert_int_equal(file_bytes(arena), 3 * SHM_BLOCK_SIZE);
	assert_int_equal(arena->backed_blocks, 3);
}

static void test_a_starved_arena_offers_only_what_is_backed(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct arena *arena = &heap->arenas.all[0];
	uint32_t page;

	assert_int_equal(arena_find(arena, SHM_BLOCK_PAGES + 1, 1, ARENA_BACKED, &page), -ENOMEM);
	assert_int_equal(arena_find(arena, SHM_BLOCK_PAGES, 1, ARENA_BACKED, &page), 0);
}

static void test_only_whole_idle_blocks_go_back_after_the_delay(void)
{
	struct heap_settings settings = rig_settings();

	settings.release_delay_ms = 50;

	struct heap *heap = rig_start(settings);
	struct arena *arena = &heap->arenas.all[0];

	heap->arenas.wanted = true;
	extent_await(heap, 3 * SHM_BLOCK_PAGES);
	heap->arenas.wanted = false;

	int64_t freed_at = clock_now();

	arena->base[SHM_BLOCK_SIZE] = 'x';
	arena_give(arena, 0, SHM_BLOCK_PAGES);
	arena_give(arena, SHM_BLOCK_PAGES + 1, 2 * SHM_BLOCK_PAGES - 1);
	wait_until(rig_turn(heap) && arena->backed_blocks == 1);
	assert_true(clock_now() - freed_at >= 50 * MILLISECOND);
	assert_int_equal(file_bytes(arena), SHM_BLOCK_SIZE);
	assert_int_equal(arena->base[SHM_BLOCK_SIZE], 'x');
}

static void test_a_block_that_is_being_punched_is_not_found(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct arena *arena = &heap->arenas.all[0];
	uint32_t page;

	arenas_release_now(&heap->arenas, false);
	assert_int_equal(arena_find(arena, 1, 1, ARENA_LOWEST, &page), -EAGAIN);
	assert_int_equal(extent_await(heap, 1), 0);
	assert_int_equal(file_bytes(arena), SHM_BLOCK_SIZE);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_pages_are_backed_before_they_are_found),
		TEST(test_a_starved_arena_offers_only_what_is_backed),
		TEST(test_only_whole_idle_blocks_go_back_after_the_delay),
		TEST(test_a_block_that_is_being_punched_is_not_found),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
