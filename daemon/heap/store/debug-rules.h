/* What the operator can decide about debugging, and which caches that applies to. */
#pragma once

#include "base/failure.h"
#include "shm/debug-layout.h"

#include <stdbool.h>

enum {
	DEBUG_RULES_LENGTH = 4096,
	DEBUG_CERTAIN = 1000000,
};

/* All zeros is no debugging. */
struct debug_settings {
	/* Blocks of LETTERS[,PATTERN...] with ';' between them, or NULL. The first block with a
	 * pattern that matches a cache's name applies, else the last that has no pattern. */
	const char *rules;
	bool zero_on_free; /* for every cache */
	bool has_probability;
	uint64_t fail_probability; /* of DEBUG_CERTAIN */
	uint64_t fail_interval;	   /* with neither this nor a probability, nothing fails */
	uint64_t fail_count;	   /* 0 for no limit */
	uint64_t fail_seed;
};

int debug_settings_check(const struct debug_settings *settings, struct failure *failure);

/* The SHM_DEBUG_FLAGS for a cache. */
uint32_t debug_flags_for(const struct debug_settings *settings, const char *cache_name);
struct shm_injection debug_injection(const struct debug_settings *settings);

struct debug_letters {
	char text[8];
};

/* As in the rules; zeroing has no letter. */
struct debug_letters debug_letters(uint32_t flags);
