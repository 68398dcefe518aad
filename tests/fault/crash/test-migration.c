/* The daemon is killed after each step of migrating a heap of format 1, in files and in a
 * descriptor store. The next daemon must find the heap whole.
 *
 * --exhaustive takes every change of both fixtures in both places. The usual run has one fixture in
 * each place, and takes only the first and last pass of a loop. */
#include "daemon/heap/store/ledger.h"
#include "shm/footprint.h"
#include "tests/fault/crash/tracee.h"
#include "tests/fault/crash/watch.h"
#include "tests/fault/stored/contents.h"
#include "tests/fault/stored/manager.h"
#include "tests/fault/stored/variety.h"

#include <fcntl.h>

struct trial {
	const char *fixture;
	void (*consume)(const struct slubd *slubd);
	bool in_store;
};

static bool exhaustive;

static int file_open(const struct slubd *slubd, const char *file, int flags)
{
	const char *path = slubd->backing_dir ? text_format("%s/%s", slubd->backing_dir, file)
					      : manager_path(file);

	return must(open(path, flags | O_CLOEXEC));
}

static void file_get(const struct slubd *slubd, const char *file, uint64_t offset, void *bytes,
		     size_t size)
{
	AUTO_CLOSE int fd = file_open(slubd, file, O_RDONLY);

	assert_int_equal(pread(fd, bytes, size, (off_t)offset), size);
}

#define control_get(slubd, region, index, object)                                            \
	file_get(slubd, "heap.control", (region).offset + (index) * (region).stride, object, \
		 sizeof(*(object)))

/* The first audit makes up for wrong hints, so only a look before it shows that they are right. No
 * client of a fixture has been reclaimed. */
static void hints_verify(const struct slubd *slubd, const struct ledger_header *ledger)
{
	const struct shm_region *regions = ledger->constants.format.regions;
	struct shm_spare spare = layout_spare(&ledger->constants.format);
	static struct shm_header header;
	static struct shm_holds holds;

	file_get(slubd, "heap.control", 0, &header, sizeof(header));
	assert_true(bytes_are(header.spare_words, sizeof(header.spare_words), 0));
	for (uint32_t slot = 0; slot < (uint32_t)ledger->counters[LEDGER_CLIENTS]; slot++) {
		uint64_t footprint[SHM_PAGE_SIZE / sizeof(uint64_t)];
		struct shm_client client;

		control_get(slubd, regions[SHM_REGION_CLIENTS], slot, &client);
		control_get(slubd, regions[SHM_REGION_HOLDS], slot, &holds);
		control_get(slubd, spare.footprints, slot + 1, &footprint);
		assert_int_equal(client.hold_levels | client.reader, 0);
		assert_true(bytes_are(&holds, sizeof(holds), 0));
		assert_true(footprint_has((void *)footprint, 0));
		assert_true(footprint_has((void *)footprint, (uint32_t)header.limits.words - 1));
	}
	for (uint32_t id = 1; id < (uint32_t)ledger->counters[LEDGER_RUNS]; id++) {
		struct shm_slab slab;

		control_get(slubd, regions[SHM_REGION_SLABS], id, &slab);
		assert_int_equal(slab.gap, 0);
	}
	for (uint32_t tag = 1; tag <= (uint32_t)ledger->counters[LEDGER_PROGRAMS]; tag++) {
		struct shm_program program;

		control_get(slubd, spare.programs, tag, &program);
		assert_true(program.persists);
	}
}

/* From the first step on, 0.1.0 must refuse the heap, which it does by the ledger's version. */
static void files_verify(const struct slubd *slubd)
{
	struct ledger_header ledger;

	file_get(slubd, "ledger", 0, &ledger, sizeof(ledger));
	assert_int_equal(ledger.version, SHM_VERSION);
	if (ledger.constants.format.version == SHM_VERSION)
		hints_verify(slubd, &ledger);
}

/* In format 1, a constructed object could have a root's mark. Word 0 stands in for one, since every
 * fixture has it and no object depends on it. */
static uint64_t word_0_exchange(const struct slubd *slubd, uint64_t word)
{
	AUTO_CLOSE int fd = file_open(slubd, "heap.control", O_WRONLY);
	struct shm_format format;
	uint64_t before;

	file_get(slubd, "heap.control", 0, &format, sizeof(format));
	control_get(slubd, format.regions[SHM_REGION_WORDS], 0, &before);
	must(pwrite(fd, &word, sizeof(word), (off_t)format.regions[SHM_REGION_WORDS].offset));
	return before;
}

/* Kills one daemon at `target`, or else lists its changes. */
static void trial_run(const struct trial *trial, struct changes *changes,
		      const struct change *target)
{
	struct slubd *slubd = contents_unpack(fixture_path(trial->fixture));

	word_0_exchange(slubd, WORD_ROOT_MARK);
	if (trial->in_store)
		manager_start(slubd);

	struct watch *watch = watch_spawn(slubd, VARIETY_ARGUMENTS);

	watch_arm(watch, changes, target);
	assert_int_equal(watch_run(watch, 0, NULL), target != NULL);
	watch_kill(watch);
	if (target)
		files_verify(slubd);
	slubd_launch(slubd, VARIETY_ARGUMENTS);
	assert_int_equal(word_0_exchange(slubd, 0), WORD_GENERATION_ONE);
	trial->consume(slubd);
	support_finish();
}

static bool change_is_in_loop(const struct changes *changes, size_t at)
{
	uintptr_t instruction = changes->all[at].instruction;
	bool before = false, after = false;

	for (size_t other = 0; other < changes->count; other++) {
		before |= other < at && changes->all[other].instruction == instruction;
		after |= other > at && changes->all[other].instruction == instruction;
	}
	return before && after;
}

/* The migration must make the first store to either file, and it ends with the store of the
 * version in the ledger's constants. What follows is the recovery of any heap. */
static void trial_explore(const struct trial *trial)
{
	static struct changes changes;
	size_t first = 0, last = 0;
	unsigned points = 0;

	tracing_init();
	trial_run(trial, &changes, NULL);
	while (changes.all[first].kind == CHANGE_SYSCALL)
		assert_true(++first < changes.count);
	while (changes.all[last].kind != CHANGE_LEDGER ||
	       changes.all[last].place != offsetof(struct ledger_header, constants.format.version))
		assert_true(++last < changes.count);
	changes.count = last + 1;
	for (size_t at = first; at <= last; at++) {
		if (!exhaustive && change_is_in_loop(&changes, at))
			continue;
		trial_run(trial, NULL, &changes.all[at]);
		points++;
	}
	printf("%s: %zu changes; killed at %u points\n", trial->fixture, last + 1 - first, points);
	assert_true(points >= 3);
}

static void test_heap_in_files(void)
{
	trial_explore(&(struct trial){ CONTENTS_V1, contents_consume, false });
	if (exhaustive)
		trial_explore(&(struct trial){ VARIETY_V1, variety_consume, false });
}

static void test_heap_in_the_store(void)
{
	trial_explore(&(struct trial){ VARIETY_V1, variety_consume, true });
	if (exhaustive)
		trial_explore(&(struct trial){ CONTENTS_V1, contents_consume, true });
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_heap_in_files),
		TEST(test_heap_in_the_store),
	};

	support_init(&argc, argv);
	exhaustive = argv[1] && !strcmp(argv[1], "--exhaustive");
	return support_run(argv[1 + exhaustive], tests);
}
