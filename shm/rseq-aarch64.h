/* The sequences of rseq.h for aarch64, where accesses are unordered unless something orders them.
 *
 * Theory: memory order. Three facts of the architecture and the kernel carry it.
 *   (a) A CPU sees its own accesses in order, and the kernel puts a full barrier in each switch and
 *       migration. So the sequences of one CPU need no order among themselves, whoever runs them,
 *       and an abort or a death leaves exactly the stores before it.
 *   (b) STLR is cumulative: it comes after all that its CPU has done or seen, other threads' work
 *       on that CPU included.
 *   (c) A load comes after the load that its address was computed from, and a store after any load
 *       that a branch before it tested. Unlike LDAR, that does not wait for an earlier STLR.
 *
 * To CPU n:   STR. Only CPU n acts on such a word, or on `top` and the hints (a). The object's
 *             contents need no release yet, as they cannot leave but by the next kind of commit.
 *             A refill has acquired its FREE word already, and a free its shared one, by CAS.
 * From CPU n: STLR. A flush or a drain commits FREE, and a persistent allocation HEAP, and any CPU
 *             may act on those at once. The last owner's accesses to the object lie before its
 *             push on this CPU, so (b) releases them. CLIENT c would do with STR, but the holder
 *             is not known until the sequence runs.
 * A batch:    STR of the holder alone, post-indexed so that its register shows the store. It
 *             commits only CLIENT c or CPU n.
 * Words:      one 64-bit LDR, so that holder and generation are of one moment, and a hint can
 *             neither get nor match the generation of another. It need not acquire: a word turns
 *             to and from CPU n on this CPU alone (a), and a push's word is the caller's already.
 *             The commit stores all 64 bits, which is safe as the sequence is the only writer.
 *             Others' 32-bit accesses (word.h) are aligned parts of the word, so each is atomic
 *             and coherent with these, and a store of either size fails a concurrent CAS.
 * Identity:   a process stores its holders, then releases `cpu_count`. The holder's address
 *             depends on the count (c), so no sequence pairs an open count with holder 0.
 * A new list: the daemon stores `arena`, then releases `top`, then `end`. In a push, the addresses
 *             of the first two depend on `end` (c): the new `end` with the old `top` would put the
 *             hint in the next list. A pop needs only `top`, on which its hint's address depends.
 *             rseq_list_add()'s caller has acquired `end`.
 * rseq_cs:    STR, and LDR for the CPU: the kernel uses both on this thread's own CPU (a).
 *
 * The kernel enters an abort handler by returning to it, not by an indirect branch, so BTI wants no
 * landing pad there. No sequence touches the stack or the link register, which PAC signs. */
#pragma once

#define RSEQ_SUPPORTED 1

/* clang-format off */

/* The sequence runs from 1 to 2, and an abort lands on `failed`. The signature that the kernel wants
 * before an abort handler is a BRK. The handler stays in the function's section, so that its branch
 * never needs a linker's veneer, which would overwrite registers. Leaves the CPU in %[cpu]. */
#define RSEQ_BEGIN(failed)					\
	".pushsection __rseq_cs, \"aw\"\n"			\
	".balign 32\n"						\
	"3: .long 0, 0\n"					\
	".quad 1f, 2f - 1f, 4f\n"				\
	".popsection\n"						\
	".subsection 1\n"					\
	".inst %c[signature]\n"					\
	"4: b " failed "\n"					\
	".previous\n"						\
	"adrp %[scratch], 3b\n"					\
	"add %[scratch], %[scratch], :lo12:3b\n"		\
	"str %[scratch], [%[area], #8]\n"			\
	"1: ldr %w[cpu], [%[area], #4]\n"

#define RSEQ_END "2:\n"

#define RSEQ_OUTPUTS [cpu] "=&r"(cpu), [scratch] "=&r"(scratch)
#define RSEQ_INPUTS(offset) [signature] "i"((uint64_t)RSEQ_SIG), [area] "r"(rseq_area(offset))

