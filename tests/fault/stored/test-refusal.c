/* Files that slubd cannot use are named with the remedy, and left as they are. */
#include "daemon/heap/store/ledger.h"
#include "tests/fault/stored/contents.h"
#include "tests/fault/stored/snapshot.h"

#include <fcntl.h>
#include <sys/stat.h>

#define LEDGER "ledger"
#define CONTROL "heap.control"
#define ARENA "arena.0"
#define DAMAGED "is damaged"
#define OTHER_VERSION "is of another version"

static const char *const files[] = { LEDGER, CONTROL, ARENA };

/* A heap of format 1 also shows that a refusal does not migrate it. */
static struct slubd *stored_new(void)
{
	return contents_unpack(fixture_path(CONTENTS_V1));
}

static const char *path_of(const struct slubd *slubd, const char *file)
{
	return text_format("%s/%s", slubd->backing_dir, file);
}

static int file_open(const struct slubd *slubd, const char *file)
{
	return must(open(path_of(slubd, file), O_RDWR | O_CLOEXEC));
}

/* Applying it again undoes it. */
static void file_flip(const struct slubd *slubd, const char *file, uint64_t offset, uint8_t bits)
{
	AUTO_CLOSE int fd = file_open(slubd, file);
	uint8_t byte;

	assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
	byte ^= bits;
	assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
}

/* Returns what it says. */
static const char *start_fails_unchanged(const struct slubd *slubd, const char *const *arguments,
					 int status)
{
	uint64_t before = snapshot_take(path_of(slubd, "*"));
	const struct output *output = slubd_run(slubd, arguments);

	if (output->status != status)
		fail_msg("slubd ended with %d: %s", output->status, output->err);
	if (snapshot_take(path_of(slubd, "*")) != before)
		fail_msg("slubd changed the files, and said: %s", output->err);
	assert_contains(output->err,
			text_format("slubd --backing-dir %s --destroy", slubd->backing_dir));
	return output->err;
}

static void assert_start_refused(const struct slubd *slubd, const char *file, const char *verdict,
				 const char *cause)
{
	const char *said = start_fails_unchanged(slubd, NULL, EXIT_FAILURE);

	assert_contains(said, text_format("%s %s: ", path_of(slubd, file), verdict));
	assert_contains(said, cause);
	assert_contains(said, strcmp(verdict, DAMAGED) ? "Run the release that wrote it"
						       : "Restore the directory");
}

static void assert_flip_refused(const struct slubd *slubd, const char *file, uint64_t offset,
				uint8_t bits, const char *verdict, const char *cause)
{
	file_flip(slubd, file, offset, bits);
	assert_start_refused(slubd, file, verdict, cause);
	file_flip(slubd, file, offset, bits);
}

static void assert_still_whole(struct slubd *slubd)
{
	slubd_launch(slubd, NULL);
	contents_consume(slubd);
}

static void test_missing_file_is_refused(void)
{
	struct slubd *slubd = stored_new();
	const char *aside = path_of(slubd, "aside");

	for (size_t at = 0; at < ARRAY_SIZE(files); at++) {
		must(rename(path_of(slubd, files[at]), aside));
		assert_start_refused(slubd, files[at], DAMAGED, "it is missing");
		must(rename(aside, path_of(slubd, files[at])));
	}
	assert_still_whole(slubd);
}

static void test_file_of_another_length_is_refused(void)
{
	for (size_t at = 0; at < ARRAY_SIZE(files); at++) {
		struct slubd *slubd = stored_new();
		AUTO_CLOSE int fd = file_open(slubd, files[at]);
		off_t whole = must(lseek(fd, 0, SEEK_END));
		const off_t lengths[] = { whole + 1, whole - 1, whole / 2, SHM_PAGE_SIZE, 100, 0 };

		for (size_t nth = 0; nth < ARRAY_SIZE(lengths); nth++) {
			const char *cause = text_format("it has %jd bytes", (intmax_t)lengths[nth]);

			if (!strcmp(files[at], LEDGER))
				cause = lengths[nth] < SHM_PAGE_SIZE ? "like a ledger" : "its size";
			must(ftruncate(fd, lengths[nth]));
			assert_start_refused(slubd, files[at], DAMAGED, cause);
		}
	}
}

