/* Finding, keeping and logging faults, and finding none where there is none. */
#include "tests/integration/debug/errors.h"

#include <sys/prctl.h>
#include <sys/stat.h>

enum {
	SIZE = 40,
	WORKERS = 3,
	SLOTS = 64,
	STEPS = 3000,
	KEPT = 100,
	LOGGED = 20,
};

static void test_check_finds_damage_to_live_and_free_objects_once(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZP");
	slub_heap *heap = client_new(slubd);
	char *live = got(slub_alloc(heap, SIZE, 0));
	char *freed = got(slub_alloc(heap, SIZE, 0));
	char *large = got(slub_alloc(heap, MIB, 0));

	assert_ok(slub_free(heap, freed));
	assert_check_passes(slubd);
	live[SIZE] = freed[3] = large[-1] = 1;

	const struct output *output = slubctl_run(slubd, ARGS("check"));

	assert_int_equal(output->status, 1);
	assert_contains(output->out, "poison are damaged: 3;");
	slubctl_run(slubd, ARGS("check"));
	assert_ok(slub_free(heap, live));
	assert_ok(slub_free(heap, large));
	for (int count = 0; count < 2000; count++) {
		char *next = got(slub_alloc(heap, SIZE, 0));

		assert_true(next != live && next != freed);
	}
	assert_check_passes(slubd);

	json_object *faults = json_member(slubctl_json(slubd, ARGS("errors")), "faults");
	json_object *overflow = json_find(faults, "kind", "overflow");
	json_object *allocator = json_member(overflow, "allocated");

	assert_int_equal(json_object_array_length(faults), 3);
	assert_int_equal(json_number(overflow, "offset"), slub_offset_of(heap, live));
	assert_int_equal(json_number(allocator, "pid"), getpid());
	assert_string_equal(json_text(allocator, "command"), "test-faults");
	assert_int_equal(json_signed(json_find(faults, "kind", "write_after_free"), "first"), 3);
	assert_string_equal(json_text(json_find(faults, "kind", "underflow"), "cache"),
			    "kmalloc-large");

	const char *metrics = slubctl_run(slubd, ARGS("metrics"))->out;

	assert_contains(metrics, "\nslubd_faults_total{kind=\"overflow\"} 1\n");
	assert_contains(metrics, "\nslubd_faults_total{kind=\"double_free\"} 0\n");
}

static void test_refused_frees_are_reported(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "F");
	slub_heap *heap = client_new(slubd), *other = client_new(slubd);
	slub_cache *cache = got(slub_cache_create(heap, "named", SIZE, 0, 0, NULL));
	char *object = got(slub_alloc(heap, SIZE, 0));

	assert_int_equal(slub_free(heap, object + 8), -EINVAL);
	assert_int_equal(slub_free(other, slub_at(other, slub_offset_of(heap, object))), -EPERM);
	assert_int_equal(slub_cache_free(cache, object), -EINVAL);
	assert_ok(slub_free(heap, object));

	json_object *faults = json_member(slubctl_json(slubd, ARGS("errors")), "faults");

	assert_int_equal(json_object_array_length(faults), 3);
	assert_int_equal(json_signed(json_find(faults, "kind", "invalid_free"), "first"), 8);
	assert_non_null(json_find(faults, "kind", "wrong_cache"));
	assert_string_equal(
		json_text(
			actor_frame(json_member(json_find(faults, "kind", "foreign_free"), "found"),
				    0),
			"function"),
		__func__);
	assert_contains(slubctl_run(slubd, ARGS("errors", "--cache", "named"))->out,
			"3 faults since slubd started; 0 shown\n");
	assert_int_equal(slubctl_run(slubd, ARGS("errors", "--limit", "0"))->status, 2);
}

static json_object *fault_at(const struct slubd *slubd, size_t at)
{
	json_object *fault = json_object_array_get_idx(
		json_member(slubctl_json(slubd, ARGS("errors")), "faults"), at);

	assert_non_null(fault);
	return fault;
}

static void test_a_forked_childs_first_call_is_reported_with_the_owner(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "F");
	slub_heap *heap = client_new(slubd);
	void *object = got(slub_alloc(heap, SIZE, 0));
	pid_t child = child_fork();

	if (!child)
		_exit(slub_free(heap, object) != -EPERM);
	child_join(child);

	json_object *fault = only_fault(slubd, "foreign_free");
	json_object *finder = json_member(fault, "found");

	assert_int_equal(json_number(finder, "pid"), child);
	assert_int_equal(json_number(finder, "thread"), child);
	assert_string_equal(json_text(actor_frame(finder, 0), "function"), __func__);
	assert_int_equal(json_number(json_member(fault, "owner"), "pid"), getpid());
	assert_contains(slubctl_run(slubd, ARGS("errors"))->out,
			text_format("\n  owned by test-faults (pid %d)\n", getpid()));

	assert_ok(slub_send(got(slub_channel_open(heap, "jobs", 1)), object, SIZE, 0));
	assert_int_equal(slub_free(heap, object), -EPERM);
	assert_string_equal(json_text(json_member(fault_at(slubd, 1), "owner"), "kind"), "queued");
}

