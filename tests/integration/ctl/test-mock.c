/* slubctl --host against a mock on loopback, for the answers that no real daemon gives. */
#include "ctl/session.h"
#include "tests/support/wire.h"

#include <netinet/in.h>
#include <poll.h>

#define UGLY "\033[2J\r\a\x9b\xc2\x9b\xe2\x80\xae\xff\"\n."
#define UGLY_AS_TEXT "\\x1b[2J\\x0d\\x07\\x9b\\xc2\\x9b\\xe2\\x80\\xae\\xff"

enum {
	MANY_SLABS = 100000,
	PAGE_SLABS = 1000,
	OWNERS = 30,
};

/* What the mock answers, as of its start. */
static struct answers {
	Slubd__Reply reply;
	void (*adjust)(const Slubd__Request *request);
	char *version;
	unsigned hang_up_at; /* which request after a greeting, from 1 */
} answers;
static const char *address;

static void mock_serve(int fd)
{
	static unsigned served;
	Slubd__Welcome welcome = SLUBD__WELCOME__INIT;
	Slubd__Reply greeting = SLUBD__REPLY__INIT;

	greeting.body_case = SLUBD__REPLY__BODY_WELCOME;
	greeting.welcome = &welcome;
	welcome.daemon_version = answers.version ?: SLUBD_VERSION;
	for (bool greeted = false;; greeted = true) {
		__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };
		int error;

		while ((error = frame_receive(&frame, fd, FRAME_MAX_REQUEST, NULL)) == -EAGAIN)
			call_wait(fd, POLLIN, CALL_FOREVER);
		if (error || (greeted && ++served == answers.hang_up_at))
			return;

		Slubd__Request *request = slubd__request__unpack(NULL, frame.length, frame.body);

		if (greeted && answers.adjust)
			answers.adjust(request);
		slubd__request__free_unpacked(request, NULL);
		frame_deinit(&frame);
		assert_int_equal(frame_pack(&frame, greeted ? &answers.reply.base : &greeting.base,
					    FRAME_MAX_REPLY),
				 0);
		while (frame_send(&frame, fd, NULL) == -EAGAIN)
			call_wait(fd, POLLOUT, CALL_FOREVER);
	}
}

