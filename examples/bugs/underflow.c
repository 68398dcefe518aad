/* Pushes one value too many on a stack that grows down. Caught by slubd --debug ZU. */
#include "must.h"

enum {
	DEPTH = 8
};

static uint32_t *stack_new(slub_heap *heap)
{
	uint32_t *stack = slub_calloc(heap, DEPTH, sizeof(*stack), 0);

	MUST(stack);
	return stack;
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);

	MUST(heap);

	uint32_t *stack = stack_new(heap);
	uint32_t *top = stack + DEPTH;

	for (uint32_t value = 0; value <= DEPTH; value++)
		*--top = value;
	MUST(slub_free(heap, stack) == 0);
	slub_disconnect(heap);
}
