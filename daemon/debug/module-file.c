/* The reader process. It reads one module's symbols and DWARF with libdw. The daemon itself must
 * run none of this, since it parses a client's file (reader.h).
 *
 * Theory: a linker that drops a section keeps its DWARF, and gives it a tombstone for an address:
 * 0, 1 or -1. Its functions and lines then lie over the real code of a position-independent module.
 * So a unit's range, a function's range or a sequence of lines counts only if it starts in the
 * section of code that has the address. gold adds a function's offset in its section to the
 * tombstone, which can defeat that. So where a unit has both dropped and real code at the address,
 * the function must also agree with the symbol table. */
#include "base/macros.h"
#include "daemon/debug/line-table.h"
#include "daemon/debug/reader.h"

#include <dwarf.h>
#include <elfutils/libdwelf.h>
#include <fcntl.h>
#include <gelf.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#define DEBUG_FILES "/usr/lib/debug/.build-id"
#define READER_MEMORY (2 * GIB)

enum {
	READER_CPU_SECONDS = 10,
	MIN_BUILD_ID = 8, /* a shorter one could be guessed */
	MAX_BUILD_ID = 64,
	MAX_SCOPES = 256,
	MAX_REFERENCES = 8,
	SIBLING_MEMOS = 32768,
};

struct build_id {
	const void *bytes;
	size_t size;
};

/* Each is NULL if it was not found. They last as long as the process. */
struct module_file {
	Elf *program;
	Elf *separate; /* its debug file */
	Dwarf *dwarf;
};

struct range {
	uint64_t start;
	uint64_t end;
};

/* What is known of an address before its DWARF is read. */
struct search {
	uint64_t address;
	uint64_t floor;	     /* the start of its section */
	struct range symbol; /* that its function must have, or else all zeros */
};

/* The outermost function comes first. Each of the others is inlined into the one before it. */
struct nest {
	size_t count;
	Dwarf_Die functions[MAX_SCOPES];
};

