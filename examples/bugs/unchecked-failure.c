/* Checks one of its two allocations. Caught by slubd --debug A --fail-interval 2. */
#include "must.h"

struct message {
	char *body;
};

static struct message *message_new(slub_heap *heap)
{
	struct message *message = slub_alloc(heap, sizeof(*message), 0);

	MUST(message);
	message->body = slub_alloc(heap, 200, 0);
	message->body[0] = '\0';
	return message;
}

int main(void)
{
	slub_heap *heap = slub_connect(NULL, 0);

	MUST(heap);

	struct message *message = message_new(heap);

	MUST(slub_free(heap, message->body) == 0 && slub_free(heap, message) == 0);
	slub_disconnect(heap);
}
