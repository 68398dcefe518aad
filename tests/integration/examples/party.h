/* The processes of the example that $EXAMPLE names. */
#pragma once

#include "tests/support/support.h"

struct party {
	const char *const *arguments;
	int out;	/* for its standard output; 0 is the test's own */
	bool reads_out; /* that is a socket, and its standard input too */
	pid_t pid;
};

/* A daemon that can be restarted, and that the examples started from now on use. */
struct slubd *example_slubd_start(const char *const *arguments);

/* Runs the example to its end, and asserts its status and that it has printed `words`. */
void example_expect(int status, const char *words, const char *const *arguments);

void party_start(struct party *party);

/* slub_connect() alone does not wait for a daemon, so call this before killing that. */
void party_await_connection(const struct party *party, const struct slubd *slubd);

/* After a random delay of up to `most_us`, kills and restarts a party or, less often, the daemon.
 * Asserts that the victim had not failed. */
void parties_disturb(struct party *parties, size_t count, struct slubd *slubd, uint64_t *random,
		     unsigned most_us);

/* Asserts that none has failed. */
bool parties_have_ended(const struct party *parties, size_t count);

/* Waits for each to exit with 0. */
void parties_join(const struct party *parties, size_t count);

/* 0 if it does not exist. */
uint64_t file_size(const char *path);
