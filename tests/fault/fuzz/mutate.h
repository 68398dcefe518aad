/* Changes one field of a packed Request, and leaves it well formed. */
#pragma once

#include "tests/support/random.h"

size_t LLVMFuzzerMutate(uint8_t *bytes, size_t length, size_t room);

/* Returns the new bytes, for free(), or NULL if the old ones are no Request. */
uint8_t *request_mutate(const uint8_t *bytes, size_t length, size_t *new_length, uint64_t *random);
