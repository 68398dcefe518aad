/* Objects, names, slab maps, and an operator's free. */
#include "tests/integration/reports/ask.h"

#include <inttypes.h>

#define FREE_OBJECT(...) REQUEST(FREE_OBJECT, free_object, FreeObject, __VA_ARGS__)
#define FREE_OBJECTS(...) REQUEST(FREE_OBJECTS, free_objects, FreeObjects, __VA_ARGS__)
#define MAP_SLABS(...) REQUEST(MAP_SLABS, map_slabs, MapSlabs, __VA_ARGS__)

enum {
	SIZE = 512,
	OBJECTS = 600,
};

/* Of the objects in "widget", a third each are the tester's, the loader's and free again. */
static struct {
	slub_heap *heap;
	uint64_t offsets[OBJECTS];
	slub_ref refs[OBJECTS];
	slub_ref large;
} scene;

enum role {
	OWNED,
	PERSISTENT,
	FREED,
	ROLES,
};

static void scene_start(void)
{
	slub_heap *heap = scene.heap = ask_start(ARGS(SMALL_HEAP));
	slub_heap *loader = ask_connect_as("loader");
	slub_cache *own = slub_cache_create(heap, "widget", SIZE, 0, 0, NULL);
	slub_cache *loaded = slub_cache_create(loader, "widget", SIZE, 0, 0, NULL);

	for (size_t at = 0; at < OBJECTS; at++) {
		bool persists = at % ROLES == PERSISTENT;
		void *object =
			slub_cache_alloc(persists ? loaded : own, persists ? SLUB_PERSIST : 0);

		assert_non_null(object);
		scene.offsets[at] = slub_offset_of(persists ? loader : heap, object);
		scene.refs[at] = persists ? slub_ref_of(loader, object) : 0;
	}
	for (size_t at = FREED; at < OBJECTS; at += ROLES)
		assert_int_equal(slub_free(heap, slub_at(heap, scene.offsets[at])), 0);
	assert_int_equal(slub_publish(loader, "first", slub_peek(loader, scene.refs[1])), 0);
	slub_disconnect(loader);
	assert_int_equal(slub_publish(heap, "big one", slub_alloc(heap, MIB, 0)), 0);
	scene.large = slub_lookup(heap, "big one");
}

/* OBJECTS if the scene has none there. */
static size_t scene_find(uint64_t offset)
{
	size_t at = 0;

	while (at < OBJECTS && scene.offsets[at] != offset)
		at++;
	return at;
}

static const char *ref_text(slub_ref ref)
{
	return text_format("0x%016" PRIx64, ref);
}

static void assert_pages_list(const char *filter, enum role role)
{
	bool seen[OBJECTS] = { false };
	uint64_t cursor = 0;
	size_t count = 0;

	do {
		json_object *page = ask_json("objects %s limit=25 cursor=%" PRIu64, filter, cursor);

		assert_int_equal(json_rows(page, "objects"), 25);
		for (size_t row = 0; row < 25; row++, count++) {
			json_object *object = json_row(page, "objects", row);
			size_t at = scene_find(json_number(object, "offset"));

			assert_true(at < OBJECTS && at % ROLES == role && !seen[at]);
			seen[at] = true;
			assert_string_equal(json_text(object, "ref"), ref_text(scene.refs[at]));
			assert_string_equal(json_text(object, "cache"), "widget");
			assert_int_equal(json_number(object, "size"), SIZE);
			assert_string_equal(json_text(object, "command"),
					    role == OWNED ? "tester" : "loader");
			assert_string_equal(json_text(object, "name"), at == 1 ? "first" : "");
		}
		cursor = json_number(page, "next");
	} while (cursor);
	assert_int_equal(count, OBJECTS / ROLES);
}

static void test_objects_are_listed_once_by_each_filter(void)
{
	scene_start();

	uint64_t tag = json_number(json_row(ask_json("names"), "objects", 0), "id");

	assert_pages_list("cache=widget", PERSISTENT);
	assert_pages_list("program=loader", PERSISTENT);
	assert_pages_list(text_format("program=%" PRIu64, tag), PERSISTENT);
	assert_pages_list(text_format("client=%d", getpid()), OWNED);
	assert_pages_list(text_format("owner=%u", slub_self(scene.heap)), OWNED);
	assert_int_equal(json_rows(ask_json("objects"), "objects"), OBJECTS / ROLES + 1);
	assert_int_equal(json_rows(ask_json("objects program=nobody"), "objects"), 0);
	assert_int_equal(json_rows(ask_json("objects client=%d", asked->pid), "objects"), 0);
	assert_int_equal(json_rows(ask_json("objects cursor=%" PRIu64, UINT64_MAX), "objects"), 0);
	assert_int_equal(figure_after(ask_text("objects limit=2"), "\nmore: cursor="),
			 json_number(ask_json("objects limit=2"), "next"));
}

