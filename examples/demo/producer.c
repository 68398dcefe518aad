/* A producer: puts lines into objects and sends their refs to whichever consumer is idle. */
#include "examples/demo/demo.h"

#include <err.h>
#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/param.h>
#include <sys/socket.h>

struct lane {
	int socket;	    /* -1 once the consumer has died */
	struct batch batch; /* its text is empty unless a receipt is due */
};

/* Moves lines from the front of `text` into objects. They stay ours until someone takes them. */
static void batch_fill(slub_heap *heap, struct batch *batch, struct text *text)
{
	batch->text = (struct text){ text->start, text->start };
	batch->count = 0;
	while (text_size(*text) && batch->count < BATCH_OBJECTS &&
	       text_size(batch->text) < BATCH_BYTES) {
		size_t most = MIN(text_size(*text), OBJECT_BYTES);
		const char *newline = memchr(text->start, '\n', most);
		size_t size = newline ? (size_t)(newline + 1 - text->start) : most;
		char *object = slub_alloc(heap, size, 0);

		if (!object)
			errx(1, "cannot allocate: %s", slub_last_error());
		memcpy(object, text->start, size);
		batch->parcels[batch->count++] = (struct parcel){ slub_ref_of(heap, object), size };
		text->start += size;
		batch->text.end = text->start;
	}
}

/* What a dead consumer left undone comes before new lines. */
static struct text *next_work(struct lane lanes[CONSUMERS], struct text *share)
{
	for (int i = 0; i < CONSUMERS; i++)
		if (lanes[i].socket < 0 && text_size(lanes[i].batch.text))
			return &lanes[i].batch.text;
	return share;
}

static void lane_send(slub_heap *heap, struct lane *lane, struct text *work)
{
	batch_fill(heap, &lane->batch, work);

	size_t size = offsetof(struct batch, parcels) + lane->batch.count * sizeof(struct parcel);

	/* lane_settle() deals with a dead consumer. */
	if (send(lane->socket, &lane->batch, size, MSG_NOSIGNAL) < 0 && errno != EPIPE &&
	    errno != ECONNRESET)
		err(1, "cannot send a batch");
}

static void lane_settle(slub_heap *heap, struct lane *lane, struct tally *total)
{
	struct tally receipt;

	if (recv(lane->socket, &receipt, sizeof(receipt), 0) == sizeof(receipt)) {
		total->lines += receipt.lines;
		total->bytes += receipt.bytes;
		lane->batch.text.start = lane->batch.text.end;
		return;
	}
	/* The refs that the consumer took before it died are stale, and the daemon frees those
	 * objects. The rest are still ours. */
	for (size_t i = 0; i < lane->batch.count; i++) {
		int error = slub_free_ref(heap, lane->batch.parcels[i].ref);

		if (error && error != -ESTALE)
			errx(1, "cannot free: %s", slub_last_error());
	}
	lane->socket = -1;
}

struct tally producer_run(slub_heap *heap, struct text share, const int sockets[CONSUMERS])
{
	struct lane lanes[CONSUMERS];
	struct tally total = { 0 };

	for (int i = 0; i < CONSUMERS; i++)
		lanes[i] = (struct lane){ .socket = sockets[i] };
	for (;;) {
		struct pollfd due[CONSUMERS];
		bool waiting = false;

		for (int i = 0; i < CONSUMERS; i++) {
			struct lane *lane = &lanes[i];
			struct text *work = next_work(lanes, &share);

			if (lane->socket >= 0 && !text_size(lane->batch.text) && text_size(*work))
				lane_send(heap, lane, work);
			due[i].fd = text_size(lane->batch.text) ? lane->socket : -1;
			due[i].events = POLLIN;
			waiting |= due[i].fd >= 0;
		}
		if (!waiting)
			return total;
		if (poll(due, CONSUMERS, -1) < 0)
			err(1, "cannot wait for receipts");
		for (int i = 0; i < CONSUMERS; i++)
			if (due[i].revents)
				lane_settle(heap, &lanes[i], &total);
	}
}
