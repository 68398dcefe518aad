/* What each debug flag does, as a program sees it. */
#include "shm/guard.h"
#include "tests/integration/debug/errors.h"

#include <link.h>
#include <malloc.h>

enum {
	SIZE = 40,
	CALLS = 2000,
	/* More than a slab holds, so that every free object comes round. */
	MANY = 3000,
	SECRET = 0x5e,
};

static struct slubd *plain_start(void)
{
	return slubd_start(ARGS("--size", "64M", "--hugepages", "off"));
}

static slub_cache *cache_new(slub_heap *heap, const char *name, unsigned flags)
{
	return got(slub_cache_create(heap, name, SIZE, 0, flags, NULL));
}

static bool is_poisoned(const uint8_t *bytes, size_t size)
{
	return bytes_are(bytes, size - 1, POISON_FREE) && bytes[size - 1] == POISON_END;
}

static void assert_set_aside(const struct slubd *slubd, slub_cache *cache, const void *damaged)
{
	for (int count = 0; count < MANY; count++)
		assert_ptr_not_equal(got(slub_cache_alloc(cache, 0)), damaged);
	assert_check_passes(slubd);
}

static int loads_count(struct dl_phdr_info *first, size_t size, void *unused)
{
	(void)size, (void)unused;
	return (int)first->dlpi_adds;
}

/* It must be the first test, to see the first call stack. A free is safe in a signal handler. */
static void test_a_trace_that_starts_later_needs_no_malloc_and_no_library(void)
{
	struct slubd *slubd = plain_start();
	int loads = dl_iterate_phdr(loads_count, NULL);
	slub_heap *heap = client_new(slubd);
	void *object = got(slub_alloc(heap, 64, 0));

	free(got(slub_report(heap, "trace/kmalloc-64")));

	size_t before = mallinfo2().uordblks;

	assert_ok(slub_free(heap, object));
	assert_int_equal(mallinfo2().uordblks, before);
	assert_int_equal(dl_iterate_phdr(loads_count, NULL), loads);

	AUTO_FREE char *text = got(slub_report(heap, "trace/kmalloc-64 cursor=1"));

	assert_contains(text, " free ");
}

static void test_checks_report_a_refused_free_only_where_asked(void)
{
	struct slubd *slubd = plain_start();
	slub_heap *heap = client_new(slubd);
	void *plain = got(slub_cache_alloc(cache_new(heap, "plain", 0), 0));
	slub_cache *cache = cache_new(heap, "checked", SLUB_CONSISTENCY_CHECKS);
	void *twice[2] = { got(slub_cache_alloc(cache, 0)) };

	assert_ok(slub_free(heap, plain));
	assert_refused(slub_free(heap, plain), EALREADY, "already free");
	assert_int_equal(errors_count(slubd, "fault_count"), 0);
	twice[1] = twice[0];
	assert_refused(slub_cache_free_bulk(cache, 2, twice), EALREADY, "already free");
	assert_string_equal(json_text(only_fault(slubd, "double_free"), "cache"), "checked");
	assert_ok(slub_free(heap, twice[0]));
}

static void test_red_zones_fit_each_size_and_keep_alignment(void)
{
	static const size_t sizes[] = { 1, 8, 63, 64, 4096, 262144, 262145, MIB };
	struct slubd *slubd = expect_all_free(DEBUGGED("--debug", "Z"));
	slub_heap *heap = client_new(slubd);

	for (const size_t *size = sizes; size < sizes + ARRAY_SIZE(sizes); size++) {
		for (size_t align = 8; align <= 32768; align *= 8) {
			uint8_t *object = got(slub_alloc_aligned(heap, *size, align, SLUB_ZERO));

			assert_int_equal((uintptr_t)object % align, 0);
			assert_int_equal(slub_usable_size(heap, object), *size);
			assert_true(bytes_are(object, *size, 0));
			assert_int_equal(object[-1], RED_ZONE_LIVE);
			assert_int_equal(object[*size], RED_ZONE_LIVE);
			memset(object, SECRET, *size);
			object = got(slub_realloc(heap, object, *size + 1, 0));
			assert_true(bytes_are(object, *size, SECRET));
			assert_int_equal(object[*size + 1], RED_ZONE_LIVE);
			assert_ok(slub_free(heap, object));
		}
	}
	assert_int_equal(errors_count(slubd, "fault_count"), 0);
}

static void write_beside(int place, const char *kind)
{
	struct slubd *slubd = plain_start();
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "zoned", SLUB_RED_ZONE);
	char *object = got(slub_cache_alloc(cache, 0));

	object[place] = 1;
	assert_ok(slub_cache_free(cache, object));
	assert_set_aside(slubd, cache, object);
	assert_int_equal(json_signed(only_fault(slubd, kind), "first"), place);
}

static void test_an_overflow_is_set_aside(void)
{
	write_beside(SIZE, "overflow");
}

static void test_an_underflow_is_set_aside(void)
{
	write_beside(-1, "underflow");
}

