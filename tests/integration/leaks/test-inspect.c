/* slubd --inspect, on the heaps that a killed daemon and killed clients leave. */
#include "base/macros.h"
#include "daemon/heap/store/ledger.h"
#include "tests/support/client.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

static const char *const files[] = { "ledger", "heap.control", "arena.0" };

struct scene {
	struct slubd *slubd;
	pid_t client;
	struct {
		uint64_t job; /* an offset */
		slub_ref table, lost;
		bool ready;
	} * made;
};

static NOINLINE void client_work(void *context)
{
	struct scene *scene = context;
	slub_heap *heap = slubd_connect(scene->slubd);
	slub_cache *jobs = got(slub_cache_create(heap, "jobs", 200, 0, SLUB_DMA, NULL));
	slub_cache *notes = got(slub_cache_create(heap, "notes", 40, 0, 0, NULL));
	uint64_t *table = got(slub_alloc(heap, 100, SLUB_ZERO));

	got(slub_cache_create(heap, "alike", 64, 0, SLUB_MERGE, NULL));
	got(slub_channel_open(heap, "inbox", 4));
	*table = slub_offset_of(heap, got(slub_cache_alloc(notes, SLUB_PERSIST | SLUB_ZERO)));
	assert_ok(slub_publish(heap, "the table", table));
	scene->made->table = got(slub_ref_of(heap, table));
	scene->made->lost = got(slub_ref_of(heap, got(slub_cache_alloc(notes, SLUB_PERSIST))));
	scene->made->job = slub_offset_of(heap, got(slub_cache_alloc(jobs, 0)));
	store_release(&scene->made->ready, true);
	child_idle();
}

static struct scene scene_with(const char *debug, void (*work)(void *scene))
{
	struct scene scene = { .slubd = slubd_start_backed(ARGS("--size", "8M", "--hugepages",
								"off", "--debug", debug)) };

	scene.made = shared_new(sizeof(*scene.made));
	scene.client = child_start(work, &scene);
	wait_until(load_acquire(&scene.made->ready));
	return scene;
}

static struct scene scene_start(void)
{
	return scene_with("ZPU,jobs", client_work);
}

static struct scene scene_crashed(void)
{
	struct scene scene = scene_start();

	slubd_kill(scene.slubd);
	child_kill(scene.client);
	return scene;
}

static const char *path_of(const struct scene *scene, const char *file)
{
	return text_format("%s/%s", scene->slubd->backing_dir, file);
}

/* Of the files' sizes, times of change and bytes. Holes count as the zeros that they read as. */
static uint64_t checksum(const struct scene *scene)
{
	uint64_t sum = 0, page[512];
	struct stat status;

	for (size_t at = 0; at < ARRAY_SIZE(files); at++) {
		AUTO_CLOSE int fd =
			open(path_of(scene, files[at]), O_RDONLY | O_NONBLOCK | O_CLOEXEC);

		if (fd < 0)
			continue;
		must(fstat(fd, &status));
		sum = mix64(sum ^ (uint64_t)status.st_size) ^ (uint64_t)status.st_ctim.tv_nsec;
		for (off_t place = 0; (place = lseek(fd, place, SEEK_DATA)) >= 0;
		     place += (off_t)sizeof(page)) {
			size_t words = (size_t)must(pread(fd, page, sizeof(page), place)) / 8;

			for (size_t word = 0; word < words; word++)
				if (page[word])
					sum = mix64(sum ^ page[word]) + (uint64_t)place + word;
		}
	}
	return sum;
}

static const struct output *inspect_directory(const char *directory)
{
	return command_run(ARGS(test_variable("SLUBD"), "--inspect", directory), NULL);
}

/* Asserts that nothing has changed, and the status unless that is -1. */
static const char *inspect(const struct scene *scene, int status)
{
	uint64_t before = checksum(scene);
	const struct output *output = inspect_directory(scene->slubd->backing_dir);

	if (status < 0 ? output->status > 1 : output->status != status)
		fail_msg("status %d:\n%s%s", output->status, output->out, output->err);
	assert_contains(output->out, output->status ? "damaged: " : "\nok: 0 problems");
	assert_int_equal(checksum(scene), before);
	return output->out;
}

/* A second call undoes it. */
static void flip(const struct scene *scene, const char *file, uint64_t offset, uint8_t bits)
{
	AUTO_CLOSE int fd = must(open(path_of(scene, file), O_RDWR | O_CLOEXEC));
	uint8_t byte;

	assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
	byte ^= bits;
	assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
}

