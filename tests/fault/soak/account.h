/* Compares the account of a client that has a quota with the state words. Nobody else may be at
 * work in the heap meanwhile. */
#pragma once

#include "tests/fault/soak/board.h"

bool account_has_quota(const slub_heap *heap);

/* Allocates until the quota refuses, which must happen neither early nor late, and frees it all
 * again. The account is then exact, as the refusal has recounted. An audit must have corrected the
 * program's account. */
void account_exhaust(slub_heap *heap);

/* Verifies that the account has stayed exact since account_exhaust(). */
void account_verify(slub_heap *heap);
