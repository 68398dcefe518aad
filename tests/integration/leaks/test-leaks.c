/* slubctl leaks and whatis, against a real daemon. */
#include "tests/support/client.h"

#include <sched.h>
#include <unistd.h>

#define START(...) slubd_start(ARGS("--size", "64M", "--hugepages", "off", __VA_ARGS__))
#define NUMBER(number) text_format("%" PRIu64, (uint64_t)(number))
#define HEX(number) text_format("%#" PRIx64, (uint64_t)(number))

static NOINLINE void *make_session(slub_heap *heap, unsigned flags)
{
	return got(slub_alloc(heap, 64, flags));
}

static NOINLINE void *make_ticket(slub_heap *heap)
{
	return got(slub_alloc(heap, 60, 0));
}

/* A loop that was unrolled would have several call sites. */
static NOINLINE void make_many(slub_heap *heap, volatile int sessions, volatile int tickets)
{
	while (sessions-- > 0)
		make_session(heap, 0);
	while (tickets-- > 0)
		make_ticket(heap);
}

static json_object *row(json_object *report, const char *list, size_t at)
{
	json_object *found = json_object_array_get_idx(json_member(report, list), at);

	assert_non_null(found);
	return found;
}

static size_t rows(json_object *report, const char *list)
{
	return json_object_array_length(json_member(report, list));
}

static int64_t json_signed(json_object *object, const char *key)
{
	return json_object_get_int64(json_member(object, key));
}

#define assert_caller(tree, name) \
	assert_contains(json_text(row(tree, "stack", 0), "function"), name)

static void assert_refusal(const struct output *output, int status, const char *cause)
{
	assert_contains(output->err, cause);
	assert_int_equal(output->status, status);
}

static void leave_sessions(void *context)
{
	slub_heap *heap = slubd_connect(context);

	for (volatile int left = 7; left; left--)
		make_session(heap, SLUB_PERSIST);
}

static void test_leaks_are_grouped_by_site_and_owner(void)
{
	struct slubd *slubd = START("--debug", "U");

	child_run(leave_sessions, slubd);

	slub_heap *heap = client_new(slubd);

	make_many(heap, 2000, 3);
	assert_ok(slub_free(heap, make_ticket(heap)));

	json_object *report = slubctl_json(slubd, ARGS("leaks"));

	assert_int_equal(rows(report, "groups"), 3);
	assert_int_equal(json_number(report, "bytes"), 2010 * 64);
	assert_int_equal(json_number(row(report, "groups", 0), "objects"), 2000);
	assert_int_equal(json_number(row(report, "groups", 0), "pid"), getpid());
	assert_int_equal(json_object_get_int(row(row(report, "groups", 0), "ages", 0)) +
				 json_object_get_int(row(row(report, "groups", 0), "ages", 1)),
			 2000);
	assert_caller(row(report, "groups", 0), "make_session");
	assert_string_equal(json_text(row(report, "groups", 1), "kind"), "persistent");
	assert_caller(row(report, "groups", 1), "make_session");
	assert_caller(row(report, "groups", 2), "make_ticket");
	report = slubctl_json(slubd, ARGS("leaks", "--client", NUMBER(getpid())));
	assert_int_equal(json_number(report, "objects"), 2003);
	report = slubctl_json(slubd, ARGS("leaks", "--program", "test-leaks"));
	assert_int_equal(json_number(report, "objects"), 7);
	report = slubctl_json(slubd, ARGS("leaks", "--cache", "kmalloc-32"));
	assert_int_equal(json_number(report, "objects"), 0);
	report = slubctl_json(slubd, ARGS("leaks", "--older", "3600"));
	assert_int_equal(json_number(report, "objects"), 0);
	wait_until(json_number(slubctl_json(slubd, ARGS("leaks", "--older", "0.05")), "objects") ==
		   2010);

	const char *text = slubctl_run(slubd, ARGS("leaks", "--limit", "1"))->out;

	assert_contains(text,
			text_format("125 KiB in 2000 objects of kmalloc-64, test-leaks (pid %d)",
				    getpid()));
	assert_contains(text, "test-leaks.c:");
	assert_contains(text, "3 groups (1 shown)\n");
	assert_null(strstr(text, "--debug U"));
}

