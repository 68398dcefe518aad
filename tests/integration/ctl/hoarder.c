/* hoarder COMMAND CACHE COUNT [persistent]: under that name, allocates COUNT objects of 1 KiB, and
 * as many again at each SIGUSR1. Prints a line each time. With persistent objects it ends at once.
 */
#include "client/include/slub.h"

#include <err.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

int main(int argc, char **argv)
{
	sigset_t more;
	int signal;

	if (argc < 4)
		errx(2, "usage: hoarder COMMAND CACHE COUNT [persistent]");
	sigemptyset(&more);
	sigaddset(&more, SIGUSR1);
	sigprocmask(SIG_BLOCK, &more, NULL);
	prctl(PR_SET_NAME, argv[1]);
	prctl(PR_SET_PDEATHSIG, SIGKILL);

	slub_heap *heap = slub_connect(NULL, 0);
	slub_cache *cache = heap ? slub_cache_create(heap, argv[2], 1024, 0, 0, NULL) : NULL;

	do {
		for (long left = strtol(argv[3], NULL, 10); left > 0; left--)
			if (!cache || !slub_cache_alloc(cache, argc > 4 ? SLUB_PERSIST : 0))
				errx(1, "%s", slub_last_error());
		puts("allocated");
		fflush(stdout);
	} while (argc == 4 && sigwait(&more, &signal) == 0);
	slub_disconnect(heap);
	return 0;
}
