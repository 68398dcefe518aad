/* Every format gives what was really allocated. */
#include "proto/report-json.h"
#include "tests/integration/reports/ask.h"

#include <inttypes.h>
#include <pwd.h>

enum {
	SIZE = 1000,
	STRIDE = 1024,
	OWNED = 300,
	PERSISTENT = 70,
	ACTIVE = OWNED + PERSISTENT,
	LARGE = 1 << 20,
	OWNED_BYTES = OWNED * STRIDE + LARGE,
	PERSISTENT_BYTES = PERSISTENT * STRIDE,
	QUOTA = 32 << 20,
};

static void widgets_allocate(slub_heap *heap, int count, unsigned flags)
{
	slub_cache *cache = slub_cache_create(heap, "widget", SIZE, 64, 0, NULL);

	assert_non_null(cache);
	while (count--)
		assert_non_null(slub_cache_alloc(cache, flags));
}

/* The loader's own objects go with it. */
static slub_heap *scene_start(void)
{
	slub_heap *heap = ask_start(ARGS(SMALL_HEAP, "--quota", "32M"));
	slub_heap *loader = ask_connect_as("loader");

	widgets_allocate(loader, PERSISTENT, SLUB_PERSIST);
	widgets_allocate(loader, 5, 0);
	slub_disconnect(loader);
	widgets_allocate(heap, OWNED, 0);
	assert_non_null(slub_alloc(heap, LARGE, 0));
	ask_count();
	return heap;
}

static const char *own_account(void)
{
	const struct passwd *entry = getpwuid(geteuid());

	return entry ? text_format("%s", entry->pw_name) : text_format("%u", geteuid());
}

static const Slubd__Statistics *statistics_get(void)
{
	return wire_call(asked_socket, REQUEST(CENSUS, census, Census))->statistics;
}

static void test_figures_in_protobuf(void)
{
	slub_heap *heap = scene_start();
	const Slubd__Statistics *all;

	wait_until(!strcmp((all = statistics_get())->clients[0]->account, own_account()));

	const Slubd__Cache *cache = all->caches[0];
	const Slubd__Client *client = all->clients[0];
	const Slubd__Program *program = all->programs[0];
	uint64_t slabs = cache->empty_slabs + cache->partial_slabs + cache->full_slabs;

	assert_int_equal(all->total_bytes, 64 * MIB);
	assert_int_equal(all->active_bytes, OWNED_BYTES + PERSISTENT_BYTES);
	assert_int_equal(all->persistent_objects, PERSISTENT);
	assert_int_equal(all->slab_bytes, cache->slab_bytes + LARGE);

	assert_string_equal(cache->name, "widget");
	assert_int_equal(cache->active_objects, ACTIVE);
	assert_int_equal(cache->objects, slabs * cache->objects_per_slab);
	assert_int_equal(cache->waste_bytes, cache->slab_bytes - cache->objects * SIZE);
	assert_int_equal(cache->growths - cache->releases, slabs);

	assert_int_equal(all->n_clients, 1);
	assert_int_equal(client->owner, slub_self(heap));
	assert_int_equal(client->pid, getpid());
	assert_int_equal(client->quota, QUOTA);
	assert_int_equal(client->bytes, OWNED_BYTES);
	assert_int_equal(client->n_caches, 2);
	assert_string_equal(client->caches[0]->cache, "kmalloc-large");
	assert_string_equal(client->caches[1]->cache, "widget");
	assert_int_equal(client->caches[1]->objects, OWNED);

	assert_string_equal(program->command, "loader");
	assert_int_equal(program->clients, 0);
	assert_int_equal(program->bytes, PERSISTENT_BYTES);
	assert_int_equal(program->caches[0]->objects, PERSISTENT);
}

static void test_the_frames_of_the_manual_get_statistics(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int socket = wire_connect(slubd->socket);

	wire_write(socket, "\0\0\0\x04\x0a\x02\x08\x01", 8);

	uint64_t id = wire_receive(socket)->welcome->heap_id;

	wire_write(socket, "\0\0\0\x02\x72\0", 6);
	assert_int_equal(wire_receive(socket)->statistics->heap_id, id);
}

