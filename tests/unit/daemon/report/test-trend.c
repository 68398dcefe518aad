/* Who is named and what is foreseen, in made-up heaps. tests/integration/monitoring/test-growth.py
 * has recordings of real ones. */
#include "daemon/report/trend.h"
#include "tests/support/support.h"

enum {
	CACHES = 4,
	LEAK = 20 * KIB,
};

static struct trend trend;
static struct model model;
static Slubd__Statistics *heap;
static int64_t now;

static void forget(void *context)
{
	(void)context;
	trend_deinit(&trend);
	model_deinit(&model);
	now = 0;
}

/* Starts the next count, of an empty heap of 1 GiB. */
static void count_begin(void)
{
	static char *const names[CACHES] = { "a", "b", "c", "d" };

	if (!now)
		defer(forget, NULL);
	now += SECOND;
	model_deinit(&model);
	heap = MESSAGE(&model, Statistics, statistics, .total_bytes = GIB, .free_bytes = GIB);
	for (size_t at = 0; at < CACHES; at++)
		model_add(&model, heap, caches,
			  MESSAGE(&model, Cache, cache, .name = names[at], .stride = KIB));
}

static const Slubd__Trend *count_end(void)
{
	trend_apply(&trend, heap, now, &model);
	return heap->trend;
}

static Slubd__Client *client_add(uint32_t owner)
{
	Slubd__Client *client = MESSAGE(&model, Client, client, .owner = owner, .program = 1,
					.pid = (int32_t)owner, .command = "worker");

	model_add(&model, heap, clients, client);
	return client;
}

static Slubd__Client *holding_add(Slubd__Client *client, size_t cache, uint64_t bytes)
{
	model_add(&model, client, caches,
		  MESSAGE(&model, Holding, holding, .cache = heap->caches[cache]->name,
			  .bytes = bytes));
	client->bytes += bytes;
	heap->caches[cache]->active_bytes += bytes;
	heap->caches[cache]->slab_bytes += bytes;
	return client;
}

static void test_trend_finds_one_leak_among_thousands_of_noisy_clients(void)
{
	for (uint64_t second = 0; second < 30; second++) {
		count_begin();
		for (uint32_t owner = 1; owner < 2000; owner++)
			holding_add(client_add(owner), owner % CACHES,
				    mix64(second << 32 | owner) % MIB);
		holding_add(client_add(2000), 1, second * 64);
		assert_int_equal(count_end()->grower_count, second >= 7);
	}
	assert_int_equal(heap->trend->growers[0]->id, 2000);
	assert_string_equal(heap->trend->growers[0]->cache, "b");
	assert_int_equal(heap->trend->growth, 64);
	assert_int_equal(heap->caches[1]->growth, 64);
	assert_int_equal(heap->trend->full_in_seconds, 0);

	count_begin();
	count_end();
	assert_in_range(trend.started, 0, CACHES);
}

static void test_trend_follows_a_new_owner_however_crowded(void)
{
	static char names[50000][8];

	for (uint64_t second = 0; second < 10; second++) {
		count_begin();

		Slubd__Client *crowd = client_add(1);

		for (size_t at = 0; second < 2 && at < ARRAY_SIZE(names); at++) {
			snprintf(names[at], sizeof(*names), "%zu", at);
			model_add(&model, crowd, caches,
				  MESSAGE(&model, Holding, holding, .cache = names[at],
					  .bytes = second + 1));
		}
		if (second >= 2)
			holding_add(client_add(2), 0, second * LEAK);
		count_end();
	}
	assert_in_range(trend.started, 32768, 32768 + 2);
	assert_int_equal(heap->trend->grower_count, 1);
}

static void test_trend_names_no_cache_for_a_leak_that_is_spread_thinly(void)
{
	for (uint64_t second = 0; second < 12; second++) {
		count_begin();

		Slubd__Client *client = client_add(1);

		for (size_t cache = 0; cache < CACHES; cache++)
			holding_add(client, cache, (second + cache) / CACHES * LEAK);
		count_end();
	}
	assert_int_equal(heap->trend->growers[0]->growth, LEAK);
	assert_string_equal(heap->trend->growers[0]->cache, "");
	assert_int_equal(heap->trend->full_in_seconds, GIB / LEAK + 1);
}

static void test_trend_foresees_nothing_when_memory_only_moves(void)
{
	for (uint64_t second = 0; second < 20; second++) {
		uint64_t moved = second * LEAK;

		count_begin();
		holding_add(holding_add(client_add(1), 0, MIB - moved), 1, moved);
		holding_add(client_add(2), 2, MIB - moved);
		holding_add(client_add(3), 2, moved);
		assert_int_equal(count_end()->growth, 0);
		assert_int_equal(heap->trend->full_in_seconds, 0);
	}
	assert_int_equal(heap->trend->grower_count, 1);
	assert_int_equal(heap->trend->growers[0]->id, 3);
	assert_int_equal(heap->clients[1]->growth, -LEAK);
}

