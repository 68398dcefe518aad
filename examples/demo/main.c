/* slub-demo [FILE]: starts the workers, kills the faulty one and tells the story. It uses
 * the heap at $SLUB_SOCKET, or else starts its own. */
#include "examples/demo/demo.h"

#include <err.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
	PATIENCE_SECONDS = 30, /* for the daemon's count to catch up */
	POLL_MICROSECONDS = 1000,
};

/* Where the workers leave their results. An object of ours would not do: if we are killed, it is
 * reused while they still write to it. */
struct board {
	struct tally tallies[PRODUCERS];
	double finished_at[PRODUCERS];
	uint64_t leaked;
};

struct demo {
	slub_heap *heap;
	struct text input;
	struct board *board;
	int producer_sockets[PRODUCERS][CONSUMERS];
	int consumer_sockets[CONSUMERS][PRODUCERS];
	pid_t producers[PRODUCERS];
	pid_t consumers[CONSUMERS];
};

static double seconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static double mebibytes(uint64_t bytes)
{
	return (double)bytes / MEBIBYTE;
}

static void sockets_open(struct demo *demo)
{
	for (int p = 0; p < PRODUCERS; p++) {
		for (int c = 0; c < CONSUMERS; c++) {
			int ends[2];

			if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) < 0)
				err(1, "cannot make a socket pair");
			demo->producer_sockets[p][c] = ends[0];
			demo->consumer_sockets[c][p] = ends[1];
		}
	}
}

/* Each end must be in one process only, so that it closes when that process dies. */
static void sockets_close_except(const struct demo *demo, const int *kept)
{
	for (int p = 0; p < PRODUCERS; p++) {
		for (int c = 0; c < CONSUMERS; c++) {
			if (demo->producer_sockets[p] != kept)
				close(demo->producer_sockets[p][c]);
			if (demo->consumer_sockets[c] != kept)
				close(demo->consumer_sockets[c][p]);
		}
	}
}

/* The child goes on using the handle, under an identity of its own. */
static pid_t worker_fork(const struct demo *demo, const char *role, int index, const int *sockets)
{
	pid_t parent = getpid();
	pid_t pid = fork();
	char name[32];

	if (pid < 0)
		err(1, "cannot fork");
	if (pid > 0)
		return pid;
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent)
		_exit(1);
	snprintf(name, sizeof(name), "%s-%d", role, index + 1);
	prctl(PR_SET_NAME, name);
	sockets_close_except(demo, sockets);
	if (!slub_self(demo->heap))
		errx(1, "%s cannot join the heap: %s", name, slub_last_error());
	return 0;
}

static void workers_start(struct demo *demo)
{
	struct board *board = demo->board;

	sockets_open(demo);
	for (int c = 0; c < CONSUMERS; c++) {
		const int *sockets = demo->consumer_sockets[c];

		demo->consumers[c] = worker_fork(demo, "consumer", c, sockets);
		if (!demo->consumers[c]) {
			consumer_run(demo->heap, demo->input, sockets, c ? NULL : &board->leaked);
			_exit(0);
		}
	}
	for (int p = 0; p < PRODUCERS; p++) {
		const int *sockets = demo->producer_sockets[p];

		demo->producers[p] = worker_fork(demo, "producer", p, sockets);
		if (!demo->producers[p]) {
			board->tallies[p] =
				producer_run(demo->heap, input_share(demo->input, p), sockets);
			board->finished_at[p] = seconds_now();
			_exit(0);
		}
	}
	sockets_close_except(demo, NULL);
}

static void workers_wait(const pid_t *pids, int count)
{
	for (int i = 0; i < count; i++) {
		int status;

		if (waitpid(pids[i], &status, 0) < 0 || status != 0)
			errx(1, "worker %d failed", pids[i]);
	}
}

static void hang_wait(pid_t pid)
{
	int status;

	do {
		if (waitpid(pid, &status, WUNTRACED) < 0 || !WIFSTOPPED(status))
			errx(1, "worker %d failed", pid);
	} while (WSTOPSIG(status) != SIGSTOP); /* not Ctrl-Z */
}

/* The reports come from the daemon's last audit, which may lag a little. */
static struct holdings holdings_wait(slub_heap *heap, pid_t pid, uint64_t objects)
{
	double deadline = seconds_now() + PATIENCE_SECONDS;

