/* A module's symbols and DWARF, read with libdw. Only the reader process may call this (reader.h).
 */
#pragma once

#include "daemon/debug/source.h"

/* Each is NULL if it was not found. They last as long as the process. */
struct module_file {
	struct Elf *program;
	struct Elf *separate; /* its debug file */
	struct Dwarf *dwarf;
};

/* Uses only regular files that have the build id which they are expected to have. */
struct module_file module_file_open(const struct shm_module *module);

/* `source` is all zeros, and stays so for an unknown address. */
void module_file_find(const struct module_file *file, uint64_t address, struct source *source);
