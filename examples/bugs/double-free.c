/* An error path frees a request that its caller frees too. Caught by slubd --debug FU. */
#include "must.h"

#include <stdbool.h>

static bool request_parse(slub_heap *heap, char *request)
{
	if (*request)
		return true;
	MUST(slub_free(heap, request) == 0);
	return false;
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);

	MUST(heap);

	char *request = slub_alloc(heap, 100, SLUB_ZERO);

	MUST(request);
	if (!request_parse(heap, request))
		warnx("the request is empty");
	slub_free(heap, request);
	slub_disconnect(heap);
}
