/* The sequences of rseq.h for x86-64, where every store releases and every load acquires.
 *
 * The two fast ones touch a word only in 32-bit halves, so that each one's store is forwarded to
 * the other's loads. They read the holder first: once that is theirs, the generation stands still.
 */
#pragma once

#define RSEQ_SUPPORTED 1

/* clang-format off */

/* The sequence runs from 1 to 2, and an abort lands on `failed`. The signature that the kernel
 * wants before an abort handler is the operand of an undefined instruction. */
#define RSEQ_BEGIN(scratch)				\
	".pushsection __rseq_cs, \"aw\"\n"		\
	".balign 32\n"					\
	"3: .long 0, 0\n"				\
	".quad 1f, 2f - 1f, 4f\n"			\
	".popsection\n"					\
	".pushsection __rseq_failure, \"ax\"\n"		\
	".byte 0x0f, 0xb9, 0x3d\n"			\
	".long %c[signature]\n"				\
	"4: jmp %l[failed]\n"				\
	".popsection\n"					\
	"leaq 3b(%%rip), " scratch "\n"			\
	"movq " scratch ", %%fs:8(%[area])\n"		\
	"1:\n"

#define RSEQ_END "2:\n"

/* Leaves this CPU's list in %[list] and its holder in %[cpu]. */
#define RSEQ_FIND_LIST					\
	"movl %%fs:4(%[area]), %k[cpu]\n"		\
	"cmpl %[cpu_count], %k[cpu]\n"			\
	"jae %l[failed]\n"				\
	"imulq %[cpu_stride], %[cpu], %[list]\n"	\
	"addq %[lists], %[list]\n"			\
	"orl %[cpu_kind], %k[cpu]\n"

#define RSEQ_FIND_LIST_INPUTS				\
	[signature] "i"(RSEQ_SIG), [area] "r"(area),	\
	[cpu_count] "m"(*cpu_count), [lists] "rm"(lists),\
	[cpu_stride] "i"(SHM_CPU_STRIDE), [cpu_kind] "i"(HOLDER_CPU << HOLDER_KIND_SHIFT)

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

/* `lists` is the cache's list on CPU 0. `*holder` is read after `*cpu_count`, which is set last. */
ALWAYS_INLINE bool rseq_pop(ptrdiff_t area, const uint32_t *cpu_count, const char *lists,
			    const uint64_t *words, const uint32_t *holder, uint64_t *offset)
{
	uint64_t cpu, list, top, index;

	__asm__ volatile goto(
		RSEQ_BEGIN("%[cpu]")
		RSEQ_FIND_LIST
		"movl (%[list]), %k[top]\n"
		"movl 16(%[list],%[top]), %k[index]\n"
		"cmpl %k[cpu], (%[words],%[index],8)\n"
		"jne %l[failed]\n"
		"movl 20(%[list],%[top]), %k[cpu]\n"
		"cmpl %k[cpu], 4(%[words],%[index],8)\n"
		"jne %l[failed]\n"
		"movq 24(%[list],%[top]), %[cpu]\n"
		"subl $16, %k[top]\n"
		"movl %k[top], (%[list])\n"
		"movl %[holder], %k[top]\n"
		"movl %k[top], (%[words],%[index],8)\n"
		RSEQ_END
		: [cpu] "=&r"(cpu), [list] "=&r"(list), [top] "=&r"(top), [index] "=&r"(index)
		: RSEQ_FIND_LIST_INPUTS, [words] "r"(words), [holder] "m"(*holder)
		: "memory", "cc" : failed);
	RSEQ_KEEP_OUTPUTS();
	*offset = cpu;
	return true;
failed:
	return false;
}

#define RSEQ_PUSH(check, ...)						\
	__asm__ volatile goto(						\
		RSEQ_BEGIN("%[cpu]")					\
		RSEQ_FIND_LIST						\
		check							\
		"movl %[holder], %k[half]\n"				\
		"cmpl %k[half], (%[words],%[index],8)\n"		\
		"jne %l[failed]\n"					\
		"movl (%[list]), %k[top]\n"				\
		"addl $16, %k[top]\n"					\
		"cmpl 4(%[list]), %k[top]\n"				\
		"ja %l[failed]\n"					\
		"movl 4(%[words],%[index],8), %k[half]\n"		\
		"movl %k[index], 16(%[list],%[top])\n"			\
		"movl %k[half], 20(%[list],%[top])\n"			\
		"movq %[offset], 24(%[list],%[top])\n"			\
		"movl %k[top], (%[list])\n"				\
		"movl %k[cpu], (%[words],%[index],8)\n"			\
		RSEQ_END						\
		: [cpu] "=&r"(cpu), [list] "=&r"(list), [top] "=&r"(top), [half] "=&r"(half)	\
		: RSEQ_FIND_LIST_INPUTS, [words] "r"(words), [index] "r"((uint64_t)index),	\
		  [holder] "m"(*holder), [offset] "r"(offset), ##__VA_ARGS__			\
		: "memory", "cc" : failed)

/* `arena` is the object's, or a constant below 0 on a heap that has only one. */
ALWAYS_INLINE bool rseq_push(ptrdiff_t area, const uint32_t *cpu_count, const char *lists,
			     uint64_t *words, const uint32_t *holder, uint32_t index, uint64_t offset,
			     int arena)
{
	uint64_t cpu, list, top, half;

	if (__builtin_constant_p(arena) && arena < 0)
		RSEQ_PUSH("");
	else
		RSEQ_PUSH("cmpb %b[arena], 12(%[list])\n" "jne %l[failed]\n", [arena] "r"(arena));
	return true;
failed:
	return false;
}

ALWAYS_INLINE bool rseq_list_drop(ptrdiff_t area, uint32_t cpu, struct shm_list *list, uint64_t top,
				  struct shm_hint hint, struct word_change change)
{
	__asm__ volatile goto(
		RSEQ_BEGIN("%%rax")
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
		RSEQ_BEGIN("%%rax")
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
		RSEQ_BEGIN("%%rax")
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

/* clang-format on */