static const char *ages_of(const struct slubd *slubd)
{
	const char *line = got(strstr(slubctl_run(slubd, ARGS("leaks"))->out, "  aged "));

	return text_format("%.*s", (int)strcspn(line, ":"), line);
}

static void test_ages_are_a_range_only_if_they_differ(void)
{
	struct slubd *slubd = START("--debug", "U");
	slub_heap *heap = client_new(slubd);

	for (volatile int round = 0; round < 2; round++) {
		make_many(heap, 1, 0);
		assert_int_equal(strstr(ages_of(slubd), " to ") != NULL, round);
		wait_until(json_number(slubctl_json(slubd, ARGS("leaks", "--older", "1.1")),
				       "objects"));
	}
}

static void test_leaks_without_debugging_name_cache_and_owner(void)
{
	struct slubd *slubd = START("--size-classes", "packed");
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = got(slub_cache_create(heap, "a\"b", 48, 0, 0, NULL));

	got(slub_cache_alloc(cache, 0));
	got(slub_ref_of(heap, got(slub_cache_alloc(cache, 0))));
	got(slub_alloc(heap, 160, 0));
	got(slub_alloc(heap, 16, 0));

	json_object *report = slubctl_json(slubd, ARGS("leaks"));

	assert_int_equal(json_number(report, "bytes"), 2 * 48 + 160 + 16);
	assert_int_equal(
		json_number(json_find(json_member(report, "groups"), "cache", "a\"b"), "objects"),
		2);
	assert_contains(slubctl_run(slubd, ARGS("leaks"))->out, "known of 4 objects; to record");
	assert_contains(slubctl_run(slubd, ARGS("leaks", "--older", "1"))->out, "left out");
}

static void test_growth_is_the_difference_of_two_moments(void)
{
	struct slubd *slubd = START("--debug", "U");
	slub_heap *heap = client_new(slubd);
	const char *path = text_format("%s/before.json", slubd->directory);
	void *passing = got(slub_alloc(heap, 1024, 0));

	for (volatile int round = 0; round < 2; round++) {
		make_many(heap, round ? 0 : 500, 5);
		if (!round)
			file_write(path, "%s", slubctl_run(slubd, ARGS("leaks", "--json"))->out);
	}
	assert_ok(slub_free(heap, passing));

	json_object *growth = slubctl_json(slubd, ARGS("leaks", "--since", path));

	assert_int_equal(rows(growth, "changes"), 2);
	assert_caller(row(growth, "changes", 0), "make_ticket");
	assert_int_equal(json_signed(row(growth, "changes", 0), "objects_change"), 5);
	assert_int_equal(json_signed(row(growth, "changes", 0), "objects"), 10);
	assert_int_equal(json_signed(row(growth, "changes", 1), "bytes_change"), -1024);
	assert_int_equal(json_signed(growth, "bytes_change"), 5 * 64 - 1024);
	assert_contains(slubctl_run(slubd, ARGS("leaks", "--since", path))->out,
			"; now 640 B in 10\n    make_ticket");
	growth = slubctl_json(slubd, ARGS("leaks", "-d", "0.02"));
	assert_int_equal(rows(growth, "changes"), 0);
	assert_true(json_signed(growth, "interval_ms") >= 19);

	assert_refusal(slubctl_run(slubd, ARGS("leaks", "--since", path, "--older", "1")), 2,
		       "give the same");
	assert_refusal(slubctl_run(START("--merge"), ARGS("leaks", "--since", path)), 1,
		       "another heap");
	file_write(path, "%s", slubctl_run(slubd, ARGS("leaks", "--json", "--limit", "1"))->out);
	assert_refusal(slubctl_run(slubd, ARGS("leaks", "--since", path)), 1, "lacks some groups");
	for (const char *const *bad = ARGS(
		     "", "[1]", "{\"groups\":[1],\"complete\":true,\"heap_id\":\"x\"}", "in use");
	     *bad; bad++) {
		file_write(path, "%s", *bad);
		assert_refusal(slubctl_run(slubd, ARGS("leaks", "--since", path)), 1,
			       "is not what");
	}
	assert_refusal(slubctl_run(slubd, ARGS("leaks", "--since", "/dev/zero")), 1, "limit of 64");
}

