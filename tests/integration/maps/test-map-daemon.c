/* The daemon's part in maps: restarts, expiry, quotas, what the tools say, and damage. */
#include "client/map/handle.h"

#undef REQUEST
#include "tests/integration/maps/scene.h"

static void fill_and_end(void *context)
{
	struct scene *scene = context;

	for (uint64_t key = 0; key < 100; key++)
		assert_ok(key % 2 ? set(scene->map, key, key, NULL)
				  : put(scene->map, key, stamped_new(scene->heap, VALUE, 0, key)));
}

static void test_map_outlives_its_writer_and_the_daemon(void)
{
	struct scene scene = scene_new(100, 0, 0);

	child_run(fill_and_end, &scene);
	assert_check_passes(scene.slubd);
	slubd_kill(scene.slubd);
	assert_ok(drop(scene.map, 99));
	slubd_restart(scene.slubd);

	slub_map *map = got(slub_map_open(client_new(scene.slubd), "m", 0, 0, 0));

	assert_check_passes(scene.slubd);
	for (uint64_t key = 0; key < 100; key++)
		assert_int_equal(has(map, key, key), key != 99);
	assert_ok(set(map, 100, 0, &(struct slub_write){ .ttl_ms = 1 }));
	wait_until(map_figures(&scene)->expiries == 1);

	/* Without the daemon, only the call itself can remove what has expired. */
	assert_ok(set(map, 100, 0, &(struct slub_write){ .ttl_ms = 20 }));
	slubd_kill(scene.slubd);
	wait_until(slub_map_count(map) == 99);
	slubd_restart(scene.slubd);
}

static void test_daemon_frees_what_has_expired(void)
{
	struct scene scene = scene_new(10000, 0, 0);

	assert_ok(set(scene.map, 0, 0, &(struct slub_write){ .ttl_ms = 3600000 }));

	uint64_t bytes = slubd_active_bytes(scene.slubd);

	for (uint64_t key = 1; key < 10000; key++)
		assert_ok(slub_map_put(scene.map, &key, 8, stamped_new(scene.heap, VALUE, 0, key),
				       0, &(struct slub_write){ .ttl_ms = 1 + key * 7 % 50 }));
	wait_until(map_figures(&scene)->entries == 1);
	assert_int_equal(map_figures(&scene)->expiries, 9999);
	assert_int_equal(slubd_active_bytes(scene.slubd), bytes);
	assert_true(has(scene.map, 0, 0));
}

/* Red zones move each entry within its slot, and the daemon finds entries in its own way. */
static void test_daemon_frees_debugged_values_of_every_kind(void)
{
	struct scene scene = scene_with(ARGS("--size", "64M", "--debug", "FZPU"), 10, 0, 0);
	slub_cache *cache = got(slub_cache_create(scene.heap, "values", VALUE, 0, 0, NULL));
	void *large = stamped_new(scene.heap, MIB, 0, 1);
	void *root = got(slub_alloc(scene.heap, VALUE, SLUB_GROUP));
	struct slub_write brief = { .ttl_ms = 1 };

	got(slub_alloc_in(scene.heap, root, VALUE, 0, 0));
	assert_ok(put(scene.map, 0, got(slub_cache_alloc(cache, 0))));
	assert_int_equal(slub_cache_destroy(cache), -EBUSY);
	assert_check_passes(scene.slubd);
	assert_ok(slub_map_set(scene.map, "small", 5, large, 1, &brief));
	assert_ok(slub_map_set(scene.map, "copied", 6, large, MIB, &brief));
	assert_ok(slub_map_put(scene.map, "large", 5, large, MIB, &brief));
	assert_ok(slub_map_put(scene.map, "root", 4, root, VALUE, &brief));
	wait_until(map_figures(&scene)->expiries == 4);
	assert_ok(drop(scene.map, 0));
	assert_int_equal(map_figures(&scene)->bytes, 0);
	assert_ok(slub_cache_destroy(cache));
}

