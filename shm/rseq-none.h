/* For architectures without sequences of their own: each one fails, and the direct path serves. */
#pragma once

#define RSEQ_SUPPORTED 0

static inline bool rseq_unsupported(ptrdiff_t area, ...)
{
	(void)area;
	return false;
}

#define rseq_pop rseq_unsupported
#define rseq_push rseq_unsupported
#define rseq_list_drop rseq_unsupported
#define rseq_list_add rseq_unsupported
#define rseq_word_swap rseq_unsupported
