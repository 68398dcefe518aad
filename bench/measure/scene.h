/* Compares what an operation costs beside some amount of something, and beside ten times as much.
 * A scene is what is already there, and a probe is the operation. */
#pragma once

#include "bench/measure/measure.h"

enum {
	MAX_PROBES = 8,
	STAGE_CHANNELS = 4,
};

/* A scene at one size. It has a process and a daemon of its own, and ends with that process. */
struct stage {
	uint32_t size;
	struct daemon daemon;
	slub_heap *heap;
	/* The rest is for the scene to fill in for its probes. */
	slub_cache *cache;
	slub_channel *channels[STAGE_CHANNELS];
	void **objects;
	void *object;
	uint64_t random;
};

struct probe {
	const char *name;
	const char *label;
	int64_t unit; /* 1 for ns, MICROSECOND or MILLISECOND */
	/* A sample is the mean CPU time of `step`, in the stage's process and its daemon together.
	 */
	void (*step)(struct stage *stage);
	uint32_t most_steps; /* in a sample; 0 for no limit */
	bool per_item;	     /* a step has as many items as the stage's size */
	/* Without a step, this returns a sample in ns. */
	double (*sample)(struct stage *stage);
};

struct scene {
	const char *name;
	const char *label; /* describes the larger size */
	uint32_t size;	   /* the larger one; the other is a tenth, rounded down */
	void (*prepare)(struct stage *stage); /* NULL leaves the heap empty */
	const struct probe *probes[MAX_PROBES];
	/* This may change the daemon's size and option before it starts. */
	void (*configure)(struct stage *stage);
};

/* Only the rows whose names, SCENE/PROBE, match this pattern of fnmatch() are measured. */
extern const char *row_pattern;

/* Prints the samples of each row. Returns false if a scene has failed. */
bool scenes_run(const char *table, const struct scene *scenes, size_t count);

/* Returns the CPU time that the stage's process and its daemon have used so far. */
int64_t stage_cpu_time(const struct stage *stage);

/* Connects the stage's size in clients, which call `prepare` unless it is NULL, and then idle. */
void idlers_start(struct stage *stage, void (*prepare)(slub_heap *heap));

/* Ends the program unless a call of the library has succeeded. */
#define GOT(call) ((call) ?: (library_failed(#call), (__typeof__(call))0))
#define OK(call) ((call) < 0 ? library_failed(#call) : (void)0)

/* Formats a string that lasts until the next call. */
__attribute__((format(printf, 1, 2))) const char *text_of(const char *format, ...);
