/* Starts and asks readers, which are short-lived processes that look up addresses in one module.
 *
 * Theory: a client chooses the path, and perhaps the file. So the daemon never opens it, but runs
 * itself again under another name, with no descriptor but a socket. That process can open nothing
 * more once it has the module's files, has limits on memory and time, and is killed when it is
 * late. Whatever a file does to it, the daemon only goes without the names in that file. */
#pragma once

#include "daemon/debug/source.h"

#include <sys/types.h>

/* main() calls this first. In a reader it does not return. A program that does not call it starts
 * no readers. */
void reader_enter(int argc, char **argv);

struct reader {
	pid_t pid; /* 0 if it could not be started */
	int socket;
};

struct reader reader_start(const struct shm_module *module);
/* Returns false if the reader has failed, or has not answered by `deadline`. Otherwise the strings
 * in `source` end in NUL. */
bool reader_ask(struct reader *reader, uint64_t address, int64_t deadline, struct source *source);
void reader_stop(struct reader *reader);
