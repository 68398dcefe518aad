/* Parses the operator's debug settings, and decides which of them apply to a cache. */
#pragma once

#include "base/failure.h"
#include "shm/debug-layout.h"

#include <stdbool.h>

enum {
	DEBUG_RULES_LENGTH = 4096,
	DEBUG_CERTAIN = 1000000,
};

/* A zeroed struct turns debugging off. */
struct debug_settings {
	/* This is NULL, or blocks of LETTERS[,PATTERN...] separated by ';'. A cache takes the first
	 * block with a pattern that matches its name, or else the last without a pattern. */
	const char *rules;
	bool zero_on_free; /* for every cache */
	bool has_probability;
	uint64_t fail_probability; /* in parts per million */
	uint64_t fail_interval;	   /* with neither this nor a probability, nothing fails */
	uint64_t fail_count;	   /* 0 for no limit */
	uint64_t fail_seed;
};

int debug_settings_check(const struct debug_settings *settings, struct failure *failure);

/* Returns the SHM_DEBUG_FLAGS that the settings give to a cache of this name. */
uint32_t debug_flags_for(const struct debug_settings *settings, const char *cache_name);
struct shm_injection debug_injection(const struct debug_settings *settings);
