/* Leaks an object from an inlined function, beside much code that the linker will drop. With
 * OTHER_UNIT, this is only such code. */
#include <slub.h>

#define TIMES_4(macro, n) macro(n##0) macro(n##1) macro(n##2) macro(n##3)
#define TIMES_16(m, n) TIMES_4(m, n##0) TIMES_4(m, n##1) TIMES_4(m, n##2) TIMES_4(m, n##3)
#define TIMES_64(m, n) TIMES_16(m, n##0) TIMES_16(m, n##1) TIMES_16(m, n##2) TIMES_16(m, n##3)
#define TIMES_256(m, n) TIMES_64(m, n##0) TIMES_64(m, n##1) TIMES_64(m, n##2) TIMES_64(m, n##3)

static volatile long sink;

static inline __attribute__((always_inline)) void dropped_inline(long number)
{
	sink += number;
	sink ^= number;
}

#define STEP(n) dropped_inline(n);
#define FUNCTION(n)                  \
	void dropped_small_##n(void) \
	{                            \
		dropped_inline(n);   \
	}

#ifdef OTHER_UNIT
void dropped_elsewhere(void){ TIMES_256(STEP, 1) }
#else
TIMES_256(FUNCTION, 1)

void dropped_large(void)
{
	TIMES_256(STEP, 1)
}

static inline __attribute__((always_inline)) int forgetful(slub_heap *heap)
{
	return !slub_alloc(heap, 64, SLUB_PERSIST); /* the leak */
}

/* Without -ffunction-sections, the linker drops all of .text and keeps this. */
__attribute__((section(".text.startup"))) int main(void)
{
	return forgetful(slub_connect(NULL, 0)); /* the call */
}
#endif
