/* A name with markup, quotes, line ends, escapes or invalid UTF-8 is refused or stays text. */
#include "tests/integration/reports/odd-scene.h"

#define COMMAND_COLUMN " <i>\"\\x20\\x0a\\x1b[2J\\xff\\"
#define NAME_COLUMN " <a>\"\\x20\\xc2\\x9b\\xe2\\x80\\xa8\\xc3\\x20\xc3\xa9\n"

/* Printable ASCII and line ends, but for the one whole character of ODD_NAME. */
static void assert_plain(const char *text)
{
	for (const char *at = text; *at; at++) {
		if (!strncmp(at, "\xc3\xa9", 2))
			at++;
		else if (*at != '\n' && (*at < ' ' || *at > '~'))
			fail_msg("byte %td is not plain: %s", at - text, text);
	}
}

static void test_odd_names_are_refused_where_they_would_split_a_line(void)
{
	static const char *const caches[] = { "a b", "a\nb", "\x1b[2J", "\xff", "a/b", "#a", ".." };
	static const char *const objects[] = { "a\nb", "a\rb", "\x1b[2J", "\x7f" };
	slub_heap *heap = ask_start(ARGS(SMALL_HEAP));

	for (size_t at = 0; at < ARRAY_SIZE(caches); at++) {
		assert_null(slub_cache_create(heap, caches[at], 64, 0, 0, NULL));
		assert_int_equal(errno, EINVAL);
	}
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		assert_int_equal(slub_publish(heap, objects[at], slub_alloc(heap, 8, 0)), -EINVAL);
}

static void test_odd_names_stay_one_column_in_text(void)
{
	static const char *const cases[][2] = {
		{ "slabinfo", "\n" ODD_CACHE " " },
		{ "slab", ODD_CACHE "\n" },
		{ "slab/" ODD_CACHE, "\nobjects        2 " },
		{ "slab/" ODD_CACHE "/map", "client" COMMAND_COLUMN ", PID" },
		{ "slab/" ODD_CACHE "/map", "persistent" COMMAND_COLUMN ", program" },
		{ "clients", COMMAND_COLUMN " " },
		{ "clients", " in " ODD_CACHE " " },
		{ "statistics", COMMAND_COLUMN " " },
		{ "objects", COMMAND_COLUMN NAME_COLUMN },
		{ "names", COMMAND_COLUMN NAME_COLUMN },
		{ "metrics", "{cache=\"<b>\\\"c'\\\\n}{,=&%s\"} 2\n" },
		{ "metrics", ",command=\"<i>\\\" \\\\x0a\\\\x1b[2J\\\\xff\\\\\",account=" },
	};

	odd_scene_start();
	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		const char *text = ask_text("%s", cases[at][0]);

		assert_plain(text);
		assert_contains(text, cases[at][1]);
	}

	ProtobufCBinaryData said =
		wire_call(asked_socket,
			  REQUEST(FREE_OBJECT, free_object, FreeObject, .name = BYTES(ODD_NAME)))
			->output->text;

	assert_contains(text_format("%.*s", (int)said.len, (char *)said.data),
			ODD_CACHE ", made by" COMMAND_COLUMN "\n");
}

static void test_odd_names_stay_strings_in_json(void)
{
	odd_scene_start();

	json_object *all = ask_json("statistics"), *map = ask_json("slab/%s/map", ODD_CACHE);
	json_object *objects[] = { json_row(ask_json("objects"), "objects", 0),
				   json_row(ask_json("names cache=%s", ODD_CACHE), "objects", 0) };
	json_object *owners[] = { json_row(all, "clients", 0), json_row(all, "programs", 0),
				  json_row(ask_json("clients"), "clients", 0) };

	assert_string_equal(json_text(json_row(ask_json("slabinfo"), "caches", 0), "name"),
			    ODD_CACHE);
	assert_string_equal(json_text(ask_json("slab/%s", ODD_CACHE), "name"), ODD_CACHE);
	assert_string_equal(json_text(map, "cache"), ODD_CACHE);
	assert_non_null(json_find(json_member(map, "holders"), "command", ODD_COMMAND_SHOWN));
	for (size_t at = 0; at < ARRAY_SIZE(owners); at++) {
		assert_string_equal(json_text(owners[at], "command"), ODD_COMMAND_SHOWN);
		assert_string_equal(json_text(json_row(owners[at], "caches", 0), "cache"),
				    ODD_CACHE);
	}
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
		assert_string_equal(json_text(objects[at], "command"), ODD_COMMAND_SHOWN);
		assert_string_equal(json_text(objects[at], "name"), ODD_NAME_SHOWN);
	}
}

static void test_odd_names_are_valid_strings_in_protobuf(void)
{
	odd_scene_start();

	const Slubd__Statistics *all =
		wire_call(asked_socket, REQUEST(CENSUS, census, Census))->statistics;

	assert_string_equal(all->caches[0]->name, ODD_CACHE);
	assert_string_equal(all->clients[0]->command, ODD_COMMAND_SHOWN);
	assert_string_equal(all->programs[0]->command, ODD_COMMAND_SHOWN);

	const Slubd__SlabMap *map = wire_call(asked_socket, REQUEST(MAP_SLABS, map_slabs, MapSlabs,
								    .cache = BYTES(ODD_CACHE)))
					    ->slab_map;
	size_t named = 0;

	for (size_t at = 0; at < map->n_holders; at++)
		named += strcmp(map->holders[at]->command, ODD_COMMAND_SHOWN) == 0;
	assert_int_equal(named, 2);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_odd_names_are_refused_where_they_would_split_a_line),
		TEST(test_odd_names_stay_one_column_in_text),
		TEST(test_odd_names_stay_strings_in_json),
		TEST(test_odd_names_are_valid_strings_in_protobuf),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
