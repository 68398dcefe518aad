/* A consumer: takes the objects of each batch, checks them against the input and frees them.
 * The faulty one frees nothing, and hangs with a batch half done. */
#include "examples/demo/demo.h"

#include <err.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/param.h>
#include <sys/socket.h>

struct consumer {
	slub_heap *heap;
	struct text input;
	uint64_t *leaked;
	size_t leaked_bytes;
};

static _Noreturn void hang(void)
{
	for (;;)
		raise(SIGSTOP);
}

static void object_leak(struct consumer *consumer, size_t size)
{
	++*consumer->leaked;
	consumer->leaked_bytes += size;
	if (consumer->leaked_bytes >= MIN(LEAK_BYTES, text_size(consumer->input) / 16))
		hang();
}

static struct tally batch_consume(struct consumer *consumer, const struct batch *batch)
{
	const char *expected = batch->text.start;
	struct tally tally = { 0 };

	for (size_t i = 0; i < batch->count; i++) {
		size_t size = batch->parcels[i].size;
		char *object = slub_take(consumer->heap, batch->parcels[i].ref);

		if (!object)
			errx(1, "cannot take a line: %s", slub_last_error());
		if (memcmp(object, expected, size) != 0)
			errx(1, "the line at byte %td differs from the input",
			     expected - consumer->input.start);
		expected += size;
		tally.lines += object[size - 1] == '\n' || expected == consumer->input.end;
		tally.bytes += size;
		if (consumer->leaked)
			object_leak(consumer, size);
		else if (slub_free(consumer->heap, object) < 0)
			errx(1, "cannot free: %s", slub_last_error());
	}
	return tally;
}

/* False once the producer has gone. */
static bool producer_serve(struct consumer *consumer, int socket)
{
	struct batch batch;

	if (recv(socket, &batch, sizeof(batch), 0) <= 0)
		return false;

	struct tally receipt = batch_consume(consumer, &batch);

	return send(socket, &receipt, sizeof(receipt), MSG_NOSIGNAL) > 0;
}

void consumer_run(slub_heap *heap, struct text input, const int sockets[PRODUCERS],
		  uint64_t *leaked)
{
	struct consumer consumer = { .heap = heap, .input = input, .leaked = leaked };
	struct pollfd producers[PRODUCERS];

	if (leaked) {
		if (!slub_alloc(heap, SCRATCH_BYTES, SLUB_ZERO))
			errx(1, "cannot allocate: %s", slub_last_error());
		*leaked = 1;
	}
	for (int i = 0; i < PRODUCERS; i++)
		producers[i] = (struct pollfd){ .fd = sockets[i], .events = POLLIN };
	for (int working = PRODUCERS; working;) {
		if (poll(producers, PRODUCERS, -1) < 0)
			err(1, "cannot wait for batches");
		for (int i = 0; i < PRODUCERS; i++) {
			if (producers[i].revents && !producer_serve(&consumer, producers[i].fd)) {
				producers[i].fd = -1;
				working--;
			}
		}
	}
	if (leaked)
		hang();
}