static void test_figures_in_json(void)
{
	scene_start();

	json_object *all = ask_json("statistics");
	json_object *of_memory[] = { all, ask_json("meminfo") };
	json_object *of_owners[] = { all, ask_json("clients") };
	json_object *caches[] = { json_row(all, "caches", 0), ask_json("slab/widget"),
				  json_row(ask_json("slabinfo"), "caches", 0) };

	for (size_t at = 0; at < 2; at++) {
		json_object *client = json_row(of_owners[at], "clients", 0);
		json_object *program = json_row(of_owners[at], "programs", 0);

		assert_int_equal(json_number(of_memory[at], "active_bytes"),
				 OWNED_BYTES + PERSISTENT_BYTES);
		assert_int_equal(json_number(client, "bytes"), OWNED_BYTES);
		assert_int_equal(json_number(json_row(client, "caches", 1), "objects"), OWNED);
		assert_string_equal(json_text(program, "command"), "loader");
		assert_int_equal(json_number(program, "objects"), PERSISTENT);
	}
	for (size_t at = 0; at < ARRAY_SIZE(caches); at++) {
		assert_int_equal(json_number(caches[at], "active_objects"), ACTIVE);
		assert_int_equal(json_number(caches[at], "stride"), STRIDE);
	}
	assert_int_equal(json_number(ask_json("slab/widget/objects"), "objects"), ACTIVE);
	assert_string_equal(json_text(of_memory[1], "heap_id"),
			    text_format("0x%016" PRIx64, statistics_get()->heap_id));
}

static void test_figures_in_text(void)
{
	scene_start();

	const char *meminfo = ask_text("meminfo"), *clients = ask_text("clients");
	const char *programs = strstr(clients, "PROGRAM");
	uint64_t free_bytes = 0;

	assert_int_equal(figure_after(ask_text("slabinfo"), "\nwidget "), ACTIVE);
	assert_int_equal(figure_after(ask_text("slab/widget"), "\nobjects "), ACTIVE);
	assert_string_equal(ask_text("slab/widget/object_size"), "1000\n");
	assert_int_equal(figure_after(meminfo, "Active:") * KIB, OWNED_BYTES + PERSISTENT_BYTES);
	assert_int_equal(figure_after(meminfo, "Persistent:") * KIB, PERSISTENT_BYTES);
	assert_int_equal(figure_after(clients, have_rseq() ? " rseq " : " direct "), OWNED + 1);
	assert_int_equal(figure_after(clients, " in widget "), OWNED);
	assert_non_null(programs);
	assert_contains(programs, " gone ");
	assert_int_equal(figure_after(programs, " in widget "), PERSISTENT);

	for (char *at = (char *)ask_text("buddyinfo"); (at = strstr(at, "Normal"));) {
		at += strlen("Normal");
		for (unsigned order = 0; order <= SHM_MAX_ORDER; order++)
			free_bytes += strtoull(at, &at, 10) * SHM_PAGE_SIZE << order;
	}
	assert_int_equal(free_bytes, figure_after(meminfo, "HeapFree:") * KIB);
}

static void test_figures_in_metrics(void)
{
	slub_heap *heap = scene_start();
	slub_cache *cache = slub_cache_create(heap, "widget", SIZE, 64, 0, NULL);
	const char *text = ask_text("metrics");

	assert_int_equal(figure_after(text, "\nslubd_heap_active_bytes "),
			 OWNED_BYTES + PERSISTENT_BYTES);
	assert_int_equal(figure_after(text, "\nslubd_cache_active_objects{cache=\"widget\"}"),
			 ACTIVE);
	assert_int_equal(figure_after(strstr(text, "\nslubd_client_bytes{"), "} "), OWNED_BYTES);
	assert_int_equal(figure_after(strstr(text, "\nslubd_program_bytes{"), "} "),
			 PERSISTENT_BYTES);
	assert_int_equal(figure_after(text, "\nslubd_allocation_failures_total "), 0);

	assert_int_equal(slub_cache_set_limit(cache, ACTIVE), 0);
	while (slub_cache_alloc(cache, 0))
		;
	text = ask_text("metrics");
	assert_int_equal(figure_after(text, "\nslubd_allocation_failures_total "), 1);
	assert_int_equal(figure_after(text, "\nslubd_cache_limit_objects{cache=\"widget\"}"),
			 ACTIVE);
}