static void mock_start(void)
{
	AUTO_CLOSE int listener = must(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
	struct sockaddr_in place = { .sin_family = AF_INET,
				     .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };

	must(bind(listener, (struct sockaddr *)&place, sizeof(place)));
	must(getsockname(listener, (struct sockaddr *)&place, &(socklen_t){ sizeof(place) }));
	must(listen(listener, 1));
	address = text_format("127.0.0.1:%u", ntohs(place.sin_port));
	if (child_fork())
		return;
	for (;;) {
		AUTO_CLOSE int fd = must(accept4(listener, NULL, NULL, SOCK_NONBLOCK));

		mock_serve(fd);
	}
}

static void answers_reset(Slubd__Reply__BodyCase body)
{
	answers = (struct answers){ .reply = SLUBD__REPLY__INIT };
	answers.reply.body_case = body;
}

static void assert_ascii(const char *text)
{
	for (; *text; text++)
		if (*text != '\n' && (*text < ' ' || *text > '~'))
			fail_msg("the output has the byte %#x", (unsigned char)*text);
}

static const struct output *run(const char *const *arguments, int status)
{
	const struct output *output = command_run(
		ARGS("env", "LC_ALL=C.UTF-8", test_variable("SLUBCTL"), "--host", address),
		arguments);

	assert_ascii(output->out);
	assert_ascii(output->err);
	assert_int_equal(output->status, status);
	return output;
}

static void test_outputs_and_reasons_stay_text(void)
{
	Slubd__Output output = SLUBD__OUTPUT__INIT;

	answers_reset(SLUBD__REPLY__BODY_OUTPUT);
	answers.reply.output = &output;
	output.text = bytes_of(UGLY);
	mock_start();
	for (const char *const *command = ARGS("clients", "metrics", "check"); *command; command++)
		assert_contains(run(ARGS(*command), 0)->out, UGLY_AS_TEXT);
	answers.reply.error = EINVAL;
	answers.reply.reason = UGLY;
	mock_start();
	assert_contains(run(ARGS("top"), 1)->err, UGLY_AS_TEXT);
}

static void test_a_refusal_by_another_version_says_so(void)
{
	answers_reset(SLUBD__REPLY__BODY__NOT_SET);
	answers.reply.error = EINVAL;
	mock_start();
	assert_null(strstr(run(ARGS("objects"), 1)->err, "restart"));
	answers.version = "0.1.0";
	mock_start();
	assert_contains(run(ARGS("objects"), 1)->err, "after an upgrade, restart it");
}

static void test_objects_stay_text_and_end(void)
{
	Slubd__ObjectTable list = SLUBD__OBJECT_TABLE__INIT;
	Slubd__Object object = SLUBD__OBJECT__INIT;

	object.cache = object.kind = object.command = UGLY;
	object.name = text_format("%-9999s", UGLY);
	list.traits = (Slubd__Object *[]){ &object };
	list.trait_numbers = (uint32_t[]){ 0 };
	list.refs = list.offsets = (uint64_t[]){ UINT64_MAX };
	list.n_traits = list.n_trait_numbers = list.n_refs = list.n_offsets = 1;
	answers_reset(SLUBD__REPLY__BODY_OBJECTS);
	answers.reply.objects = &list;
	mock_start();
	assert_contains(run(ARGS("objects"), 0)->out,
			"\n0xffffffffffffffff 18446744073709551615 " UGLY_AS_TEXT);
	run(ARGS("names", "--json"), 0);
	assert_non_null(json_find(json_member(command_json(), "objects"), "cache",
				  UGLY_AS_TEXT "\"\\x0a."));
	list.next = 7;
	mock_start();
	assert_contains(run(ARGS("names"), 1)->err, "same page again");
	list.n_offsets = 0;
	mock_start();
	assert_contains(run(ARGS("objects"), 1)->err, "malformed");
	list.n_offsets = list.trait_numbers[0] = 1;
	mock_start();
	assert_contains(run(ARGS("objects"), 1)->err, "malformed");
}

static void test_free_says_how_far_it_came(void)
{
	Slubd__Freed freed = SLUBD__FREED__INIT;

	freed.objects = freed.next = 5;
	answers_reset(SLUBD__REPLY__BODY_FREED);
	answers.reply.freed = &freed;
	mock_start();
	assert_contains(run(ARGS("free", "--cache", "c"), 1)->err, "malformed");
	answers.hang_up_at = 2;
	mock_start();
	assert_contains(run(ARGS("free", "--cache", "c"), 1)->err,
			"stopped after freeing at least 5 objects: ");
}

static void test_trace_checks_what_it_gets(void)
{
	Slubd__Trace trace = SLUBD__TRACE__INIT;
	Slubd__Event event = SLUBD__EVENT__INIT;
	Slubd__Actor actor = SLUBD__ACTOR__INIT;
	Slubd__Frame named = SLUBD__FRAME__INIT, bare = SLUBD__FRAME__INIT;

	event.event = actor.command = named.function = named.file = UGLY;
	bare.module = bare.build_id = UGLY;
	actor.time = -1;
	actor.stack = (Slubd__Frame *[]){ &named, &bare };
	actor.n_stack = 2;
	trace.events = (Slubd__Event *[]){ &event };
	trace.n_events = 1;
	answers_reset(SLUBD__REPLY__BODY_TRACE);
	answers.reply.trace = &trace;
	mock_start();
	assert_contains(run(ARGS("trace", "c", "--limit", "1"), 1)->err, "malformed");
	event.actor_fields = &actor;
	mock_start();
	assert_int_equal(line_count(run(ARGS("trace", "c", "--limit", "1"), 0)->out), 2);
	assert_contains(run(ARGS("trace", "c", "--limit", "1", "--json"), 0)->out,
			"\"time\":\"2554-07-21T23:34:33.709551Z\"");
}

static void test_leaks_checks_what_it_compares(void)
{
	Slubd__Leaks leaks = SLUBD__LEAKS__INIT;
	Slubd__LeakGroup group = SLUBD__LEAK_GROUP__INIT;
	Slubd__Owner owner = SLUBD__OWNER__INIT;

	group.bytes = group.objects = UINT64_C(1) << 63;
	leaks.groups = (Slubd__LeakGroup *[]){ &group, &group };
	leaks.n_groups = 2;
	leaks.complete = true;
	answers_reset(SLUBD__REPLY__BODY_LEAKS);
	answers.reply.leaks = &leaks;
	mock_start();
	assert_contains(run(ARGS("leaks", "-d", "0.01"), 1)->err, "is not what");
	group.owner_fields = &owner;
	mock_start();
	assert_contains(run(ARGS("leaks", "-d", "0.01"), 0)->out, " 0 groups changed\n");
}

static void test_top_takes_any_statistics_and_a_lost_connection(void)
{
	Slubd__Statistics statistics = SLUBD__STATISTICS__INIT;
	Slubd__Client client = SLUBD__CLIENT__INIT;
	Slubd__Holding holding = SLUBD__HOLDING__INIT;
	Slubd__Grower *grower = LOCAL_MESSAGE(Slubd__Grower, slubd__grower, .kind = UGLY,
					      .name = UGLY, .cache = UGLY, .growth = INT64_MAX);

	holding.cache = text_format("%9999s", UGLY);
	client.command = client.account = UGLY;
	client.bytes = client.objects = client.quota = statistics.active_bytes = statistics.age_ms =
		UINT64_MAX;
	client.caches = (Slubd__Holding *[]){ &holding };
	statistics.clients = (Slubd__Client *[]){ &client };
	statistics.n_clients = client.n_caches = 1;
	statistics.trend =
		LOCAL_MESSAGE(Slubd__Trend, slubd__trend, .growth = INT64_MIN,
			      .full_in_seconds = UINT64_MAX, .n_growers = 1, .growers = &grower);
	answers_reset(SLUBD__REPLY__BODY_STATISTICS);
	answers.reply.statistics = &statistics;
	answers.hang_up_at = 2;
	mock_start();

	const struct output *output = run(ARGS("top", "-n", "3", "-d", "0.1"), 1);

	assert_int_equal(line_count(output->err), 1);
	assert_int_equal(line_count(output->out), 2 * 6 + 1);
	assert_contains(output->out, UGLY_AS_TEXT "\"\\x0a. ");
	assert_contains(output->out, " 16.0E ");
	assert_contains(output->out, "fastest: " UGLY_AS_TEXT);
	assert_contains(run(ARGS("top", "--client", "0"), 0)->out, "Caches of " UGLY_AS_TEXT);
	run(ARGS("top", "--json"), 0);
	assert_non_null(
		json_find(json_member(command_json(), "rows"), "name", UGLY_AS_TEXT "\"\\x0a."));
}

static Slubd__SlabMap map;
static Slubd__Slab slab;
static uint32_t runs[4];

/* A page of equal slabs of 4 objects: `runs` gives 3 to holder 1, and leaves 1 free. */
static void map_prepare(void)
{
	static Slubd__Holder unused = SLUBD__HOLDER__INIT, owner = SLUBD__HOLDER__INIT;
	static Slubd__Holder *holders[] = { &unused, &owner };
	static Slubd__Slab *slabs[PAGE_SLABS];

	unused.kind = "free";
	owner.kind = "client";
	owner.command = UGLY;
	memcpy(runs, (uint32_t[]){ 1, 3, 0, 1 }, sizeof(runs));
	slab = (Slubd__Slab){ PROTOBUF_C_MESSAGE_INIT(&slubd__slab__descriptor), .stride = 1024,
			      .objects = 4, .n_runs = 4, .runs = runs };
	for (size_t at = 0; at < PAGE_SLABS; at++)
		slabs[at] = &slab;
	map = (Slubd__SlabMap){ PROTOBUF_C_MESSAGE_INIT(&slubd__slab_map__descriptor),
				.cache = UGLY,
				.n_holders = 2,
				.holders = holders,
				.n_slabs = 1,
				.slabs = slabs };
	answers_reset(SLUBD__REPLY__BODY_SLAB_MAP);
	answers.reply.slab_map = &map;
}

static void test_map_checks_what_it_gets(void)
{
	static const uint32_t bad_runs[][4] = { { 2, 3, 0, 1 },
						{ 1, 4, 0, 1 },
						{ 1, UINT32_MAX, 0, 5 } };

	map_prepare();
	mock_start();
	assert_contains(run(ARGS("map", "c"), 0)->out, "\n      0 AAA.\n");
	assert_contains(run(ARGS("map", "c"), 0)->out, "75.0%  " UGLY_AS_TEXT);
	run(ARGS("map", "c", "--json"), 0);
	assert_int_equal(json_object_array_length(json_member(command_json(), "slabs")), 1);
	map.next = 1;
	mock_start();
	assert_contains(run(ARGS("map", "c"), 1)->err, "same page again");
	for (size_t at = 0; at < ARRAY_SIZE(bad_runs); at++) {
		memcpy(runs, bad_runs[at], sizeof(runs));
		mock_start();
		assert_contains(run(ARGS("map", "c"), 1)->err, "malformed");
	}
}

/* The owners take turns by the page, and the last page is nearly empty. */
static void map_turn_page(const Slubd__Request *request)
{
	uint64_t page = request->map_slabs->cursor;

	map.n_slabs = PAGE_SLABS;
	map.next = (page + 1) % (MANY_SLABS / PAGE_SLABS);
	map.holders[1]->id = map.next ? (uint32_t)page % OWNERS : 0;
	runs[1] = map.next ? 3 : 1;
	runs[3] = 4 - runs[1];
}

static void test_map_of_a_huge_cache_fits_a_screen(void)
{
	map_prepare();
	answers.adjust = map_turn_page;
	mock_start();

	const char *text = run(ARGS("map", "c"), 0)->out;

	assert_contains(
		text, "c: 100000 slabs, 298000 of 400000 objects in use\nA character is 49 slabs");
	assert_contains(text, "\n      0 AAAAAAAAAAAAAAAAAAAABBBB");
	assert_contains(text, "aaaa\n\n");
	assert_contains(text, "#      36000    35.1 MiB   9.0%  4 more owners\n");
	assert_int_equal(line_count(text), 4 + 32 + 2 + 26 + 3);
	assert_contains(run(ARGS("map", "c", "--from", "1999", "--limit", "2"), 0)->out,
			"more slabs follow\n\n   1999 AAA.\n   2000 BBB.\n\n");
	assert_contains(run(ARGS("map", "c", "--limit", "3000", "--full"), 0)->out,
			"\n   2999 CCC.\n");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_outputs_and_reasons_stay_text),
		TEST(test_a_refusal_by_another_version_says_so),
		TEST(test_objects_stay_text_and_end),
		TEST(test_free_says_how_far_it_came),
		TEST(test_trace_checks_what_it_gets),
		TEST(test_leaks_checks_what_it_compares),
		TEST(test_top_takes_any_statistics_and_a_lost_connection),
		TEST(test_map_checks_what_it_gets),
		TEST(test_map_of_a_huge_cache_fits_a_screen),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
