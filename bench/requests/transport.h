/* What a transport gives main.c. Front ends and workers are processes, which sleep while they wait.
 * A front end has one request out at a time. Any failure ends the program. */
#pragma once

#include "bench/support/process.h"

enum {
	MAX_FRONT_ENDS = 64,
	MAX_WORKERS = 1000,
	SMALLEST_MESSAGE = 64,
};

/* A request and its reply both have `size` bytes. */
struct load {
	unsigned front_ends;
	unsigned workers;
	size_t size;
};

/* ZeroMQ puts a small message at any address. */
struct __attribute__((packed)) message {
	uint64_t reply_to; /* for the transport's own use */
	uint64_t words[];
};

extern struct load load;

/* These are main.c's. The first writes a message, and the second checks one and returns its number.
 * A reply has its request's number plus 1. */
void message_write(struct message *message, uint64_t number);
uint64_t message_read(const struct message *message);

/* In the parent, before the others are forked. */
void transport_start(void);

void worker_join(unsigned index);
void worker_serve(void);

void front_end_join(unsigned index);
/* Returns the reply's number. */
uint64_t front_end_ask(uint64_t number);
