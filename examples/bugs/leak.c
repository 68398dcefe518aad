/* Forgets the persistent session of each tenth request. Found by slubctl leaks under
 * slubd --debug U. */
#include "must.h"

static void handle_request(slub_heap *heap, unsigned request)
{
	void *session = slub_alloc(heap, 512, SLUB_PERSIST);

	MUST(session);
	if (request % 10 == 0)
		return;
	MUST(slub_free(heap, session) == 0);
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);

	MUST(heap);
	for (unsigned request = 0; request < 1000; request++)
		handle_request(heap, request);
	slub_disconnect(heap);
}
