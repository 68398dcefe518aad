/* Preloaded into a program with one thread and no children, writes its calls of malloc(), calloc(),
 * realloc() and free() to the trace that $BENCH_TRACE names. A realloc() counts as a free and an
 * allocation. */
#include "bench/trace.h"

#include <err.h>
#include <search.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>

/* glibc's own entry points, which need no dlsym() and so no allocation to find. */
void *libc_malloc(size_t size) __asm__("__libc_malloc");
void *libc_calloc(size_t count, size_t size) __asm__("__libc_calloc");
void *libc_realloc(void *object, size_t size) __asm__("__libc_realloc");
void libc_free(void *object) __asm__("__libc_free");

static FILE *trace;
static bool recording;	/* false inside the recorder, which allocates too */
static void *live_tree; /* of pointers into `slots`, ordered by the addresses there */
static void *slots[TRACE_MAX_SLOTS];
static uint32_t spare_slots[TRACE_MAX_SLOTS];
static uint32_t slot_count, spare_count;

static int slot_compare(const void *left, const void *right)
{
	uintptr_t a = (uintptr_t)(*(void *const *)left), b = (uintptr_t)(*(void *const *)right);

	return (a > b) - (a < b);
}

static void event_write(uint32_t slot, uint32_t size)
{
	if (fwrite(&(struct trace_event){ slot, size }, sizeof(struct trace_event), 1, trace) != 1)
		err(EXIT_FAILURE, "cannot write the trace");
}

static void *record_alloc(void *object, size_t size)
{
	if (!recording || !object)
		return object;
	recording = false;
	if (size > UINT32_MAX || (!spare_count && slot_count == TRACE_MAX_SLOTS))
		errx(EXIT_FAILURE, "a trace holds at most %d live objects, each under 4 GiB",
		     TRACE_MAX_SLOTS);
	uint32_t slot = spare_count ? spare_slots[--spare_count] : slot_count++;
	slots[slot] = object;
	if (!tsearch(&slots[slot], &live_tree, slot_compare))
		errx(EXIT_FAILURE, "no memory for the trace");
	event_write(slot, (uint32_t)MAX(size, 1));
	recording = true;
	return object;
}

static void record_free(void *object)
{
	if (!recording || !object)
		return;
	recording = false;
	void ***node = tfind(&object, &live_tree, slot_compare);
	if (node) {
		uint32_t slot = (uint32_t)(*node - slots);

		tdelete(&object, &live_tree, slot_compare);
		slots[slot] = NULL;
		spare_slots[spare_count++] = slot;
		event_write(slot, 0);
	}
	recording = true;
}

void *malloc(size_t size)
{
	return record_alloc(libc_malloc(size), size);
}

void *calloc(size_t count, size_t size)
{
	return record_alloc(libc_calloc(count, size), count * size);
}

void *realloc(void *object, size_t size)
{
	record_free(object);
	return record_alloc(libc_realloc(object, size), size);
}

void free(void *object)
{
	record_free(object);
	libc_free(object);
}

__attribute__((constructor)) static void recorder_start(void)
{
	const char *path = getenv("BENCH_TRACE");

	if (!path)
		errx(EXIT_FAILURE, "set BENCH_TRACE to the file that the trace goes to");
	trace = fopen(path, "we");
	if (!trace)
		err(EXIT_FAILURE, "cannot create %s", path);
	recording = true;
}

__attribute__((destructor)) static void recorder_finish(void)
{
	for (uint32_t slot = 0; slot < slot_count; slot++)
		record_free(slots[slot]);
	recording = false;
	if (fclose(trace) != 0)
		err(EXIT_FAILURE, "cannot write the trace");
}
