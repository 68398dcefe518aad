/* What the reports and slubctl say of maps, and what an operator can do about a map. */
#include "tests/integration/maps/scene.h"

enum {
	ENTRY = 128, /* what a key and a value of these tests take */
	MAPS_IN_METRICS = 256,
};

#define HEADING                                                                           \
	"MAP                      WHEN_FULL CAPACITY  ENTRIES        BYTES    MAX_BYTES " \
	"        HITS       MISSES  EVICTIONS   EXPIRIES\n"

/* This counts afresh, and is good until the next command. */
static const char *text_of(const struct scene *scene, const char *const *arguments)
{
	assert_check_passes(scene->slubd);

	const struct output *output = slubctl_run(scene->slubd, arguments);

	assert_string_equal(output->err, "");
	assert_int_equal(output->status, 0);
	return output->out;
}

/* The map "m" has evicted 2 of 10 keys, and has had 3 hits and a miss. */
static struct scene scene_in_use(void)
{
	struct scene scene = scene_new(8, MIB, SLUB_EVICT);

	for (uint64_t key = 0; key < 10; key++)
		assert_ok(set(scene.map, key, key, NULL));
	for (int hit = 0; hit < 3; hit++)
		assert_true(has(scene.map, 9, 9));
	assert_false(has(scene.map, 10, 0));
	return scene;
}

static void test_figures_are_what_was_done(void)
{
	struct scene scene = scene_in_use();
	slub_map *brief = got(slub_map_open(scene.heap, "brief", 5, 0, 0));
	const char *wanted =
		HEADING "m                        evicts           8        8         1024 "
			"     1048576            3            1          2          0\n"
			"brief                    refuses          5        0            0 "
			"           -            0            0          0          1\n";

	assert_ok(set(brief, 1, 1, &(struct slub_write){ .ttl_ms = 1 }));
	wait_until(strcmp(slubctl_run(scene.slubd, ARGS("maps"))->out, wanted) == 0);
	assert_contains(text_of(&scene, ARGS("maps", "--json")),
			"{\"maps\":[{\"name\":\"m\",\"capacity\":8,\"max_bytes\":1048576,"
			"\"evicts\":true,\"entries\":8,\"bytes\":1024,\"hits\":3,\"misses\":1,"
			"\"evictions\":2,\"expiries\":0,\"growth\":0},{\"name\":\"brief\",");
	assert_contains(text_of(&scene, ARGS("meminfo")), "\nMaps:                      1 kB\n");
	assert_int_equal(slubd_meminfo(scene.slubd, "map_objects"), 8);

	const char *text = text_of(&scene, ARGS("metrics"));

	for (const char *const *line =
		     ARGS("maps 2", "in_maps_bytes 1024", "in_maps_objects 8",
			  "map_entries{map=\"m\"} 8", "map_capacity_entries{map=\"brief\"} 5",
			  "map_bytes{map=\"m\"} 1024", "map_limit_bytes{map=\"m\"} 1048576",
			  "map_evicts{map=\"m\"} 1", "map_hits_total{map=\"m\"} 3",
			  "map_misses_total{map=\"m\"} 1", "map_evictions_total{map=\"m\"} 2",
			  "map_expiries_total{map=\"brief\"} 1");
	     *line; line++)
		assert_contains(text, text_format("\nslubd_%s\n", *line));

	text = text_of(&scene, ARGS("top"));
	assert_contains(text, " persistent, 1.0K in maps;");
	assert_contains(text, "\nMaps   1.0K in m, the most of 2: 8 of 8 entries, 75% hits, "
			      "2 evicted\n");

	char *all = got(slub_report(scene.heap, "statistics"));

	defer(free, all);
	assert_contains(all, wanted);
	slubd_restart(scene.slubd);
	assert_string_equal(text_of(&scene, ARGS("maps")), wanted);
	assert_ok(slub_map_destroy(brief));
}

static void test_no_client_is_blamed_for_a_map(void)
{
	struct scene scene = scene_new(8, 0, 0);
	void *root = got(slub_alloc(scene.heap, VALUE, SLUB_GROUP));
	struct slub_entry entry;

	got(slub_alloc_in(scene.heap, root, MIB, 0, 0));
	assert_contains(text_of(&scene, ARGS("top", "--client", text_format("%d", getpid()))),
			"\nOwned  1.0M, 0B of it persistent;");

	json_object *client = slubd_client(scene.slubd, slub_self(scene.heap));
	uint64_t group_bytes = json_number(client, "bytes");

	assert_in_range(group_bytes, MIB, MIB + 8 * KIB);
	assert_ok(put(scene.map, 1, root));
	assert_ok(get(scene.map, 1, &entry));
	assert_contains(text_of(&scene, ARGS("top")), "\nMaps   1.0M in m: 1 of 8 entries");
	client = slubd_client(scene.slubd, slub_self(scene.heap));
	assert_int_equal(json_number(client, "bytes"), 0);
	assert_int_equal(json_number(client, "pinned_bytes"), 0);
	assert_int_equal(slubd_meminfo(scene.slubd, "persistent_bytes"), 0);
	assert_in_range(slubd_meminfo(scene.slubd, "map_bytes"), group_bytes, group_bytes + ENTRY);
	assert_int_equal(
		json_number(slubctl_json(scene.slubd, ARGS("leaks", "--unreachable")), "objects"),
		0);
	assert_ok(slub_map_release(scene.map, &entry));
}