enum {
	NODES = 400,
	LINKS = 2,
	ROOTS = 12,
};

struct node {
	uint64_t *bytes;
	size_t words;
	bool persistent;
	bool reached[2];  /* by absolute links, and by any */
	int links[LINKS]; /* or -1 */
	bool relative[LINKS];
};

/* This is the encoding of boost::interprocess::offset_ptr, whose null is 1. */
static void relative_set(uint64_t *link, const void *target, unsigned tag)
{
	*link = target ? ((uintptr_t)target | tag) - (uintptr_t)link : 1 | tag;
}

static uint64_t link_to(slub_heap *heap, const struct node *node, uint64_t *random)
{
	char *inside = (char *)node->bytes + random_below(random, node->words * 8);

	switch (random_below(random, 3)) {
	case 0:
		return (uintptr_t)inside;
	case 1:
		return slub_offset_of(heap, inside);
	default:
		return got(slub_ref_of(heap, node->bytes));
	}
}

static void graph_make(slub_heap *heap, struct node *nodes, bool with_relative, uint64_t *random)
{
	for (int at = 0; at < NODES; at++) {
		struct node *node = &nodes[at];

		node->words = at % 100 == 1 ? 40000 : LINKS + random_size(random, 8);
		node->persistent = at < ROOTS || random_below(random, 8);
		node->reached[0] = node->reached[1] = at < ROOTS;
		node->bytes =
			got(slub_alloc(heap, node->words * 8, node->persistent ? SLUB_PERSIST : 0));
		memset(node->bytes, 0, slub_usable_size(heap, node->bytes));
	}
	for (int at = 0; at < NODES; at++) {
		struct node *node = &nodes[at];

		for (size_t link = 0; link < LINKS; link++) {
			int to = random_below(random, 4) ? (int)random_below(random, NODES) : -1;
			uint64_t *field = &node->bytes[link ? node->words - 1 : 0];

			node->links[link] = to;
			node->relative[link] = with_relative && !random_below(random, 4);
			if (to >= 0 && node->relative[link])
				relative_set(field,
					     nodes[to].bytes +
						     random_below(random, nodes[to].words),
					     (unsigned)random_below(random, 8));
			else if (to >= 0)
				*field = link_to(heap, &nodes[to], random);
		}
		if (at < ROOTS)
			assert_ok(slub_publish(heap, NUMBER(at), node->bytes));
	}
}

static void graph_trace(struct node *nodes, bool any)
{
	for (int round = 0; round < NODES; round++)
		for (const struct node *node = nodes; node < nodes + NODES; node++)
			for (int link = 0; node->reached[any] && link < LINKS; link++)
				if (node->links[link] >= 0 && (any || !node->relative[link]))
					nodes[node->links[link]].reached[any] = true;
}

/* Asserts that nothing live is listed, and returns how many of the lost are not. A link of one kind
 * may happen to read as one of another. */
static uint64_t leaks_missed(slub_heap *heap, json_object *report, const struct node *nodes,
			     bool any)
{
	uint64_t lost = 0;

	for (const struct node *node = nodes; node < nodes + NODES; node++) {
		bool is_lost = node->persistent && !node->reached[any];

		assert_true(is_lost || !json_find(json_member(report, "unreachable"), "offset",
						  NUMBER(slub_offset_of(heap, node->bytes))));
		lost += is_lost;
	}
	assert_in_range(json_number(report, "objects"), MAX(lost / 2, 10), NODES - 30);
	assert_int_equal(json_number(report, "names"), ROOTS);
	return lost - json_number(report, "objects");
}

