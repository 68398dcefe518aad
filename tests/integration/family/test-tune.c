/* What comes from SLAB: tunable lists, reaping and colouring. */
#include "tests/integration/family/attribute.h"

enum {
	SIZE = 256,
	BURST = 700,
};

/* `expected` is slabinfo's three columns. */
static void assert_tunables(const struct slubd *slubd, const char *expected)
{
	const char *line = strstr(slubctl_run(slubd, ARGS("slabinfo"))->out, "\njobs ");

	assert_non_null(line);
	assert_memory_equal(strchr(line, ':'), text_format(": tunables %s :", expected),
			    strlen(expected) + strlen(": tunables  :"));
}

static slub_cache *jobs_open(slub_heap *heap)
{
	return got(slub_cache_create(heap, "jobs", SIZE, 0, 0, NULL));
}

static void burst(slub_cache *cache, size_t count)
{
	void *objects[BURST];

	assert_ok(slub_cache_alloc_bulk(cache, 0, count, objects));
	for (size_t at = 0; at < count; at++)
		stamp_write(objects[at], 16, (uint64_t)getpid() << 16 | at);
	for (size_t at = 0; at < count; at++) {
		assert_true(stamp_holds(objects[at], 16, (uint64_t)getpid() << 16 | at));
		assert_ok(slub_cache_free(cache, objects[at]));
	}
}

static void rseq_require(void)
{
	if (!have_rseq())
		skip_because("there are no CPU lists without rseq");
}

static void test_tunables_take_effect_and_outlast_the_daemon(void)
{
	rseq_require();

	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "64M")));
	slub_cache *cache = jobs_open(client_new(slubd));
	uint64_t usual = attribute(slubd, "jobs", "cpu_partial");

	assert_string_equal(slubctl_run(slubd, ARGS("tune", "jobs", "--limit", "40", "--batchcount",
						    "8", "--min-partial", "3"))
				    ->out,
			    "the cache jobs has limit 40, batchcount 8 and min_partial 3\n");
	assert_tunables(slubd, "  40    8    3");
	slubd_restart(slubd);
	assert_tunables(slubd, "  40    8    3");

	cpu_pin(0);
	void *first = got(slub_cache_alloc(cache, 0));

	assert_int_equal(attribute(slubd, "jobs", "cpu_objects"), 7);
	assert_ok(slub_cache_free(cache, first));
	burst(cache, BURST);
	assert_in_range(attribute(slubd, "jobs", "cpu_objects"), 40 - 8, 40);
	assert_in_range(attribute(slubd, "jobs", "flushes"), (BURST - 40) / 8, BURST / 8);

	slubctl_json(slubd, ARGS("tune", "jobs", "--limit", "0"));
	assert_tunables(slubd, "   0    0    3");
	wait_until(attribute(slubd, "jobs", "cpu_objects") == 0);
	wait_until(cache_slabs(slubd, "jobs") == 3);
	burst(cache, 10);
	assert_int_equal(attribute(slubd, "jobs", "cpu_objects"), 0);
	slubctl_json(slubd, ARGS("tune", "jobs", "--min-partial", "0"));
	wait_until(cache_slabs(slubd, "jobs") == 0);

	json_object *now = slubctl_json(slubd, ARGS("tune", "jobs", "--limit", "auto"));

	assert_int_equal(json_number(now, "limit"), usual);
	assert_int_equal(json_number(now, "batchcount"), MIN(usual, 8));
	burst(cache, 10);
	assert_true(attribute(slubd, "jobs", "cpu_objects") > 0);

	assert_ok(slub_cache_destroy(cache));
	slubctl_json(slubd, ARGS("cache", "create", "jobs", "256"));
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("tune", "jobs")), "min_partial"), 5);
}

static bool list_takes_a_burst(const struct slubd *slubd, slub_cache *cache)
{
	burst(cache, BURST);
	return attribute(slubd, "jobs", "cpu_objects") >= BURST;
}