/* O_PATH looks at a FIFO or a device without opening it. */
static int regular_file_open(const char *path)
{
	AUTO_CLOSE int handle = *path == '/' ? open(path, O_PATH | O_CLOEXEC) : -1;
	struct statfs system;
	struct stat status;
	char again[32];

	if (handle < 0 || fstat(handle, &status) < 0 || !S_ISREG(status.st_mode) ||
	    status.st_size < (off_t)sizeof(Elf32_Ehdr) || fstatfs(handle, &system) < 0 ||
	    system.f_type == PROC_SUPER_MAGIC || system.f_type == SYSFS_MAGIC)
		return -1;
	snprintf(again, sizeof(again), "/proc/self/fd/%d", handle);
	return open(again, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
}

static Elf *elf_open(const char *path, struct build_id wanted)
{
	if (wanted.size < MIN_BUILD_ID)
		return NULL;

	AUTO_CLOSE int fd = regular_file_open(path);
	Elf *elf = fd < 0 ? NULL : elf_begin(fd, ELF_C_READ_MMAP, NULL);
	const void *found;

	if (elf && dwelf_elf_gnu_build_id(elf, &found) == (ssize_t)wanted.size &&
	    memcmp(found, wanted.bytes, wanted.size) == 0) {
		fd_take(&fd);
		return elf;
	}
	elf_end(elf);
	return NULL;
}

static Elf *debug_file_open(struct build_id id)
{
	char path[sizeof(DEBUG_FILES "//.debug") + 2 * (size_t)MAX_BUILD_ID] = DEBUG_FILES;
	char *end = path + strlen(path);

	if (id.size > MAX_BUILD_ID)
		return NULL;
	for (size_t at = 0; at < id.size; at++)
		end += sprintf(end, "%s%02x", at < 2 ? "/" : "", ((const uint8_t *)id.bytes)[at]);
	memcpy(end, ".debug", sizeof(".debug"));
	return elf_open(path, id);
}

/* dwz moves what several files share into another, which libdw would open unchecked. */
static void dwarf_add_shared_part(Dwarf *dwarf)
{
	const char *path;
	struct build_id id;
	ssize_t size = dwelf_dwarf_gnu_debugaltlink(dwarf, &path, &id.bytes);

	if (size <= 0)
		return;
	id.size = (size_t)size;

	Elf *elf = debug_file_open(id) ?: elf_open(path, id);

	if (elf)
		dwarf_setalt(dwarf, dwarf_begin_elf(elf, DWARF_C_READ, NULL));
}

/* Uses only regular files that have the build id which they are expected to have. */
static struct module_file module_file_open(const struct shm_module *module)
{
	struct build_id id = { module->build_id, module->build_id_size };

	elf_version(EV_CURRENT);

	struct module_file file = { elf_open(module->path, id), debug_file_open(id), NULL };

	if (file.separate)
		file.dwarf = dwarf_begin_elf(file.separate, DWARF_C_READ, NULL);
	if (!file.dwarf && file.program)
		file.dwarf = dwarf_begin_elf(file.program, DWARF_C_READ, NULL);
	if (file.dwarf)
		dwarf_add_shared_part(file.dwarf);
	return file;
}

static const char *symbol_find_in(Elf *elf, uint64_t address, struct range *range)
{
	for (Elf_Scn *section = NULL; elf && (section = elf_nextscn(elf, section));) {
		GElf_Shdr header;
		GElf_Sym symbol;

		if (!gelf_getshdr(section, &header) ||
		    (header.sh_type != SHT_SYMTAB && header.sh_type != SHT_DYNSYM))
			continue;

		Elf_Data *symbols = elf_getdata(section, NULL);

		for (int at = 0; at < INT_MAX && gelf_getsym(symbols, at, &symbol); at++)
			if (GELF_ST_TYPE(symbol.st_info) == STT_FUNC &&
			    symbol.st_shndx != SHN_UNDEF &&
			    address - symbol.st_value < symbol.st_size) {
				*range = (struct range){ symbol.st_value,
							 symbol.st_value + symbol.st_size };
				return elf_strptr(elf, header.sh_link, symbol.st_name);
			}
	}
	return NULL;
}

static const char *symbol_find(const struct module_file *file, uint64_t address,
			       struct range *range)
{
	return symbol_find_in(file->separate, address, range)
		       ?: symbol_find_in(file->program, address, range);
}

/* Returns the start of the section of code that has the address, or 0. */
static uint64_t floor_find(Elf *elf, uint64_t address)
{
	GElf_Shdr header;

	for (Elf_Scn *section = NULL; (section = elf_nextscn(elf, section));)
		if (gelf_getshdr(section, &header) && header.sh_flags & SHF_EXECINSTR &&
		    address - header.sh_addr < header.sh_size)
			return header.sh_addr;
	return 0;
}

/* Finds a range of the entry that has the address, and is of real code or else of dropped code. */
static bool range_find(Dwarf_Die *die, const struct search *search, bool real, struct range *range)
{
	Dwarf_Addr base;

	for (ptrdiff_t at = 0; (at = dwarf_ranges(die, at, &base, &range->start, &range->end)) > 0;)
		if (range->start <= search->address && search->address < range->end &&
		    (range->start >= search->floor) == real)
			return true;
	return false;
}

/* clang writes no index of addresses, and gcc's has the dropped code too. */
static bool unit_find(Dwarf *dwarf, const struct search *search, Dwarf_Die *unit)
{
	struct range range;

	if (dwarf_addrdie(dwarf, search->address, unit) && range_find(unit, search, true, &range))
		return true;
	for (Dwarf_CU *at = NULL; dwarf_get_units(dwarf, at, &at, NULL, NULL, unit, NULL) == 0;)
		if (range_find(unit, search, true, &range))
			return true;
	return false;
}

/* Outside a function that has the address, an inlined call or a block with it is of dropped code.
 */
static bool scope_has(Dwarf_Die *scope, const struct search *search, bool in_function)
{
	bool is_function = dwarf_tag(scope) == DW_TAG_subprogram;
	struct range range;

	if ((!is_function && !in_function) || !range_find(scope, search, true, &range))
		return false;
	return !is_function || !search->symbol.end ||
	       (range.start == search->symbol.start && range.end == search->symbol.end);
}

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
static bool nest_descend(struct nest *nest, Dwarf_Die *parent, const struct search *search,
			 size_t depth, bool everywhere)
{
	Dwarf_Die scope;

	if (depth == MAX_SCOPES || dwarf_child(parent, &scope))
		return false;
	do {
		int tag = dwarf_tag(&scope);

		if (scope_has(&scope, search, nest->count)) {
			if (tag == DW_TAG_subprogram || tag == DW_TAG_inlined_subroutine)
				nest->functions[nest->count++] = scope;
			nest_descend(nest, &scope, search, depth + 1, false);
			return true;
		}
		if ((everywhere || tag == DW_TAG_namespace) &&
		    nest_descend(nest, &scope, search, depth + 1, everywhere))
			return true;
	} while (sibling_find(&scope, &scope));
	return false;
}

/* gcc describes a lambda or a local class inside its function, whose addresses it does not share.
 */
static void nest_find(struct nest *nest, Dwarf_Die *unit, const struct search *search)
{
	nest->count = 0;
	if (!nest_descend(nest, unit, search, 0, false))
		nest_descend(nest, unit, search, 0, true);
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

/* Stores a name such as "std::vector::resize", whose scopes have no template arguments. The name is
 * cut to fit, and is empty for an unnamed function. */
static void function_name(Dwarf_Die *function, char *name, size_t size)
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

static Dwarf_Word attribute_number(Dwarf_Die *die, unsigned name)
{
	Dwarf_Attribute attribute;
	Dwarf_Word number;

	return dwarf_formudata(dwarf_attr(die, name, &attribute), &number) ? 0 : number;
}

/* The end of a long path says the most. */
static void line_set(struct source_line *line, const char *file, uint64_t number)
{
	size_t length = file ? strlen(file) : 0;
	size_t kept = MIN(length, sizeof(line->file) - 1);

	if (!file)
		return;
	memcpy(line->file, file + length - kept, kept + 1);
	line->line = (uint32_t)number;
}

static void function_set(struct source_line *line, const char *name)
{
	snprintf(line->function, sizeof(line->function), "%s", name ?: "");
}

static void unit_describe(Dwarf *dwarf, Dwarf_Die *unit, const struct search *search,
			  struct source *source)
{
	const struct line_row *row = line_table_find(dwarf, unit, search->floor, search->address);
	struct nest nest;
	Dwarf_Files *files = NULL;

	dwarf_getsrcfiles(unit, &files, NULL);
	if (row)
		line_set(source->lines, dwarf_filesrc(files, row->file, NULL, NULL), row->line);
	nest_find(&nest, unit, search);

	/* Of too deep a nest, the last line is overwritten until it has the outermost function. */
	for (size_t at = nest.count; at-- > 0;) {
		struct source_line *line = &source->lines[MIN(source->depth, SOURCE_MAX_DEPTH - 1)];

		source->depth = (uint32_t)(line - source->lines) + 1;
		function_name(&nest.functions[at], line->function, sizeof(line->function));
		if (at + 1 == nest.count)
			continue;

		Dwarf_Die *callee = &nest.functions[at + 1];

		line_set(
			line,
			dwarf_filesrc(files, attribute_number(callee, DW_AT_call_file), NULL, NULL),
			attribute_number(callee, DW_AT_call_line));
	}
}

/* `source` is all zeros, and stays so for an unknown address. */
static void module_file_find(const struct module_file *file, uint64_t address,
			     struct source *source)
{
	struct search search = { .address = address };
	struct range ignored;
	Dwarf_Die unit;

	search.floor = file->dwarf ? floor_find(dwarf_getelf(file->dwarf), address) : 0;
	if (search.floor && unit_find(file->dwarf, &search, &unit)) {
		if (range_find(&unit, &search, false, &ignored))
			symbol_find(file, address, &search.symbol);
		unit_describe(file->dwarf, &unit, &search, source);
	}

	struct source_line *outermost = &source->lines[MAX(source->depth, 1) - 1];

	if (!*outermost->function)
		function_set(outermost, symbol_find(file, address, &ignored));
	if (!source->depth && (*outermost->function || *outermost->file))
		source->depth = 1;
}

static bool limit_set(int resource, rlim_t most)
{
	return setrlimit((__rlimit_resource_t)resource, &(struct rlimit){ most, most }) == 0;
}

/* A sanitizer's shadow memory would count against the limit. */
extern void __asan_init(void) __attribute__((weak)); /* NOLINT: its name is reserved */
extern void __tsan_init(void) __attribute__((weak)); /* NOLINT: its name is reserved */

void reader_serve(int socket)
{
	struct shm_module module;
	uint64_t address;

	prctl(PR_SET_NAME, READER_NAME);
	limit_set(RLIMIT_CORE, 0);
	limit_set(RLIMIT_CPU, READER_CPU_SECONDS);
	if (!__asan_init && !__tsan_init)
		limit_set(RLIMIT_DATA, READER_MEMORY);
	if (recv(socket, &module, sizeof(module), 0) != sizeof(module))
		return;

	struct module_file file = module_file_open(&module);

	if (!limit_set(RLIMIT_NOFILE, 0))
		return;
	while (recv(socket, &address, sizeof(address), 0) == sizeof(address)) {
		struct source source = { 0 };

		module_file_find(&file, address, &source);
		if (send(socket, &source, source_size(&source), MSG_NOSIGNAL) < 0)
			return;
	}
}