static struct ledger_header header_read(const struct scene *scene)
{
	AUTO_CLOSE int fd = must(open(path_of(scene, "ledger"), O_RDONLY | O_CLOEXEC));
	struct ledger_header header;

	assert_int_equal(read(fd, &header, sizeof(header)), sizeof(header));
	return header;
}

/* Damages the table's last record but `back`, for one inspection. */
static const char *inspect_without(const struct scene *scene, enum ledger_table table,
				   uint32_t back)
{
	struct ledger_header header = header_read(scene);
	const struct shm_region *region = &header.constants.tables[table];
	uint64_t offset =
		region->offset + ((uint32_t)header.counters[table] - 1 - back) * region->stride + 5;

	flip(scene, "ledger", offset, 0x10);

	const char *text = inspect(scene, 1);

	flip(scene, "ledger", offset, 0x10);
	return text;
}

static void inspect_unable_to_lock(void *scene)
{
	prctl(PR_CAPBSET_DROP, CAP_IPC_LOCK);
	must(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ 0 }));
	inspect(scene, 0);
}

static void test_inspect_lists_what_the_dead_left_and_changes_nothing(void)
{
	struct scene scene = scene_crashed();
	const char *text = inspect(&scene, 0);

	assert_contains(text,
			text_format(" %d %8u ended    test-inspect\n", scene.client, getuid()));
	assert_contains(text, "merged into kmalloc-64\n");
	assert_contains(text, text_format("0x%016" PRIx64 " the\\x20table\n", scene.made->table));
	assert_contains(text, text_format("1 object of jobs, test-inspect (pid %d)", scene.client));
	assert_contains(text, "    client_work");
	assert_contains(text, text_format("\n0x%016" PRIx64 " ", scene.made->lost));
	assert_contains(text, "unreachable: 48 B in 1 object,");
	assert_contains(text, " 4 inbox\n");
	child_run(inspect_unable_to_lock, &scene);
	slubd_restart(scene.slubd);
	assert_check_passes(scene.slubd);
}

static json_object *inspect_json(const struct scene *scene, int status)
{
	assert_int_equal(command_run(ARGS(test_variable("SLUBD"), "--json", "--inspect",
					  scene->slubd->backing_dir),
				     NULL)
				 ->status,
			 status);
	return command_json();
}

static json_object *row_named(json_object *tree, const char *table, const char *name)
{
	json_object *row = json_find(json_member(tree, table), "name", name);

	assert_non_null(row);
	return row;
}

static void test_inspect_prints_json_as_far_as_the_damage_allows(void)
{
	struct scene scene = scene_crashed();
	json_object *tree = inspect_json(&scene, 0);
	json_object *client = json_object_array_get_idx(json_member(tree, "clients"), 0);

	assert_int_equal(json_number(tree, "size"), 8 * MIB);
	assert_int_equal(json_number(client, "pid"), scene.client);
	assert_false(json_object_get_boolean(json_member(client, "running")));
	assert_int_equal(json_number(row_named(tree, "caches", "notes"), "in_use"), 2);
	assert_string_equal(json_text(row_named(tree, "aliases", "alike"), "cache"), "kmalloc-64");
	assert_string_equal(json_text(row_named(tree, "names", "the table"), "ref"),
			    text_format("0x%016" PRIx64, scene.made->table));
	assert_int_equal(json_number(row_named(tree, "channels", "inbox"), "capacity"), 4);
	assert_int_equal(json_number(json_member(tree, "leaks"), "objects"), 4);
	assert_int_equal(json_number(json_member(tree, "unreachable"), "objects"), 1);
	assert_int_equal(json_number(tree, "fault_count"), 0);

	flip(&scene, "arena.0", scene.made->job - SHM_OFFSET_BIAS + 200, 1);
	tree = inspect_json(&scene, 1);
	assert_int_equal(
		json_number(json_find(json_member(tree, "faults"), "kind", "overflow"), "offset"),
		scene.made->job);

	flip(&scene, "ledger", 0, 1);
	tree = inspect_json(&scene, 1);
	assert_int_equal(json_object_object_length(tree), 1);
	assert_int_equal(json_number(json_member(tree, "check"), "problems"), 1);
}

static void test_inspect_says_who_is_using_the_heap(void)
{
	struct scene scene = scene_start();
	const struct output *output = inspect_directory(scene.slubd->backing_dir);

	assert_int_equal(output->status, 1);
	assert_contains(output->err, "a running slubd is using the heap");
	slubd_kill(scene.slubd);

	const char *text = inspect(&scene, 0);

	assert_contains(text, " running  test-inspect\n");
	assert_contains(text, "Clients still run");

	const char *empty = temp_dir();

	assert_contains(inspect_directory(empty)->err, "there is no heap");
	assert_int_equal(inspect_directory(text_format("%s/missing", empty))->status, 1);
	must(rmdir(empty));
}