static void test_poison_finds_a_write_and_the_cache_can_still_be_destroyed(void)
{
	struct slubd *slubd = expect_all_free(plain_start());
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "poisoned", SLUB_POISON);
	uint8_t *object = got(slub_cache_alloc(cache, 0));
	size_t usable = slub_usable_size(heap, object);
	void *objects[MANY];

	assert_ok(slub_cache_free(cache, object));
	assert_true(is_poisoned(object, usable));
	object[usable - 1] = POISON_FREE;
	assert_ok(slub_cache_alloc_bulk(cache, SLUB_ZERO, MANY, objects));
	for (int at = 0; at < MANY; at++)
		assert_true(objects[at] != object && bytes_are(objects[at], usable, 0));
	assert_int_equal(json_signed(only_fault(slubd, "write_after_free"), "first"), usable - 1);
	assert_ok(slub_cache_free_bulk(cache, MANY, objects));
	assert_ok(slub_cache_destroy(cache));
}

static void construct(void *object)
{
	memset(object, 'c', SIZE);
}

static void test_a_constructor_outlasts_poison_and_follows_zeroing(void)
{
	slub_heap *heap = client_new(plain_start());

	for (int zeroes = 0; zeroes < 2; zeroes++) {
		slub_cache *cache =
			got(slub_cache_create(heap, text_format("made-%d", zeroes), SIZE, 0,
					      zeroes ? SLUB_ZERO_ON_FREE : SLUB_POISON, construct));

		for (int count = 0; count < MANY; count++) {
			void *object = got(slub_cache_alloc(cache, 0));

			assert_true(bytes_are(object, SIZE, 'c'));
			assert_ok(slub_cache_free(cache, object));
			assert_true(bytes_are(object, SIZE, zeroes ? 0 : 'c'));
		}
	}
}

struct errand {
	slub_heap *heap;
	void *object;
};

static NOINLINE void free_elsewhere(void *context)
{
	const struct errand *errand = context;

	got(slub_self(errand->heap));
	assert_ok(slub_free(errand->heap, errand->object));
}

static void test_users_are_the_last_to_allocate_and_to_free(void)
{
	struct slubd *slubd = plain_start();
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "used", SLUB_STORE_USER);
	struct errand errand = { heap, got(slub_cache_alloc(cache, SLUB_PERSIST)) };
	pid_t child = child_start(free_elsewhere, &errand);

	child_join(child);
	assert_refused(slub_free(heap, errand.object), EALREADY, "already free");

	json_object *fault = only_fault(slubd, "double_free");
	json_object *allocated = json_member(fault, "allocated");
	json_object *freed = json_member(fault, "freed");

	assert_int_equal(json_number(allocated, "pid"), getpid());
	assert_string_equal(json_text(actor_frame(allocated, 0), "function"), __func__);
	assert_int_equal(json_number(freed, "pid"), child);
	assert_string_equal(json_text(actor_frame(freed, 0), "function"), "free_elsewhere");
}

/* An x for each of a new handle's allocations that fails, and a dot for the others. */
static const char *failures_of(const struct slubd *slubd)
{
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "failing", SLUB_FAILSLAB);
	char *marks = text_format("%*s", CALLS, "");

	for (int call = 0; call < CALLS; call++) {
		void *object = slub_cache_alloc(cache, 0);

		marks[call] = object ? '.' : 'x';
		if (!object) {
			assert_int_equal(errno, ENOMEM);
			assert_contains(slub_last_error(), "injected");
		}
		assert_ok(slub_free(heap, object));
		assert_ok(slub_free(heap, got(slub_alloc(heap, SIZE, 0))));
	}
	return marks;
}

static void test_failures_follow_the_interval_and_the_count(void)
{
	const char *marks = failures_of(DEBUGGED("--fail-interval", "3", "--fail-count", "4"));

	assert_memory_equal(marks, "..x..x..x..x...", 15);
	assert_int_equal(occurrences(marks, "x"), 4);
	assert_int_equal(occurrences(failures_of(plain_start()), "x"), 0);
	assert_int_equal(occurrences(failures_of(DEBUGGED("--fail-probability", "100")), "x"),
			 CALLS);
}

static void test_failures_follow_the_probability_and_the_seed(void)
{
	struct slubd *slubd = DEBUGGED("--fail-probability", "25", "--fail-seed", "1");
	const char *first = failures_of(slubd);
	const char *other = failures_of(DEBUGGED("--fail-probability", "25", "--fail-seed", "2"));

	assert_in_range(occurrences(first, "x"), CALLS / 5, CALLS * 3 / 10);
	assert_in_range(occurrences(other, "x"), CALLS / 5, CALLS * 3 / 10);
	assert_string_equal(first, failures_of(slubd));
	assert_string_not_equal(first, other);
}

/* Each handle has a failure. Two are then disconnected, and two are left to exit(). */
static void failures_survive(void *context)
{
	slub_heap *heaps[3];

	for (size_t at = 0; at < ARRAY_SIZE(heaps); at++) {
		heaps[at] = slubd_connect(context);
		assert_fails(slub_alloc(heaps[at], SIZE, 0), ENOMEM, "injected");
	}
	got(slub_alloc(heaps[0], SIZE, 0));
	slub_disconnect(heaps[1]);
	slub_disconnect(heaps[0]);
	heaps[0] = slubd_connect(context);
	assert_fails(slub_alloc(heaps[0], SIZE, 0), ENOMEM, "injected");
	exit(0);
}