static void test_unreachable_objects_are_those_that_a_model_finds(void)
{
	uint64_t random = random_seed(1);
	const char *const *options =
		ARGS("--size-classes=fine", "--size-classes=packed", "--debug=ZPU");

	for (int round = 0; round < 6; round++) {
		struct slubd *slubd = START(options[round / 2]);
		slub_heap *heap = got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS));
		bool with_relative = round % 2;
		struct node nodes[NODES];

		graph_make(heap, nodes, with_relative, &random);
		graph_trace(nodes, false);
		graph_trace(nodes, true);

		json_object *report = slubctl_json(slubd, ARGS("leaks", "--unreachable"));
		uint64_t not_firm =
			json_number(report, "objects") + json_number(report, "doubtful_objects");

		leaks_missed(heap, report, nodes, true);
		report = slubctl_json(slubd, ARGS("leaks", "--unreachable", "--strict"));
		assert_true(!leaks_missed(heap, report, nodes, false) || with_relative);
		assert_int_equal(json_number(report, "objects"), not_firm);
		slub_disconnect(heap);
	}
}

static uint64_t *node_new(slub_heap *heap)
{
	return got(slub_alloc(heap, 64, SLUB_PERSIST | SLUB_ZERO));
}

static uint64_t unreachable_count(const struct slubd *slubd)
{
	return json_number(slubctl_json(slubd, ARGS("leaks", "--unreachable")), "objects");
}

/* A leak lies between each two nodes of a tagged list, which runs towards older objects. */
static void test_relative_links_keep_a_list_and_not_its_neighbours(void)
{
	for (const char *const *option = ARGS("--size-classes=fine", "--size-classes=packed");
	     *option; option++) {
		struct slubd *slubd = START(*option);
		slub_heap *heap = client_new(slubd);
		uint64_t *node = NULL;

		for (unsigned at = 0; at <= 1000; at++) {
			uint64_t *next = node ? node + at % 8 : NULL;

			node = node_new(heap);
			relative_set(&node[at % 7], next, at % 4 * 2);
			relative_set(&node[7], NULL, 0);
			relative_set(node_new(heap), node, 0);
		}
		assert_ok(slub_publish(heap, "list", node));
		assert_int_equal(unreachable_count(slubd), 1001);
		assert_contains(slubctl_run(slubd, ARGS("leaks", "--unreachable"))->out,
				"past-the-end links: 62.5 KiB in 1000 objects;");
		assert_refusal(slubctl_run(slubd, ARGS("leaks", "--strict")), 2, "--unreachable");
	}
}

/* Read as a ref or as a distance, these values would lead to nearly every leak. */
static void test_offsets_and_counters_hide_few_leaks(void)
{
	for (uint64_t step = 0; step < 2; step++) {
		struct slubd *slubd = START("--size-classes=fine");
		slub_heap *heap = client_new(slubd);
		uint64_t *last = NULL;

		for (uint64_t at = 0; at < 50000; at++) {
			uint64_t *node = node_new(heap);

			if (at % 25 == 7)
				continue;
			node[0] = slub_offset_of(heap, last);
			node[1] = at * step;
			last = node;
		}
		assert_ok(slub_publish(heap, "list", last));
		assert_in_range(unreachable_count(slubd), step ? 1600 : 2000, 2000);
	}
}

/* Every link looks like a counter, but half are needed. The others lead to named objects. */
static void test_links_that_look_like_counters_are_followed(void)
{
	struct slubd *slubd = START("--size-classes=fine");
	slub_heap *heap = client_new(slubd);
	uint64_t *last = NULL;

	for (unsigned at = 0; at < 400; at++) {
		uint64_t *node = node_new(heap);
		char *text = (char *)node_new(heap);

		node_new(heap);
		node[0] = slub_offset_of(heap, last);
		relative_set(&node[1], text + 8 + at % 50, 0);
		if (at % 2 == 0)
			assert_ok(slub_publish(heap, NUMBER(at), text));
		last = node;
	}
	assert_ok(slub_publish(heap, "list", last));
	assert_int_equal(unreachable_count(slubd), 400);
}

