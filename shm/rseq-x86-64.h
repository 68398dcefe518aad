/* The sequences of rseq.h for x86-64, where every store releases and every load acquires.
 *
 * rseq_pop() and rseq_push() access a word only in 32-bit halves, so that the CPU can forward one's
 * store to the other's loads. They check the holder first, since once that is theirs, nobody else
 * can change the generation. */
#pragma once

#define RSEQ_SUPPORTED 1

/* clang-format off */

/* The sequence runs from 1 to 2, and an abort lands on `failed`. The signature that the kernel
 * wants before an abort handler is the operand of an undefined instruction. */
#define RSEQ_BEGIN(area, scratch, failed)		\
	".pushsection __rseq_cs, \"aw\"\n"		\
	".balign 32\n"					\
	"3: .long 0, 0\n"				\
	".quad 1f, 2f - 1f, 4f\n"			\
	".popsection\n"					\
	".pushsection __rseq_failure, \"ax\"\n"		\
	".byte 0x0f, 0xb9, 0x3d\n"			\
	".long %c[signature]\n"				\
	"4: jmp " failed "\n"				\
	".popsection\n"					\
	"leaq 3b(%%rip), " scratch "\n"			\
	"movq " scratch ", %%fs:8(" area ")\n"		\
	"1:\n"

#define RSEQ_END "2:\n"

/* The fast sequences load their inputs late and reuse registers, so that a call need save none.
 * This advances %[list] to this CPU's list, and leaves the holder CPU n in %[cpu]. */
#define RSEQ_FIND_LIST(compare, failed)			\
	"movq %[area], %[top]\n"			\
	RSEQ_BEGIN("%[top]", "%[cpu]", failed)		\
	"movl %%fs:4(%[top]), %k[cpu]\n"		\
	compare						\
	"jae " failed "\n"				\
	"imulq %[cpu_stride], %[cpu], %[top]\n"		\
	"addq %[top], %[list]\n"			\
	"orl %[cpu_kind], %k[cpu]\n"			\
	"movq %[all_words], %[words]\n"

#define RSEQ_BEGIN_WITH_LIST(failed) RSEQ_FIND_LIST("cmpl %[cpu_count], %k[cpu]\n", failed)

/* This also leaves the thread's holder in %[own]. A single call is short of loads, so where the
 * compiler can see that the holder lies just after the count of CPUs, one load fetches both. */
#define RSEQ_BEGIN_WITH_HOLDER(failed)			\
	RSEQ_FIND_LIST(".if %c[paired]\n"		\
		       "movq %[cpu_count], %[own]\n"	\
		       "cmpl %k[own], %k[cpu]\n"	\
		       ".else\n"			\
		       "cmpl %[cpu_count], %k[cpu]\n"	\
		       ".endif\n", failed)		\
	".if %c[paired]\n"				\
	"shrq $32, %[own]\n"				\
	".else\n"					\
	"movl %[holder], %k[own]\n"			\
	".endif\n"

#define RSEQ_KNOWN_TRUE(condition) (__builtin_constant_p(condition) ? (condition) : 0)
#define RSEQ_HOLDER_INPUTS				\
	RSEQ_LIST_INPUTS, [paired] "i"(RSEQ_KNOWN_TRUE(thread.holder == thread.cpu_count + 1))

#define RSEQ_LIST_OUTPUTS				\
	[list] "+&r"(list), [cpu] "=&r"(cpu), [top] "=&r"(top), [words] "=&r"(words)

#define RSEQ_LIST_INPUTS				\
	[signature] "i"(RSEQ_SIG), [area] "m"(*thread.area), [cpu_count] "m"(*thread.cpu_count),	\
	[holder] "m"(*thread.holder), [all_words] "m"(thread.view->words),	\
	[cpu_stride] "i"(SHM_CPU_STRIDE), [cpu_kind] "rmi"(*thread.on_cpu)

#define RSEQ_CHECK_CHANGE				\
	"cmpl %[cpu], %%fs:4(%[area])\n"		\
	"jne %l[failed]\n"				\
	"cmpq %[from], (%[word])\n"			\
	"jne %l[failed]\n"

#define RSEQ_CHANGE_INPUTS				\
	[signature] "i"(RSEQ_SIG), [area] "r"(area), [cpu] "r"(cpu),	\
	[word] "r"(change.word), [from] "r"(change.from), [to] "r"(change.to)

/* GCC before 13.3 can misplace the outputs of an asm goto that nothing follows. */
#define RSEQ_KEEP_OUTPUTS() __asm__ volatile("")

