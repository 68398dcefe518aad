/* Where the loaded libslub has its code and its restartable sequences. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/rseq.h>

struct library {
	uintptr_t base; /* an address minus this is what objdump and addr2line use */
	uintptr_t code;
	size_t code_size;
	uintptr_t unwinder; /* the entry of _Unwind_Backtrace() */
	const struct rseq_cs *sequences;
	size_t sequence_count;
};

const struct library *library_get(void);

bool library_has_code(uintptr_t address);

/* The sequence that has the instruction at `address`, or NULL. */
const struct rseq_cs *library_sequence_at(uintptr_t address);
