/* The demo: producers copy each line of a text into an object of its own size, and consumers take
 * the objects, compare them with the text and free them. One consumer leaks, hangs and is killed.
 *
 * Each producer has a socket to each consumer, with at most one batch of refs under way on it. A
 * line counts when the consumer's receipt arrives; if the socket closes instead, the batch goes to
 * another consumer. Workers share no lock, so a kill can neither wedge them nor lose a line. */
#pragma once

#include <slub.h>
#include <stdbool.h>
#include <sys/types.h>

enum {
	PRODUCERS = 2,
	CONSUMERS = 3, /* the first is the faulty one */
	MEBIBYTE = 1 << 20,
	BATCH_OBJECTS = 2048,
	BATCH_BYTES = MEBIBYTE,	      /* a batch ends with the line that reaches this */
	OBJECT_BYTES = 64 * MEBIBYTE, /* a longer line travels in pieces */
	LEAK_BYTES = 16 * MEBIBYTE,   /* of lines, at which the faulty consumer hangs */
	SCRATCH_BYTES = 4 * MEBIBYTE, /* its work buffer, so that it owns memory with any input */
};

/* A part of the input, which is at the same address in every worker. */
struct text {
	const char *start;
	const char *end;
};

struct batch {
	struct text text;
	size_t count;
	struct parcel {
		slub_ref ref;
		size_t size;
	} parcels[BATCH_OBJECTS];
};

struct tally {
	uint64_t lines;
	uint64_t bytes;
};

static inline size_t text_size(struct text text)
{
	return (size_t)(text.end - text.start);
}

/* input.c. These exit on failure, as everything here does. */
struct text input_read(const char *path);
struct text input_generate(void);
struct text input_share(struct text input, int producer);

/* producer.c: returns the sum of its receipts. */
struct tally producer_run(slub_heap *heap, struct text share, const int sockets[CONSUMERS]);

/* consumer.c: `leaked` is NULL but for the faulty one, which counts there the objects it owns. */
void consumer_run(slub_heap *heap, struct text input, const int sockets[PRODUCERS],
		  uint64_t *leaked);

/* reports.c */
struct word {
	char text[32];
};

struct holdings {
	uint64_t objects;
	uint64_t bytes;
	struct word path; /* "rseq" or "direct" */
};

struct holdings reports_holdings(slub_heap *heap, pid_t pid);
struct word reports_meminfo(slub_heap *heap, const char *label);
void reports_print_clients(slub_heap *heap);
void reports_print_slabinfo(slub_heap *heap);
