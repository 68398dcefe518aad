/* Packed slabs. meson.build also runs the tests of the library's calls on them. */
#include "shm/partial.h"
#include "tests/integration/family/attribute.h"
#include "tests/integration/family/inside.h"

enum {
	GRANULE = 16,
	SLAB_BYTES = 16384, /* of kmalloc-packed-2k */
	SLAB_WORDS = 24,
};

#define PACKED(size) ARGS("--size", size, "--size-classes", "packed")

static char *take(slub_heap *heap, size_t size)
{
	return got(slub_alloc(heap, size, 0));
}

static void test_objects_lie_first_fit_and_free_neighbours_join(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(PACKED("4M")));
	slub_heap *heap = client_new(slubd);
	static const size_t sizes[] = { 600, 1000, 700, 520, 900, 530 };
	char *at[ARRAY_SIZE(sizes)];

	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		at[i] = take(heap, sizes[i]);
		assert_int_equal(slub_usable_size(heap, at[i]), round_up(sizes[i], GRANULE));
		if (i)
			assert_ptr_equal(at[i], at[i - 1] + round_up(sizes[i - 1], GRANULE));
	}
	assert_int_equal(attribute(slubd, "kmalloc-packed-2k", "active_bytes"),
			 at[5] + 544 - at[0]);
	assert_contains(
		slubctl_run(slubd, ARGS("cache", "show", "kmalloc-packed-2k", "packed"))->out, "1");

	/* The first gap that fits, although the second fits better. */
	assert_ok(slub_free(heap, at[1]));
	assert_ok(slub_free(heap, at[4]));
	assert_ptr_equal(take(heap, 900), at[1]);
	assert_ptr_equal(take(heap, 900), at[4]);

	slubd_restart(slubd);
	assert_ok(slub_free(heap, at[1]));
	assert_ok(slub_free(heap, at[3]));
	assert_ptr_equal(take(heap, 2000), at[5] + 544);
	assert_ok(slub_free(heap, at[2]));
	assert_refused(slub_free(heap, at[2]), EALREADY, "already free");
	assert_ptr_equal(take(heap, 2000), at[1]);
	assert_refused(slub_free(heap, at[1] + GRANULE), EINVAL, "not the start");
	assert_true(slub_free(heap, at[2]) < 0);
	assert_int_equal(attribute(slubd, "kmalloc-packed-2k", "active_objects"), 5);
}

static void test_empty_slabs_go_back_and_serve_any_size(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(PACKED("1M")));
	slub_heap *heap = client_new(slubd);
	static const size_t sizes[] = { 128, 512, 2048, 16384 };
	size_t count;

	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++) {
		chain_free(heap, chain_fill(heap, NULL, sizes[at], &count));
		assert_int_equal(count * sizes[at], slubd_meminfo(slubd, "total_bytes"));
	}
	wait_until(slubd_meminfo(slubd, "slab_bytes") == 0);
}

struct placed {
	char *address;
	size_t size;
	uint64_t stamp;
};

/* The model: where first fit puts an object among those that are in one slab. */
static char *first_fit(const struct placed *all, size_t count, char *slab, size_t size)
{
	size_t align = is_power_of_two(size) ? size : GRANULE;
	size_t start = 0;

	for (size_t at = 0; at < count; at++) {
		size_t from = (size_t)(all[at].address - slab);

		if (!all[at].address || from >= start + size || from + all[at].size <= start)
			continue;
		start = round_up(from + all[at].size, align);
		at = SIZE_MAX;
	}
	return start + size <= SLAB_BYTES ? slab + start : NULL;
}

