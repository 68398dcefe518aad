#include "tests/support/temp.h"

#include "tests/support/child.h"
#include "tests/support/runner.h"
#include "tests/support/system.h"

#include <ftw.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

/* One for each place, holding all of the program's directories there. Its janitor removes it even
 * if the program crashes. */
struct root {
	char path[64];
	pid_t owner;
	pid_t janitor;
};

static struct root on_disk = { .path = "/tmp/slubd-test-XXXXXX" };
static struct root in_memory = { .path = "/dev/shm/slubd-test-XXXXXX" };

static int entry_remove(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
	(void)status, (void)kind, (void)walk;
	remove(path);
	return 0;
}

/* A daemon that is dying with the test may still add a file. */
static void tree_remove(void *path)
{
	int64_t start = clock_now();

	do
		nftw(path, entry_remove, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
	while (!access(path, F_OK) && runner_pause(start));
}

__attribute__((destructor)) static void roots_remove(void)
{
	if (on_disk.owner == getpid())
		janitor_finish(on_disk.janitor);
	if (in_memory.owner == getpid())
		janitor_finish(in_memory.janitor);
}

static const char *directory_new(struct root *root)
{
	if (!root->owner) {
		assert_non_null(mkdtemp(root->path));
		root->owner = getpid();
		root->janitor = janitor_start(tree_remove, root->path);
		/* A test may open its directory to another account. */
		must(chmod(root->path, 0711));
	}

	char *path = text_format("%s/XXXXXX", root->path);

	assert_non_null(mkdtemp(path));
	defer(tree_remove, path);
	return path;
}

const char *temp_dir(void)
{
	return directory_new(&on_disk);
}

const char *temp_memory_dir(void)
{
	struct statvfs space;
	bool roomy = !access("/dev/shm", W_OK) && !statvfs("/dev/shm", &space) &&
		     space.f_bavail * space.f_frsize >= GIB;

	return directory_new(roomy ? &in_memory : &on_disk);
}
