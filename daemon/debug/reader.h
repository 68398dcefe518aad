/* Finds the source lines of addresses. Owns the readers, which are short-lived processes that look
 * up addresses in one module, and a cache of their answers.
 *
 * Theory: a client chooses the path, and perhaps the file. So the daemon never opens it, but runs
 * itself again under another name, with no descriptor but a socket. That process can open nothing
 * more once it has the module's files, has limits on memory and time, and is killed when it is
 * late. Whatever a file does to it, the daemon only goes without the names in that file. */
#pragma once

#include "shm/debug-layout.h"
#include "shm/view.h"

enum {
	SOURCE_MAX_DEPTH = 8,
	FRAME_TEXT_SIZE = 256,
};

struct source_line {
	char function[FRAME_TEXT_SIZE];
	char file[FRAME_TEXT_SIZE];
	uint32_t line;
};

/* The innermost function comes first. Each but the last is inlined into the next. */
struct source {
	uint32_t depth;
	struct source_line lines[SOURCE_MAX_DEPTH];
};

/* Returns how many bytes of the struct are in use. */
static inline size_t source_size(const struct source *source)
{
	return offsetof(struct source, lines) + source->depth * sizeof(source->lines[0]);
}

struct lookup {
	uint64_t frame;	       /* as in a site */
	struct source *source; /* of source_size() bytes, for free(); NULL if unknown */
	uint32_t depth;	       /* the least that it has in any site */
};

static inline uint32_t frame_module(uint64_t frame)
{
	return (uint32_t)(frame >> SHM_FRAME_MODULE_SHIFT);
}

/* A return address may belong to the next line already, so this is the byte before it. */
static inline uint64_t frame_offset(uint64_t frame)
{
	return (frame - 1) & (bit64(SHM_FRAME_MODULE_SHIFT) - 1);
}

/* The lookups must be sorted by frame. This may take 3 s, so the event loop must not call it. */
void lookups_run(const struct shm_view *view, struct lookup *lookups, size_t count);

#define READER_NAME "slubd-symbols"

/* main() calls this first. In a reader it does not return. A program that does not call it starts
 * no readers, and neither does one without libdw. Stacks then show modules and offsets. */
void reader_enter(int argc, char **argv);

/* This is the reader process (module-file.c). It receives a `struct shm_module`, and then answers
 * each address with a `struct source`. */
void reader_serve(int socket);