static void test_a_comparison_of_leaks_names_the_map(void)
{
	struct scene scene = scene_in_use();
	const char *saved = text_format("%s/saved", temp_dir());

	file_write(saved, "%s", text_of(&scene, ARGS("leaks", "--json")));
	for (uint64_t key = 0; key < 10; key++)
		drop(scene.map, key);
	assert_contains(text_of(&scene, ARGS("leaks", "--since", saved)), ", m (map); now 0 B");

	const char *text = text_of(&scene, ARGS("leaks", "--since", saved, "--json"));

	assert_contains(text, "\"channel\":\"\"");
	assert_contains(text, "\"map\":\"m\"");
}

static void test_odd_names_stay_text_and_stay_apart(void)
{
	struct scene scene = scene_new(1, 0, 0);

	assert_ok(set(got(slub_map_open(scene.heap, "a \"\xff", 1, 0, 0)), 1, 1, NULL));
	got(slub_map_open(scene.heap, "a \"\\xff", 1, 0, 0));
	assert_contains(text_of(&scene, ARGS("maps")), "\na\\x20\"\\xff ");
	assert_contains(text_of(&scene, ARGS("top")), " in a \"\\xff, ");
	assert_non_null(json_find(json_member(slubctl_json(scene.slubd, ARGS("maps")), "maps"),
				  "name", "a \"\\x5cxff"));
	assert_contains(text_of(&scene, ARGS("metrics")),
			"\nslubd_map_entries{map=\"a \\\"\\\\xff\"} 1\n"
			"slubd_map_entries{map=\"a \\\"\\\\x5cxff\"} 0\n");
	assert_string_equal(text_of(&scene, ARGS("maps", "destroy", "a\\x20\"\\xff")),
			    "the map a \"\\xff is destroyed\n");
	text_of(&scene, ARGS("maps", "destroy", "a\\x20\"\\x5cxff"));
	assert_null(strstr(text_of(&scene, ARGS("maps")), "xff"));
}

static void test_metrics_keep_to_the_largest_maps(void)
{
	struct scene scene = scene_in_use();
	size_t series = 0;

	for (int number = 0; number < MAPS_IN_METRICS; number++)
		slub_map_close(got(slub_map_open(scene.heap, text_format("%d", number), 1, 0, 0)));

	const char *text = text_of(&scene, ARGS("metrics"));

	assert_contains(text, "\nslubd_maps 257\n");
	assert_contains(text, "\nslubd_map_entries{map=\"m\"} 8\n");
	for (; (text = strstr(text, "\nslubd_map_entries{")); text++)
		series++;
	assert_int_equal(series, MAPS_IN_METRICS);
}

static void assert_slubctl_fails(const struct scene *scene, const char *const *arguments,
				 int status, const char *cause)
{
	const struct output *output = slubctl_run(scene->slubd, arguments);

	assert_int_equal(output->status, status);
	assert_contains(output->err, cause);
}

static void test_an_operator_s_destroy_frees_the_entries(void)
{
	struct scene scene = scene_new(1, 0, 0);
	slub_map *doomed = got(slub_map_open(scene.heap, "doomed", 8, 0, 0));

	assert_ok(set(doomed, 1, 1, NULL));
	text_of(&scene, ARGS("cache", "create", "destroy", "64"));
	assert_contains(text_of(&scene, ARGS("map", "destroy", "--json")), "\"slabs\":[]");
	assert_slubctl_fails(&scene, ARGS("map", "destroy", "doomed"), 2, "use maps destroy");
	assert_slubctl_fails(&scene, ARGS("maps", "doomed"), 2, "unexpected argument 'doomed'");
	assert_slubctl_fails(&scene, ARGS("maps", "destroy"), 2, "maps destroy needs NAME");
	assert_slubctl_fails(&scene, ARGS("channel", "destroy", "doomed"), 1, "no channel");
	assert_true(has(doomed, 1, 1));

	assert_string_equal(text_of(&scene, ARGS("maps", "destroy", "doomed", "--json")),
			    "{\"map\":\"doomed\",\"destroyed\":true}\n");
	assert_int_equal(set(doomed, 2, 2, NULL), -EPIPE);
	assert_null(strstr(text_of(&scene, ARGS("maps")), "doomed"));
	wait_until(slubd_active_bytes(scene.slubd) == 0);
	assert_slubctl_fails(&scene, ARGS("maps", "destroy", "doomed"), 1, "no map");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_figures_are_what_was_done),
		TEST(test_no_client_is_blamed_for_a_map),
		TEST(test_a_comparison_of_leaks_names_the_map),
		TEST(test_odd_names_stay_text_and_stay_apart),
		TEST(test_metrics_keep_to_the_largest_maps),
		TEST(test_an_operator_s_destroy_frees_the_entries),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
