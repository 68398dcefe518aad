/* Connecting, handles, the last error and reports. */
#include "tests/support/client.h"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/stat.h>

static struct slubd *start(void)
{
	return expect_all_free(slubd_start(ARGS("--size", "32M")));
}

static void test_no_daemon_fails_at_once_and_names_the_socket(void)
{
	struct slubd *slubd = slubd_new();

	assert_fails(slub_connect(slubd->socket, 0), ENOENT, slubd->socket);
	slubd_launch(slubd, ARGS("--size", "32M"));
	slubd_kill(slubd);
	assert_fails(slub_connect(slubd->socket, 0), ECONNREFUSED, slubd->socket);
}

static void test_bad_socket_paths_are_refused(void)
{
	assert_fails(slub_connect("", 0), EINVAL, "empty");
	assert_fails(slub_connect(text_format("%s/%0200d", temp_dir(), 0), 0), ENAMETOOLONG,
		     "path");
}

static void test_socket_in_use_is_left_to_its_daemon(void)
{
	struct slubd *slubd = start();
	const struct output *second = slubd_run(slubd, ARGS("--size", "32M"));

	assert_int_equal(second->status, 1);
	assert_contains(second->err, slubd->socket);
	got(slub_alloc(client_new(slubd), 64, 0));
}

static void connect_by_environment(void *context)
{
	struct slubd *slubd = context;
	const char *runtime = temp_dir();
	const char *nowhere = text_format("%s/nowhere", runtime);

	must(setenv("SLUB_SOCKET", slubd->socket, 1));
	slub_disconnect(got(slub_connect(NULL, 0)));
	assert_fails(slub_connect(nowhere, 0), ENOENT, nowhere);

	must(mkdir(text_format("%s/slubd", runtime), 0700));
	must(symlink(slubd->socket, text_format("%s/slubd/control", runtime)));
	must(setenv("XDG_RUNTIME_DIR", runtime, 1));
	must(setenv("SLUB_SOCKET", nowhere, 1));
	assert_fails(slub_connect(NULL, 0), ENOENT, nowhere);
	must(unsetenv("SLUB_SOCKET"));
	slub_disconnect(got(slub_connect(NULL, 0)));
}

static void test_socket_is_the_argument_then_the_variable_then_the_users(void)
{
	child_run(connect_by_environment, start());
}

static void test_handles_have_their_own_identity_and_the_same_offsets(void)
{
	struct slubd *slubd = start();
	slub_heap *one = client_new(slubd);
	slub_heap *other = client_new(slubd);
	char *small = stamped_new(one, 100, 0, 1);
	char *large = stamped_new(one, MIB, 0, 2);
	char *small_there = slub_at(other, slub_offset_of(one, small));
	char *large_there = slub_at(other, slub_offset_of(one, large));

	assert_int_not_equal(got(slub_self(one)), got(slub_self(other)));
	assert_int_not_equal(slub_self(one), SLUB_HEAP);
	assert_ptr_not_equal(small, small_there);
	assert_true(large - small == large_there - small_there);
	assert_true(stamp_holds(small_there, 100, 1));
	assert_true(stamp_holds(large_there, MIB, 2));
	assert_ptr_equal(slub_at(other, slub_offset_of(one, small + 37)), small_there + 37);
}

static void test_only_null_has_offset_zero(void)
{
	slub_heap *heap = client_new(start());
	size_t count;

	assert_int_equal(slub_offset_of(heap, NULL), 0);
	assert_null(slub_at(heap, 0));
	for (void **object = chain_fill(heap, NULL, 2 * MIB, &count); object; object = *object)
		assert_ptr_equal(slub_at(heap, got(slub_offset_of(heap, object))), object);
	assert_int_equal(count, 16);
}

static void follow_pointer(void *context)
{
	struct slubd *slubd = context;
	slub_heap *heap = got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS));
	char **root = got(slub_take(heap, got(slub_lookup(heap, "root"))));

	assert_string_equal(*root, "reached by a plain pointer");
}

static void leave_pointer(void *context)
{
	struct slubd *slubd = context;
	slub_heap *heap = got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS));
	char **root = got(slub_alloc(heap, sizeof(*root), 0));

	*root = got(slub_alloc(heap, 64, SLUB_PERSIST));
	snprintf(*root, 64, "reached by a plain pointer");
	assert_ok(slub_publish(heap, "root", root));
}

static void test_same_address_lets_processes_share_pointers(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "32M"));

	child_run(leave_pointer, slubd);
	child_run(follow_pointer, slubd);
}