#define RSEQ_POP(check, ...)						\
	__asm__ volatile goto(						\
		RSEQ_BEGIN_WITH_HOLDER("%l[failed]")			\
		"movl (%[list]), %k[top]\n"				\
		"movl 16(%[list],%[top]), %k[index]\n"			\
		"cmpl %k[cpu], (%[words],%[index],8)\n"			\
		"jne %l[failed]\n"					\
		"movl 20(%[list],%[top]), %k[cpu]\n"			\
		"cmpl %k[cpu], 4(%[words],%[index],8)\n"		\
		"jne %l[failed]\n"					\
		check							\
		"movq 24(%[list],%[top]), %[cpu]\n"			\
		"subl $16, %k[top]\n"					\
		"movl %k[top], (%[list])\n"				\
		"movl %k[own], (%[words],%[index],8)\n"			\
		RSEQ_END						\
		: RSEQ_LIST_OUTPUTS, [index] "=&r"(index), [own] "=&r"(own)	\
		: RSEQ_HOLDER_INPUTS, ##__VA_ARGS__			\
		: "memory", "cc" : failed)

ALWAYS_INLINE bool rseq_pop(struct rseq_thread thread, const char *list, const uint8_t *known,
			    uint32_t *popped, uint64_t *offset)
{
	uint64_t cpu, top, words, index, own;

	if (!known)
		RSEQ_POP("");
	else
		RSEQ_POP("movl %k[index], %k[cpu]\n"
			 "shrl %[range_shift], %k[cpu]\n"
			 "cmpb $0, (%[known],%[cpu])\n"
			 "je %l[failed]\n", [known] "r"(known), [range_shift] "i"(SHM_RANGE_SHIFT));
	RSEQ_KEEP_OUTPUTS();
	*popped = (uint32_t)index;
	*offset = cpu;
	return true;
failed:
	return false;
}

/* `end` is read before the rest of the list, as the daemon stores it last when it makes one. */
#define RSEQ_PUSH(check, ...)						\
	__asm__ volatile goto(						\
		RSEQ_BEGIN_WITH_HOLDER("%l[failed]")			\
		"cmpl %k[own], (%[words],%[index],8)\n"			\
		"jne %l[failed]\n"					\
		"movl 4(%[list]), %k[own]\n"				\
		check							\
		"movl (%[list]), %k[top]\n"				\
		"addl $16, %k[top]\n"					\
		"cmpl %k[own], %k[top]\n"				\
		"ja %l[failed]\n"					\
		"movq %[offset], 24(%[list],%[top])\n"			\
		"movl %k[index], 16(%[list],%[top])\n"			\
		"movl 4(%[words],%[index],8), %k[own]\n"		\
		"movl %k[own], 20(%[list],%[top])\n"			\
		"movl %k[top], (%[list])\n"				\
		"movl %k[cpu], (%[words],%[index],8)\n"			\
		RSEQ_END						\
		: RSEQ_LIST_OUTPUTS, [own] "=&r"(own)			\
		: RSEQ_HOLDER_INPUTS, [index] "r"((uint64_t)index), [offset] "r"(offset), ##__VA_ARGS__	\
		: "memory", "cc" : failed)

