/* The quarantine of a killed client's objects. Most tests make it last for ten minutes, and end it
 * by restarting the daemon without one. */
#include "tests/integration/family/attribute.h"

#include <fcntl.h>
#include <liburing.h>

#define ENDLESS "--quarantine", "600"
#define BRIEF "--quarantine", "0.3"
#define BRIEF_TIME (300 * MILLISECOND)

enum {
	MOST_OBJECTS = 32,
	SECTOR = 512,
	BLOCK = 4096,
};

/* What a client owns when it ends. */
struct estate {
	size_t size;
	size_t count;
	const char *cache; /* or NULL for slub_alloc() */
	unsigned flags;	   /* of the cache */
	void (*constructor)(void *object);
	bool offers;
	bool fills;    /* takes the rest of the heap too, until it is refused */
	slub_ref held; /* another's, which it holds */
	bool disconnects;

	const struct slubd *slubd;
	pid_t pid;
	bool ready;
	uint64_t offsets[MOST_OBJECTS];
	slub_ref refs[MOST_OBJECTS];
};

static slub_cache *estate_cache(const struct estate *estate, slub_heap *heap)
{
	return estate->cache ? got(slub_cache_create(heap, estate->cache, estate->size, 0,
						     estate->flags, estate->constructor))
			     : NULL;
}

static void *estate_alloc(const struct estate *estate, slub_heap *heap, slub_cache *cache)
{
	return cache ? slub_cache_alloc(cache, 0) : slub_alloc(heap, estate->size, 0);
}

static void owner_run(void *context)
{
	struct estate *estate = context;
	slub_heap *heap = slubd_connect(estate->slubd);
	slub_cache *cache = estate_cache(estate, heap);

	for (size_t at = 0; at < estate->count; at++) {
		void *object = got(estate_alloc(estate, heap, cache));

		memset(object, 'o', estate->size);
		estate->offsets[at] = slub_offset_of(heap, object);
		estate->refs[at] = estate->offers ? got(slub_ref_of(heap, object)) : 0;
	}
	while (estate->fills && estate_alloc(estate, heap, cache))
		;
	if (estate->held)
		got(slub_hold(heap, estate->held));
	if (estate->disconnects)
		slub_disconnect(heap);
	store_release(&estate->ready, true);
	child_idle();
}

static struct estate *owner_start(const struct slubd *slubd, struct estate wanted)
{
	struct estate *estate = shared_new(sizeof(*estate));

	*estate = wanted;
	estate->slubd = slubd;
	estate->pid = child_start(owner_run, estate);
	wait_until(load_acquire(&estate->ready));
	return estate;
}

/* Returns the time just before the kill. */
static int64_t owner_kill(const struct estate *estate)
{
	int64_t now = clock_now();

	child_kill(estate->pid);
	return now;
}

static struct estate *estate_leave(const struct slubd *slubd, struct estate wanted)
{
	struct estate *estate = owner_start(slubd, wanted);

	owner_kill(estate);
	assert_check_passes(slubd);
	return estate;
}

/* Allocates many objects like the estate's, and counts those of the estate that they overlap. The
 * heap hands out its lowest addresses first, so they cover whatever of the estate is free. */
static size_t estate_count_reusable(const struct estate *estate, slub_heap *heap)
{
	slub_cache *cache = estate_cache(estate, heap);
	uint64_t reused = 0;
	void **last = NULL;

	slubd_shrink(estate->slubd);
	for (size_t made = 0; made < 2 * MIB / estate->size + estate->count; made++) {
		void **object = got(estate_alloc(estate, heap, cache));
		uint64_t offset = slub_offset_of(heap, object);

		for (size_t at = 0; at < estate->count; at++)
			if (offset < estate->offsets[at] + estate->size &&
			    estate->offsets[at] < offset + estate->size)
				reused |= bit64((uint32_t)at);
		*object = last;
		last = object;
	}
	chain_free(heap, last);
	return (size_t)__builtin_popcountll(reused);
}

static void quarantines_end(struct slubd *slubd)
{
	slubd_kill(slubd);
	slubd_launch(slubd, ARGS("--quarantine", "0", "--dma-quarantine", "0"));
	assert_check_passes(slubd);
}

static json_object *whatis(const struct slubd *slubd, uint64_t offset)
{
	return slubctl_json(slubd,
			    ARGS("whatis", "--offset", text_format("%ju", (uintmax_t)offset)));
}

