/* slubctl trace, and what the network may see of debugging. */
#include "tests/integration/debug/errors.h"

#include <fcntl.h>

struct watcher {
	pid_t pid;
	int out, err;
};

static bool file_has(int fd, const char *part)
{
	AUTO_FREE char *text = fd_read_all(fd);

	return strstr(text, part);
}

static int scratch_open(const char *name)
{
	return must(
		open(text_format("%s/%s", temp_dir(), name), O_RDWR | O_CREAT | O_APPEND, 0600));
}

static struct watcher watcher_start(const struct slubd *slubd, const char *const *arguments)
{
	struct watcher watcher = { .out = scratch_open("out"), .err = scratch_open("err") };

	watcher.pid =
		command_start(ARGS(test_variable("SLUBCTL"), "--socket", slubd->socket, "trace"),
			      arguments, watcher.out, watcher.err);
	wait_until(file_has(watcher.err, "slubctl: tracing "));
	return watcher;
}

static uint64_t list_room(const struct slubd *slubd)
{
	return json_number(slubctl_json(slubd, ARGS("cache", "show", "job")), "cpu_partial");
}

static void allocate_and_die(void *context)
{
	got(slub_cache_alloc(context, 0));
}

static void test_a_busy_cache_is_traced_live_and_only_meanwhile(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "T,other");
	slub_heap *heap = client_new(slubd);
	slub_cache *jobs = got(slub_cache_create(heap, "job", 64, 0, 0, NULL));
	slub_cache *other = got(slub_cache_create(heap, "other", 99, 0, 0, NULL));

	cpu_pin(0);
	for (int count = 0; count < 1000; count++)
		assert_ok(slub_free(heap, got(slub_cache_alloc(jobs, 0))));

	void *earlier = got(slub_cache_alloc(jobs, 0));
	struct watcher watcher = watcher_start(slubd, ARGS("job"));

	assert_int_equal(list_room(slubd), 0);
	assert_check_passes(slubd);
	got(slub_cache_alloc(other, 0));
	assert_ok(slub_free(heap, earlier));
	got(slub_cache_alloc(jobs, 0));
	child_run(allocate_and_die, jobs);
	wait_until(file_has(watcher.out, " reclaim "));
	child_kill(watcher.pid);

	AUTO_FREE char *text = fd_read_all(watcher.out);

	assert_int_equal(occurrences(text, "\n"), 4);
	assert_contains(text,
			text_format(" free    %12" PRIu64 "      64 test-tracing (pid %d, "
				    "thread %d) %s at ",
				    slub_offset_of(heap, earlier), getpid(), getpid(), __func__));
	assert_contains(text, ") allocate_and_die at ");
	wait_until(list_room(slubd));
}

static void test_a_trace_ends_with_the_daemon(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);

	got(slub_alloc(heap, 64, 0));
	free(got(slub_report(heap, "trace/kmalloc-64")));
	slubd_stop(slubd);
	got(slub_alloc(heap, 64, 0));
	slubd_launch(slubd, ARGS("--size", "16M", "--debug", "T"));

	AUTO_FREE char *history = got(slub_report(heap, "trace/kmalloc-64"));

	assert_string_equal(history, "more: cursor=1 missed=0 interrupted=0\n");
}

static void test_a_cache_with_the_flag_has_a_history(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "TA", "--fail-interval", "2");
	slub_heap *heap = client_new(slubd);
	void *object = got(slub_alloc(heap, 60, 0));

	assert_fails(slub_alloc(heap, 61, 0), ENOMEM, "injected");

	json_object *event = slubctl_json(slubd, ARGS("trace", "kmalloc-64", "--limit", "1"));

	assert_string_equal(json_text(event, "event"), "alloc");
	assert_int_equal(json_number(event, "offset"), slub_offset_of(heap, object));
	assert_int_equal(json_object_array_length(json_member(event, "stack")), 1);

	const char *text =
		slubctl_run(slubd, ARGS("trace", "kmalloc-64", "--limit", "2", "--stacks"))->out;

	assert_contains(text, " fail  ");
	assert_int_equal(occurrences(text, text_format("\n    %s at ", __func__)), 2);
	assert_int_equal(occurrences(text, "\n    runner_call "), 2);

	const struct output *output = slubctl_run(slubd, ARGS("trace", "absent"));

	assert_int_equal(output->status, 1);
	assert_contains(output->err, "absent");
}

