#include "tests/integration/cxx/scene.h"

#include "tests/support/client.h"

enum {
	MAX_CASES = 64,
};

static struct slubd *slubd;

const char *scene_start(const char *size)
{
	slubd = expect_all_free(
		slubd_start(ARGS("--size", size, "--max-size", size, "--debug", "FZP")));
	return slubd->socket;
}

uint64_t scene_bytes(void)
{
	uint64_t owned = slubd_active_bytes(slubd);

	return owned + slubd_meminfo(slubd, "lent_bytes");
}

void scene_await_bytes(uint64_t bytes)
{
	wait_until(scene_bytes() == bytes);
}

pid_t scene_fork(void)
{
	return child_fork();
}

void scene_join(pid_t child)
{
	child_join(child);
}

static void case_run(void **state)
{
	const struct scene_case *own = *state;
	const char *failure = scene_try(own->run);

	if (failure)
		fail_msg("%s", failure);
	support_finish();
}

int main(int argc, char **argv)
{
	struct CMUnitTest tests[MAX_CASES] = { 0 };

	for (size_t at = 0; scene_cases[at].name; at++)
		tests[at] = (struct CMUnitTest){ .name = scene_cases[at].name,
						 .test_func = case_run,
						 .teardown_func = runner_teardown,
						 .initial_state = (void *)&scene_cases[at] };
	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
