/* At each of its resource limits the daemon names that limit, and works once it is raised. */
#include "tests/support/client.h"

#include <sys/resource.h>

/* A sanitizer's own mappings fit no limit on address space or data. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SANITIZED 1
#elif defined(__has_feature)
#define SANITIZED (__has_feature(address_sanitizer) || __has_feature(thread_sanitizer))
#else
#define SANITIZED 0
#endif

static const char *refusal_under(const char *limit)
{
	const struct output *output = command_run(
		ARGS("sh", "-c", text_format("ulimit %s && exec \"$@\"", limit), "sh"),
		ARGS(test_variable("SLUBD"), "--socket", text_format("%s/control", temp_dir())));

	assert_int_equal(output->status, 1);
	return output->err;
}

static void test_a_limit_that_forbids_the_start_is_named(void)
{
	assert_contains(refusal_under("-f 1000000"), "ulimit -f");
	if (SANITIZED)
		return;
	assert_contains(refusal_under("-v 500000"), "ulimit -v");
	for (unsigned mib = 32; mib <= 256; mib *= 2)
		assert_contains(refusal_under(text_format("-d %u", mib << 10)), "ulimit -d");
}

static void connect_at_limit(__rlimit_resource_t resource, const char *name)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "8M"));
	slub_heap *first = client_new(slubd);
	struct rlimit limit;
	slub_heap *heap;

	must(prlimit(slubd->pid, resource, NULL, &limit));
	must(prlimit(slubd->pid, resource, &(struct rlimit){ 4096, limit.rlim_max }, NULL));
	/* The stacks of threads that have ended serve a few more. */
	while ((heap = slub_connect(slubd->socket, 0)))
		defer((void (*)(void *))slub_disconnect, heap);
	assert_contains(slub_last_error(), name);
	must(prlimit(slubd->pid, resource, &limit, NULL));
	client_new(slubd);
	stamped_new(first, MIB, 0, 1);
}

static void test_a_limit_that_keeps_a_client_out_is_named(void)
{
	if (SANITIZED)
		return;
	connect_at_limit(RLIMIT_AS, "ulimit -v");
	connect_at_limit(RLIMIT_DATA, "ulimit -d");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_limit_that_forbids_the_start_is_named),
		TEST(test_a_limit_that_keeps_a_client_out_is_named),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