static void test_a_slow_reader_is_told_what_it_missed(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "T");
	slub_heap *heap = client_new(slubd);

	for (int count = 0; count < 8200; count++)
		assert_ok(slub_free(heap, got(slub_alloc(heap, 64, 0))));

	AUTO_FREE char *text = got(slub_report(heap, "trace/kmalloc-64 cursor=1 limit=3"));

	assert_contains(text, "\nmore: cursor=20 missed=16 interrupted=0\n");
}

/* Each path through it is another call stack. */
/* NOLINTNEXTLINE(misc-no-recursion) */
__attribute__((noinline)) static void tree_allocate(slub_heap *heap, unsigned depth)
{
	if (depth) {
		tree_allocate(heap, depth - 1);
		tree_allocate(heap, depth - 1);
	} else {
		got(slub_alloc(heap, 64, 0));
	}
	__asm__ volatile(""); /* no tail calls */
}

static uint64_t peak_bytes(pid_t pid)
{
	AUTO_FREE char *status = file_read(text_format("/proc/%d/status", pid));

	return strtoull(got(strstr(status, "VmHWM:")) + strlen("VmHWM:"), NULL, 10) * KIB;
}

static void test_a_trace_of_callers_keeps_no_whole_stacks(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "T");
	slub_heap *heap = client_new(slubd);

	tree_allocate(heap, 12);

	uint64_t before = peak_bytes(slubd->pid);
	AUTO_FREE char *text = got(slub_report(heap, "trace/kmalloc-64"));

	assert_int_equal(occurrences(text, ") tree_allocate at "), 1 << 12);
	assert_in_range(peak_bytes(slubd->pid), 0, before + 32 * MIB);
}

static const struct output *remote_run(struct slubd *slubd, const char *const *arguments)
{
	const char *label = "serving the protocol at ";
	const char *address = got(strstr(slubd_log(slubd), label)) + strlen(label);
	const char *host = text_format("%.*s", (int)strspn(address, "0123456789.:"), address);

	return command_run(ARGS(test_variable("SLUBCTL"), "--host", host), arguments);
}

static void test_the_network_gets_no_contents_and_starts_no_trace(void)
{
	struct slubd *slubd = DEBUGGED("--debug", "ZT,kmalloc-64", "--listen", "127.0.0.1:0");
	slub_heap *heap = client_new(slubd);
	char *object = got(slub_alloc(heap, 60, 0));

	object[60] = 0x42;
	assert_ok(slub_free(heap, object));
	assert_contains(slubctl_run(slubd, ARGS("errors"))->out, "(0xcc)\n    60: 42\n");
	assert_contains(remote_run(slubd, ARGS("errors"))->out, "(0xcc)\n  allocated by");
	assert_contains(remote_run(slubd, ARGS("errors", "--json"))->out, "\"bytes\":\"\"");
	assert_contains(remote_run(slubd, ARGS("trace", "kmalloc-64", "--limit", "1"))->out,
			" alloc ");
	assert_contains(remote_run(slubd, ARGS("trace", "kmalloc-32"))->err, "read-only");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_busy_cache_is_traced_live_and_only_meanwhile),
		TEST(test_a_trace_ends_with_the_daemon),
		TEST(test_a_cache_with_the_flag_has_a_history),
		TEST(test_a_slow_reader_is_told_what_it_missed),
		TEST(test_a_trace_of_callers_keeps_no_whole_stacks),
		TEST(test_the_network_gets_no_contents_and_starts_no_trace),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
