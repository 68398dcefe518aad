#include "daemon/debug/scope.h"

#include "base/macros.h"

#include <dwarf.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

enum {
	MAX_REFERENCES = 8,
	SIBLING_MEMOS = 32768,
};

/* clang links no siblings, so a step over `namespace std` parses all of it. A reader has one
 * thread, and keeps its files mapped to its end. */
static bool sibling_find(Dwarf_Die *die, Dwarf_Die *sibling)
{
	static struct memo {
		const void *of;
		bool exists;
		Dwarf_Die sibling;
	} memos[SIBLING_MEMOS];

	if (dwarf_haschildren(die) <= 0)
		return dwarf_siblingof(die, sibling) == 0;

	struct memo *memo = &memos[mix64((uintptr_t)die->addr) % SIBLING_MEMOS];

	if (memo->of != die->addr) {
		memo->of = die->addr;
		memo->exists = dwarf_siblingof(die, &memo->sibling) == 0;
	}
	*sibling = memo->sibling;
	return memo->exists;
}

/* NOLINTNEXTLINE(misc-no-recursion): at most MAX_SCOPES deep */
static bool nest_descend(struct nest *nest, Dwarf_Die *parent, uint64_t address, size_t depth,
			 bool everywhere)
{
	Dwarf_Die scope;

	if (depth == MAX_SCOPES || dwarf_child(parent, &scope))
		return false;
	do {
		int tag = dwarf_tag(&scope);

		if (dwarf_haspc(&scope, address) > 0) {
			if (tag == DW_TAG_subprogram || tag == DW_TAG_inlined_subroutine)
				nest->functions[nest->count++] = scope;
			nest_descend(nest, &scope, address, depth + 1, false);
			return true;
		}
		if ((everywhere || tag == DW_TAG_namespace) &&
		    nest_descend(nest, &scope, address, depth + 1, everywhere))
			return true;
	} while (sibling_find(&scope, &scope));
	return false;
}

/* gcc describes a lambda or a local class inside its function, whose addresses it does not share.
 */
void nest_find(struct nest *nest, Dwarf_Die *unit, uint64_t address)
{
	nest->count = 0;
	if (!nest_descend(nest, unit, address, 0, false))
		nest_descend(nest, unit, address, 0, true);
}

/* Only the declaration stands inside its class. */
static Dwarf_Die declaration_of(Dwarf_Die function)
{
	Dwarf_Attribute link;
	Dwarf_Die next;

	for (int count = 0; count < MAX_REFERENCES &&
			    (dwarf_attr(&function, DW_AT_abstract_origin, &link) ||
			     dwarf_attr(&function, DW_AT_specification, &link)) &&
			    dwarf_formref_die(&link, &next);
	     count++)
		function = next;
	return function;
}

/* Moves `scope` to its child that has `offset` below it; false if the child is the entry itself. */
static bool scope_approach(Dwarf_Die *scope, Dwarf_Off offset)
{
	Dwarf_Die next;

	if (dwarf_child(scope, &next))
		return false;
	do
		*scope = next;
	while (sibling_find(scope, &next) && dwarf_dieoffset(&next) <= offset);
	return dwarf_dieoffset(scope) < offset;
}

void function_name(Dwarf_Die *function, char *name, size_t size)
{
	const char *own = dwarf_diename(function);
	Dwarf_Die declaration = declaration_of(*function);
	Dwarf_Die scope;
	bool has_unit = own && dwarf_diecu(&declaration, &scope, NULL, NULL);
	size_t length = 0;

	for (int depth = 0; has_unit && depth < MAX_SCOPES &&
			    scope_approach(&scope, dwarf_dieoffset(&declaration));
	     depth++) {
		const char *part = dwarf_diename(&scope);
		size_t kept = part ? strcspn(part, "<") : 0;

		if (kept && length + kept + strlen("::") < size / 2)
			length += (size_t)snprintf(name + length, size - length,
						   "%.*s::", (int)kept, part);
	}
	snprintf(name + length, size - length, "%s", own ?: "");
}
