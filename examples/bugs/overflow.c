/* Copies a string and forgets the room for its NUL. Caught by slubd --debug ZU. */
#include "must.h"

#include <string.h>

static char *name_copy(slub_heap *heap, const char *name)
{
	char *copy = slub_alloc(heap, strlen(name), 0);

	MUST(copy);
	return memcpy(copy, name, strlen(name) + 1);
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);

	MUST(heap);
	MUST(slub_free(heap, name_copy(heap, "twenty bytes of text")) == 0);
	slub_disconnect(heap);
}
