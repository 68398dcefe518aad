/* Call stacks as people read them: the sites of shm/debug.h, with functions, files and lines. */
#pragma once

#include "shm/debug-layout.h"

#include <stdbool.h>
#include <stdio.h>

struct slab_catalog;
struct json_object;

enum {
	STACK_MAX_FRAMES = 32, /* with the inlined ones */
	FRAME_TEXT_SIZE = 256,
};

/* Its strings are escaped (base/escape.h), and empty where nothing is known. */
struct stack_frame {
	char function[FRAME_TEXT_SIZE];
	char file[FRAME_TEXT_SIZE];
	uint32_t line;
	bool inlined;	 /* into the next frame */
	uint64_t offset; /* in the module, of the call: what addr2line takes */
	char module[sizeof(((struct shm_module *)0)->path)];
	char build_id[2 * sizeof(((struct shm_module *)0)->build_id) + 1];
};

struct stack {
	char command[SHM_COMMAND_SIZE]; /* any bytes that the client chose; empty if unknown */
	size_t count;			/* 0 for a site that is unknown */
	struct stack_frame *frames;	/* the innermost first */
};

/* Returns a stack of up to `most` frames for each of `sites`, which may be any numbers, or NULL
 * without memory. It reads files for up to 3 s, so it is for any thread but the event loop's, and
 * one call for many sites is much cheaper than many calls. The heap must outlive the call. */
struct stack *stacks_resolve(const struct slab_catalog *catalog, const uint32_t *sites,
			     size_t count, size_t most);
/* Accepts NULL. */
void stacks_free(struct stack *stacks, size_t count);

/* The command of a site's program, as in `struct stack`. It is cheap, and for any thread. */
void site_command(const struct slab_catalog *catalog, uint32_t site,
		  char command[static SHM_COMMAND_SIZE]);

/* A line for each frame, after `indent` spaces. */
void stack_write(FILE *out, const struct stack *stack, int indent);
/* An array of {function, file, line, inlined, module, offset, build_id}; NULL without memory. */
struct json_object *stack_json(const struct stack *stack);
