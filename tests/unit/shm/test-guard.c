/* Red zones and poison, and the tables of call sites and of the trace that go with them. */
#include "shm/debug.h"
#include "shm/guard.h"
#include "tests/support/support.h"

enum {
	PAD = 16,
	USABLE = 48,
	ASKED = 40,
	REPORTER = 5,
};

/* In shared memory, so that children can race. */
struct world {
	struct shm_view view;
	struct shm_header header;
	struct shm_side side;
	uint8_t bytes[PAD + USABLE + PAD];
	struct shm_debug debug;
};

static const struct shm_track allocator = { 1, 10 };
static const struct shm_track freer = { 2, 20 };

static struct world *world_new(void)
{
	struct world *world = shared_new(sizeof(*world));

	world->header.limits.debug = 1;
	world->view = (struct shm_view){ .base = (char *)world->bytes,
					 .limits = &world->header.limits,
					 .header = &world->header,
					 .sides = (char *)&world->side,
					 .debug = &world->debug };
	return world;
}

/* A live object, in a world without faults. */
static struct guarded object_new(struct world *world)
{
	struct shm_cache cache = { .kind = SHM_CACHE_SLABS,
				   .usable_size = USABLE,
				   .left_pad = PAD,
				   .right_pad = PAD,
				   .debug = SHM_DEBUG_STORED };
	struct guarded guarded = guard_describe(&world->view, &cache, &(struct shm_slab){ 0 },
						&(struct shm_object){ .offset = PAD });

	world->side = (struct shm_side){ 0 };
	memset(world->debug.fault_writers, 0, sizeof(world->debug.fault_writers));
	assert_true(guard_acquire(&guarded, ASKED, allocator, REPORTER));
	return guarded;
}

static const struct shm_fault *only_fault(const struct world *world)
{
	assert_int_equal(world->debug.fault_writers[0], FAULT_COMPLETE);
	assert_int_equal(world->debug.fault_writers[1], 0);
	return &world->debug.faults[0];
}

static void test_guard_places_damage_to_each_byte_of_a_live_object(void)
{
	struct world *world = world_new();

	for (int place = -PAD; place < USABLE + PAD; place++) {
		struct guarded guarded = object_new(world);
		bool is_inside = place >= 0 && place < ASKED;

		world->bytes[PAD + place] = 1;
		assert_int_equal(guard_release(&guarded, freer, REPORTER), is_inside);
		if (is_inside)
			continue;

		const struct shm_fault *fault = only_fault(world);

		assert_int_equal(fault->kind, place < 0 ? FAULT_UNDERFLOW : FAULT_OVERFLOW);
		assert_true(fault->first == place && fault->last == place);
		assert_true(fault->byte_count == 1 && fault->bytes[0] == 1);
		assert_true(fault->expected == RED_ZONE_LIVE && fault->size == ASKED);
		assert_true(fault->allocated.who == allocator.who &&
			    fault->finder.who == freer.who);
	}
}

static void test_guard_places_damage_to_each_byte_of_a_free_object(void)
{
	struct world *world = world_new();

	for (int place = -PAD; place < USABLE + PAD; place++) {
		struct guarded guarded = object_new(world);

		assert_true(guard_release(&guarded, freer, REPORTER));
		assert_true(guard_audit(&guarded, allocator));
		world->bytes[PAD + place] = 1;
		assert_false(guard_acquire(&guarded, ASKED, allocator, REPORTER));

		const struct shm_fault *fault = only_fault(world);

		assert_int_equal(fault->kind == FAULT_WRITE_AFTER_FREE,
				 place >= 0 && place < USABLE);
		assert_true(fault->first == place && fault->freed.who == freer.who);
	}
}

static void test_guard_reports_once_whoever_looks_first(void)
{
	struct world *world = world_new();

	for (int audits = 0; audits < 3; audits++) {
		struct guarded guarded = object_new(world);

		memset(world->bytes + PAD + ASKED + 1, 1, 5);
		for (int count = 0; count < audits; count++)
			assert_false(guard_audit(&guarded, allocator));
		assert_false(guard_release(&guarded, freer, REPORTER));
		guard_audit(&guarded, allocator);
		assert_int_equal(only_fault(world)->last, ASKED + 5);
	}
}

static void object_churn(void *context)
{
	struct guarded *guarded = context;

	for (uint64_t turn = 0;; turn++) {
		uint64_t size = 1 + turn % USABLE;

		assert_true(guard_release(guarded, freer, REPORTER));
		assert_true(guard_acquire(guarded, size, allocator, REPORTER));
		memset(guarded->view->base + PAD, (int)turn, size);
	}
}

static void test_guard_blames_no_writer_that_is_busy_or_killed(void)
{
	struct world *world = world_new();
	struct guarded guarded = object_new(world);

	for (int round = 0; round < 20; round++) {
		uint32_t state = load_acquire(&world->side.state);
		pid_t child = child_start(object_churn, &guarded);

		wait_until(load_acquire(&world->side.state) != state);
		for (int count = 0; count < 20000; count++)
			assert_true(guard_audit(&guarded, allocator));
		child_kill(child);
		assert_true(guard_release(&guarded, freer, REPORTER));
	}
	assert_int_equal(world->debug.fault_writers[0], 0);
}

