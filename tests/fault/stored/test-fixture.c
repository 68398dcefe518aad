/* The heap that the first release wrote must open in every later one. With --write ARCHIVE, this
 * program makes such a heap (see `regenerate`). */
#include "tests/fault/stored/contents.h"

#include <sched.h>

/* The daemon dies first, so that nobody reclaims the writer's objects or drains the lists. */
static void archive_write(const char *archive)
{
	pid_t writer;
	struct slubd *slubd = contents_start(&writer);

	slubd_kill(slubd);
	child_kill(writer);
	assert_int_equal(command_run(ARGS("tar", "--sparse", "--sort=name", "--numeric-owner",
					  "--owner=0", "--group=0", "--mtime=@0", "-czf", archive,
					  "-C", slubd->backing_dir, "."),
				     NULL)
				 ->status,
			 0);
}

static bool cpu_is_forbidden(unsigned cpu)
{
	cpu_set_t only;

	CPU_ZERO(&only);
	CPU_SET(cpu, &only);

	bool forbidden = sched_setaffinity(0, sizeof(only), &only) < 0;

	cpu_unpin();
	return forbidden && cpu < sysconf(_SC_NPROCESSORS_CONF);
}

static void assert_all_can_be_allocated(const struct slubd *slubd)
{
	if (cpu_is_forbidden(0) || cpu_is_forbidden(1))
		skip_because("the fixture has lists on CPUs 0 and 1, which this cpuset forbids");
	wait_until(!json_number(slubctl_json(slubd, ARGS("shrink")), "unreachable_cpus"));
	assert_heap_all_free(slubd);

	slub_heap *heap = client_new(slubd);
	json_object *nodes = json_member(slubctl_json(slubd, ARGS("meminfo")), "nodes");

	for (size_t at = 0; at < json_object_array_length(nodes); at++) {
		size_t size = json_number(json_object_array_get_idx(nodes, at), "total_bytes");

		memset(got(slub_alloc(heap, size, 0)), 1, size);
	}
	assert_int_equal(slubd_meminfo(slubd, "free_bytes"), 0);
}

static void archive_verify(const char *archive)
{
	struct slubd *slubd = contents_unpack(archive);

	slubd_launch(slubd, NULL);
	assert_contains(slubd_log(slubd), "recovered heap");
	contents_consume(slubd);
	assert_all_can_be_allocated(slubd);
}

static void test_fixture_opens_with_all_its_contents(void)
{
	archive_verify(contents_fixture());
}

static void test_archive_of_this_build_opens_with_all_its_contents(void)
{
	const char *archive = text_format("%s/heap.tar.gz", temp_dir());

	archive_write(archive);
	archive_verify(archive);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_fixture_opens_with_all_its_contents),
		TEST(test_archive_of_this_build_opens_with_all_its_contents),
	};

	support_init(&argc, argv);
	if (argc != 3 || strcmp(argv[1], "--write"))
		return support_run(argv[1], tests);
	if (!have_rseq())
		fail_msg("without rseq, the heap would have no objects on CPU lists");
	archive_write(argv[2]);
	support_finish();
	return 0;
}