static void test_slub_report_takes_arguments(void)
{
	slub_heap *heap = scene_start();
	AUTO_FREE char *text = slub_report(heap, "objects  cache=widget limit=3 ");

	assert_non_null(text);
	assert_string_equal(text, ask_text("objects cache=widget limit=3"));
	assert_int_equal(line_count(text), 5);
	assert_null(slub_report(heap, "objects a b c d e f g h i"));
	assert_contains(slub_last_error(), "too many arguments");
	assert_null(slub_report(heap, "slab/gadget"));
	assert_int_equal(errno, EINVAL);
	assert_contains(slub_last_error(), "no cache 'gadget'");
}

static void test_a_bad_query_names_its_fault(void)
{
	const struct {
		const char *line;
		uint32_t error;
		const char *reason;
	} cases[] = {
		{ "vmstat", ENOENT, "ask for slabinfo, meminfo" },
		{ "slab/none", ENOENT, "no cache 'none'" },
		{ "slab/none/map", ENOENT, "no cache 'none'" },
		{ "slab/\x1b\xff/order", ENOENT, "no cache '\\x1b\\xff'" },
		{ "slab/kmalloc-64/colour", ENOENT, "no attribute 'colour'" },
		{ text_format("slab/%0300d", 0), ENOENT, "no report" },
		{ "objects cache=none", ENOENT, "no cache 'none'" },
		{ "metrics", EINVAL, "no JSON form" },
		{ "meminfo limit=1", EINVAL, "it takes none" },
		{ "names client=1", EINVAL, "it takes cache, program, limit, cursor" },
		{ "objects limit=1 limit=1", EINVAL, "twice" },
		{ "objects limit=", EINVAL, "1 to 255 bytes" },
		{ "objects limit=0", EINVAL, "from 1 to 10000" },
		{ "objects limit=10001", EINVAL, "from 1 to 10000" },
		{ "objects cursor=-1", EINVAL, "not '-1'" },
		{ "objects cursor=18446744073709551616", EINVAL, "cursor must be" },
		{ "objects client=1x", EINVAL, "not '1x'" },
		{ "objects client=1 program=a", EINVAL, "one of them" },
		{ "objects a b c d e f g h i", EINVAL, "at most 8" },
		{ "slab/kmalloc-64/map limit=4097", EINVAL, "from 1 to 4096" },
	};

	ask_start(ARGS(SMALL_HEAP));
	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		const Slubd__Reply *reply = ask(cases[at].line, SLUBD__FORMAT__FORMAT_JSON);

		assert_contains(reply->reason, cases[at].reason);
		assert_int_equal(reply->error, cases[at].error);
	}
}

static void test_a_message_has_what_its_json_has(void)
{
	static const char *const lines[] = { "aliases", "slab/widget/map", "sites/1,2", "errors",
					     "whatis offset=2097152" };

	scene_start();
	for (size_t at = 0; at < ARRAY_SIZE(lines); at++) {
		ProtobufCBinaryData json = ask(lines[at], SLUBD__FORMAT__FORMAT_JSON)->output->text;
		const char *expected = text_format("%.*s", (int)json.len, (char *)json.data);
		const Slubd__Reply *reply = ask(lines[at], SLUBD__FORMAT__FORMAT_MESSAGE);
		AUTO_FREE char *text = NULL;
		size_t length;
		FILE *out = open_memstream(&text, &length);

		assert_int_equal(reply->error, 0);
		assert_int_not_equal(reply->body_case, SLUBD__REPLY__BODY_OUTPUT);
		json_write(out, (const void *)reply->statistics, NULL);
		fputc('\n', out);
		assert_int_equal(fclose(out), 0);
		assert_string_equal(text, expected);
	}
	assert_int_equal(ask("leaks", SLUBD__FORMAT__FORMAT_MESSAGE)->leaks->objects, ACTIVE + 1);
	assert_int_equal(ask("meminfo", SLUBD__FORMAT__FORMAT_MESSAGE)->error, EINVAL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_figures_in_protobuf),
		TEST(test_the_frames_of_the_manual_get_statistics),
		TEST(test_figures_in_json),
		TEST(test_figures_in_text),
		TEST(test_figures_in_metrics),
		TEST(test_slub_report_takes_arguments),
		TEST(test_a_bad_query_names_its_fault),
		TEST(test_a_message_has_what_its_json_has),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