	for (;;) {
		struct holdings holdings = reports_holdings(heap, pid);

		if (holdings.objects == objects)
			return holdings;
		if (seconds_now() > deadline)
			errx(1,
			     "process %d should own %" PRIu64 " objects, but slubd counts %" PRIu64,
			     pid, objects, holdings.objects);
		usleep(POLL_MICROSECONDS);
	}
}

static void empty_heap_wait(slub_heap *heap)
{
	double deadline = seconds_now() + PATIENCE_SECONDS;

	while (strcmp(reports_meminfo(heap, "Active:").text, "0") != 0) {
		if (seconds_now() > deadline)
			errx(1,
			     "some memory did not come back; is another program using the heap?");
		usleep(POLL_MICROSECONDS);
	}
}

static struct holdings faulty_consumer_kill(const struct demo *demo)
{
	pid_t pid = demo->consumers[0];

	hang_wait(pid);

	struct holdings held = holdings_wait(demo->heap, pid, demo->board->leaked);

	printf("\n2. consumer-1 has a bug: it frees nothing, and now it hangs, owning %.1f "
	       "MiB.\n\n",
	       mebibytes(held.bytes));
	reports_print_clients(demo->heap);
	printf("\n");
	reports_print_slabinfo(demo->heap);

	double killed_at = seconds_now();

	if (kill(pid, SIGKILL) < 0 || waitpid(pid, NULL, 0) < 0)
		err(1, "cannot kill worker %d", pid);
	holdings_wait(demo->heap, pid, 0);
	printf("\n3. kill -9 %d\n", pid);
	printf("   slubd took back its %" PRIu64 " object%s, %.1f MiB, within %.0f ms.\n",
	       held.objects, held.objects == 1 ? "" : "s", mebibytes(held.bytes),
	       (seconds_now() - killed_at) * 1000 + 0.5);
	return held;
}

static void results_print(const struct demo *demo, double started_at, const char *path)
{
	struct tally total = { 0 };
	double seconds = 0;

	for (int p = 0; p < PRODUCERS; p++) {
		total.lines += demo->board->tallies[p].lines;
		total.bytes += demo->board->tallies[p].bytes;
		if (seconds < demo->board->finished_at[p] - started_at)
			seconds = demo->board->finished_at[p] - started_at;
	}
	if (total.bytes != text_size(demo->input))
		errx(1, "%" PRIu64 " of %zu bytes arrived", total.bytes, text_size(demo->input));

	printf("\n4. The other consumers finished the job.\n\n");
	printf("   Checked:  %" PRIu64 " lines, %" PRIu64 " bytes, none lost or counted twice\n",
	       total.lines, total.bytes);
	printf("   Rate:     %.0f lines/s, %.1f MiB/s (%.3f s, with the start and the kill)\n",
	       (double)total.lines / seconds, mebibytes(total.bytes) / seconds, seconds);
	printf("   Path:     %s\n", path);
	printf("   Pages:    %s\n", reports_meminfo(demo->heap, "PageKind:").text);
}

int main(int argc, char **argv)
{
	if (argc > 2)
		errx(2, "usage: slub-demo [FILE]");
	setlinebuf(stdout);

	const char *options[] = { "--size", "1G", NULL };
	const char *socket = getenv("SLUB_SOCKET");
	struct demo demo = { .heap = socket ? slub_connect(socket, 0) : slub_start(options, 0) };

	if (!demo.heap)
		errx(1, "%s", slub_last_error());
	demo.input = argc > 1 ? input_read(argv[1]) : input_generate();
	demo.board = mmap(NULL, sizeof(*demo.board), PROT_READ | PROT_WRITE,
			  MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	if (demo.board == MAP_FAILED)
		err(1, "cannot map the board");

	printf("1. %d producers put each line of %s (%.1f MiB) in an object of its own size.\n",
	       PRODUCERS, argc > 1 ? "your file" : "a generated text",
	       mebibytes(text_size(demo.input)));
	printf("   %d consumers take the objects over, check them and free them.\n", CONSUMERS);

	double started_at = seconds_now();

	workers_start(&demo);

	struct holdings victim = faulty_consumer_kill(&demo);

	workers_wait(demo.producers, PRODUCERS);
	workers_wait(demo.consumers + 1, CONSUMERS - 1);
	results_print(&demo, started_at, victim.path.text);
	empty_heap_wait(demo.heap);
	printf("   Leaked:   0 kB\n");
	printf("\nTo write your own: examples/first.c and docs/api.md\n");
	slub_disconnect(demo.heap);
	return 0;
}
