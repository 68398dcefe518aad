/* The daemon is killed after each step of migrating a heap of format 1, in files and in a
 * descriptor store. The next daemon must find the heap whole.
 *
 * --exhaustive takes every change. The usual run takes only the first and last pass of a loop. */
#include "daemon/heap/store/ledger.h"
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

/* 0.1.0 looks at this first, and refuses any value but 1. */
static uint32_t ledger_version(const struct slubd *slubd)
{
	const char *path = slubd->backing_dir ? text_format("%s/ledger", slubd->backing_dir)
					      : manager_path("ledger");
	AUTO_CLOSE int fd = must(open(path, O_RDONLY | O_CLOEXEC));
	struct ledger_header header;

	assert_int_equal(pread(fd, &header, sizeof(header), 0), sizeof(header));
	return header.version;
}

/* Kills one daemon at `target`, or else lists its changes. */
static void trial_run(const struct trial *trial, struct changes *changes,
		      const struct change *target)
{
	struct slubd *slubd = contents_unpack(fixture_path(trial->fixture));

	if (trial->in_store)
		manager_start(slubd);

	struct watch *watch = watch_spawn(slubd, VARIETY_ARGUMENTS);

	watch_arm(watch, changes, target);
	assert_int_equal(watch_run(watch, 0, NULL), target != NULL);
	watch_kill(watch);
	assert_int_equal(ledger_version(slubd), SHM_VERSION);
	slubd_launch(slubd, VARIETY_ARGUMENTS);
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

static void test_contents_in_files(void)
{
	trial_explore(&(struct trial){ CONTENTS_V1, contents_consume, false });
}

static void test_contents_in_the_store(void)
{
	trial_explore(&(struct trial){ CONTENTS_V1, contents_consume, true });
}

static void test_variety_in_files(void)
{
	trial_explore(&(struct trial){ VARIETY_V1, variety_consume, false });
}

static void test_variety_in_the_store(void)
{
	trial_explore(&(struct trial){ VARIETY_V1, variety_consume, true });
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_contents_in_files),
		TEST(test_contents_in_the_store),
		TEST(test_variety_in_files),
		TEST(test_variety_in_the_store),
	};

	support_init(&argc, argv);
	exhaustive = argv[1] && !strcmp(argv[1], "--exhaustive");
	return support_run(argv[1 + exhaustive], tests);
}