/* Finds this CPU's list and the thread's holder, and leaves the CPU's holder in %[cpu]. */
#define RSEQ_BEGIN_WITH_LIST(failed)				\
	RSEQ_BEGIN(failed)					\
	"ldr %w[scratch], [%[cpu_count]]\n"			\
	"cmp %w[cpu], %w[scratch]\n"				\
	"b.hs " failed "\n"					\
	"eor %w[scratch], %w[scratch], %w[scratch]\n"		\
	"ldr %w[holder], [%[holder_at], %[scratch]]\n"		\
	"umaddl %[list], %w[cpu], %w[cpu_stride], %[lists]\n"	\
	"orr %w[cpu], %w[cpu], %w[cpu_kind]\n"

#define RSEQ_LIST_OUTPUTS					\
	RSEQ_OUTPUTS, [list] "=&r"(list), [holder] "=&r"(holder), [top] "=&r"(top), [seen] "=&r"(seen)

#define RSEQ_LIST_INPUTS					\
	RSEQ_INPUTS(*thread.area), [lists] "r"(lists), [cpu_count] "r"(thread.cpu_count),	\
	[holder_at] "r"(thread.holder), [cpu_stride] "r"(SHM_CPU_STRIDE),	\
	[cpu_kind] "rK"(*thread.on_cpu)

#define RSEQ_BEGIN_CHANGE					\
	RSEQ_BEGIN("%l[failed]")				\
	"cmp %w[cpu], %w[wanted_cpu]\n"				\
	"b.ne %l[failed]\n"					\
	"ldr %[scratch], [%[word]]\n"				\
	"cmp %[scratch], %[from]\n"				\
	"b.ne %l[failed]\n"

#define RSEQ_CHANGE_INPUTS					\
	RSEQ_INPUTS(area), [wanted_cpu] "r"(wanted_cpu), [word] "r"(change.word),	\
	[from] "r"(change.from), [to] "r"(change.to)

/* GCC before 13.3 can misplace the outputs of an asm goto that nothing follows. */
#define RSEQ_KEEP_OUTPUTS() __asm__ volatile("")

#define RSEQ_POP(check, ...)						\
	__asm__ volatile goto(						\
		RSEQ_BEGIN_WITH_LIST("%l[failed]")			\
		"ldr %w[top], [%[list]]\n"				\
		"add %[scratch], %[list], %[top]\n"			\
		"ldp %[ref], %[found], [%[scratch], #16]\n"		\
		"add %[scratch], %[words], %w[ref], uxtw #3\n"		\
		"ldr %[seen], [%[scratch]]\n"				\
		"cmp %w[seen], %w[cpu]\n"				\
		"b.ne %l[failed]\n"					\
		"eor %[cpu], %[seen], %[ref]\n"				\
		"lsr %[cpu], %[cpu], #32\n"				\
		"cbnz %[cpu], %l[failed]\n"				\
		check							\
		"sub %w[top], %w[top], #16\n"				\
		"str %w[top], [%[list]]\n"				\
		"bfxil %[seen], %[holder], #0, #32\n"			\
		"stlr %[seen], [%[scratch]]\n"				\
		RSEQ_END						\
		: RSEQ_LIST_OUTPUTS, [ref] "=&r"(ref), [found] "=&r"(found)	\
		: RSEQ_LIST_INPUTS, [words] "r"(thread.view->words), ##__VA_ARGS__	\
		: "memory", "cc" : failed)

ALWAYS_INLINE bool rseq_pop(struct rseq_thread thread, const char *lists, const uint8_t *known,
			    uint32_t *popped, uint64_t *offset)
{
	uint64_t cpu, scratch, list, holder, top, seen, ref, found;

	if (!known)
		RSEQ_POP("");
	else
		RSEQ_POP("lsr %w[cpu], %w[ref], %[range_shift]\n"
			 "ldrb %w[cpu], [%[known], %[cpu]]\n"
			 "cbz %w[cpu], %l[failed]\n",
			 [known] "r"(known), [range_shift] "i"(SHM_RANGE_SHIFT));
	RSEQ_KEEP_OUTPUTS();
	*popped = ref_index(ref);
	*offset = found;
	return true;
failed:
	return false;
}