static void test_placement_follows_a_model(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(PACKED("4M")));
	slub_heap *heap = client_new(slubd);
	uint64_t random = random_seed(1);
	struct placed all[SLAB_WORDS] = { { take(heap, 600), 600, 0 } };
	char *slab = all[0].address;
	unsigned mismatches = 0;

	all[0].size = slub_usable_size(heap, slab);
	for (unsigned step = 1; step <= 20000; step++) {
		/* The first stays, and so does the slab. */
		struct placed *placed = &all[1 + random_below(&random, SLAB_WORDS - 1)];
		size_t size = step % 16 ? 513 + random_below(&random, 1536)
					: (size_t)1024 << random_below(&random, 2);

		if (placed->address) {
			assert_true(stamp_holds(placed->address, placed->size, placed->stamp));
			assert_ok(slub_free(heap, placed->address));
			placed->address = NULL;
			continue;
		}

		char *expected = first_fit(all, SLAB_WORDS, slab, size);
		char *object = take(heap, size);

		if (expected) {
			assert_ptr_equal(object, expected);
			*placed = (struct placed){ object, round_up(size, GRANULE), step };
			stamp_write(object, placed->size, step);
		} else {
			assert_true(object < slab || object >= slab + SLAB_BYTES);
			assert_ok(slub_free(heap, object));
			mismatches++;
		}
		if (step / 8 == 1000)
			slubd_restart(slubd);
	}
	assert_true(mismatches > 100);
}

static void test_churn_stays_dense_even_in_a_big_heap(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(PACKED("4G")));
	slub_heap *heap = client_new(slubd);
	uint64_t metadata = slubd_meminfo(slubd, "metadata_bytes");
	uint64_t random = random_seed(2);
	struct placed all[1024] = { 0 };
	uint64_t live = 0, usable = 0;

	for (unsigned step = 0; step < 20 * ARRAY_SIZE(all); step++) {
		struct placed *placed = &all[random_below(&random, ARRAY_SIZE(all))];
		size_t size = 1 + random_below(&random, 2048);

		assert_true(stamp_holds(placed->address, placed->size, placed->stamp));
		assert_ok(slub_free(heap, placed->address));
		live += size - placed->size;
		usable += round_up(size, GRANULE) - round_up(placed->size, GRANULE);
		*placed = (struct placed){ stamped_new(heap, size, 0, step), size, step };
	}
	assert_int_equal(slubd_active_bytes(slubd), usable);
	assert_true(slubd_meminfo(slubd, "slab_bytes") < live * 14 / 10);
	assert_true(slubd_meminfo(slubd, "metadata_bytes") - metadata < live / 2);
}

static void test_a_frozen_slab_is_passed_by_and_not_forgotten(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(PACKED("16M")));
	slub_heap *heap = client_new(slubd), *stopped = client_new(slubd);
	char *last = NULL;

	/* Many slabs, each with a gap that is too small for one more. */
	for (int count = 0; count < 60 * (SLAB_BYTES / 1936) + 1; count++)
		last = take(heap, 1936);

	struct shm_slab *roomy = slab_of(heap, last);

	child_stop(slubd->pid);
	slab_withhold(stopped, roomy);
	assert_ok(slub_free(heap, take(heap, 600)));
	assert_ok(slub_free(heap, last));
	assert_ok(slub_set_timeout(heap, 0));
	slab_thaw(roomy);
	assert_ptr_equal(take(heap, 1936), last);
	slab_withhold(stopped, roomy);

	void *elsewhere = slub_alloc(heap, 1936, 0);

	assert_true(elsewhere ? slab_of(heap, elsewhere) != roomy : errno == EAGAIN);
	slab_thaw(roomy);
	elsewhere = slub_alloc(heap, 1936, 0);
	child_continue(slubd->pid);
	assert_ptr_equal(elsewhere, last + 1936);
}

/* Fills the heap with objects of 64 bytes, frees every other one, and returns one that is left. */
static char *holes_make(slub_heap *heap)
{
	size_t count;
	char *left = NULL;

	for (void **object = chain_fill(heap, NULL, 64, &count), **next; object; object = next) {
		next = *object;
		if ((uintptr_t)object % 128)
			assert_ok(slub_free(heap, object));
		else
			left = (char *)object;
	}
	return left;
}

static const struct shm_mark_node *root_of(slub_heap *heap, void *object)
{
	const struct shm_slab *slab = slab_of(heap, object);

	return &heap->view.marks[view_pool(&heap->view, slab->cache, slab->arena)->root];
}