static void test_trend_foresees_nothing_beyond_a_quota_or_a_limit(void)
{
	for (uint64_t second = 0; second < 12; second++) {
		count_begin();
		holding_add(client_add(1), 0, second * MIB)->quota = 100 * MIB;
		holding_add(client_add(2), 1, second * 2 * MIB);
		heap->caches[1]->limit = 100000;
		count_end();
	}
	assert_int_equal(heap->trend->grower_count, 2);
	assert_int_equal(heap->trend->growth, 3 * MIB);
	assert_int_equal(heap->trend->full_in_seconds, 0);
	heap->clients[0]->quota = 2 * GIB;
	assert_int_equal(count_end()->full_in_seconds, GIB / MIB + 1);
}

static Slubd__Map *map_add(uint64_t capacity, uint64_t entries, uint64_t bytes)
{
	Slubd__Map *map = MESSAGE(&model, Map, map, .name = "sessions", .capacity = capacity,
				  .entries = entries, .bytes = bytes);

	model_add(&model, heap, maps, map);
	return map;
}

static void test_trend_names_a_map_that_will_fill_the_heap(void)
{
	for (uint64_t second = 1; second < 12; second++) {
		count_begin();
		holding_add(client_add(1), 0, MIB);
		map_add(30000000, second * 20, second * LEAK);
		count_end();
	}
	assert_int_equal(heap->trend->grower_count, 1);
	assert_string_equal(heap->trend->growers[0]->kind, "map");
	assert_string_equal(heap->trend->growers[0]->name, "sessions");
	assert_int_equal(heap->maps[0]->growth, LEAK);
	assert_int_equal(heap->trend->full_in_seconds, GIB / LEAK + 1);
	heap->maps[0]->max_bytes = 2 * GIB;
	assert_int_equal(count_end()->full_in_seconds, GIB / LEAK + 1);
	heap->maps[0]->max_bytes = 100 * MIB;
	assert_int_equal(count_end()->full_in_seconds, 0);
	assert_int_equal(heap->trend->growth, LEAK);
}

/* Once the map is full, eviction goes on changing its bytes a little. */
static void test_trend_foresees_nothing_beyond_a_map_s_capacity(void)
{
	for (uint64_t second = 1; second < 90; second++) {
		uint64_t filled = MIN(second, 20U);

		count_begin();
		map_add(400, filled * 20, filled * LEAK + MIN(second, 30U) * KIB);
		assert_int_equal(count_end()->full_in_seconds, 0);
		if (second == 15 || second == 89)
			assert_int_equal(heap->trend->grower_count, second == 15);
	}
}

static void test_trend_foresees_the_end_when_a_full_map_s_values_grow(void)
{
	for (uint64_t second = 1; second < 35; second++) {
		count_begin();
		map_add(1, 1, second * LEAK);
		count_end();
	}
	assert_int_equal(heap->trend->full_in_seconds, GIB / LEAK + 1);
}

static void inbox_add(uint64_t id, uint64_t memory)
{
	model_add(&model, heap, channels,
		  MESSAGE(&model, Channel, channel, .name = "(inbox:1)", .id = id,
			  .transient = true, .inbox = true, .capacity = 1000, .depth = 1,
			  .memory = memory));
}

/* A new inbox comes with every count, has one burst, and is gone. */
static void test_trend_tells_inboxes_of_one_name_apart(void)
{
	for (uint64_t second = 1; second < 40; second++) {
		count_begin();
		inbox_add(1, MIB);
		inbox_add(2, second * LEAK);
		inbox_add(100 + second, KIB);
		inbox_add(99 + second, MIB);
		count_end();
	}
	assert_int_equal(heap->trend->grower_count, 1);
	assert_int_equal(heap->trend->growers[0]->bytes, 39 * LEAK);
	assert_in_range(trend.started, 1, 2);
}

static void test_trend_goes_by_the_time_of_the_count(void)
{
	for (uint64_t second = 0; second < 40; second++) {
		count_begin();
		heap->age_ms = second % 4 * 1000;
		holding_add(client_add(1), 0, (second - second % 4) * LEAK);
		assert_int_equal(count_end()->measuring, second < 8);
	}
	assert_int_equal(trend.counts, 10);
	assert_int_equal(heap->trend->growth, LEAK);
}

static void test_trend_takes_no_old_failures_for_new_ones(void)
{
	for (uint64_t second = 0; second < 30; second++) {
		count_begin();
		heap->caches[0]->failures = 5;
		heap->caches[1]->failures = second >= 3;
		heap->caches[2]->failures = second > 0;
		count_end();
		heap->caches[2]->failures = 1;
		count_end();
		assert_int_equal(heap->caches[2]->failing, second < 10);
		assert_false(heap->caches[0]->failing);
		assert_int_equal(heap->caches[1]->failing, second >= 3 && second < 13);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_trend_finds_one_leak_among_thousands_of_noisy_clients),
		TEST(test_trend_follows_a_new_owner_however_crowded),
		TEST(test_trend_names_no_cache_for_a_leak_that_is_spread_thinly),
		TEST(test_trend_foresees_nothing_when_memory_only_moves),
		TEST(test_trend_foresees_nothing_beyond_a_quota_or_a_limit),
		TEST(test_trend_names_a_map_that_will_fill_the_heap),
		TEST(test_trend_foresees_nothing_beyond_a_map_s_capacity),
		TEST(test_trend_foresees_the_end_when_a_full_map_s_values_grow),
		TEST(test_trend_tells_inboxes_of_one_name_apart),
		TEST(test_trend_goes_by_the_time_of_the_count),
		TEST(test_trend_takes_no_old_failures_for_new_ones),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