/* The child takes the object from this process, overflows it, and stops. */
static pid_t taker_start(slub_heap *heap)
{
	slub_ref ref = got(slub_ref_of(heap, got(slub_alloc(heap, SIZE, 0))));
	bool *done = shared_new(sizeof(*done));
	pid_t child = child_fork();

	if (!child) {
		prctl(PR_SET_NAME, "taker");
		((char *)got(slub_take(heap, ref)))[SIZE] = 0;
		store_release(done, true);
		child_idle();
	}
	wait_until(load_acquire(done));
	return child;
}

static void test_damage_names_the_process_that_took_the_object(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "Z");
	pid_t taker = taker_start(client_new(slubd));

	slubctl_run(slubd, ARGS("check"));

	json_object *fault = only_fault(slubd, "overflow");

	assert_int_equal(json_number(json_member(fault, "allocated"), "pid"), getpid());
	assert_int_equal(json_number(json_member(fault, "owner"), "pid"), taker);
	assert_string_equal(json_text(json_member(fault, "owner"), "command"), "taker");
}

static void test_damage_names_the_process_that_died_with_the_object(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "Z");
	pid_t taker = taker_start(client_new(slubd));

	child_kill(taker);
	wait_until(errors_count(slubd, "fault_count"));
	assert_contains(slubctl_run(slubd, ARGS("errors"))->out,
			text_format("\n  owned by taker (pid %d)\n", taker));
}

static void test_a_refused_resize_is_reported_as_a_free(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "F");
	slub_heap *heap = client_new(slubd);
	struct slub_delivery to = { .channel = got(slub_channel_open(heap, "jobs", 1)) };

	assert_ok(slub_broadcast(heap, got(slub_alloc(heap, SIZE, 0)), SIZE, &to, 1));

	char *object = got(slub_receive(to.channel, NULL, 0));

	assert_fails(slub_realloc(heap, object, MIB, 0), EALREADY, "broadcast");
	assert_ok(slub_free(heap, object));
	assert_int_equal(errors_count(slubd, "fault_count"), 0);
	assert_fails(slub_realloc(heap, object, MIB, 0), EALREADY, "");
	only_fault(slubd, "double_free");
	assert_fails(slub_realloc(heap, (char *)got(slub_alloc(heap, SIZE, 0)) + 8, MIB, 0), EINVAL,
		     "");
	assert_string_equal(json_text(fault_at(slubd, 1), "kind"), "invalid_free");
}

static void test_a_persistent_object_twice_in_a_bulk_is_reported(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "F");
	slub_cache *cache = got(slub_cache_create(client_new(slubd), "named", SIZE, 0, 0, NULL));
	void *object = got(slub_cache_alloc(cache, SLUB_PERSIST));
	void *objects[] = { object, object };

	assert_int_equal(slub_cache_free_bulk(cache, 2, objects), -EALREADY);
	only_fault(slubd, "double_free");
}

static NOINLINE char *culprit_new(slub_heap *heap)
{
	return got(slub_alloc(heap, SIZE, 0));
}

static void test_a_long_overflow_is_traced_from_its_victim(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZPU");
	slub_heap *heap = client_new(slubd);
	char *before = got(slub_alloc(heap, SIZE, 0));
	char *culprit = culprit_new(heap);
	char *between = got(slub_alloc(heap, SIZE, 0));
	char *victim = got(slub_alloc(heap, SIZE, 0));

	assert_true(before < culprit && culprit < between && between < victim);
	before[SIZE] = 1;
	memset(culprit, 1, (size_t)(victim - culprit) + 1);
	assert_ok(slub_free(heap, victim));

	json_object *fault = only_fault(slubd, "underflow");

	assert_int_equal(json_number(fault, "origin_offset"), slub_offset_of(heap, culprit));
	assert_string_equal(
		json_text(actor_frame(json_member(fault, "origin_allocated"), 0), "function"),
		"culprit_new");
	assert_contains(slubctl_run(slubd, ARGS("errors"))->out,
			text_format("runs on from the object at offset %" PRIu64 ",",
				    slub_offset_of(heap, culprit)));
	assert_ok(slub_free(heap, culprit));
	assert_null(json_object_object_get(fault_at(slubd, 1), "origin_offset"));
	assert_null(json_object_object_get(fault_at(slubd, 1), "owner"));
}

