/* The commands for caches and objects, the map and top's batch mode, against a real daemon. */
#include "tests/support/support.h"

#include <inttypes.h>
#include <sys/prctl.h>

static struct slubd *slubd;
static slub_heap *heap;
static slub_cache *cache;

static void client_stop(void *context)
{
	(void)context;
	slub_disconnect(heap);
}

static void client_start(size_t object_size)
{
	must(prctl(PR_SET_NAME, "tester"));
	slubd = slubd_start(ARGS("--size", "64M", "--hugepages", "off"));
	heap = slubd_connect(slubd);
	defer(client_stop, NULL);
	cache = slub_cache_create(heap, "job", object_size, 0, 0, NULL);
	assert_non_null(cache);
}

/* Returns the last. */
static void *allocate(size_t count, unsigned flags)
{
	void *object = NULL;

	while (count--) {
		object = slub_cache_alloc(cache, flags);
		assert_non_null(object);
	}
	return object;
}

static void assert_fails(const char *const *arguments, const char *cause)
{
	const struct output *output = slubctl_run(slubd, arguments);

	assert_contains(output->err, cause);
	assert_string_equal(output->out, "");
	assert_int_equal(output->status, 1);
}

static size_t occurrences(const char *text, const char *part)
{
	size_t count = 0;

	for (const char *end = strchr(text, '\0');
	     (text = memmem(text, (size_t)(end - text), part, strlen(part))); text++)
		count++;
	return count;
}

static json_object *list_of(const char *const *arguments, const char *key)
{
	return json_member(slubctl_json(slubd, arguments), key);
}

static void test_cache_from_creation_to_destruction(void)
{
	client_start(64);
	assert_string_equal(
		json_text(slubctl_json(slubd, ARGS("cache", "create", "a\"b", "4k", "--align",
						   "256", "--hwcache-align")),
			  "cache"),
		"a\"b");

	slub_cache *made = slub_cache_create(heap, "a\"b", 4096, 256, SLUB_HWCACHE_ALIGN, NULL);

	assert_non_null(made);
	assert_fails(ARGS("cache", "create", "a\"b", "8"), "a\"b");
	assert_int_equal(
		json_number(slubctl_json(slubd, ARGS("cache", "limit", "a\"b", "500")), "limit"),
		500);
	assert_string_equal(slubctl_text(slubd, ARGS("cache", "show", "a\"b", "limit")), "500\n");
	assert_contains(slubctl_text(slubd, ARGS("cache", "limit", "a\"b", "none")),
			"has no limit");
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("cache", "show", "a\"b")), "limit"),
			 0);
	assert_int_equal(json_number(command_json(), "align"), 256);

	void *object = slub_cache_alloc(made, 0);

	assert_fails(ARGS("cache", "destroy", "a\"b"), "a\"b");
	assert_int_equal(slub_free(heap, object), 0);
	assert_int_equal(slub_free(heap, allocate(1, 0)), 0);
	slubctl_text(slubd, ARGS("cache", "shrink", "a\"b"));
	assert_int_equal(json_number(slubd_cache(slubd, "a\"b"), "slab_bytes"), 0);
	assert_true(json_number(slubd_cache(slubd, "job"), "slab_bytes") > 0);
	assert_contains(slubctl_text(slubd, ARGS("cache", "destroy", "a\"b")), "is destroyed");
	assert_null(slubd_cache(slubd, "a\"b"));
}

static void test_cache_takes_letters_for_debugging(void)
{
	client_start(64);
	slubctl_text(slubd, ARGS("cache", "create", "watched", "64", "--debug", "z"));
	assert_true(json_number(slubd_cache(slubd, "watched"), "stride") > 64);
}

