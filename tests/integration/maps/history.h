/* A record of concurrent calls on a map, and the check that it is linearizable. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum call_kind {
	CALL_GET,
	CALL_WRITE, /* a set or a put */
	CALL_DELETE,
};

/* Times are ticks of one counter, which starts at 1. A write's value is its place in the history,
 * also counted from 1. */
struct call {
	enum call_kind kind;
	uint32_t began; /* 0 if the call was never made */
	uint32_t ended; /* for a call that was cut off, when it could no longer take effect */
	int result;
	uint64_t value;	  /* that a get found */
	uint64_t version; /* that a get found or a write made; 0 if that is unknown */
	uint64_t if_version;
	bool if_absent;
	bool is_cut_off; /* it has no result, and may or may not have taken effect */
	uint32_t key;
};

/* Returns NULL if the calls on `key`, which is absent at first, are linearizable. Otherwise it
 * returns a call that no order explains. It fills in the versions of cut-off writes that were seen.
 */
const struct call *history_check(struct call *calls, size_t count, uint32_t key);

/* Prints the calls on the same key that ran shortly before `culprit` ended. */
void history_print(const struct call *calls, size_t count, const struct call *culprit);