static void test_short_holes_stay_known_through_a_sweep_and_serve_what_fits(void)
{
	struct slubd *slubd = slubd_start(PACKED("2M"));
	slub_heap *heap = client_new(slubd);
	const struct shm_mark_node *root = root_of(heap, holes_make(heap));

	assert_null(slub_alloc(heap, 96, 0));
	assert_null(slub_alloc_aligned(heap, 16, 128, 0));
	slubctl_json(slubd, ARGS("check"));
	assert_int_equal(root->gaps[0], 64 / GRANULE + 1);
	assert_int_equal(root->gaps[3], 1);
	child_stop(slubd->pid);

	int served = 0;

	while (slub_alloc(heap, 64, SLUB_NOWAIT))
		served++;
	child_continue(slubd->pid);
	assert_int_equal(served, 2 * MIB / 128);
}

/* Each round stands in for a client that is killed one step later in its free. */
static void test_the_sweep_finishes_a_free_that_was_cut_short(void)
{
	struct slubd *slubd = slubd_start(PACKED("2M"));
	slub_heap *heap = client_new(slubd);
	size_t count;
	void *object = chain_fill(heap, NULL, 64, &count);
	struct shm_slab *slab = slab_of(heap, object);

	for (int steps = 0; steps < 4; steps++) {
		uint64_t *word = &heap->view.words[index_of(heap, object)];

		assert_null(slub_alloc(heap, 64, SLUB_NOWAIT));
		store_release(word, word_reset(*word, HOLDER_FREE));
		if (steps > 0)
			store_release(&slab->gap, 0);
		if (steps > 1)
			partial_mark(&heap->view, slab->mark);
		if (steps > 2)
			store_release(&partial_node(&heap->view, slab->mark)->gaps[2], 0);
		slubctl_json(slubd, ARGS("check"));
		assert_ptr_equal(slub_alloc(heap, 64, SLUB_NOWAIT), object);
	}
}

struct churn {
	struct slubd *slubd;
	uint64_t steps;
};

static void churn_run(void *context)
{
	struct churn *churn = context;
	slub_heap *heap = client_new(churn->slubd);

	for (uint64_t step = 1;; step++) {
		void *object = stamped_new(heap, 600, 0, step);

		assert_true(stamp_holds(object, 600, step));
		assert_ok(slub_free(heap, object));
		store_release(&churn->steps, step);
	}
}

static void test_a_stopped_client_blocks_nobody(void)
{
	struct churn *churn = shared_new(sizeof(*churn));

	churn->slubd = expect_all_free(slubd_start(PACKED("4M")));

	slub_heap *heap = client_new(churn->slubd);
	const struct shm_slab *slab = slab_of(heap, take(heap, 600));
	pid_t child = child_start(churn_run, churn);
	int64_t start = clock_now();

	for (int caught = 0; caught < 3; child_continue(child)) {
		uint64_t steps = load_acquire(&churn->steps);

		assert_true(clock_now() - start < PATIENCE);
		wait_until(load_acquire(&churn->steps) > steps);
		child_stop(child);
		caught += load_acquire(&slab->frozen_by) != 0;

		void *object = stamped_new(heap, 600, 0, 0);

		assert_true(stamp_holds(object, 600, 0));
		assert_ok(slub_free(heap, object));
	}
	child_kill(child);
	assert_int_equal(slubd_active_bytes(churn->slubd), 608);
}

static void test_the_check_finds_objects_that_overlap(void)
{
	struct slubd *slubd = slubd_start(PACKED("4M"));
	slub_heap *heap = client_new(slubd);
	uint32_t *extents = view_sides(&heap->view, slab_of(heap, take(heap, 600)));

	take(heap, 600);
	extents[0]++;
	assert_contains(slubctl_run(slubd, ARGS("check"))->out, "objects overlap");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_objects_lie_first_fit_and_free_neighbours_join),
		TEST(test_empty_slabs_go_back_and_serve_any_size),
		TEST(test_placement_follows_a_model),
		TEST(test_churn_stays_dense_even_in_a_big_heap),
		TEST(test_a_frozen_slab_is_passed_by_and_not_forgotten),
		TEST(test_short_holes_stay_known_through_a_sweep_and_serve_what_fits),
		TEST(test_the_sweep_finishes_a_free_that_was_cut_short),
		TEST(test_a_stopped_client_blocks_nobody),
		TEST(test_the_check_finds_objects_that_overlap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
