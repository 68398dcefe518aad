/* Finds an address in a unit's DWARF line table, for the reader process.
 *
 * libdw sorts all rows of a table by address. The rows of dropped code (module-file.c) then lie
 * among the real ones, and nothing tells them apart. So this runs the table's program itself. */
#pragma once

#include <elfutils/libdw.h>
#include <stdbool.h>

struct line_row {
	uint64_t sequence; /* the address at which its sequence of rows starts */
	uint64_t start;
	uint64_t end;
	uint32_t file; /* for dwarf_filesrc() */
	uint32_t line;
};

/* Returns the row of `address` in a sequence that starts at `floor` or above, or NULL. The row is
 * good until the next call. */
const struct line_row *line_table_find(Dwarf *dwarf, Dwarf_Die *unit, uint64_t floor,
				       uint64_t address);