static void test_request_destroys_a_map_by_name(void)
{
	struct scene scene = scene_new(100, 4 * MIB, SLUB_EVICT);
	AUTO_CLOSE int socket = wire_greet(scene.slubd->socket);

	fill_and_end(&scene);
	assert_int_equal(map_figures(&scene)->capacity, 100);
	assert_int_equal(map_figures(&scene)->max_bytes, 4 * MIB);
	wire_call(socket, REQUEST(MAP_DESTROY, map_destroy, MapDestroy, .name = BYTES("m")));
	wire_send(socket, REQUEST(MAP_DESTROY, map_destroy, MapDestroy, .name = BYTES("m")));
	assert_reply_refuses(socket, ENOENT, "no map has that name");
	assert_refused(drop(scene.map, 1), EPIPE, "destroyed");
	assert_int_equal(slubd_active_bytes(scene.slubd), 0);
}

static void test_slots_and_tables_are_reused(void)
{
	struct scene scene = scene_new(1, 0, 0);

	for (int round = 0; round < SHM_MAX_CHANNELS + 10; round++) {
		slub_map *map = got(slub_map_open(scene.heap, "brief", 1, 0, 0));

		assert_ok(set(map, 1, 1, &(struct slub_write){ .if_absent = 1 }));
		assert_ok(slub_map_destroy(map));
	}
}

static void test_entries_leave_their_writer_s_quota(void)
{
	struct scene scene = scene_with(ARGS("--size", "64M", "--quota", "64K"), 1000, 0, 0);
	void *large = stamped_new(scene.heap, 40 * KIB, 0, 1);
	uint64_t key = 0;

	assert_refused(slub_map_set(scene.map, &key, 8, large, 40 * KIB, NULL), EDQUOT, "quota");
	assert_ok(put(scene.map, key, large));
	for (key = 1; key < 1000; key++)
		assert_ok(put(scene.map, key, stamped_new(scene.heap, 4 * KIB, 0, key)));
	for (key = 0; key < 1000; key += 2)
		assert_ok(drop(scene.map, key));

	/* A recount before a refusal would hide an account that is too high. */
	const struct heap_process *process = &scene.heap->process;
	int64_t usage = turnover_usage(account_read(process->account));

	for (size_t cpu = 0; cpu < MAX_STOCKS; cpu++)
		usage -= (int64_t)(process->stocks[cpu].given - process->stocks[cpu].taken);
	assert_int_equal(usage, 0);
}

static void test_tools_name_the_map(void)
{
	struct scene scene = scene_new(100, 0, 0);
	struct slub_entry entry;

	fill_and_end(&scene);
	assert_ok(get(scene.map, 0, &entry));

	AUTO_FREE char *offset = NULL;

	must(asprintf(&offset, "%" PRIu64, slub_offset_of(scene.heap, entry.value)));
	assert_contains(slubctl_run(scene.slubd, ARGS("whatis", offset))->out, "in map m");
	assert_contains(slubctl_run(scene.slubd, ARGS("leaks"))->out, "in map m");
	assert_null(
		strstr(slubctl_run(scene.slubd, ARGS("leaks", "--unreachable"))->out, "in map"));
	assert_ok(slub_map_release(scene.map, &entry));
	slubd_kill(scene.slubd);

	const struct output *inspected =
		command_run(ARGS(getenv("SLUBD"), "--inspect", scene.slubd->backing_dir), NULL);

	assert_contains(inspected->out, "MAX_BYTES MAP");
	assert_contains(inspected->out, "in map m");
	assert_int_equal(inspected->status, 0);
	slubd_restart(scene.slubd);
}

static void assert_check_finds(const struct scene *scene, uint64_t *field, uint64_t value)
{
	uint64_t right = exchange(field, value);
	const struct output *output = slubctl_run(scene->slubd, ARGS("check"));

	assert_contains(output->out, "the map m is damaged");
	store_ordered(field, right);
	assert_check_passes(scene->slubd);
}

static void test_check_finds_damage(void)
{
	struct scene scene = scene_new(200, 0, 0);
	const struct map *table = &scene.map->table;

	fill_and_end(&scene);
	assert_check_finds(&scene, &table->header->totals.value, 1);
	assert_check_finds(&scene, &table->header->totals.ticket, 1);
	assert_check_finds(&scene, &table->header->free, 0);
	assert_check_finds(&scene, &table->header->intent.ticket, 201);
	assert_check_finds(&scene, &table->nodes[1].ref, 0);
	assert_check_finds(&scene, &table->nodes[1].ref, table->nodes[2].ref);
	assert_check_finds(&scene, &table->nodes[1].link, 1 << MAP_NODE_BITS | 1);
	table->nodes[1].ref += WORD_GENERATION_ONE;
	assert_refused(drop(scene.map, 0), EUCLEAN, "damaged the map");
	table->nodes[1].ref -= WORD_GENERATION_ONE;
}