static void test_names_are_those_whose_objects_exist(void)
{
	scene_start();

	json_object *first = ask_json("names limit=1");
	const char *text = ask_text("names cursor=%" PRIu64, json_number(first, "next"));

	assert_string_equal(json_text(json_row(first, "objects", 0), "name"), "first");
	assert_int_equal(line_count(text), 2);
	assert_contains(text, ref_text(scene.large));
	assert_int_equal(figure_after(text, " kmalloc-large "), MIB);
	assert_contains(text, " big\\x20one\n");
	assert_string_equal(ask_text("names program=tester"), text);
	assert_string_equal(ask_text("names cache=kmalloc-large"), text);
	assert_int_equal(slub_free_ref(scene.heap, scene.refs[1]), 0);
	assert_string_equal(ask_text("names"), text);
	assert_int_equal(json_rows(ask_json("names cursor=%" PRIu64, UINT64_MAX), "objects"), 0);
}

static enum role holder_role(const Slubd__Holder *holder)
{
	if (!strcmp(holder->kind, "client") && holder->id == slub_self(scene.heap))
		return OWNED;
	if (!strcmp(holder->kind, "persistent") && !strcmp(holder->command, "loader"))
		return PERSISTENT;
	assert_true(!strcmp(holder->kind, "free") || !strcmp(holder->kind, "cpu"));
	return FREED;
}

static void slab_count_roles(const Slubd__SlabMap *map, const Slubd__Slab *slab, size_t *counts)
{
	uint32_t number = 0;

	for (size_t run = 0; run < slab->n_runs; run += 2) {
		assert_true(slab->runs[run] < map->n_holders);

		enum role role = holder_role(map->holders[slab->runs[run]]);

		for (uint32_t left = slab->runs[run + 1]; left; left--) {
			size_t at = scene_find(slab->offset + number++ * slab->stride);

			assert_int_equal(role, at < OBJECTS ? at % ROLES : FREED);
			counts[role]++;
		}
	}
	assert_int_equal(number, slab->objects);
}

static void test_the_map_gives_each_object_its_holder(void)
{
	size_t counts[ROLES] = { 0 }, drawn[UINT8_MAX] = { 0 };
	uint64_t cursor = 0;

	scene_start();
	do {
		const Slubd__SlabMap *map =
			wire_call(asked_socket,
				  MAP_SLABS(.cache = BYTES("widget"), .cursor = cursor, .limit = 3))
				->slab_map;

		assert_in_range(map->n_slabs, 1, 3);
		for (size_t at = 0; at < map->n_slabs; at++)
			slab_count_roles(map, map->slabs[at], counts);
		cursor = map->next;
	} while (cursor);
	assert_int_equal(counts[OWNED], OBJECTS / ROLES);
	assert_int_equal(counts[PERSISTENT], OBJECTS / ROLES);

	json_object *holders = json_member(ask_json("slab/widget/map"), "holders");
	const char *text = ask_text("slab/widget/map");

	assert_int_equal(json_number(json_find(holders, "kind", "client"), "objects"),
			 OBJECTS / ROLES);
	assert_contains(text, text_format("a      200 client tester, PID %d\n", getpid()));
	assert_contains(text, "A      200 persistent loader, program ");
	while ((text = strstr(text, "\n  ")))
		for (text += strlen("\n  "); *text != '\n'; text++)
			drawn[(uint8_t)*text]++;
	assert_int_equal(drawn['a'], OBJECTS / ROLES);
	assert_int_equal(drawn['A'], OBJECTS / ROLES);
	assert_true(drawn['.'] + drawn['+'] >= OBJECTS / ROLES);
}

static void test_a_ragged_map_ends_its_page_early(void)
{
	enum {
		PAIRS = 40000
	};
	slub_heap *heap = ask_start(ARGS(SMALL_HEAP));
	uint64_t cursor = 0, persistent = 0, pages = 0;

	for (size_t at = 0; at < 2 * (size_t)PAIRS; at++)
		assert_non_null(slub_alloc(heap, 8, at % 2 ? SLUB_PERSIST : 0));
	do {
		const Slubd__SlabMap *map =
			wire_call(asked_socket,
				  MAP_SLABS(.cache = BYTES("kmalloc-8"), .cursor = cursor))
				->slab_map;

		for (size_t at = 0; at < map->n_holders; at++)
			if (!strcmp(map->holders[at]->kind, "persistent"))
				persistent += map->holders[at]->objects;
		cursor = map->next;
		pages++;
	} while (cursor);
	assert_int_equal(pages, 2);
	assert_int_equal(persistent, PAIRS);
}