static const char *state_at(const struct slubd *slubd, uint64_t offset)
{
	return json_text(json_member(whatis(slubd, offset), "object"), "state");
}

static void construct(void *object)
{
	*(char *)object = 'c';
}

static void assert_kept_from_reuse(const char *classes, struct estate wanted)
{
	struct slubd *slubd = expect_all_free(
		slubd_start_backed(ARGS("--size", "32M", "--size-classes", classes, ENDLESS)));
	slub_heap *heap = client_new(slubd);

	wanted.count = 8;

	struct estate *estate = estate_leave(slubd, wanted);

	assert_int_equal(slubd_active_bytes(slubd), 0);
	assert_string_equal(state_at(slubd, estate->offsets[0]), "free");
	assert_int_equal(estate_count_reusable(estate, heap), 0);
	slubd_restart(slubd);
	slubctl_json(slubd, ARGS("shrink", "--release"));
	assert_int_equal(estate_count_reusable(estate, heap), 0);
	assert_true(bytes_are(slub_at(heap, estate->offsets[0]), wanted.size, 'o'));
	quarantines_end(slubd);
}

static void test_no_object_that_a_read_fits_is_reused(void)
{
	static const struct estate estates[] = {
		{ .size = SECTOR },
		{ .size = MIB },
		{ .size = BLOCK, .offers = true },
		{ .size = SECTOR, .cache = "merged", .flags = SLUB_MERGE },
		{ .size = SECTOR, .cache = "constructed", .constructor = construct },
		{ .size = SECTOR, .cache = "debugged", .flags = SLUB_RED_ZONE | SLUB_POISON },
	};

	for (size_t at = 0; at < ARRAY_SIZE(estates); at++)
		assert_kept_from_reuse("fine", estates[at]);
	assert_kept_from_reuse("packed", (struct estate){ .size = SECTOR });
}

static void assert_back_at_once(const char *classes, struct estate wanted)
{
	struct slubd *slubd =
		slubd_start(ARGS("--size", "32M", "--size-classes", classes, ENDLESS));

	wanted.count = 8;
	estate_leave(slubd, wanted);
	assert_heap_all_free(slubd);
}

static void test_small_objects_and_those_of_a_disconnected_client_are_back_at_once(void)
{
	assert_back_at_once("fine",
			    (struct estate){ .size = SECTOR - 16, .cache = "c", .offers = true });
	assert_back_at_once("packed", (struct estate){ .size = 300 });
	assert_back_at_once(
		"fine",
		(struct estate){ .size = SECTOR - 8, .cache = "z", .flags = SLUB_RED_ZONE });
	assert_back_at_once("fine", (struct estate){ .size = BLOCK, .disconnects = true });
	assert_back_at_once("fine",
			    (struct estate){ .size = MIB, .offers = true, .disconnects = true });
}

static void test_a_death_while_the_daemon_is_away_counts(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "32M", ENDLESS)));
	slub_heap *heap = client_new(slubd);
	struct estate *estate = owner_start(slubd, (struct estate){ .size = BLOCK, .count = 8 });

	slubd_kill(slubd);
	owner_kill(estate);
	slubd_restart(slubd);
	assert_int_equal(estate_count_reusable(estate, heap), 0);
	quarantines_end(slubd);
	assert_int_equal(estate_count_reusable(estate, heap), estate->count);
}

static void test_refs_go_stale_and_reports_say_free(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "32M", ENDLESS));
	slub_heap *heap = client_new(slubd);
	struct estate *estate = estate_leave(
		slubd, (struct estate){ .size = BLOCK, .count = 8, .cache = "c", .offers = true });

	assert_fails(slub_take(heap, estate->refs[0]), ESTALE, "stale");
	assert_refused(slub_free(heap, slub_at(heap, estate->offsets[0])), EALREADY,
		       "already free");
	assert_int_equal(attribute(slubd, "c", "active_objects"), 0);
	assert_int_equal(attribute(slubd, "c", "quarantined_objects"), 0);
	assert_contains(slubctl_run(slubd, ARGS("metrics"))->out,
			"\nslubd_quarantined_objects 0\n");
	assert_string_equal(
		json_text(json_member(whatis(slubd, estate->offsets[0]), "object"), "kind"),
		"free");

	const char *map = json_object_to_json_string(slubctl_json(slubd, ARGS("map", "c")));

	assert_contains(map, "\"free\"");
	assert_null(strstr(map, "\"unknown\""));
}

