/* A server with a leak, for docs/leaks.md. Its sessions are persistent, so that they survive a
 * restart; it forgets those whose request fails. */
#include <err.h>
#include <slub.h>
#include <stdbool.h>
#include <unistd.h>

#define MUST(call) ((call) ? (void)0 : errx(1, "%s", slub_last_error()))

static bool serve(slub_heap *heap, unsigned request)
{
	void *buffer = slub_alloc(heap, 4096, 0);
	MUST(buffer);
	usleep(1000);
	slub_free(heap, buffer);
	return request % 10 != 0;
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);
	MUST(heap);
	slub_cache *sessions = slub_cache_create(heap, "session", 512, 0, 0, NULL);
	MUST(sessions);

	for (unsigned request = 0;; request++) {
		void *session = slub_cache_alloc(sessions, SLUB_PERSIST);
		MUST(session);
		if (!serve(heap, request))
			continue; /* the leak */
		slub_cache_free(sessions, session);
	}
}