static void test_a_missing_cache_is_named(void)
{
	client_start(64);
	for (const char *const *verb = ARGS("destroy", "shrink", "show"); *verb; verb++)
		assert_fails(ARGS("cache", *verb, "absent"), "absent");
	assert_fails(ARGS("cache", "show", "job/map"), "job/map");
	assert_fails(ARGS("map", "absent"), "absent");
	assert_fails(ARGS("top", "--cache", "absent"), "absent");
}

static void test_objects_follows_the_pages(void)
{
	client_start(64);
	allocate(10500, SLUB_PERSIST);
	allocate(7, 0);
	assert_non_null(slub_alloc(heap, 8, SLUB_PERSIST));

	const char *text = slubctl_text(slubd, ARGS("objects", "--cache", "job"));

	assert_int_equal(occurrences(text, " job "), 10500);
	assert_int_equal(occurrences(text, "\n"), 1 + 10500);
	assert_int_equal(json_object_array_length(
				 list_of(ARGS("objects", "--program", "tester"), "objects")),
			 10501);
	assert_int_equal(occurrences(slubctl_text(slubd, ARGS("objects", "--limit", "3")), "\n"),
			 1 + 3);
	assert_int_equal(
		json_object_array_length(list_of(
			ARGS("objects", "--client", text_format("%d", getpid())), "objects")),
		7);
	assert_int_equal(json_object_array_length(list_of(ARGS("names"), "objects")), 0);
}

/* Neighbours differ in size, program and name, and there are more kinds of them than memos. */
static void test_each_row_describes_its_own_object(void)
{
	enum {
		OBJECTS = 3000
	};
	static const char *const commands[] = { "one", "two", "three" };
	const char *rows[OBJECTS];
	slub_heap *heaps[ARRAY_SIZE(commands)];

	slubd = slubd_start(ARGS("--size", "64M", "--hugepages", "off", "--size-classes=packed"));
	for (size_t at = 0; at < ARRAY_SIZE(heaps); at++) {
		must(prctl(PR_SET_NAME, commands[at]));
		heaps[at] = slubd_connect(slubd);
	}
	for (size_t at = 0; at < OBJECTS; at++) {
		slub_heap *maker = heaps[at % 3];
		size_t size = 16 * (1 + at % 400);
		void *object = slub_alloc(maker, size, SLUB_PERSIST);
		const char *name = at % 101 ? "-" : text_format("first-%zu", at);

		if (at % 101 == 0)
			assert_int_equal(slub_publish(maker, name, object), 0);
		if (at % 202 == 0)
			assert_int_equal(slub_publish(maker, text_format("%zu", at), object), 0);
		rows[at] = text_format("0x%016" PRIx64 " %14" PRIu64 "%10zu %10zu %-16s %s",
				       slub_ref_of(maker, object), slub_offset_of(maker, object),
				       slub_usable_size(maker, object), 1 + at % 3,
				       commands[at % 3], name);
	}
	for (size_t at = 0; at < ARRAY_SIZE(heaps); at++)
		slub_disconnect(heaps[at]);

	const char *text = slubctl_text(slubd, ARGS("objects"));
	const int head = 18 + 1 + 14;

	assert_int_equal(occurrences(text, "\n"), 1 + OBJECTS);
	for (size_t at = 0; at < OBJECTS; at += 5) {
		const char *row = strstr(text, text_format("\n%.*s ", head, rows[at]));

		assert_non_null(row);
		row += 1 + head;
		assert_non_null(memmem(row, strcspn(row, "\n") + 1,
				       text_format("%s\n", rows[at] + head),
				       strlen(rows[at] + head) + 1));
	}
}