static void test_an_operator_frees_a_persistent_object_once(void)
{
	scene_start();

	ProtobufCBinaryData said =
		wire_call(asked_socket, FREE_OBJECT(.name = BYTES("big one")))->output->text;

	assert_string_equal(text_format("%.*s", (int)said.len, (char *)said.data),
			    text_format("freed %s: 1 MiB in kmalloc-large, made by tester\n",
					ref_text(scene.large)));
	assert_null(slub_peek(scene.heap, scene.large));
	assert_int_equal(slub_lookup(scene.heap, "big one"), 0);
	for (size_t at = PERSISTENT; at < OBJECTS; at += ROLES)
		wire_call(asked_socket, FREE_OBJECT(.ref = scene.refs[at]));
	wire_send(asked_socket, FREE_OBJECT(.ref = scene.refs[1]));
	assert_reply_refuses(asked_socket, ESTALE, ref_text(scene.refs[1]));
	assert_int_equal(slubd_active_bytes(asked), OBJECTS / ROLES * SIZE);
	for (size_t at = OWNED; at < OBJECTS; at += ROLES)
		assert_int_equal(slub_free(scene.heap, slub_at(scene.heap, scene.offsets[at])), 0);
	assert_heap_all_free(asked);
}

static void test_a_freed_object_s_ref_does_not_name_its_successor(void)
{
	slub_heap *heap = ask_start(ARGS(SMALL_HEAP));
	void *object = slub_alloc(heap, 40 * MIB, SLUB_PERSIST);
	slub_ref ref = slub_ref_of(heap, object);

	wire_call(asked_socket, FREE_OBJECT(.ref = ref));
	assert_ptr_equal(slub_alloc(heap, 40 * MIB, SLUB_PERSIST | SLUB_NOWAIT)
				 ?: slub_alloc(heap, 40 * MIB, SLUB_PERSIST),
			 object);
	wire_send(asked_socket, FREE_OBJECT(.ref = ref));
	assert_reply_refuses(asked_socket, ESTALE, "freed or taken");
	assert_int_equal(slubd_active_bytes(asked), 40 * MIB);
}

static void test_an_operator_frees_nothing_else(void)
{
	scene_start();

	slub_ref owned = slub_ref_of(scene.heap, slub_at(scene.heap, scene.offsets[OWNED]));
	uint64_t active = slubd_active_bytes(asked);
	const struct {
		const Slubd__Request *request;
		uint32_t error;
		const char *reason;
	} cases[] = {
		{ FREE_OBJECT(.ref = owned), EPERM, text_format("PID %d", getpid()) },
		{ FREE_OBJECT(.ref = scene.large + (UINT64_C(1) << 32)), ESTALE, "no object" },
		{ FREE_OBJECT(.ref = scene.large + 1), ESTALE, "no object" },
		{ FREE_OBJECT(.ref = UINT64_MAX), ESTALE, "no object" },
		{ FREE_OBJECT(.ref = UINT64_C(1) << 32), ESTALE, "no object" },
		{ FREE_OBJECT(.name = BYTES("second")), ENOENT, "name" },
		{ FREE_OBJECT(.name = BYTES("first\0")), EINVAL, "control character" },
		{ FREE_OBJECT(.ref = scene.large, .name = BYTES("first")), EINVAL, "not both" },
		{ FREE_OBJECT(.ref = scene.large, .format = 7), EINVAL, "no format 7" },
		{ FREE_OBJECT(), EINVAL, "a ref or a name" },
		{ FREE_OBJECTS(.include_published = true), EINVAL, "a cache or a program" },
		{ FREE_OBJECTS(.program = BYTES("\0")), EINVAL, "no NUL" },
	};

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		wire_send(asked_socket, cases[at].request);
		assert_reply_refuses(asked_socket, cases[at].error, cases[at].reason);
	}
	assert_int_equal(slubd_active_bytes(asked), active);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_objects_are_listed_once_by_each_filter),
		TEST(test_names_are_those_whose_objects_exist),
		TEST(test_the_map_gives_each_object_its_holder),
		TEST(test_a_ragged_map_ends_its_page_early),
		TEST(test_an_operator_frees_a_persistent_object_once),
		TEST(test_a_freed_object_s_ref_does_not_name_its_successor),
		TEST(test_an_operator_frees_nothing_else),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