static void test_a_list_is_as_long_as_its_cache_needs_under_each_daemon(void)
{
	rseq_require();

	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "1G")));
	slub_cache *cache = jobs_open(client_new(slubd));

	cpu_pin(0);
	assert_ok(slubctl_run(slubd, ARGS("tune", "jobs", "--limit", "1000"))->status);
	burst(cache, 1);
	wait_until(list_takes_a_burst(slubd, cache));
	slubd_restart(slubd);
	wait_until(list_takes_a_burst(slubd, cache));
}

static void test_bad_tunables_change_nothing(void)
{
	static const struct {
		const char *cache, *option, *value;
		int status;
		const char *cause;
	} cases[] = {
		{ "jobs", "--limit", "2049", 1, "limit is 2049" },
		{ "jobs", "--batchcount", "0", 1, "from 1 to 40" },
		{ "jobs", "--batchcount", "41", 1, "from 1 to 40" },
		{ "jobs", "--limit", "4294967296", 2, "below 2^32" },
		{ "jobs", "--limit", "-1", 2, "auto or a whole number" },
		{ "kmalloc-256k", "--limit", "100", 1, "limit is 100" },
		{ "kmalloc-large", "--limit", "1", 1, "nothing to tune" },
		{ "debugged", "--limit", "1", 1, "no CPU lists" },
		{ "missing", "--limit", "1", 1, "no cache 'missing'" },
	};
	struct slubd *slubd = slubd_start(ARGS("--size", "64M"));

	slubctl_json(slubd, ARGS("cache", "create", "jobs", "256"));
	slubctl_json(slubd, ARGS("cache", "create", "debugged", "256", "--debug", "P"));
	slubctl_json(slubd, ARGS("tune", "jobs", "--limit", "40"));
	for (size_t at = 0; at < ARRAY_SIZE(cases); at++)
		assert_slubctl_refuses(slubd,
				       ARGS("tune", cases[at].cache, "--min-partial", "1",
					    cases[at].option, cases[at].value),
				       cases[at].status, cases[at].cause);
	assert_tunables(slubd, "  40   20    5");
}

struct load {
	struct slubd *slubd;
	uint64_t bursts[2];
	unsigned started;
	bool stop;
};

static void load_run(void *context)
{
	struct load *load = context;
	slub_cache *cache = jobs_open(client_new(load->slubd));
	unsigned number = __atomic_fetch_add(&load->started, 1, __ATOMIC_RELAXED);

	for (uint64_t random = number; !load_acquire(&load->stop); usleep(100)) {
		burst(cache, 1 + random_below(&random, BURST));
		store_release(&load->bursts[number], load->bursts[number] + 1);
	}
}

static void test_tuning_while_clients_run(void)
{
	struct load *load = shared_new(sizeof(*load));
	uint64_t random = random_seed(1);
	pid_t workers[ARRAY_SIZE(load->bursts)];

	load->slubd = expect_all_free(slubd_start_backed(ARGS("--size", "256M")));
	slubctl_json(load->slubd, ARGS("cache", "create", "jobs", "256"));
	for (size_t at = 0; at < ARRAY_SIZE(workers); at++)
		workers[at] = child_start(load_run, load);
	for (int round = 0; round < 16; round++) {
		uint64_t limit = random_size(&random, 10) - 1;

		for (size_t at = 0; at < ARRAY_SIZE(workers); at++) {
			uint64_t before = load_acquire(&load->bursts[at]);

			wait_until(load_acquire(&load->bursts[at]) > before);
		}
		slubctl_json(load->slubd,
			     ARGS("tune", "jobs", "--limit", text_format("%ju", (uintmax_t)limit)));
		if (round == 8)
			slubd_restart(load->slubd);
		assert_int_equal(attribute(load->slubd, "jobs", "cpu_partial"), limit);
	}
	store_release(&load->stop, true);
	for (size_t at = 0; at < ARRAY_SIZE(workers); at++)
		child_join(workers[at]);
}

