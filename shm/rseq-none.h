/* For architectures without sequences of their own: each one fails, and the direct path serves. */
#pragma once

#define RSEQ_SUPPORTED 0

#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"

ALWAYS_INLINE bool rseq_pop(struct rseq_thread thread, const char *list, uint32_t *popped,
			    uint64_t *offset)
{
	*popped = 0;
	*offset = 0;
	return false;
}

ALWAYS_INLINE bool rseq_push(struct rseq_thread thread, const char *list, uint32_t index,
			     uint64_t offset, const uint8_t *arena)
{
	return false;
}

ALWAYS_INLINE bool rseq_list_drop(ptrdiff_t area, uint32_t cpu, struct shm_list *list, uint64_t top,
				  struct shm_hint hint, struct word_change change)
{
	return false;
}

ALWAYS_INLINE bool rseq_list_add(ptrdiff_t area, uint32_t cpu, struct shm_list *list,
				 struct shm_hint hint, struct word_change change)
{
	return false;
}

ALWAYS_INLINE bool rseq_word_swap(ptrdiff_t area, uint32_t cpu, struct word_change change)
{
	return false;
}

#pragma GCC diagnostic pop