ALWAYS_INLINE bool rseq_push(struct rseq_thread thread, const char *list, uint32_t index,
			     uint64_t offset, const uint8_t *arena)
{
	uint64_t cpu, top, words, own;

	if (!arena)
		RSEQ_PUSH("");
	else
		RSEQ_PUSH("movzbl %[arena], %k[top]\n"
			  "cmpb %b[top], 12(%[list])\n"
			  "jne %l[failed]\n", [arena] "m"(*arena));
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_list_drop(ptrdiff_t area, uint32_t cpu, struct shm_list *list, uint64_t top,
				  struct shm_hint hint, struct word_change change)
{
	__asm__ volatile goto(
		RSEQ_BEGIN("%[area]", "%%rax", "%l[failed]")
		RSEQ_CHECK_CHANGE
		"cmpl %k[top], (%[list])\n"
		"jne %l[failed]\n"
		"cmpq %[ref], 16(%[list],%[top])\n"
		"jne %l[failed]\n"
		"cmpq %[offset], 24(%[list],%[top])\n"
		"jne %l[failed]\n"
		"leal -16(%[top]), %%eax\n"
		"movl %%eax, (%[list])\n"
		"movq %[to], (%[word])\n"
		RSEQ_END
		:
		: RSEQ_CHANGE_INPUTS, [list] "r"(list), [top] "r"(top), [ref] "r"(hint.ref),
		  [offset] "r"(hint.offset)
		: "rax", "memory", "cc" : failed);
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_list_add(ptrdiff_t area, uint32_t cpu, struct shm_list *list,
				 struct shm_hint hint, struct word_change change)
{
	__asm__ volatile goto(
		RSEQ_BEGIN("%[area]", "%%rax", "%l[failed]")
		RSEQ_CHECK_CHANGE
		"movl (%[list]), %%eax\n"
		"addl $16, %%eax\n"
		"cmpl 4(%[list]), %%eax\n"
		"ja %l[failed]\n"
		"movq %[ref], 16(%[list],%%rax)\n"
		"movq %[offset], 24(%[list],%%rax)\n"
		"movl %%eax, (%[list])\n"
		"movq %[to], (%[word])\n"
		RSEQ_END
		:
		: RSEQ_CHANGE_INPUTS, [list] "r"(list), [ref] "r"(hint.ref), [offset] "r"(hint.offset)
		: "rax", "memory", "cc" : failed);
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_word_swap(ptrdiff_t area, uint32_t cpu, struct word_change change)
{
	__asm__ volatile goto(
		RSEQ_BEGIN("%[area]", "%%rax", "%l[failed]")
		RSEQ_CHECK_CHANGE
		"movq %[to], (%[word])\n"
		RSEQ_END
		:
		: RSEQ_CHANGE_INPUTS
		: "rax", "memory", "cc" : failed);
	return true;
failed:
	return false;
}

/* A batch changes a holder by arithmetic that sets the carry flag, just after an addition that has
 * cleared it. An abort keeps the flags. STOS would tell too, but takes several cycles on AMD's CPUs. */
static_assert(HOLDER_CPU < HOLDER_CLIENT && HOLDER_CPU < HOLDER_FREEING, "so that both carry");

ALWAYS_INLINE size_t rseq_pop_batch(struct rseq_thread thread, const char *list,
				    const uint8_t *known, size_t count, void **objects)
{
	uintptr_t at = (uintptr_t)objects;
	uint64_t cpu, top, words, word, change, scratch;
	bool stored;

	__asm__ volatile(
		RSEQ_BEGIN_WITH_LIST("2f")
		"movl %k[cpu], %k[change]\n"
		"subl %[holder], %k[change]\n"
		"movl (%[list]), %k[top]\n"
		"addq %[list], %[top]\n"
		"5: movl 16(%[top]), %k[scratch]\n"
		"leaq (%[words],%[scratch],8), %[word]\n"
		"cmpl %k[cpu], (%[word])\n"
		"jne 6f\n"
		"shrl %[range_shift], %k[scratch]\n"
		"cmpb $0, (%[known],%[scratch])\n"
		"je 6f\n"
		"movl 20(%[top]), %k[scratch]\n"
		"cmpl %k[scratch], 4(%[word])\n"
		"jne 6f\n"
		"movq 24(%[top]), %[scratch]\n"
		"addq %[base], %[scratch]\n"
		"movq %[scratch], (%[at])\n"
		"addq $4, %[at]\n"
		"subl %k[change], (%[word])\n"
		"addq $4, %[at]\n"
		"subq $16, %[top]\n"
		"cmpq %[end], %[at]\n"
		"jb 5b\n"
		"6: cmpq %[start], %[at]\n"
		"je 2f\n"
		"subq %[list], %[top]\n"
		"movl %k[top], (%[list])\n"
		RSEQ_END
		: RSEQ_LIST_OUTPUTS, [scratch] "=&r"(scratch), [at] "+&r"(at), [word] "=&r"(word),
		  [change] "=&r"(change), "=@ccc"(stored)
		: RSEQ_LIST_INPUTS, [known] "r"(known), [range_shift] "i"(SHM_RANGE_SHIFT),
		  [base] "rm"(thread.view->base), [start] "rm"(objects), [end] "rm"(objects + count)
		: "memory");
	return rseq_batch_done((uintptr_t)objects, at, sizeof(*objects), stored);
}

ALWAYS_INLINE size_t rseq_push_batch(struct rseq_thread thread, const char *list, uint8_t arena,
				     size_t count, const struct shm_hint *hints)
{
	uintptr_t at = (uintptr_t)hints;
	uint64_t cpu, top, words, word, end;
	bool stored;

	__asm__ volatile(
		RSEQ_BEGIN_WITH_LIST("2f")
		"movl 4(%[list]), %k[end]\n"
		"cmpb %[arena], 12(%[list])\n"
		"jne 2f\n"
		"movl (%[list]), %k[top]\n"
		"subq %[top], %[end]\n"
		"jbe 2f\n"
		"cmpq %[bytes], %[end]\n"
		"cmovaq %[bytes], %[end]\n"
		"addq %[at], %[end]\n"
		"subl %[holder], %k[cpu]\n"
		"5: movl (%[at]), %k[word]\n"
		"movups (%[at]), %%xmm0\n"
		"movups %%xmm0, 32(%[list],%[top])\n"
		"addl $16, %k[top]\n"
		"movl %k[top], (%[list])\n"
		"addq $8, %[at]\n"
		"addl %k[cpu], (%[words],%[word],8)\n"
		"addq $8, %[at]\n"
		"cmpq %[end], %[at]\n"
		"jb 5b\n"
		RSEQ_END
		: RSEQ_LIST_OUTPUTS, [end] "=&r"(end), [at] "+&r"(at), [word] "=&r"(word),
		  "=@ccc"(stored)
		: RSEQ_LIST_INPUTS, [arena] "q"(arena), [bytes] "rm"(count * sizeof(*hints))
		: "xmm0", "memory");
	return rseq_batch_done((uintptr_t)hints, at, sizeof(*hints), stored);
}

/* clang-format on */