static void test_inspect_finds_damaged_objects_and_words(void)
{
	struct scene scene = scene_crashed();
	struct ledger_header header = header_read(&scene);
	uint64_t words = header.constants.format.regions[SHM_REGION_WORDS].offset;

	flip(&scene, "arena.0", scene.made->job - SHM_OFFSET_BIAS + 208, 1);

	const char *text = inspect(&scene, 1);

	assert_contains(text, "overflow");
	assert_contains(text, "red zones or poison are damaged: 1\n");
	flip(&scene, "heap.control", words + (uint32_t)scene.made->lost * UINT64_C(8) + 3, 0x90);
	assert_contains(inspect(&scene, 1), "of cache notes has 1 damaged state words");
}

static void test_inspect_goes_on_past_damaged_records(void)
{
	struct scene scene = scene_crashed();
	const char *text = inspect_without(&scene, LEDGER_NAMES, 0);

	assert_contains(text, "record of name 0 is damaged, and is left out");
	assert_contains(text, "1 object of jobs");
	text = inspect_without(&scene, LEDGER_CACHES, 0);
	assert_contains(text, "without a cache are left out");
	assert_contains(text, "1 object of jobs");
	assert_contains(inspect_without(&scene, LEDGER_PROGRAMS, 0), "of notes, ? (persistent)");
	assert_contains(inspect_without(&scene, LEDGER_SLABS, 0), "the\\x20table");
	text = inspect_without(&scene, LEDGER_RUNS, 1);
	assert_contains(text, "          ?         ?\nnotes ");
	assert_contains(text, "the\\x20table");
}

static void test_inspect_goes_on_past_damaged_files(void)
{
	struct scene scene = scene_crashed();

	flip(&scene, "heap.control", 0, 1);
	assert_contains(inspect(&scene, 1), "1 object of jobs");
	must(truncate(path_of(&scene, "arena.0"), 4096));

	const char *text = inspect(&scene, 1);

	assert_contains(text, "arena.0 is damaged: it has 4096 bytes");
	assert_contains(text, "1 object of jobs");
	must(unlink(path_of(&scene, "heap.control")));
	must(mkfifo(path_of(&scene, "heap.control"), 0600));
	text = inspect(&scene, 1);
	assert_contains(text, "heap.control is damaged: it is not a regular file");
	assert_contains(text, "\njobs ");
	flip(&scene, "ledger", 100, 1);
	assert_contains(inspect(&scene, 1), "ledger is damaged: its header's checksum");
}

static void overflow_unheard(void *context)
{
	struct scene *scene = context;
	slub_heap *heap = slubd_connect(scene->slubd);
	char *last = NULL;

	for (int left = 6; left; left--)
		last = got(slub_alloc(heap, 64, 0));
	store_release(&scene->made->ready, true);
	wait_until(!load_acquire(&scene->made->ready));
	last[64] = 1;
	slub_free(heap, last);
}

static void test_inspect_blames_no_neighbour_for_a_lost_arena(void)
{
	struct scene scene = scene_with("FZPU", overflow_unheard);

	slubd_kill(scene.slubd);
	store_release(&scene.made->ready, false);
	child_join(scene.client);
	must(truncate(path_of(&scene, "arena.0"), 0));

	const char *text = inspect(&scene, 1);

	assert_contains(text, "overflow");
	assert_null(strstr(text, "runs on from"));
}

static void test_inspect_survives_scribbles(void)
{
	struct scene scene = scene_crashed();
	struct ledger_header header = header_read(&scene);
	uint64_t random = random_seed(1);

	for (int round = 0; round < 6; round++) {
		for (unsigned region = 0; region < SHM_REGIONS; region++)
			for (int left = 40; left; left--)
				flip(&scene, "heap.control",
				     header.constants.format.regions[region].offset +
					     random_size(&random, 13),
				     (uint8_t)random_next(&random));
		inspect(&scene, -1);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_inspect_lists_what_the_dead_left_and_changes_nothing),
		TEST(test_inspect_prints_json_as_far_as_the_damage_allows),
		TEST(test_inspect_says_who_is_using_the_heap),
		TEST(test_inspect_finds_damaged_objects_and_words),
		TEST(test_inspect_goes_on_past_damaged_records),
		TEST(test_inspect_goes_on_past_damaged_files),
		TEST(test_inspect_blames_no_neighbour_for_a_lost_arena),
		TEST(test_inspect_survives_scribbles),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