static void test_no_failure_is_injected_into_a_reserve(void)
{
	slub_heap *heap = client_new(DEBUGGED("--debug", "A", "--fail-probability", "100"));
	slub_cache *cache = got(slub_cache_create(heap, "frames", SIZE, 0, 0, NULL));

	assert_fails(slub_cache_alloc(cache, 0), ENOMEM, "injected");
	assert_ok(slub_cache_reserve(cache, SLOTS));
	for (int count = 0; count < SLOTS; count++)
		got(slub_cache_alloc(cache, SLUB_NOWAIT));
}

static void overflow_and_die(void *context)
{
	prctl(PR_SET_NAME, "a\033[2J\n\"b");

	char *object = got(slub_alloc(slubd_connect(context), SIZE, 0));

	memset(object, 'x', SIZE + 2);
}

static void test_a_dead_owners_damage_is_found_and_its_name_stays_text(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZU");

	child_run(overflow_and_die, slubd);
	wait_until(strstr(slubd_log(slubd), "found by slubd"));
	assert_contains(slubd_log(slubd), "allocated by a\\x1b[2J\\x0a\"b (pid ");
	assert_contains(slubd_log(slubd), " overflow_and_die at ");
	assert_string_equal(json_text(only_fault(slubd, "overflow"), "bytes"), "7878");
}

static void test_a_fault_waits_for_the_next_daemon(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "16M", "--debug", "ZU"));
	slub_heap *heap = client_new(slubd);
	char *object = got(slub_alloc(heap, SIZE, 0));

	assert_null(strstr(slubd_log(slubd), "keep the debug flags"));
	slubd_kill(slubd);
	object[SIZE] = 0;
	assert_ok(slub_free(heap, object));
	slubd_launch(slubd, ARGS("--size", "16M"));
	only_fault(slubd, "overflow");
	assert_contains(slubd_log(slubd), "keep the debug flags Z, P and U");
	slubd_stop(slubd);
	slubd_launch(slubd, ARGS("--size", "16M"));
	assert_check_passes(slubd);
	assert_int_equal(errors_count(slubd, "fault_count"), 0);
	assert_int_equal(occurrences(slubd_log(slubd), "overflow in cache"), 1);
}

static void test_a_flood_is_counted_and_bounded(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "F");
	slub_heap *heap = client_new(slubd);
	void *object = got(slub_alloc(heap, SIZE, 0));

	assert_ok(slub_free(heap, object));
	child_stop(slubd->pid);
	for (int count = 0; count < 300; count++)
		assert_int_equal(slub_free(heap, object), -EALREADY);
	child_continue(slubd->pid);

	json_object *errors = slubctl_json(slubd, ARGS("errors"));
	json_object *faults = json_member(errors, "faults");

	assert_int_equal(json_number(errors, "fault_count"), 256);
	assert_int_equal(json_number(errors, "lost"), 300 - 256);
	assert_int_equal(json_object_array_length(faults), KEPT);
	for (size_t at = 0; at < KEPT; at++)
		assert_int_equal(json_number(json_object_array_get_idx(faults, at), "number"),
				 at + 1 + (at < KEPT / 2 ? 0 : 256 - KEPT));

	const char *text = slubctl_run(slubd, ARGS("errors", "--limit", "1"))->out;

	assert_contains(text, "fault 256: double free");
	assert_contains(text, "256 faults since slubd started; 1 shown; 44 more");
	slubd_stop(slubd);
	assert_int_equal(occurrences(slubd_log(slubd), "double free in"), LOGGED);
	assert_contains(slubd_log(slubd), "236 more faults");
}

/* The daemon looks at the path only after the program has ended. */
static void test_a_replaced_program_gives_offsets_and_no_wrong_names(void)
{
	const char *path = text_format("%s/program", temp_dir());

	for (int as_fifo = 0; as_fifo < 2; as_fifo++) {
		struct slubd *slubd = DEBUGGED("--debug", "PU");

		assert_int_equal(command_run(ARGS("cp", BUGS "/leak", path), NULL)->status, 0);

		const char *socket = text_format("SLUB_SOCKET=%s", slubd->socket);
		const char *libraries = "LD_LIBRARY_PATH=" BUGS "/../../client";

		assert_int_equal(command_run(ARGS("env", socket, libraries, path), NULL)->status,
				 0);
		must(unlink(path));
		must(as_fifo ? mkfifo(path, 0600) : symlink(BUGS "/overflow", path));

		slub_heap *heap = client_new(slubd);
		json_object *objects = json_member(slubctl_json(slubd, ARGS("objects")), "objects");
		char *leaked =
			slub_at(heap, json_number(json_object_array_get_idx(objects, 0), "offset"));

		assert_int_equal(slub_free(heap, leaked + 1), -EINVAL);

		json_object *fault = only_fault(slubd, "invalid_free");
		json_object *frame = actor_frame(json_member(fault, "allocated"), 0);

		assert_string_equal(json_text(frame, "function"), "");
		assert_string_equal(json_text(frame, "module"), path);
		assert_true(json_number(frame, "offset") && *json_text(frame, "build_id"));
		must(unlink(path));
	}
}

