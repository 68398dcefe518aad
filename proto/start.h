/* What slub_start() and the daemon that it starts agree on (daemon/keeper/private.h).
 *
 * The daemon's standard streams are one SOCK_SEQPACKET socket, on which it sends one start_report.
 * Any other packet is text from something that ran before it, such as the loader or a wrapper. */
#pragma once

#include "base/failure.h"

#include <stdint.h>

#define START_OPTION "--private"

struct start_report {
	uint32_t zero; /* no text starts with this */
	int32_t error; /* 0, or a negative errno */
	/* The socket's path, or the cause of the failure. */
	struct failure detail;
};
