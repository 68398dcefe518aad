/* Two processes and one object: the parent writes it, and the child takes it over and frees it. */
#include <err.h>
#include <slub.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#define MUST(call) ((call) ? (void)0 : errx(1, "%s", slub_last_error()))

int main(void)
{
	slub_heap *heap = slub_start(NULL, 0); /* a daemon of its own, which ends with it */
	MUST(heap);
	char *text = slub_alloc(heap, 64, 0);
	MUST(text);
	snprintf(text, 64, "hello from process %d", getpid());
	slub_ref ref = slub_ref_of(heap, text); /* 8 bytes that name it in any process */

	if (fork() == 0) {
		MUST(text = slub_take(heap, ref)); /* no copy: only the owner changes */
		printf("process %d took \"%s\"\n", getpid(), text);
		return slub_free(heap, text);
	}
	int status;
	return wait(&status) < 0 || status != 0; /* leaving sooner would free the object */
}