static void test_a_held_object_outlasts_its_last_reader(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "32M", ENDLESS)));
	slub_heap *heap = client_new(slubd);
	struct estate *estate = owner_start(
		slubd, (struct estate){ .size = BLOCK, .count = 2, .cache = "c", .offers = true });

	got(slub_hold(heap, estate->refs[0]));

	void *kept = got(slub_hold(heap, estate->refs[1]));

	owner_kill(estate);
	assert_int_equal(attribute(slubd, "c", "active_objects"), 2);
	assert_string_equal(state_at(slubd, estate->offsets[0]), "held");
	assert_ok(slub_release(heap, estate->refs[0]));
	assert_string_equal(state_at(slubd, estate->offsets[0]), "free");
	assert_int_equal(attribute(slubd, "c", "active_objects"), 1);
	assert_int_equal(estate_count_reusable(estate, heap), 0);

	quarantines_end(slubd);
	assert_int_equal(estate_count_reusable(estate, heap), 1);
	assert_true(bytes_are(kept, BLOCK, 'o'));
	assert_ok(slub_release(heap, estate->refs[1]));
}

static void test_an_object_outlasts_a_last_reader_that_is_killed(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "32M", ENDLESS)));
	slub_heap *heap = client_new(slubd);
	struct estate lent[] = { { .size = BLOCK },
				 { .size = BLOCK, .cache = "dma", .flags = SLUB_DMA } };

	for (struct estate *each = lent; each < lent + ARRAY_SIZE(lent); each++) {
		void *object = got(estate_alloc(each, heap, estate_cache(each, heap)));
		struct estate *reader = owner_start(
			slubd, (struct estate){ .held = got(slub_ref_of(heap, object)) });

		each->slubd = slubd;
		each->offsets[each->count++] = slub_offset_of(heap, object);
		assert_ok(slub_free(heap, object));
		owner_kill(reader);
		assert_int_equal(slubd_active_bytes(slubd), 0);
		assert_int_equal(estate_count_reusable(each, heap), 0);
	}
	assert_int_equal(attribute(slubd, "dma", "quarantined_objects"), 1);
	quarantines_end(slubd);
	assert_ok(slub_cache_destroy(estate_cache(&lent[1], heap)));
}

static void test_a_late_read_is_no_fault_and_is_wiped(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "32M", ENDLESS)));
	slub_heap *heap = client_new(slubd);
	struct estate wanted = { .size = BLOCK, .count = 1, .cache = "poisoned" };

	wanted.flags = SLUB_POISON | SLUB_RED_ZONE;

	char *poisoned = slub_at(heap, estate_leave(slubd, wanted)->offsets[0]);

	wanted.cache = "zeroed";
	wanted.flags = SLUB_ZERO_ON_FREE;

	char *zeroed = slub_at(heap, estate_leave(slubd, wanted)->offsets[0]);

	assert_true(bytes_are(zeroed, BLOCK, 0));
	memset(poisoned, 'r', BLOCK);
	memset(zeroed, 'r', BLOCK);
	assert_check_passes(slubd);
	quarantines_end(slubd);
	assert_true(bytes_are(poisoned, BLOCK - 1, 0x6b));
	assert_true(bytes_are(zeroed, BLOCK, 0));
}

static void test_dma_objects_get_the_longer_time(void)
{
	struct slubd *slubd =
		slubd_start(ARGS("--size", "32M", ENDLESS, "--dma-quarantine", "0.1"));
	struct estate wanted = { .size = BLOCK, .count = 2, .cache = "dma", .flags = SLUB_DMA };

	estate_leave(slubd, wanted);
	wanted.count = 3;
	wanted.disconnects = true;
	estate_leave(slubd, wanted);
	wait_until(attribute(slubd, "dma", "quarantined_objects") < 5);
	assert_int_equal(attribute(slubd, "dma", "quarantined_objects"), 2);
}

static void test_a_refusal_names_the_dma_quarantine(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "2M", "--dma-quarantine", "600"));
	struct estate *estate = estate_leave(
		slubd,
		(struct estate){ .size = BLOCK, .cache = "dma", .flags = SLUB_DMA, .fills = true });

	assert_fails(slub_cache_alloc(estate_cache(estate, client_new(slubd)), 0), ENOMEM,
		     "--dma-quarantine");
}

