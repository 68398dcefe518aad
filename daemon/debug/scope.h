/* The scopes of DWARF: which functions lie around an address, and which scopes around a function.
 * For the reader process, since it parses a client's file. */
#pragma once

#include <elfutils/libdw.h>
#include <stdint.h>

enum {
	MAX_SCOPES = 256,
};

/* The outermost first. Each of the others is inlined into the one before it. */
struct nest {
	size_t count;
	Dwarf_Die functions[MAX_SCOPES];
};

void nest_find(struct nest *nest, Dwarf_Die *unit, uint64_t address);

/* As in "std::vector::resize": the scopes have no template arguments. It is cut to fit, and empty
 * for a function without a name. */
void function_name(Dwarf_Die *function, char *name, size_t size);
