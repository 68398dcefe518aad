/* The names of accounts. A name service may never answer, so only a thread of its own asks it. */
#pragma once

#include "base/clock.h"

#include <sys/types.h>

/* How long an account that was never seen before is waited for. */
#define ACCOUNT_PATIENCE (100 * MILLISECOND)

struct account_name {
	char text[64];
};

/* The name, or the number's digits if none is known by `deadline`. Not for the event loop. */
struct account_name account_name(uid_t uid, int64_t deadline);