static void test_a_full_heap_waits_for_the_whole_time(void)
{
	static const size_t sizes[][2] = {
		{ BLOCK, BLOCK }, { BLOCK, MIB }, { MIB, 64 }, { MIB, MIB }
	};

	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++) {
		struct slubd *slubd = slubd_start(ARGS("--size", "4M", BRIEF));
		slub_heap *heap = client_new(slubd);
		struct estate *estate =
			owner_start(slubd, (struct estate){ .size = sizes[at][0], .fills = true });

		while (slub_alloc(heap, 64, 0))
			;

		int64_t killed_at = owner_kill(estate);

		got(slub_alloc(heap, sizes[at][1], 0));
		assert_true(clock_now() - killed_at >= BRIEF_TIME);
	}
}

static void test_the_wait_outlasts_the_clients_timeout(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "4M"));
	slub_heap *heap = client_new(slubd);
	int64_t killed_at =
		owner_kill(owner_start(slubd, (struct estate){ .size = MIB, .fills = true }));

	assert_ok(slub_set_timeout(heap, 600));
	got(slub_alloc(heap, MIB, 0));
	assert_true(clock_now() - killed_at >= SECOND);
}

static void test_a_cache_at_its_limit_waits_and_so_does_its_reserve(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M", BRIEF));
	slub_heap *heap = client_new(slubd);
	struct estate wanted = { .size = BLOCK, .cache = "limited", .fills = true };
	slub_cache *cache = estate_cache(&wanted, heap);

	assert_ok(slub_cache_set_limit(cache, MOST_OBJECTS));
	for (int reserved = 0; reserved < 2; reserved++) {
		void *objects[MOST_OBJECTS];

		assert_ok(slub_cache_reserve(cache, reserved ? MOST_OBJECTS : 0));

		int64_t killed_at = owner_kill(owner_start(slubd, wanted));

		assert_ok(slub_cache_alloc_bulk(cache, 0, MOST_OBJECTS, objects));
		assert_true(clock_now() - killed_at >= BRIEF_TIME);
		assert_ok(slub_cache_free_bulk(cache, MOST_OBJECTS, objects));
	}
}

static void test_a_call_that_may_not_wait_gets_eagain(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "4M", BRIEF));
	slub_heap *heap = client_new(slubd);
	struct estate wanted = { .size = BLOCK, .cache = "c", .fills = true };
	slub_cache *cache = estate_cache(&wanted, heap);

	for (int limited = 1; limited >= 0; limited--) {
		void *object;

		assert_ok(slub_cache_set_limit(cache, limited ? MOST_OBJECTS : 0));

		int64_t killed_at = owner_kill(owner_start(slubd, wanted));

		assert_check_passes(slubd);
		wait_until((object = slub_cache_alloc(cache, SLUB_NOWAIT)) || errno != EAGAIN);
		assert_ok(slub_cache_free(cache, got(object)));
		assert_true(clock_now() - killed_at >= BRIEF_TIME);
	}
}

static void test_what_the_quarantine_cannot_give_is_refused_at_once(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "4M", ENDLESS));
	slub_heap *heap = client_new(slubd);

	got(slub_alloc(heap, 2 * MIB, 0));
	estate_leave(slubd, (struct estate){ .size = BLOCK, .count = 1 });
	assert_fails(slub_alloc(heap, 3 * MIB, 0), ENOMEM, "full");
}

static void deaths_repeat(void *slubd)
{
	for (;;) {
		pid_t child = child_fork();

		if (!child)
			_exit(!slub_alloc(slubd_connect(slubd), BLOCK, 0));
		child_wait(child);
		usleep(20000);
	}
}

/* There is enough memory for the request, but not in one piece. */
static void test_a_stream_of_deaths_keeps_no_request_for_ever(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "8M", "--quarantine", "0.2"));
	slub_heap *heap = client_new(slubd);
	void *first = got(slub_alloc(heap, 3 * MIB, 0));

	got(slub_alloc(heap, MIB, 0));
	assert_ok(slub_free(heap, first));
	child_start(deaths_repeat, slubd);
	estate_leave(slubd, (struct estate){ .size = BLOCK, .count = 1 });
	assert_fails(slub_alloc(heap, 6 * MIB, 0), ENOMEM, "");
	slubd_shrink(slubd);
}

static void test_destroying_and_shrinking_wait(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "32M", BRIEF));
	struct estate wanted = { .size = BLOCK, .count = 8, .cache = "c" };
	slub_cache *cache = estate_cache(&wanted, client_new(slubd));
	int64_t killed_at = owner_kill(owner_start(slubd, wanted));

	assert_ok(slub_cache_destroy(cache));
	assert_true(clock_now() - killed_at >= BRIEF_TIME);

	killed_at = owner_kill(owner_start(slubd, (struct estate){ .size = MIB, .count = 8 }));
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("shrink")), "slabs"), 8);
	assert_true(clock_now() - killed_at >= BRIEF_TIME);
	assert_heap_all_free(slubd);
}