struct workload {
	const struct slubd *slubd;
	uint64_t seed;
	uint64_t failures;
	slub_ref mailbox[SLOTS];
};

static void object_construct(void *object)
{
	memset(object, 7, SIZE);
}

static void *object_pick(slub_heap *heap, slub_cache *cache, uint64_t *random, size_t *size)
{
	*size = random_size(random, 19);
	switch (random_below(random, 5)) {
	case 0:
		*size = 0;
		return slub_cache_alloc(cache, 0);
	case 1:
		return slub_alloc_aligned(heap, *size, (size_t)8 << random_below(random, 11), 0);
	case 2:
		return slub_calloc(heap, *size, 1, SLUB_PERSIST);
	default:
		return slub_alloc(heap, *size, 0);
	}
}

/* Fills objects to their last byte, resizes them, and frees some of its neighbours'. */
static void workload_run(void *context)
{
	struct workload *workload = context;
	slub_heap *heap = slubd_connect(workload->slubd);
	slub_cache *cache = got(slub_cache_create(heap, "built", SIZE, 0, 0, object_construct));
	uint64_t random = __atomic_add_fetch(&workload->seed, 1, __ATOMIC_RELAXED);

	for (int step = 0; step < STEPS; step++) {
		size_t size;
		void *object = object_pick(heap, cache, &random, &size);

		if (!object) {
			assert_contains(slub_last_error(), "injected");
			__atomic_add_fetch(&workload->failures, 1, __ATOMIC_RELAXED);
			continue;
		}
		assert_true(size || bytes_are(object, SIZE, 7));
		memset(object, 1, size);
		if (size && step % 3 == 0) {
			object = slub_realloc(heap, object, random_size(&random, 12), 0) ?: object;
			memset(object, 2, slub_usable_size(heap, object));
		}

		slub_ref ref =
			__atomic_exchange_n(&workload->mailbox[random_below(&random, SLOTS)],
					    got(slub_ref_of(heap, object)), __ATOMIC_ACQ_REL);

		if (ref && slub_free_ref(heap, ref))
			assert_fails(slub_peek(heap, ref), ESTALE, "");
	}
	slub_disconnect(heap);
}

static void test_a_correct_workload_with_everything_on_reports_nothing(void)
{
	struct slubd *slubd =
		DEBUGGED("--debug", "FZPUTA", "--zero-on-free", "--fail-probability", "5");
	struct workload *workload = shared_new(sizeof(*workload));
	pid_t workers[WORKERS];

	*workload = (struct workload){ .slubd = slubd, .seed = random_seed(1) };
	for (size_t at = 0; at < WORKERS; at++)
		workers[at] = child_start(workload_run, workload);
	for (size_t at = 0; at < WORKERS; at++) {
		while (!child_has_ended(workers[at]))
			assert_check_passes(slubd);
		child_join(workers[at]);
	}
	assert_in_range(workload->failures, WORKERS * STEPS / 40, WORKERS * STEPS / 10);

	slub_heap *heap = slubd_connect(slubd);

	for (size_t at = 0; at < SLOTS; at++)
		slub_free_ref(heap, workload->mailbox[at]);
	slub_disconnect(heap);
	assert_heap_all_free(slubd);
	assert_string_equal(slubctl_run(slubd, ARGS("errors"))->out,
			    "0 faults since slubd started\n");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_check_finds_damage_to_live_and_free_objects_once),
		TEST(test_refused_frees_are_reported),
		TEST(test_a_forked_childs_first_call_is_reported_with_the_owner),
		TEST(test_damage_names_the_process_that_took_the_object),
		TEST(test_damage_names_the_process_that_died_with_the_object),
		TEST(test_a_refused_resize_is_reported_as_a_free),
		TEST(test_a_persistent_object_twice_in_a_bulk_is_reported),
		TEST(test_a_long_overflow_is_traced_from_its_victim),
		TEST(test_no_failure_is_injected_into_a_reserve),
		TEST(test_a_dead_owners_damage_is_found_and_its_name_stays_text),
		TEST(test_a_fault_waits_for_the_next_daemon),
		TEST(test_a_flood_is_counted_and_bounded),
		TEST(test_a_replaced_program_gives_offsets_and_no_wrong_names),
		TEST(test_a_correct_workload_with_everything_on_reports_nothing),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
