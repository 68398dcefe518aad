/* A client that holds objects and keeps the daemon busy. For each line on standard input it checks
 * all that it holds, allocates more and prints "ok". With an argument, seccomp first takes io_uring
 * and the NUMA calls away from it. Once connected, it makes $HOLDER_ROOT its root, if that is set.
 */
#include "base/macros.h"

#include <err.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <slub.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#define MUST(call) ((call) ? (void)0 : errx(EXIT_FAILURE, "%s: %s", #call, slub_last_error()))

enum {
	BATCH = 200,
	MAX_OBJECTS = 20 * BATCH,
	TIMEOUT_MS = 30000,
};

static struct held {
	unsigned char *bytes;
	size_t size;
	slub_ref ref;
} held[MAX_OBJECTS];
static size_t held_count;

static void forbid(uint32_t call)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	struct sock_fprog program = { ARRAY_SIZE(code), code };

	if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
	    prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program))
		err(EXIT_FAILURE, "seccomp");
}

static void hold_more(slub_heap *heap)
{
	MUST(held_count < MAX_OBJECTS);
	for (size_t end = held_count + BATCH; held_count < end; held_count++) {
		struct held *object = &held[held_count];

		object->size = (size_t)8 << held_count % 12;
		object->bytes = slub_alloc(heap, object->size, 0);
		MUST(object->bytes);
		memset(object->bytes, (unsigned char)held_count, object->size);
		object->ref = slub_ref_of(heap, object->bytes);
	}
}

static void check_all(slub_heap *heap)
{
	for (size_t at = 0; at < held_count; at++) {
		MUST(slub_ref_of(heap, held[at].bytes) == held[at].ref);
		for (size_t byte = 0; byte < held[at].size; byte++)
			MUST(held[at].bytes[byte] == (unsigned char)at);
	}
}

int main(int argc, char **argv)
{
	const uint32_t calls[] = { SYS_io_uring_setup, SYS_io_uring_enter, SYS_io_uring_register,
				   SYS_mbind,	       SYS_set_mempolicy,  SYS_get_mempolicy };
	struct pollfd input = { .fd = STDIN_FILENO, .events = POLLIN };
	char line[64];

	(void)argv;
	for (size_t at = 0; argc > 1 && at < ARRAY_SIZE(calls); at++)
		forbid(calls[at]);

	slub_heap *heap = slub_connect(NULL, 0);
	const char *root = getenv("HOLDER_ROOT");

	MUST(heap && !slub_set_timeout(heap, TIMEOUT_MS));
	MUST(!root || !chroot(root));

	void *named = slub_alloc(heap, 64, 0);
	slub_ref ref = slub_ref_of(heap, named);

	MUST(ref && !slub_publish(heap, "holder", named));
	for (;;) {
		int asked = poll(&input, 1, 5);
		void *passing = slub_alloc(heap, 300 * KIB, SLUB_ZERO);

		MUST(passing && !slub_free(heap, passing));
		MUST(slub_lookup(heap, "holder") == ref);
		if (!asked)
			continue;
		if (read(STDIN_FILENO, line, sizeof(line)) <= 0)
			return EXIT_SUCCESS;
		hold_more(heap);
		check_all(heap);
		dprintf(STDOUT_FILENO, "ok\n");
	}
}
