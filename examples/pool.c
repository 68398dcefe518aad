/* Request and reply with a pool of workers, which find the smallest factors of numbers. A front end
 * gets every answer, whichever workers are killed. One that is killed leaves nothing behind. */
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <slub.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MUST(call) ((call) ? (void)0 : errx(1, "%s", slub_last_error()))

enum {
	CAPACITY = 64,
	MOST_ATTEMPTS = 5,
};

struct request {
	uint64_t reply_to;
	uint64_t serial;
	uint64_t number;
};

struct reply {
	uint64_t serial;
	uint64_t factor; /* 0 if too many workers died of the request */
};

static slub_heap *heap;
static slub_channel *requests;

static uint64_t smallest_factor(uint64_t number)
{
	for (uint64_t factor = 2; factor <= number / factor; factor++)
		if (number % factor == 0)
			return factor;
	return number;
}

/* The reply goes before the acknowledgement, so a death between them repeats it and loses none. */
static void request_serve(void)
{
	const struct request *request;
	struct reply *reply;
	unsigned attempts;

	MUST(request = slub_claim(requests, NULL, &attempts, -1));
	MUST(reply = slub_alloc(heap, sizeof(*reply), 0));
	reply->serial = request->serial;
	reply->factor = attempts > MOST_ATTEMPTS ? 0 : smallest_factor(request->number);

	int error = slub_send_to(heap, request->reply_to, reply, sizeof(*reply), -1);

	/* EPIPE means that the front end has gone. */
	MUST(!error || (error == -EPIPE && !slub_free(heap, reply)));
	MUST(!slub_ack(requests, request));
}

static uint64_t factor_ask(slub_channel *inbox, uint64_t serial, uint64_t number)
{
	struct request *request;
	struct reply *received, reply;

	MUST(request = slub_alloc(heap, sizeof(*request), 0));
	*request = (struct request){ slub_channel_id(inbox), serial, number };
	MUST(!slub_send(requests, request, sizeof(*request), -1));
	do {
		MUST(received = slub_receive(inbox, NULL, -1));
		reply = *received;
		MUST(!slub_free(heap, received));
	} while (reply.serial != serial); /* an earlier request's reply has come again */
	return reply.factor;
}

static void front_end_run(void)
{
	slub_channel *inbox;
	char word[32], *end;

	MUST(inbox = slub_channel_create(heap, NULL, CAPACITY, 0));
	for (uint64_t serial = 0; scanf("%31s", word) == 1; serial++) {
		errno = 0;

		uint64_t number = strtoull(word, &end, 10);

		if (errno || *end || *word < '1' || number < 2)
			errx(2, "'%s' is not a number from 2 to 2^64 - 1", word);

		uint64_t factor = factor_ask(inbox, serial, number);

		if (factor)
			printf("%s: %" PRIu64 "\n", word, factor);
		else
			printf("%s: given up after %d workers died\n", word, MOST_ATTEMPTS);
		fflush(stdout);
	}
}

int main(int argc, char **argv)
{
	if (argc != 2 || (strcmp(argv[1], "work") && strcmp(argv[1], "ask")))
		errx(2, "usage: pool work | pool ask <NUMBERS");
	MUST(heap = slub_connect(NULL, 0));
	MUST(!slub_set_timeout(heap, -1)); /* a call that needs the daemon waits for its restart */
	MUST(requests = slub_channel_create(heap, "pool", CAPACITY, SLUB_ACKED | SLUB_TRANSIENT));
	while (!strcmp(argv[1], "work"))
		request_serve();
	front_end_run();
	slub_disconnect(heap);
	return 0;
}