struct scribbler {
	struct scene scene;
	uint64_t random;
};

/* Small numbers and copies of other fields get past more checks than noise does. */
static void scribble(uint64_t *random, uint64_t *words, size_t count)
{
	uint64_t *word = &words[random_below(random, count)];
	uint64_t values[] = { random_next(random),
			      0,
			      random_below(random, 300),
			      words[random_below(random, count)],
			      *word ^ bit64((uint32_t)random_next(random)),
			      UINT64_C(1) << MAP_DEADLINE_SHIFT };

	*word = values[random_below(random, ARRAY_SIZE(values))];
}

static void scribbler_run(void *context)
{
	struct scribbler *scribbler = context;
	uint64_t *random = &scribbler->random;
	slub_map *map = got(slub_map_open(scribbler->scene.heap, "victim", 200, 0, 0));
	const struct map *table = &map->table;
	struct map_entry *entries[150];
	struct slub_entry entry;

	for (uint64_t key = 0; key < ARRAY_SIZE(entries); key++) {
		assert_ok(slub_map_put(map, &key, 8, got(slub_alloc(scribbler->scene.heap, 8, 0)),
				       8, &(struct slub_write){ .ttl_ms = 3600000 }));
		assert_ok(get(map, key, &entry));
		entries[key] = (struct map_entry *)entry.key - 1;
		entries[key]->expires = key % 2 ? entries[key]->expires : 1;
	}
	for (uint64_t count = random_size(random, 8); count; count--) {
		scribble(random, (uint64_t *)table->nodes,
			 (size_t)((uint64_t *)table->marks - (uint64_t *)table->nodes));
		scribble(random, (uint64_t *)entries[random_below(random, ARRAY_SIZE(entries))],
			 sizeof(struct map_entry) / 8);
		if (!random_below(random, 16))
			scribble(random, (uint64_t *)table->header, 18);
	}
	for (uint32_t level = 0; level < table->levels; level++)
		table->deadlines[level][0] = 1 << MAP_DEADLINE_SHIFT;
}

/* The daemon finishes the scribbler's change, looks for expired entries, checks the map, counts it
 * and destroys it. All its memory must come back even so. */
/* A stopped writer or a killed daemon leaves a change under way, here before its last step. */
static void test_check_finds_damage_behind_an_unfinished_change(void)
{
	struct scene scene = scene_new(200, 0, 0);
	const struct map *table = &scene.map->table;

	fill_and_end(&scene);
	store_ordered(&table->nodes[map_number(table->header->intent.ticket)].ref, 0);
	assert_check_finds(&scene, &table->nodes[1].ref, 0);
	assert_int_equal(count_keys(scene.map), 100);
}

static void test_scribbling_harms_only_the_map(void)
{
	struct scribbler scribbler = { scene_new(1, 0, 0), random_seed(1) };
	struct slubd *slubd = scribbler.scene.slubd;

	for (int round = 0; round < 16; round++) {
		random_next(&scribbler.random);
		child_run(scribbler_run, &scribbler);
		/* A daemon that starts looks for expired entries at once. */
		if (round % 2)
			slubd_restart(slubd);
		assert_in_range(slubctl_run(slubd, ARGS("check"))->status, 0, 1);
		assert_int_equal(map_figures(&scribbler.scene)->entries, 0);
		assert_ok(slub_map_destroy(
			got(slub_map_open(scribbler.scene.heap, "victim", 0, 0, 0))));
		wait_until(slubctl_run(slubd, ARGS("check"))->status == 0);
		assert_int_equal(slubd_active_bytes(slubd), 0);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_map_outlives_its_writer_and_the_daemon),
		TEST(test_daemon_frees_what_has_expired),
		TEST(test_daemon_frees_debugged_values_of_every_kind),
		TEST(test_request_destroys_a_map_by_name),
		TEST(test_slots_and_tables_are_reused),
		TEST(test_entries_leave_their_writer_s_quota),
		TEST(test_tools_name_the_map),
		TEST(test_check_finds_damage),
		TEST(test_check_finds_damage_behind_an_unfinished_change),
		TEST(test_scribbling_harms_only_the_map),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
