/* The daemon's end of the tables for debugging: backing them, and taking in what clients post. */
#pragma once

#include "daemon/heap/heap.h"

struct faults {
	void (*heard)(void *context, const struct heap_fault *fault);
	void *context;
};

/* Backs the tables if that has not been done. Returns 0 or -ENOMEM. */
int faults_prepare(struct heap *heap);
/* The same for a heap that had them, and clears what the last daemon left half done. */
int faults_restore(struct heap *heap);

/* For a client that has ended, before its record is reused. */
void faults_note_end(struct heap *heap, uint32_t slot);