/* Most of these ends are also the next buffer's start. */
static void test_links_past_the_end_keep_their_objects(void)
{
	enum {
		BUFFERS = 300
	};

	for (const char *const *option = ARGS("--size-classes=fine", "--debug=Z"); *option;
	     option++) {
		struct slubd *slubd = START(*option);
		slub_heap *heap = client_new(slubd);
		uint64_t *ends = got(slub_alloc(heap, BUFFERS * sizeof(*ends), SLUB_ZERO));

		for (int left = 5; left; left--)
			node_new(heap);
		for (unsigned at = 0; at < BUFFERS; at++) {
			size_t size = at ? 256 : 1 << 20;
			char *end = (char *)got(slub_alloc(heap, size, SLUB_PERSIST | SLUB_ZERO)) +
				    size;

			if (at % 2)
				ends[at] = slub_offset_of(heap, end);
			else
				relative_set(&ends[at], end, at % 8);
		}
		assert_ok(slub_publish(heap, "ends", ends));
		assert_int_equal(unreachable_count(slubd), 5);
	}
}

static void test_a_stale_ref_is_no_link_and_the_network_gets_no_scan(void)
{
	struct slubd *slubd = START("--listen", "127.0.0.1:0");
	slub_heap *heap = client_new(slubd);
	slub_ref *root = got(slub_alloc(heap, 8, SLUB_PERSIST));
	void *object = got(slub_alloc(heap, 64, SLUB_PERSIST | SLUB_ZERO));

	*root = got(slub_ref_of(heap, object));
	assert_ok(slub_publish(heap, "root", root));
	assert_contains(slubctl_run(slubd, ARGS("leaks", "--unreachable"))->out,
			"unreachable: 0 B in 0 objects, 0 groups; scanned from 1 name\n");

	slub_ref renewed = got(slub_give(heap, got(slub_take(heap, *root)), SLUB_HEAP));

	assert_contains(slubctl_run(slubd, ARGS("leaks", "--unreachable"))->out,
			text_format("\n0x%016" PRIx64 " ", renewed));

	const char *port = strstr(slubd_log(slubd), "127.0.0.1:");

	assert_non_null(port);

	const char *const *remote =
		ARGS(test_variable("SLUBCTL"), "--host",
		     text_format("%.*s", (int)strspn(port, "0123456789.:"), port));

	assert_contains(command_run(remote, ARGS("leaks"))->out, "in use: 72 B in 2 objects");
	assert_refusal(command_run(remote, ARGS("leaks", "--unreachable")), 1, "over the network");
	assert_null(slub_report(heap, "leaks unreachable=1 client=1"));
	assert_null(slub_report(heap, "sites/1,,2"));
}

/* Points the root at large objects that come and go, and so do their slabs. */
static void churn(void *context)
{
	slub_heap *heap = slubd_connect(context);
	uint64_t *root = got(slub_peek(heap, got(slub_lookup(heap, "root"))));

	for (uint64_t random = 1;;) {
		void *object =
			got(slub_alloc(heap, (1 << 20) + random_size(&random, 22), SLUB_ZERO));

		store_release(&root[1], slub_offset_of(heap, object));
		sched_yield();
		assert_ok(slub_free(heap, object));
	}
}