static void test_what_is_no_regular_file_is_refused(void)
{
	struct slubd *slubd = stored_new();
	const char *aside = path_of(slubd, "aside");

	for (size_t at = 0; at < ARRAY_SIZE(files); at++) {
		const char *path = path_of(slubd, files[at]);

		must(rename(path, aside));
		must(mkfifo(path, 0600));
		assert_start_refused(slubd, files[at], DAMAGED, "not a regular file");
		must(remove(path));
		must(mkdir(path, 0700));
		assert_start_refused(slubd, files[at], DAMAGED, "not a regular file");
		must(remove(path));
		must(symlink(aside, path));
		assert_start_refused(slubd, files[at], DAMAGED, "not a regular file");
		must(rename(aside, path));
	}
	assert_still_whole(slubd);
}

static void test_file_of_another_program_is_not_overwritten(void)
{
	for (size_t at = 0; at < ARRAY_SIZE(files); at++) {
		struct slubd *slubd = slubd_new();

		slubd->backing_dir = temp_memory_dir();
		file_write(path_of(slubd, files[at]), "%8192s\n", "the only copy of my accounts");
		assert_start_refused(slubd, LEDGER, DAMAGED, at ? "missing" : "like a ledger");
	}
}

static void test_control_file_of_another_heap_is_refused(void)
{
	pid_t writer;
	struct slubd *slubd = contents_start(&writer);
	struct slubd *other = contents_start(&writer);

	slubd_stop(slubd);
	slubd_stop(other);
	must(rename(path_of(other, CONTROL), path_of(slubd, CONTROL)));
	assert_start_refused(slubd, CONTROL, DAMAGED, "not that of the ledger's heap");
}

static void test_other_version_is_refused_with_both_named(void)
{
	struct slubd *slubd = stored_new();
	const char *both = "layout version 65, and this release knows version 2";

	assert_flip_refused(slubd, LEDGER, offsetof(struct ledger_header, version), 64,
			    OTHER_VERSION, both);
	assert_flip_refused(slubd, CONTROL, offsetof(struct shm_format, version), 64, OTHER_VERSION,
			    "layout version 65");
	assert_flip_refused(slubd, CONTROL, offsetof(struct shm_format, required_features), 0x80,
			    OTHER_VERSION, "features 0x80");
	assert_still_whole(slubd);
}

/* A version alone must not make a heap pass for one that is half migrated. */
static void test_version_of_the_other_format_is_refused(void)
{
	const size_t in_constants = offsetof(struct ledger_header, constants.format.version);
	const size_t in_header = offsetof(struct ledger_header, version);
	struct slubd *old = stored_new();
	struct slubd *slubd = contents_unpack(fixture_path(CONTENTS_V2));

	assert_flip_refused(old, LEDGER, in_header, 3, DAMAGED, "checksum");
	assert_flip_refused(old, LEDGER, in_constants, 3, DAMAGED, "contradicts itself");
	assert_flip_refused(slubd, LEDGER, in_header, 3, DAMAGED, "contradicts itself");
	assert_flip_refused(slubd, CONTROL, offsetof(struct shm_format, version), 3, OTHER_VERSION,
			    "layout version 1");
	assert_still_whole(slubd);
}

static void test_damaged_header_is_refused(void)
{
	static const struct {
		const char *file;
		size_t offset;
		const char *cause;
	} flips[] = {
		{ LEDGER, offsetof(struct ledger_header, magic), "like a ledger" },
		{ LEDGER, offsetof(struct ledger_header, seal), "checksum" },
		{ LEDGER, offsetof(struct ledger_header, constants.format.address), "checksum" },
		{ LEDGER, offsetof(struct ledger_header, constants.max_size), "checksum" },
		{ LEDGER, offsetof(struct ledger_header, constants.tables), "checksum" },
		{ LEDGER, offsetof(struct ledger_header, counters[LEDGER_SLABS]), "counters" },
		{ LEDGER, offsetof(struct ledger_header, counters[LEDGER_SIZE_PAGES]), "counters" },
		{ LEDGER, offsetof(struct ledger_header, page_kinds), "contradicts itself" },
		{ CONTROL, offsetof(struct shm_format, magic), "header" },
		{ CONTROL, offsetof(struct shm_format, cpu_count), "regions" },
		{ CONTROL, offsetof(struct shm_format, heap_id), "ledger's heap" },
		{ CONTROL, offsetof(struct shm_format, regions[SHM_REGION_WORDS]), "regions" },
	};
	struct slubd *slubd = stored_new();

	for (size_t at = 0; at < ARRAY_SIZE(flips); at++)
		assert_flip_refused(slubd, flips[at].file, flips[at].offset, 0x10, DAMAGED,
				    flips[at].cause);
	assert_still_whole(slubd);
}