static uint32_t site_number(const struct world *world, uint64_t frame)
{
	return site_intern(&world->view, &(struct shm_site){ .depth = 1, .frames = { frame } });
}

static void test_sites_keep_their_numbers_until_the_table_is_full(void)
{
	struct world *world = world_new();
	uint32_t stored = 0;
	struct shm_site site;

	for (uint64_t frame = 1; frame <= 2 * SHM_MAX_SITES; frame++) {
		uint32_t number = site_number(world, frame);

		assert_true(number || frame > SHM_MAX_SITES / 2);
		assert_int_equal(site_number(world, frame), number);
		assert_int_equal(site_read(&world->view, number, &site), number != 0);
		assert_true(!number || site.frames[0] == frame);
		stored += number != 0;
	}
	assert_in_range(stored, SHM_MAX_SITES * 9 / 10, SHM_MAX_SITES - 1);
}

static void test_a_site_that_a_dead_writer_left_is_finished_by_the_next(void)
{
	struct world *world = world_new();
	uint32_t number = site_number(world, 7);
	struct shm_site site;

	world->debug.sites[number].entry.ready = 0;
	world->debug.sites[number].frames[0] = 0;
	assert_false(site_read(&world->view, number, &site));
	assert_int_equal(site_number(world, 7), number);
	assert_true(site_read(&world->view, number, &site));
	assert_int_equal(site.frames[0], 7);
}

static void test_scribbled_sites_and_modules_are_read_within_bounds(void)
{
	struct world *world = world_new();
	uint32_t number = module_intern(&world->view, &(struct shm_module){ .path = "/bin/a" });
	struct shm_module module;
	struct shm_site site;

	assert_true(module_read(&world->view, number, &module));
	assert_string_equal(module.path, "/bin/a");
	memset(&world->debug, 0xff, sizeof(world->debug));
	assert_true(module_read(&world->view, number, &module));
	assert_int_equal(strnlen(module.path, sizeof(module.path)), sizeof(module.path) - 1);
	assert_int_equal(module.build_id_size, sizeof(module.build_id));
	assert_true(site_read(&world->view, 1, &site));
	assert_int_equal(site.depth, SHM_SITE_FRAMES);
	assert_false(module_read(&world->view, SHM_MAX_MODULES, &module));
	assert_false(site_read(&world->view, SHM_MAX_SITES, &site));
	assert_int_equal(site_number(world, 7), 0);
	world->header.limits.debug = 0;
	assert_false(site_read(&world->view, 1, &site));
}

static void event_add(const struct world *world, uint64_t stamp)
{
	trace_add(&world->view, &(struct shm_trace_event){ .kind = EVENT_ALLOC,
							   .offset = stamp,
							   .track.time = stamp });
}

static void test_the_trace_has_the_latest_events_only(void)
{
	struct world *world = world_new();
	struct shm_trace_event event;

	assert_false(trace_read(&world->view, 0, &event));
	for (uint64_t number = 0; number < SHM_TRACE_EVENTS + 10; number++)
		event_add(world, number);
	for (uint64_t number = 0; number < SHM_TRACE_EVENTS + 20; number++) {
		bool is_kept = number >= 10 && number < SHM_TRACE_EVENTS + 10;

		assert_int_equal(trace_read(&world->view, number, &event), is_kept);
		assert_true(!is_kept || event.offset == number);
	}
}

static void events_flood(void *world)
{
	for (uint64_t number = 0;; number++)
		event_add(world, number);
}

static void test_an_event_that_is_being_overwritten_is_not_believed(void)
{
	struct world *world = world_new();
	pid_t child = child_start(events_flood, world);
	struct shm_trace_event event;

	wait_until(load_acquire(&world->debug.trace_head) > SHM_TRACE_EVENTS);
	for (int believed = 0, turn = 0; believed < 200000; turn++) {
		uint64_t number = load_acquire(&world->debug.trace_head) - SHM_TRACE_EVENTS +
				  (uint64_t)turn % 16;

		if (!trace_read(&world->view, number, &event))
			continue;
		assert_true(event.offset == number && event.track.time == number);
		believed++;
	}
	child_kill(child);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_guard_places_damage_to_each_byte_of_a_live_object),
		TEST(test_guard_places_damage_to_each_byte_of_a_free_object),
		TEST(test_guard_reports_once_whoever_looks_first),
		TEST(test_guard_blames_no_writer_that_is_busy_or_killed),
		TEST(test_sites_keep_their_numbers_until_the_table_is_full),
		TEST(test_a_site_that_a_dead_writer_left_is_finished_by_the_next),
		TEST(test_scribbled_sites_and_modules_are_read_within_bounds),
		TEST(test_the_trace_has_the_latest_events_only),
		TEST(test_an_event_that_is_being_overwritten_is_not_believed),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