static void test_a_scan_beside_a_busy_client_finds_only_the_leak(void)
{
	struct slubd *slubd = START("--release-delay", "0");
	slub_heap *heap = client_new(slubd);
	uint64_t *link = NULL;

	for (int left = 20000; left; left--) {
		uint64_t next = slub_offset_of(heap, link);

		link = got(slub_alloc(heap, 16, SLUB_PERSIST | SLUB_ZERO));
		*link = next;
	}
	assert_ok(slub_publish(heap, "root", link));
	got(slub_alloc(heap, 48, SLUB_PERSIST));
	child_start(churn, slubd);
	wait_until(load_acquire(&link[1]));
	for (int left = 5; left; left--)
		assert_int_equal(
			json_number(slubctl_json(slubd, ARGS("leaks", "--unreachable")), "bytes"),
			48);
}

static void test_queued_and_held_objects_are_named_and_lead_on(void)
{
	struct slubd *slubd = START("--merge");
	slub_heap *heap = client_new(slubd), *sender = slubd_connect(slubd);
	slub_channel *channel = got(slub_channel_open(sender, "inbox", 4));
	uint64_t *message = got(slub_alloc(sender, 8, 0)), *read = got(slub_alloc(heap, 8, 0));
	slub_ref ref = got(slub_ref_of(heap, read));

	*message = slub_offset_of(heap, got(slub_alloc(heap, 64, SLUB_PERSIST)));
	*read = slub_offset_of(heap, got(slub_alloc(heap, 64, SLUB_PERSIST)));
	assert_int_equal(
		json_number(slubctl_json(slubd, ARGS("leaks", "--unreachable")), "objects"), 2);
	assert_ok(slub_send(channel, message, 8, 0));
	got(slub_hold(heap, ref));
	assert_ok(slub_free_ref(sender, ref));
	assert_contains(slubctl_run(slubd, ARGS("leaks"))->out, "kmalloc-8, queued ");
	slub_channel_close(channel);
	slub_disconnect(sender);
	wait_until(strstr(slubctl_run(slubd, ARGS("leaks"))->out, "kmalloc-8, queued in inbox;"));
	assert_contains(slubctl_run(slubd, ARGS("whatis", HEX(ref)))->out, "held by readers");
	assert_int_equal(
		json_number(slubctl_json(slubd, ARGS("leaks", "--unreachable")), "objects"), 0);

	char *map = got(slub_report(heap, "slab/kmalloc-8/map"));

	assert_contains(map, " 1 queued\n");
	assert_contains(map, " 1 held\n");
	free(map);
	assert_ok(slub_release(heap, ref));
}

static json_object *whatis(const struct slubd *slubd, uint64_t offset, const char *place)
{
	json_object *report = slubctl_json(slubd, ARGS("whatis", NUMBER(offset)));

	assert_string_equal(json_text(report, "place"), place);
	return report;
}

static json_object *object_at(const struct slubd *slubd, uint64_t offset)
{
	return json_member(whatis(slubd, offset, "object"), "object");
}

static void test_whatis_explains_offsets(void)
{
	struct slubd *slubd = START("--debug", "ZU,kmalloc-64");
	slub_heap *heap = got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS));
	char *ticket = make_ticket(heap), *large = got(slub_alloc(heap, 1 << 20, 0));
	slub_cache *odd = got(slub_cache_create(heap, "odd", 1008, 0, 0, NULL));
	uint64_t offset = slub_offset_of(heap, ticket);
	json_object *object = object_at(slubd, offset + 59);

	assert_int_equal(json_number(object, "offset"), offset);
	assert_int_equal(json_number(object, "size"), 60);
	assert_int_equal(json_number(object, "pid"), getpid());
	assert_string_equal(json_text(object, "state"), "owned");
	assert_caller(json_member(object, "allocated"), "make_ticket");
	assert_string_equal(json_text(whatis(slubd, offset + 60, "padding"), "cache"),
			    "kmalloc-64");
	assert_contains(slubctl_run(slubd, ARGS("whatis", NUMBER(offset - 2)))->out,
			"2 bytes before an object");
	assert_contains(
		slubctl_run(slubd, ARGS("whatis", "--offset", HEX((uintptr_t)ticket + 5)))->out,
		text_format("offset %" PRIu64 " is 5 bytes into an object", offset + 5));
	assert_ok(slub_free(heap, ticket));
	object = object_at(slubd, offset);
	assert_string_equal(json_text(object, "state"), "free");
	assert_caller(json_member(object, "freed"), "test_whatis_explains_offsets");

	offset = slub_offset_of(heap, large);
	assert_int_equal(json_number(object_at(slubd, offset + (1 << 20) - 1), "offset"), offset);

	json_object *slab =
		whatis(slubd, slub_offset_of(heap, got(slub_cache_alloc(odd, 0))), "object");

	whatis(slubd, json_number(slab, "slab_offset") + json_number(slab, "slab_size") - 1,
	       "slab");
	slub_disconnect(heap);
	assert_heap_all_free(slubd);
	whatis(slubd, offset, "free_page");
	assert_refusal(slubctl_run(slubd, ARGS("whatis", "5")), 1, "outside the heap");
	assert_refusal(slubctl_run(slubd, ARGS("whatis", "18446744073709551615")), 1, "outside");
	for (const char *const *bad = ARGS("0", "0x", "12k", "+5", "0x0x5", "18446744073709551616");
	     *bad; bad++)
		assert_refusal(slubctl_run(slubd, ARGS("whatis", *bad)), 2, "whatis takes");
}

