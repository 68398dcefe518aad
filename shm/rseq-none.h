/* For architectures without sequences of their own: each one fails, and the direct path serves. */
#pragma once

#define RSEQ_SUPPORTED 0

static inline bool rseq_unsupported(int unused, ...)
{
	(void)unused;
	return false;
}

#define rseq_pop(...) rseq_unsupported(0, __VA_ARGS__)
#define rseq_push rseq_pop
#define rseq_list_drop rseq_pop
#define rseq_list_add rseq_pop
#define rseq_word_swap rseq_pop