#define RSEQ_PUSH(check, ...)						\
	__asm__ volatile goto(						\
		RSEQ_BEGIN_WITH_LIST("%l[failed]")			\
		"ldr %[seen], [%[word]]\n"				\
		"cmp %w[seen], %w[holder]\n"				\
		"b.ne %l[failed]\n"					\
		"ldr %w[scratch], [%[list], #4]\n"			\
		"eor %w[top], %w[scratch], %w[scratch]\n"		\
		"add %[list], %[list], %[top]\n"			\
		check							\
		"ldr %w[top], [%[list]]\n"				\
		"add %w[top], %w[top], #16\n"				\
		"cmp %w[top], %w[scratch]\n"				\
		"b.hi %l[failed]\n"					\
		"add %[scratch], %[list], %[top]\n"			\
		"bfxil %[seen], %[index], #0, #32\n"			\
		"stp %[seen], %[offset], [%[scratch], #16]\n"		\
		"str %w[top], [%[list]]\n"				\
		"bfxil %[seen], %[cpu], #0, #32\n"			\
		"str %[seen], [%[word]]\n"				\
		RSEQ_END						\
		: RSEQ_LIST_OUTPUTS					\
		: RSEQ_LIST_INPUTS, [word] "r"(&thread.view->words[index]),	\
		  [index] "r"((uint64_t)index), [offset] "r"(offset), ##__VA_ARGS__	\
		: "memory", "cc" : failed)