static void test_whatis_explains_refs(void)
{
	struct slubd *slubd = START("--size-classes", "packed");
	slub_heap *heap = client_new(slubd);
	char *neighbour = got(slub_alloc(heap, 48, 0));
	char *object = got(slub_alloc(heap, 80, 0));
	uint64_t offset = slub_offset_of(heap, object);

	assert_ok(slub_publish(heap, "a name", object));

	slub_ref ref = got(slub_lookup(heap, "a name"));
	const char *text = slubctl_run(slubd, ARGS("whatis", HEX(ref)))->out;

	assert_contains(text, " is good\n");
	assert_contains(text, text_format("80 bytes at offset %" PRIu64 "\n", offset));
	assert_contains(text, "owner:     test-leaks (persistent)\n");
	assert_contains(text, "name:      a\\x20name\n");
	assert_string_equal(json_text(object_at(slubd, offset + 79), "name"), "a name");
	got(slub_take(heap, ref));
	text = slubctl_run(slubd, ARGS("whatis", "--ref", NUMBER(ref)))->out;
	assert_contains(text, " is stale; ");
	assert_contains(text, text_format("(pid %d)\n", getpid()));
	assert_ok(slub_free(heap, object));
	whatis(slubd, offset, "slab");
	assert_ok(slub_free(heap, neighbour));
	assert_heap_all_free(slubd);
	assert_contains(slubctl_run(slubd, ARGS("whatis", HEX(ref)))->out, "has been released");
	assert_refusal(slubctl_run(slubd, ARGS("whatis", HEX(ref + (UINT64_C(99) << 32)))), 1,
		       "never a ref");
	assert_refusal(slubctl_run(slubd, ARGS("whatis", "0xffffffff")), 1, "never a ref");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_leaks_are_grouped_by_site_and_owner),
		TEST(test_ages_are_a_range_only_if_they_differ),
		TEST(test_leaks_without_debugging_name_cache_and_owner),
		TEST(test_growth_is_the_difference_of_two_moments),
		TEST(test_unreachable_objects_are_those_that_a_model_finds),
		TEST(test_relative_links_keep_a_list_and_not_its_neighbours),
		TEST(test_offsets_and_counters_hide_few_leaks),
		TEST(test_links_that_look_like_counters_are_followed),
		TEST(test_links_past_the_end_keep_their_objects),
		TEST(test_a_stale_ref_is_no_link_and_the_network_gets_no_scan),
		TEST(test_a_scan_beside_a_busy_client_finds_only_the_leak),
		TEST(test_queued_and_held_objects_are_named_and_lead_on),
		TEST(test_whatis_explains_offsets),
		TEST(test_whatis_explains_refs),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
