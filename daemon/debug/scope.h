/* Searches the scopes of DWARF for the functions around an address, and for the scopes around a
 * function. Only the reader process may call this, since it parses a client's file. */
#pragma once

#include <elfutils/libdw.h>
#include <stdint.h>

enum {
	MAX_SCOPES = 256,
};

/* The outermost function comes first. Each of the others is inlined into the one before it. */
struct nest {
	size_t count;
	Dwarf_Die functions[MAX_SCOPES];
};

void nest_find(struct nest *nest, Dwarf_Die *unit, uint64_t address);

/* Stores a name such as "std::vector::resize", whose scopes have no template arguments. The name is
 * cut to fit, and is empty for an unnamed function. */
void function_name(Dwarf_Die *function, char *name, size_t size);
