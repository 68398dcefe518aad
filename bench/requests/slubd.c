/* An acknowledged channel and inboxes, as in examples/pool.c. Every message is a new object. */
#include "bench/requests/transport.h"
#include "bench/support/daemon.h"

static struct daemon private_daemon = { .size = "1G" };
static slub_heap *heap;
static slub_channel *requests, *inbox;

void transport_start(void)
{
	daemon_start(&private_daemon);
}

void worker_join(unsigned index)
{
	(void)index;
	heap = daemon_connect(&private_daemon);
	requests = slub_channel_create(heap, "requests", MAX_FRONT_ENDS, SLUB_ACKED);
	if (!requests)
		library_failed("slub_channel_create");
}

static struct message *message_new(uint64_t number)
{
	struct message *message = slub_alloc(heap, load.size, 0);

	if (!message)
		library_failed("slub_alloc");
	message_write(message, number);
	return message;
}

void worker_serve(void)
{
	const struct message *request = slub_claim(requests, NULL, NULL, -1);

	if (!request)
		library_failed("slub_claim");

	struct message *reply = message_new(message_read(request) + 1);

	if (slub_send_to(heap, request->reply_to, reply, load.size, -1) ||
	    slub_ack(requests, request))
		library_failed("replying");
}

void front_end_join(unsigned index)
{
	worker_join(index);
	inbox = slub_channel_create(heap, NULL, 4, 0);
	if (!inbox)
		library_failed("slub_channel_create");
}

uint64_t front_end_ask(uint64_t number)
{
	struct message *request = message_new(number), *reply;

	request->reply_to = slub_channel_id(inbox);
	if (slub_send(requests, request, load.size, -1))
		library_failed("slub_send");
	reply = slub_receive(inbox, NULL, -1);
	if (!reply)
		library_failed("slub_receive");
	number = message_read(reply);
	if (slub_free(heap, reply))
		library_failed("slub_free");
	return number;
}