static uint64_t listed_on(const struct slubd *slubd, unsigned cpu)
{
	json_object *holders = json_member(slubctl_json(slubd, ARGS("map", "jobs")), "holders");

	for (size_t at = 0; at < json_object_array_length(holders); at++) {
		json_object *holder = json_object_array_get_idx(holders, at);

		if (strcmp(json_text(holder, "kind"), "cpu") == 0 &&
		    json_number(holder, "id") == cpu)
			return json_number(holder, "objects");
	}
	return 0;
}

/* Nothing here makes the daemon count, so its routine sweeps have to notice. */
static void test_an_idle_list_is_reaped_while_another_cpu_is_busy(void)
{
	rseq_require();
	if (cpu_count() < 2)
		skip_because("it needs two CPUs");

	struct slubd *slubd = slubd_start(ARGS("--size", "64M"));
	slub_cache *cache = jobs_open(client_new(slubd));

	slubctl_json(slubd, ARGS("tune", "jobs", "--limit", "200"));

	int64_t start = clock_now();
	unsigned idle = cpu_pin(0);

	burst(cache, 100);
	assert_true(listed_on(slubd, idle) >= 100);

	unsigned busy = cpu_pin(1);

	/* Stocked for the whole wait, since a list that has just run out looks reaped. */
	wait_until((burst(cache, 100), listed_on(slubd, busy) >= 100));

	uint64_t stock = listed_on(slubd, busy);

	for (; listed_on(slubd, idle); usleep(250000), stock--) {
		assert_true(clock_now() - start < PATIENCE);
		got(slub_cache_alloc(cache, 0));
	}
	assert_true(clock_now() - start >= 5 * SECOND);
	assert_int_equal(listed_on(slubd, busy), stock);
}

/* Returns a bit for each cache line of a page at which one of the cache's slabs starts. */
static uint64_t colours_seen(const struct slubd *slubd, size_t size, size_t align, unsigned flags)
{
	const char *name = text_format("%zu-%zu-%u", size, align, flags);
	slub_cache *cache =
		got(slub_cache_create(client_new(slubd), name, size, align, flags, NULL));
	uint64_t objects = 10 * attribute(slubd, name, "objects_per_slab");
	uint64_t seen = 0;

	while (objects--) {
		void *object = got(slub_cache_alloc(cache, SLUB_PERSIST));

		assert_int_equal((uintptr_t)object % align, 0);
		memset(object, 1, size);
	}

	json_object *slabs = json_member(slubctl_json(slubd, ARGS("map", name)), "slabs");

	for (size_t at = 0; at < json_object_array_length(slabs); at++) {
		uint64_t offset = json_number(json_object_array_get_idx(slabs, at), "offset");

		assert_int_equal(offset % 64, 0);
		seen |= UINT64_C(1) << offset % 4096 / 64;
	}
	assert_int_equal(attribute(slubd, name, "colours"), __builtin_popcountll(seen));
	return seen;
}

#define ONE_PAGE_SLABS "--size", "16M", "--min-objects", "1", "--min-order", "0", "--max-order", "0"

static void test_successive_slabs_start_at_different_lines(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS(ONE_PAGE_SLABS));

	/* Three objects of 1,280 bytes leave four lines of a page. */
	assert_int_equal(colours_seen(slubd, 1280, 16, 0), 0x1f);
	assert_int_equal(colours_seen(slubd, 1280, 128, 0), 0x15);
	assert_int_equal(colours_seen(slubd, 1280, 16, SLUB_DMA), 1);
	assert_int_equal(colours_seen(slubd, 1024, 16, 0), 1);

	slubd_kill(slubd);
	slubd_launch(slubd, ARGS("--colour", "off"));
	assert_int_equal(colours_seen(slubd, 1280, 32, 0), 1);
	assert_int_equal(attribute(slubd, "1280-16-0", "active_objects"), 30);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_tunables_take_effect_and_outlast_the_daemon),
		TEST(test_a_list_is_as_long_as_its_cache_needs_under_each_daemon),
		TEST(test_bad_tunables_change_nothing),
		TEST(test_tuning_while_clients_run),
		TEST(test_an_idle_list_is_reaped_while_another_cpu_is_busy),
		TEST(test_successive_slabs_start_at_different_lines),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
