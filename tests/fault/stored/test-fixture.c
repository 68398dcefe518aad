/* The heaps that a release wrote must open in every later one.
 *
 * With --write KIND ARCHIVE, this program makes such a heap (see `regenerate`). With --consume KIND
 * SOCKET, it verifies the one that a running daemon has. KIND is "contents" or "variety". */
#include "tests/fault/stored/contents.h"
#include "tests/fault/stored/manager.h"
#include "tests/fault/stored/variety.h"

#include <sched.h>

struct kind {
	struct slubd *(*write)(void);
	void (*consume)(const struct slubd *slubd);
};

/* The daemon dies first, so that nobody reclaims the writer's objects or drains the lists. */
static struct slubd *contents_leave(void)
{
	pid_t writer;
	struct slubd *slubd = contents_start(&writer);

	slubd_kill(slubd);
	child_kill(writer);
	return slubd;
}

static const struct kind contents = { contents_leave, contents_consume };
static const struct kind variety = { variety_write, variety_consume };

static void archive_write(const struct kind *kind, const char *archive)
{
	const char *directory = kind->write()->backing_dir;

	assert_int_equal(
		command_run(ARGS("tar", "--sparse", "--sort=name", "--numeric-owner", "--owner=0",
				 "--group=0", "--mtime=@0", "-czf", archive, "-C", directory, "."),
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

/* The second start finds the heap as the first has left it, and so migrated. */
static void heap_verify(const struct kind *kind, struct slubd *slubd)
{
	slubd_launch(slubd, kind == &variety ? VARIETY_ARGUMENTS : NULL);
	wait_until(strstr(slubd_log(slubd), "recovered heap"));
	kind->consume(slubd);
	slubd_restart(slubd);
	assert_all_can_be_allocated(slubd);
}

static void store_verify(const struct kind *kind, const char *fixture)
{
	struct slubd *slubd = contents_unpack(fixture_path(fixture));

	manager_start(slubd);
	heap_verify(kind, slubd);
}

static void test_heaps_of_format_1_open_from_files(void)
{
	heap_verify(&contents, contents_unpack(fixture_path(CONTENTS_V1)));
	heap_verify(&variety, contents_unpack(fixture_path(VARIETY_V1)));
}

static void test_heaps_of_format_1_open_from_the_store(void)
{
	store_verify(&contents, CONTENTS_V1);
	support_finish();
	store_verify(&variety, VARIETY_V1);
}

static void test_heaps_of_format_2_open(void)
{
	heap_verify(&contents, contents_unpack(fixture_path(CONTENTS_V2)));
	heap_verify(&variety, contents_unpack(fixture_path(VARIETY_V2)));
}

static void test_archives_of_this_build_open(void)
{
	const char *archive = text_format("%s/heap.tar.gz", temp_dir());

	archive_write(&contents, archive);
	heap_verify(&contents, contents_unpack(archive));
	archive_write(&variety, archive);
	heap_verify(&variety, contents_unpack(archive));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_heaps_of_format_1_open_from_files),
		TEST(test_heaps_of_format_1_open_from_the_store),
		TEST(test_heaps_of_format_2_open),
		TEST(test_archives_of_this_build_open),
	};

	support_init(&argc, argv);
	if (argc != 4)
		return support_run(argv[1], tests);

	const struct kind *kind = strcmp(argv[2], "variety") ? &contents : &variety;

	if (!strcmp(argv[1], "--consume"))
		kind->consume(&(struct slubd){ .socket = argv[3] });
	else if (have_rseq())
		archive_write(kind, argv[3]);
	else
		fail_msg("without rseq, the heap would have no objects on CPU lists");
	support_finish();
	return 0;
}