/* Unlike most reports, whatis asks for no sweep. */
static void test_it_ends_after_a_second_with_no_client_left(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "32M"));
	struct estate *estate = owner_start(slubd, (struct estate){ .size = MIB, .count = 1 });
	int64_t killed_at = owner_kill(estate);

	wait_until(!strcmp(json_text(whatis(slubd, estate->offsets[0]), "place"), "free_page"));
	assert_true(clock_now() - killed_at >= SECOND);
}

#define READ_SIZE (2 * MIB)

struct reader {
	const struct slubd *slubd;
	int file;
};

static void reader_run(void *context)
{
	const struct reader *reader = context;
	slub_heap *heap = slubd_connect(reader->slubd);
	struct io_uring ring;

	assert_int_equal(io_uring_queue_init(MOST_OBJECTS, &ring, 0), 0);
	for (size_t at = 0; at < MOST_OBJECTS; at++)
		io_uring_prep_read(io_uring_get_sqe(&ring), reader->file,
				   got(slub_alloc(heap, READ_SIZE, SLUB_ZERO)), READ_SIZE,
				   at * READ_SIZE);
	assert_int_equal(io_uring_submit(&ring), MOST_OBJECTS);
	raise(SIGKILL);
}

/* The heap has little room beside the reader's objects, so the next owner gets those. */
static void test_direct_reads_in_flight_reach_no_next_owner(void)
{
	AUTO_CLOSE int file = open(".", O_TMPFILE | O_RDWR | O_DIRECT | O_CLOEXEC, 0600);
	struct io_uring ring;
	char *objects[MOST_OBJECTS];

	if (file < 0)
		skip_because("the build directory's file system has no direct I/O");
	if (io_uring_queue_init(1, &ring, 0))
		skip_because("io_uring is not allowed");
	io_uring_queue_exit(&ring);

	struct reader reader = { slubd_start(ARGS("--size", "68M")), file };
	slub_heap *heap = client_new(reader.slubd);
	char *data = memset(shared_new(READ_SIZE), 'r', READ_SIZE);

	for (size_t at = 0; at < MOST_OBJECTS; at++)
		assert_int_equal(must(write(file, data, READ_SIZE)), READ_SIZE);
	assert_int_equal(child_wait(child_start(reader_run, &reader)), 128 + SIGKILL);
	for (size_t at = 0; at < MOST_OBJECTS; at++) {
		objects[at] = got(slub_alloc(heap, READ_SIZE, 0));
		objects[at][READ_SIZE - 1] = 'n';
	}
	/* These reads queue behind any of the dead client's that are left. */
	for (size_t at = 0; at < MOST_OBJECTS; at++)
		must(pread(file, data, READ_SIZE, (off_t)(at * READ_SIZE)));
	for (size_t at = 0; at < MOST_OBJECTS; at++)
		assert_int_equal(objects[at][READ_SIZE - 1], 'n');
}

int main(int argc, char **argv)
{
	static const struct CMUnitTest tests[] = {
		TEST(test_no_object_that_a_read_fits_is_reused),
		TEST(test_small_objects_and_those_of_a_disconnected_client_are_back_at_once),
		TEST(test_a_death_while_the_daemon_is_away_counts),
		TEST(test_refs_go_stale_and_reports_say_free),
		TEST(test_a_held_object_outlasts_its_last_reader),
		TEST(test_an_object_outlasts_a_last_reader_that_is_killed),
		TEST(test_a_late_read_is_no_fault_and_is_wiped),
		TEST(test_dma_objects_get_the_longer_time),
		TEST(test_a_refusal_names_the_dma_quarantine),
		TEST(test_a_full_heap_waits_for_the_whole_time),
		TEST(test_the_wait_outlasts_the_clients_timeout),
		TEST(test_a_cache_at_its_limit_waits_and_so_does_its_reserve),
		TEST(test_a_call_that_may_not_wait_gets_eagain),
		TEST(test_what_the_quarantine_cannot_give_is_refused_at_once),
		TEST(test_a_stream_of_deaths_keeps_no_request_for_ever),
		TEST(test_destroying_and_shrinking_wait),
		TEST(test_it_ends_after_a_second_with_no_client_left),
		TEST(test_direct_reads_in_flight_reach_no_next_owner),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