static void test_free_takes_a_ref_or_a_name(void)
{
	client_start(64);

	const char *ref =
		text_format("0x%016" PRIx64, slub_ref_of(heap, allocate(1, SLUB_PERSIST)));

	assert_int_equal(slub_publish(heap, "table", allocate(1, 0)), 0);
	assert_int_equal(slub_publish(heap, "0x10", allocate(1, 0)), 0);
	assert_contains(slubctl_text(slubd, ARGS("objects")), ref);
	assert_contains(slubctl_text(slubd, ARGS("names")), "table");
	slubctl_text(slubd, ARGS("free", ref));
	assert_int_equal(slubctl_run(slubd, ARGS("free", ref))->status, 1);
	slubctl_json(slubd, ARGS("free", "table"));
	assert_int_equal(slubctl_run(slubd, ARGS("free", "0x10"))->status, 1);
	assert_int_equal(slubd_active_bytes(slubd), 64);
	slubctl_text(slubd, ARGS("free", "--name", "0x10"));
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_names_can_be_given_as_they_are_printed(void)
{
	client_start(1024);
	must(prctl(PR_SET_NAME, "my t\\x2d\xff"));

	slub_heap *odd = slubd_connect(slubd);
	const char *command = "my\\x20t\\x2d\\xff";

	assert_int_equal(slub_publish(odd, "a b", slub_alloc(odd, 8, 0)), 0);
	assert_int_equal(slub_publish(odd, "c\\x20d", slub_alloc(odd, 8, 0)), 0);
	slub_channel_close(slub_channel_open(odd, "e \\f", 1));
	slub_disconnect(odd);
	assert_check_passes(slubd);
	assert_contains(slubctl_text(slubd, ARGS("names")), text_format(" %s  a\\x20b\n", command));
	assert_int_equal(
		occurrences(slubctl_text(slubd, ARGS("objects", "--program", command)), command),
		2);
	assert_contains(slubctl_text(slubd, ARGS("leaks", "--program", command)), "kmalloc-8");
	assert_contains(slubctl_text(slubd, ARGS("top", "--program", command)), "\nkmalloc-8 ");
	slubctl_text(slubd, ARGS("free", "a\\x20b"));
	slubctl_text(slubd, ARGS("free", "c\\x20d"));
	assert_int_equal(slubd_active_bytes(slubd), 0);
	assert_fails(ARGS("free", "a\\x20b"), "'a\\x20b'");
	assert_contains(slubctl_text(slubd, ARGS("channels")), "\ne\\x20\\x5cf ");
	slubctl_text(slubd, ARGS("channel", "destroy", "e\\x20\\x5cf"));
	assert_null(strstr(slubctl_text(slubd, ARGS("channels")), "x5cf"));
}

static void test_words_are_read_in_any_case(void)
{
	client_start(64);
	slubctl_text(slubd, ARGS("top", "--sort", "Growth", "--by", "CACHE"));
	slubctl_text(slubd, ARGS("tune", "job", "--limit", "AUTO"));
	assert_contains(slubctl_text(slubd, ARGS("cache", "limit", "job", "None")), "has no limit");
	slubctl_text(slubd,
		     ARGS("free",
			  text_format("0X%" PRIX64, slub_ref_of(heap, allocate(1, SLUB_PERSIST)))));
}

static void test_a_limit_is_confirmed_as_it_is_kept(void)
{
	client_start(64);

	uint64_t said = json_number(
		slubctl_json(slubd, ARGS("cache", "limit", "job", "99999999999")), "limit");

	assert_int_equal(said, json_number(slubd_cache(slubd, "job"), "limit"));
}

static void test_top_opens_a_merged_cache(void)
{
	client_start(64);

	slub_cache *merged = slub_cache_create(heap, "merged", 1024, 0, SLUB_MERGE, NULL);

	assert_non_null(slub_cache_alloc(merged, 0));
	assert_check_passes(slubd);
	assert_int_equal(json_number(json_find(list_of(ARGS("top", "--cache", "merged"), "rows"),
					       "kind", "client"),
				     "bytes"),
			 1024);
}

static void test_metrics_in_both_formats(void)
{
	client_start(64);
	assert_contains(slubctl_text(slubd, ARGS("metrics")), "\nslubd_heap_size_bytes 67108864\n");
	assert_int_equal(json_number(slubctl_json(slubd, ARGS("metrics")), "total_bytes"),
			 64 * MIB);
}

static void test_map_has_a_mark_for_each_object(void)
{
	client_start(1024);
	allocate(100, 0);
	allocate(30, SLUB_PERSIST);

	uint64_t objects = json_number(slubd_cache(slubd, "job"), "objects");
	char *picture = text_format("%s", slubctl_text(slubd, ARGS("map", "job")));

	assert_contains(picture, text_format("130 of %" PRIu64 " objects in use", objects));
	assert_contains(picture,
			text_format("tester, pid %d\n      B         30      30 KiB", getpid()));
	assert_null(strchr(picture, '\033'));
	*strstr(picture, "OBJECTS") = '\0';
	assert_int_equal(occurrences(picture, "A"), 100);
	assert_int_equal(occurrences(picture, "B"), 30);
	assert_int_equal(occurrences(picture, ".") + occurrences(picture, "+"), objects - 130);
	assert_contains(slubctl_text(slubd, ARGS("map", "job", "--color", "always")),
			"\033[0;31mA");
	assert_int_equal(
		json_number(json_find(list_of(ARGS("map", "job"), "holders"), "kind", "persistent"),
			    "objects"),
		30);
	assert_contains(slubctl_text(slubd, ARGS("map", "job", "--from", "1", "--limit", "1")),
			"1 slab from 1 on");
	assert_string_equal(slubctl_text(slubd, ARGS("map", "kmalloc-8")),
			    "kmalloc-8: 0 slabs, 0 of 0 objects in use\n");
}

static void test_top_prints_tables_without_a_terminal(void)
{
	client_start(1024);
	allocate(2048, 0);
	allocate(3072, SLUB_PERSIST);
	assert_check_passes(slubd);

	const char *text = slubctl_text(slubd, ARGS("top"));

	assert_int_equal(occurrences(text, "Heap "), 1);
	assert_contains(text, "5.0M, 3.0M of it persistent; 1 client;");
	assert_contains(text, "MOST IN\npersistent  tester ");
	assert_int_equal(
		occurrences(slubctl_text(slubd, ARGS("top", "-n", "2", "-d", ".1", "--limit", "1")),
			    "  job\n"),
		2);
	assert_int_equal(
		json_number(json_find(list_of(ARGS("top", "--by", "cache"), "rows"), "name", "job"),
			    "bytes"),
		5 * MIB);
	assert_int_equal(json_number(json_find(list_of(ARGS("top", "--cache", "job"), "rows"),
					       "kind", "client"),
				     "bytes"),
			 2 * MIB);
	assert_contains(slubctl_text(slubd, ARGS("top", "--client", text_format("%d", getpid()))),
			"\njob      2.0M ");
	assert_contains(slubctl_text(slubd, ARGS("top", "--program", "tester")),
			"\njob      3.0M ");
	assert_contains(
		slubctl_text(slubd, ARGS("top", "--owner", text_format("%u", slub_self(heap)))),
		"\njob      2.0M ");
	assert_fails(ARGS("top", "--owner", "1"), "no client has the owner number 1");
	assert_fails(ARGS("top", "--client", "1"), "no client has the PID 1");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_cache_from_creation_to_destruction),
		TEST(test_cache_takes_letters_for_debugging),
		TEST(test_a_missing_cache_is_named),
		TEST(test_objects_follows_the_pages),
		TEST(test_each_row_describes_its_own_object),
		TEST(test_free_takes_a_ref_or_a_name),
		TEST(test_names_can_be_given_as_they_are_printed),
		TEST(test_words_are_read_in_any_case),
		TEST(test_a_limit_is_confirmed_as_it_is_kept),
		TEST(test_top_opens_a_merged_cache),
		TEST(test_metrics_in_both_formats),
		TEST(test_map_has_a_mark_for_each_object),
		TEST(test_top_prints_tables_without_a_terminal),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
