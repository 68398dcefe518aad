#include "shm/group.h"
#include "tests/support/support.h"

static const uint32_t generations[] = { 0, 1, 62, 63, 0x51ab, UINT32_MAX - 1, UINT32_MAX };

static uint64_t word_of(uint32_t generation, enum holder_kind kind)
{
	return (uint64_t)generation << 32 | holder_make(kind, 1);
}

/* No other test has a heap so large that a root's index needs the generation's bits. */
static void test_a_member_names_any_root_and_its_generation_never_falls(void)
{
	static const uint32_t roots[] = { 1,	   HOLDER_HELD, (1 << 26) - 1,
					  1 << 26, 0x9abcdef1,	UINT32_MAX };

	for (size_t at = 0; at < ARRAY_SIZE(generations) * ARRAY_SIZE(roots); at++) {
		uint32_t generation = generations[at / ARRAY_SIZE(roots)];
		uint32_t root = roots[at % ARRAY_SIZE(roots)];
		uint64_t member =
			word_join(word_of(generation, HOLDER_CLIENT) | HOLDER_CONSTRUCTED, root);

		assert_true(word_is_member(member) && !word_is_root(member));
		assert_false(word_is_node_of(member, root));
		assert_true(word_is_node_of(member | HOLDER_NODE, root));
		assert_int_equal(word_root(member), root);
		assert_in_range((uint32_t)(member >> 32) - generation, 0, 63);
		assert_false(word_is_root(word_reset(member, HOLDER_DYING)));
	}
}

static void test_only_a_root_has_the_mark_and_it_keeps_it_to_its_end(void)
{
	for (size_t at = 0; at < ARRAY_SIZE(generations); at++) {
		uint64_t plain = word_of(generations[at], HOLDER_CLIENT);
		uint64_t words[] = { plain, word_construct(plain), plain | WORD_ROOT_MARK };

		for (size_t kind = 0; kind < ARRAY_SIZE(words); kind++) {
			uint64_t word = words[kind];
			uint64_t later[] = { word_renew(word, holder_make(HOLDER_CLIENT, 2)),
					     word_lend(word), word_reset(word, HOLDER_LENT),
					     word_reset(word, HOLDER_DYING) };

			for (size_t step = 0; step < ARRAY_SIZE(later); step++) {
				assert_int_equal(word_is_root(later[step]), kind == 2);
				assert_false(ref_same_generation(word, later[step]));
			}
			assert_false(word_is_root(word_reset(word, HOLDER_FREE)));
		}
	}
}

/* A giver measures a root that it has handed on, and whose words may be a large slab's by then. */
static void test_the_record_of_a_root_that_has_gone_is_never_outside_the_heap(void)
{
	static _Alignas(64) char arena[4096];
	struct shm_slab slab = { .objects = 1, .stride = sizeof(arena) / 2 };
	struct shm_cache cache = { .kind = SHM_CACHE_LARGE };
	uint32_t line = 0;
	struct shm_view view = { .slabs = &slab, .caches = &cache, .lines = &line };
	uint64_t root = word_of(0, HOLDER_HEAP) | WORD_ROOT_MARK;

	view.base = arena;
	view.arena_count = 1;
	view.arena_shift = 12;
	assert_ptr_equal(group_locate(&view, 1, root), arena + sizeof(arena) - GROUP_RECORD);
	assert_null(group_locate(&view, 2, root));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_member_names_any_root_and_its_generation_never_falls),
		TEST(test_only_a_root_has_the_mark_and_it_keeps_it_to_its_end),
		TEST(test_the_record_of_a_root_that_has_gone_is_never_outside_the_heap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
