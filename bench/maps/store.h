/* What a store of keys and values gives main.c. Any failure ends the program. */
#pragma once

#include <stdint.h>

struct key {
	uint64_t letters[2];
};

struct value {
	uint64_t words[8];
};

/* The parent calls this before the workers are forked. */
void store_start(uint32_t entries);

/* Each process calls this before its first set or get. */
void store_join(void);

void store_set(const struct key *key, const struct value *value);
/* Copies the value out. The key must be there. */
void store_get(const struct key *key, struct value *value);

/* A key is 16 letters, since memcached takes no others. Each has four bits of the number. */
static inline struct key key_make(uint32_t number)
{
	const uint64_t nibbles = 0x0f0f0f0f0f0f0f0f, letters = 0x6161616161616161;
	uint64_t bits = number * UINT64_C(0x9e3779b97f4a7c15);
	struct key key = { { (bits & nibbles) + letters, (bits >> 4 & nibbles) + letters } };

	return key;
}