static void test_same_address_fails_while_the_range_is_taken(void)
{
	struct slubd *slubd = start();
	slub_heap *first = got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS));

	assert_fails(slub_connect(slubd->socket, SLUB_SAME_ADDRESS), EADDRINUSE, "address");
	got(slub_alloc(client_new(slubd), 64, 0));
	slub_disconnect(first);
	slub_disconnect(got(slub_connect(slubd->socket, SLUB_SAME_ADDRESS)));
}

static void test_disconnect_unmaps_and_gives_up_only_its_own(void)
{
	struct slubd *slubd = start();
	slub_heap *stays = client_new(slubd);
	slub_heap *goes = slubd_connect(slubd);
	slub_owner gone = slub_self(goes);
	void *kept = stamped_new(stays, 64, 0, 1);
	void *page = got(slub_alloc(goes, 4096, 0));
	slub_ref offered = got(slub_ref_of(goes, got(slub_alloc(goes, MIB, 0))));

	got(slub_cache_alloc(got(slub_cache_create(goes, "left-open", 40, 0, 0, NULL)), 0));
	slub_disconnect(goes);
	slub_disconnect(NULL);
	assert_true(msync(page, 4096, MS_ASYNC) < 0 && errno == ENOMEM);
	assert_int_equal(slubd_active_bytes(slubd), 64);
	assert_null(slubd_client(slubd, gone));
	assert_fails(slub_take(stays, offered), ESTALE, "ref");
	assert_true(stamp_holds(kept, 64, 1));
	assert_ok(slub_free(stays, kept));
}

static void test_one_process_uses_two_daemons(void)
{
	slub_heap *one = client_new(start());
	slub_heap *other = client_new(start());
	void *here = stamped_new(one, 64, 0, 1);
	void *there = stamped_new(other, 64, 0, 2);

	assert_refused(slub_free(one, there), EINVAL, "heap");
	assert_true(stamp_holds(here, 64, 1));
	assert_ok(slub_free(one, here));
	assert_ok(slub_free(other, there));
}

static void *fail_differently(void *heap)
{
	assert_null(strstr(slub_last_error(), "align"));
	assert_fails(slub_lookup(heap, "absent"), ENOENT, "name");
	return NULL;
}

static void fail_on_two_threads(void *slubd)
{
	slub_heap *heap = client_new(slubd);
	pthread_t thread;

	assert_fails(slub_alloc_aligned(heap, 8, 3, 0), EINVAL, "align");
	assert_int_equal(pthread_create(&thread, NULL, fail_differently, heap), 0);
	assert_int_equal(pthread_join(thread, NULL), 0);
	assert_ok(slub_free(heap, got(slub_alloc(heap, 8, 0))));
	assert_contains(slub_last_error(), "align");
}

static void test_last_error_belongs_to_the_thread_and_outlasts_success(void)
{
	child_run(fail_on_two_threads, start());
}

static void test_reports_are_those_of_slubctl(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	const char *expected[][2] = {
		{ "slabinfo", "slabinfo - version: 2.1\n" },
		{ "slabinfo", "\nkmalloc-64 " },
		{ "meminfo", "HeapTotal:" },
		{ "meminfo", " 32768 kB\n" },
		{ "buddyinfo", "Node " },
		{ "clients", text_format("%d", getpid()) },
	};

	for (size_t i = 0; i < ARRAY_SIZE(expected); i++) {
		AUTO_FREE char *text = got(slub_report(heap, expected[i][0]));

		assert_contains(text, expected[i][1]);
		assert_contains(slubctl_run(slubd, ARGS(expected[i][0]))->out, expected[i][1]);
	}
}

static void test_daemon_knows_the_path_in_use(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	json_object *client = slubd_client(slubd, slub_self(heap));

	assert_int_equal(json_number(client, "pid"), getpid());
	assert_string_equal(json_text(client, "path"), have_rseq() ? "rseq" : "direct");
	cpu_pin(0);
	cpu_list_await(slubd, heap, "kmalloc-64", 64);
	if (!have_rseq())
		assert_int_equal(json_number(slubd_cache(slubd, "kmalloc-64"), "cpu_objects"), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_no_daemon_fails_at_once_and_names_the_socket),
		TEST(test_bad_socket_paths_are_refused),
		TEST(test_socket_in_use_is_left_to_its_daemon),
		TEST(test_socket_is_the_argument_then_the_variable_then_the_users),
		TEST(test_handles_have_their_own_identity_and_the_same_offsets),
		TEST(test_only_null_has_offset_zero),
		TEST(test_same_address_lets_processes_share_pointers),
		TEST(test_same_address_fails_while_the_range_is_taken),
		TEST(test_disconnect_unmaps_and_gives_up_only_its_own),
		TEST(test_one_process_uses_two_daemons),
		TEST(test_last_error_belongs_to_the_thread_and_outlasts_success),
		TEST(test_reports_are_those_of_slubctl),
		TEST(test_daemon_knows_the_path_in_use),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