static void test_flipped_bit_in_any_kind_of_record_is_refused(void)
{
	static const char *const kinds[LEDGER_FIRST_SPARE] = {
		[LEDGER_CACHES] = "cache",     [LEDGER_CLIENTS] = "client",
		[LEDGER_PROGRAMS] = "program", [LEDGER_NAMES] = "name",
		[LEDGER_LEAVES] = "leaf",      [LEDGER_RUNS] = "run",
		[LEDGER_SLABS] = "slab",       [LEDGER_TUNINGS] = "tuning",
		[LEDGER_SIDES] = "side room",  [LEDGER_ALIASES] = "alias",
		[LEDGER_CHANNELS] = "channel",
	};
	struct slubd *slubd = stored_new();
	AUTO_CLOSE int fd = file_open(slubd, LEDGER);
	uint64_t random = random_seed(1);
	struct ledger_header header;

	assert_int_equal(pread(fd, &header, sizeof(header), 0), sizeof(header));
	for (unsigned round = 0; round < 4 * LEDGER_FIRST_SPARE; round++) {
		unsigned table = round % LEDGER_FIRST_SPARE;
		const struct shm_region *region = &header.constants.tables[table];
		uint64_t index, record;
		uint32_t seal;

		do {
			index = random_below(&random, (uint32_t)header.counters[table]);
			record = region->offset + index * region->stride;
			assert_int_equal(pread(fd, &seal, sizeof(seal), (off_t)record),
					 sizeof(seal));
		} while (seal == LEDGER_VACANT);
		assert_flip_refused(
			slubd, LEDGER, record + random_below(&random, region->stride),
			(uint8_t)(1 << random_below(&random, 8)), DAMAGED,
			text_format("record of %s %ju ", kinds[table], (uintmax_t)index));
	}
	assert_still_whole(slubd);
}

static void test_lost_page_of_the_ledger_is_refused(void)
{
	static const char zeros[SHM_PAGE_SIZE];

	for (unsigned table = 0; table < LEDGER_FIRST_SPARE; table++) {
		struct slubd *slubd = stored_new();
		AUTO_CLOSE int fd = file_open(slubd, LEDGER);
		struct ledger_header header;

		assert_int_equal(pread(fd, &header, sizeof(header), 0), sizeof(header));
		must(pwrite(fd, zeros, sizeof(zeros),
			    (off_t)header.constants.tables[table].offset));
		assert_start_refused(slubd, LEDGER, DAMAGED, "its record of");
	}
}

static void test_options_that_do_not_fit_are_refused(void)
{
	static const char *const mismatches[][2] = {
		{ "--size", "4M" },	  { "--max-size", "1G" }, { "--size-classes", "kernel" },
		{ "--min-objects", "7" }, { "--min-order", "1" }, { "--max-order", "9" },
	};
	struct slubd *slubd = stored_new();

	for (size_t at = 0; at < ARRAY_SIZE(mismatches); at++)
		assert_contains(
			start_fails_unchanged(slubd, ARGS(mismatches[at][0], mismatches[at][1]), 2),
			text_format("was created with %s ", mismatches[at][0]));
	assert_still_whole(slubd);
}

static void test_the_remedy_works_on_a_damaged_heap(void)
{
	struct slubd *slubd = stored_new();

	must(truncate(path_of(slubd, LEDGER), 0));
	must(remove(path_of(slubd, CONTROL)));
	assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 0);
	slubd_launch(slubd, ARGS("--size", "4M"));
	assert_contains(slubd_log(slubd), "new heap");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_missing_file_is_refused),
		TEST(test_file_of_another_length_is_refused),
		TEST(test_what_is_no_regular_file_is_refused),
		TEST(test_file_of_another_program_is_not_overwritten),
		TEST(test_control_file_of_another_heap_is_refused),
		TEST(test_other_version_is_refused_with_both_named),
		TEST(test_version_of_the_other_format_is_refused),
		TEST(test_damaged_header_is_refused),
		TEST(test_flipped_bit_in_any_kind_of_record_is_refused),
		TEST(test_lost_page_of_the_ledger_is_refused),
		TEST(test_options_that_do_not_fit_are_refused),
		TEST(test_the_remedy_works_on_a_damaged_heap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
