/* The daemon's end of the tables for debugging: backing them, and taking in what clients post. */
#pragma once

#include "daemon/heap/heap.h"

/* Since this daemon started. */
struct fault_totals {
	uint64_t of_kind[FAULT_KINDS];
	uint64_t lost; /* for lack of room in the control file, since the heap was made */
};

struct faults {
	void (*heard)(void *context, const struct heap_fault *fault);
	void *context;
	struct fault_totals totals;
};

/* Hears the faults that wait, so that they count. */
struct fault_totals faults_total(struct heap *heap);

/* The command of the client with that PID, or empty once the heap has forgotten it. */
void faults_find_command(const struct heap *heap, uint32_t pid,
			 char command[static SHM_COMMAND_SIZE]);

/* Backs the tables if that has not been done. Returns 0 or -ENOMEM. */
int faults_prepare(struct heap *heap);
/* The same for a heap that had them, and clears what the last daemon left half done. */
int faults_restore(struct heap *heap);

/* For a client that has ended, before its record is reused. */
void faults_note_end(struct heap *heap, uint32_t slot);
