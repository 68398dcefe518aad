#include "bench/support/scratch.h"

#include <err.h>
#include <fcntl.h>
#include <ftw.h>
#include <glob.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type, (void)walk;
	remove(path);
	return 0;
}

static void tree_remove(const char *path)
{
	nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

static void matches_remove(const char *pattern)
{
	glob_t matches;

	if (glob(pattern, GLOB_NOSORT, NULL, &matches))
		return;
	for (size_t i = 0; i < matches.gl_pathc; i++)
		unlink(matches.gl_pathv[i]);
	globfree(&matches);
}

/* The pipe closes when the program and its forks are gone. The janitor keeps standard output open
 * until it is done, so whoever reads the results to their end has waited for it. */
static _Noreturn void janitor_run(void (*clean)(const char *path), const char *path, int pipe_fd)
{
	char byte;

	signal(SIGHUP, SIG_IGN);
	signal(SIGINT, SIG_IGN);
	signal(SIGTERM, SIG_IGN);
	while (read(pipe_fd, &byte, 1) > 0)
		continue;
	clean(path);
	_exit(EXIT_SUCCESS);
}

static void janitor_start(void (*clean)(const char *path), const char *path)
{
	int pipe_fds[2];
	pid_t pid = pipe2(pipe_fds, O_CLOEXEC) < 0 ? -1 : fork();
	if (pid < 0)
		err(EXIT_FAILURE, "cannot arrange the removal of %s", path);
	if (pid == 0) {
		close(pipe_fds[1]);
		janitor_run(clean, path, pipe_fds[0]);
	}
	close(pipe_fds[0]);
}

const char *scratch_new(const char *parent)
{
	char *path;

	if (!parent)
		parent = getenv("TMPDIR") ?: "/tmp";
	if (asprintf(&path, "%s/slubd-bench-XXXXXX", parent) < 0 || !mkdtemp(path))
		err(EXIT_FAILURE, "cannot make a directory in %s", parent);
	janitor_start(tree_remove, path);
	return path;
}

void scratch_adopt(const char *pattern)
{
	janitor_start(matches_remove, pattern);
}