ALWAYS_INLINE bool rseq_push(struct rseq_thread thread, const char *lists, uint32_t index,
			     uint64_t offset, const uint8_t *arena)
{
	uint64_t cpu, scratch, list, holder, top, seen;

	if (!arena)
		RSEQ_PUSH("");
	else
		RSEQ_PUSH("ldrb %w[top], [%[list], #12]\n"
			  "cmp %w[top], %w[arena]\n"
			  "b.ne %l[failed]\n", [arena] "r"((uint32_t)*arena));
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_list_drop(ptrdiff_t area, uint32_t wanted_cpu, struct shm_list *list,
				  uint64_t top, struct shm_hint hint, struct word_change change)
{
	uint64_t cpu, scratch;

	__asm__ volatile goto(
		RSEQ_BEGIN_CHANGE
		"ldr %w[scratch], [%[list]]\n"
		"cmp %w[scratch], %w[top]\n"
		"b.ne %l[failed]\n"
		"add %[scratch], %[list], %[top]\n"
		"ldp %[cpu], %[scratch], [%[scratch], #16]\n"
		"cmp %[cpu], %[ref]\n"
		"ccmp %[scratch], %[offset], #0, eq\n"
		"b.ne %l[failed]\n"
		"sub %w[scratch], %w[top], #16\n"
		"str %w[scratch], [%[list]]\n"
		"stlr %[to], [%[word]]\n"
		RSEQ_END
		: RSEQ_OUTPUTS
		: RSEQ_CHANGE_INPUTS, [list] "r"(list), [top] "r"(top), [ref] "r"(hint.ref),
		  [offset] "r"(hint.offset)
		: "memory", "cc" : failed);
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_list_add(ptrdiff_t area, uint32_t wanted_cpu, struct shm_list *list,
				 struct shm_hint hint, struct word_change change)
{
	uint64_t cpu, scratch, top;

	__asm__ volatile goto(
		RSEQ_BEGIN_CHANGE
		"ldp %w[top], %w[scratch], [%[list]]\n"
		"add %w[top], %w[top], #16\n"
		"cmp %w[top], %w[scratch]\n"
		"b.hi %l[failed]\n"
		"add %[scratch], %[list], %[top]\n"
		"stp %[ref], %[offset], [%[scratch], #16]\n"
		"str %w[top], [%[list]]\n"
		"str %[to], [%[word]]\n"
		RSEQ_END
		: RSEQ_OUTPUTS, [top] "=&r"(top)
		: RSEQ_CHANGE_INPUTS, [list] "r"(list), [ref] "r"(hint.ref), [offset] "r"(hint.offset)
		: "memory", "cc" : failed);
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_word_swap(ptrdiff_t area, uint32_t wanted_cpu, struct word_change change)
{
	uint64_t cpu, scratch;

	__asm__ volatile goto(
		RSEQ_BEGIN_CHANGE
		"stlr %[to], [%[word]]\n"
		RSEQ_END
		: RSEQ_OUTPUTS
		: RSEQ_CHANGE_INPUTS
		: "memory", "cc" : failed);
	return true;
failed:
	return false;
}

ALWAYS_INLINE size_t rseq_pop_batch(struct rseq_thread thread, const char *lists,
				    const uint8_t *known, size_t count, void **objects)
{
	uintptr_t at = (uintptr_t)objects, word = 0;
	uint64_t cpu, scratch, list, holder, top, seen, ref, found;

	__asm__ volatile(
		RSEQ_BEGIN_WITH_LIST("2f")
		"ldr %w[top], [%[list]]\n"
		"add %[top], %[list], %[top]\n"
		"5: ldp %[ref], %[found], [%[top], #16]\n"
		"add %[word], %[words], %w[ref], uxtw #3\n"
		"ldr %[seen], [%[word]]\n"
		"lsr %w[scratch], %w[ref], %[range_shift]\n"
		"bfxil %[ref], %[cpu], #0, #32\n"
		"cmp %[seen], %[ref]\n"
		"b.ne 6f\n"
		"ldrb %w[scratch], [%[known], %[scratch]]\n"
		"cbz %w[scratch], 6f\n"
		"add %[found], %[found], %[base]\n"
		"str %[found], [%[at]], #4\n"
		"str %w[holder], [%[word]], #4\n"
		"add %[at], %[at], #4\n"
		"sub %[top], %[top], #16\n"
		"cmp %[at], %[end]\n"
		"b.lo 5b\n"
		"6: cmp %[at], %[start]\n"
		"b.eq 2f\n"
		"sub %[top], %[top], %[list]\n"
		"str %w[top], [%[list]]\n"
		RSEQ_END
		: RSEQ_LIST_OUTPUTS, [ref] "=&r"(ref), [found] "=&r"(found), [at] "+&r"(at),
		  [word] "+&r"(word)
		: RSEQ_LIST_INPUTS, [words] "r"(thread.view->words), [known] "r"(known),
		  [range_shift] "i"(SHM_RANGE_SHIFT), [base] "r"(thread.view->base),
		  [start] "r"(objects), [end] "r"(objects + count)
		: "memory", "cc");
	return rseq_batch_done((uintptr_t)objects, at, sizeof(*objects), word % sizeof(uint64_t));
}

ALWAYS_INLINE size_t rseq_push_batch(struct rseq_thread thread, const char *lists, uint8_t arena,
				     size_t count, const struct shm_hint *hints)
{
	uintptr_t at = (uintptr_t)hints, word = 0;
	uint64_t cpu, scratch, list, holder, top, seen, limit, offset;

	__asm__ volatile(
		RSEQ_BEGIN_WITH_LIST("2f")
		"ldr %w[limit], [%[list], #4]\n"
		"eor %w[top], %w[limit], %w[limit]\n"
		"add %[list], %[list], %[top]\n"
		"ldrb %w[top], [%[list], #12]\n"
		"cmp %w[top], %w[arena]\n"
		"b.ne 2f\n"
		"ldr %w[top], [%[list]]\n"
		"5: add %w[top], %w[top], #16\n"
		"cmp %w[top], %w[limit]\n"
		"b.hi 2f\n"
		"ldp %[seen], %[offset], [%[at]]\n"
		"add %[word], %[words], %w[seen], uxtw #3\n"
		"add %[scratch], %[list], %[top]\n"
		"stp %[seen], %[offset], [%[scratch], #16]\n"
		"str %w[top], [%[list]]\n"
		"add %[at], %[at], #8\n"
		"str %w[cpu], [%[word]], #4\n"
		"add %[at], %[at], #8\n"
		"cmp %[at], %[end]\n"
		"b.lo 5b\n"
		RSEQ_END
		: RSEQ_LIST_OUTPUTS, [limit] "=&r"(limit), [offset] "=&r"(offset), [at] "+&r"(at),
		  [word] "+&r"(word)
		: RSEQ_LIST_INPUTS, [words] "r"(thread.view->words), [arena] "r"((uint32_t)arena),
		  [end] "r"(hints + count)
		: "memory", "cc");
	return rseq_batch_done((uintptr_t)hints, at, sizeof(*hints), word % sizeof(uint64_t));
}

/* clang-format on */