static void test_an_orderly_end_is_no_suspect_with_several_handles(void)
{
	struct slubd *slubd =
		DEBUGGED("--debug", "A", "--fail-probability", "100", "--fail-count", "1");

	fflush(NULL);
	child_run(failures_survive, slubd);
	assert_check_passes(slubd);
	assert_int_equal(errors_count(slubd, "suspect_count"), 0);
}

static void test_an_injected_failure_leaves_bulk_and_realloc_undone(void)
{
	struct slubd *slubd = expect_all_free(DEBUGGED("--debug", "A", "--fail-interval", "2"));
	slub_heap *heap = client_new(slubd);
	void *object = stamped_new(heap, SIZE, 0, 7);
	void *objects[2];

	assert_fails(slub_realloc(heap, object, 5000, 0), ENOMEM, "injected");
	assert_true(stamp_holds(object, SIZE, 7));
	assert_ok(slub_free(heap, object));

	slub_cache *cache = cache_new(heap, "bulk", 0);

	/* A bulk call counts once, or one of two objects could never succeed here. */
	assert_ok(slub_cache_alloc_bulk(cache, 0, 2, objects));
	assert_ok(slub_cache_free_bulk(cache, 2, objects));
	assert_refused(slub_cache_alloc_bulk(cache, 0, 2, objects), ENOMEM, "injected");
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void *secret_new(slub_heap *heap, size_t size, unsigned flags)
{
	return memset(got(slub_alloc(heap, size, flags)), SECRET, size);
}

static void free_without_identity(void *context)
{
	const struct errand *errand = context;

	assert_ok(slub_free(errand->heap, errand->object));
}

static void zeroing_try(const char *classes, size_t size)
{
	struct slubd *slubd = DEBUGGED("--zero-on-free", "--size-classes", classes);
	slub_heap *heap = client_new(slubd);
	uint64_t *offset = shared_new(sizeof(*offset));
	struct errand errand = { heap, secret_new(heap, size, SLUB_PERSIST) };
	void *by_address = secret_new(heap, size, 0);
	void *by_ref = secret_new(heap, size, 0);
	void *kept = secret_new(heap, size, 0);
	pid_t child = child_fork();

	if (!child) {
		store_release(offset, slub_offset_of(heap, secret_new(heap, size, 0)));
		child_idle();
	}
	wait_until(load_acquire(offset));
	assert_ok(slub_free(heap, by_address));
	assert_true(bytes_are(by_address, size, 0));
	assert_ok(slub_free_ref(heap, slub_ref_of(heap, by_ref)));
	assert_true(bytes_are(by_ref, size, 0));
	child_run(free_without_identity, &errand);
	wait_until(bytes_are(errand.object, size, 0));
	assert_true(bytes_are(slub_at(heap, *offset), size, SECRET));
	child_kill(child);
	wait_until(bytes_are(slub_at(heap, *offset), size, 0));
	assert_true(bytes_are(kept, size, SECRET));
	assert_check_passes(slubd);
}

static void test_zeroing_covers_every_free_and_a_death(void)
{
	zeroing_try("fine", SIZE);
	zeroing_try("fine", MIB);
	zeroing_try("packed", SIZE);
}

static void test_patterns_choose_the_caches(void)
{
	static const struct {
		const char *name;
		bool has_red_zone;
		bool has_poison;
	} cases[] = {
		{ "job-1", true, false }, { "job-quiet", false, false }, { "other", false, true },
		{ "net", true, false },	  { "network", false, true },
	};
	slub_heap *heap =
		client_new(DEBUGGED("--debug", "-,job-quiet", "--debug", "Z,job-*,net;P"));

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		uint8_t *object = got(slub_cache_alloc(cache_new(heap, cases[at].name, 0), 0));
		size_t usable = slub_usable_size(heap, object);

		assert_ok(slub_free(heap, object));
		assert_int_equal(object[usable] == RED_ZONE_FREE, cases[at].has_red_zone);
		assert_int_equal(is_poisoned(object, usable), cases[at].has_poison);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_trace_that_starts_later_needs_no_malloc_and_no_library),
		TEST(test_checks_report_a_refused_free_only_where_asked),
		TEST(test_red_zones_fit_each_size_and_keep_alignment),
		TEST(test_an_overflow_is_set_aside),
		TEST(test_an_underflow_is_set_aside),
		TEST(test_poison_finds_a_write_and_the_cache_can_still_be_destroyed),
		TEST(test_a_constructor_outlasts_poison_and_follows_zeroing),
		TEST(test_users_are_the_last_to_allocate_and_to_free),
		TEST(test_failures_follow_the_interval_and_the_count),
		TEST(test_failures_follow_the_probability_and_the_seed),
		TEST(test_an_orderly_end_is_no_suspect_with_several_handles),
		TEST(test_an_injected_failure_leaves_bulk_and_realloc_undone),
		TEST(test_zeroing_covers_every_free_and_a_death),
		TEST(test_patterns_choose_the_caches),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
