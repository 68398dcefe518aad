#include "daemon/debug/module-file.h"

#include "base/macros.h"
#include "daemon/build-options.h"

#if WITH_LIBDW
#include "daemon/debug/scope.h"

#include <dwarf.h>
#include <elfutils/libdwelf.h>
#include <fcntl.h>
#include <gelf.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#define DEBUG_FILES "/usr/lib/debug/.build-id"

enum {
	MIN_BUILD_ID = 8, /* a shorter one could be guessed */
	MAX_BUILD_ID = 64,
};

struct build_id {
	const void *bytes;
	size_t size;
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

struct module_file module_file_open(const struct shm_module *module)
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

static const char *symbol_find(Elf *elf, uint64_t address)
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
			    address - symbol.st_value < symbol.st_size)
				return elf_strptr(elf, header.sh_link, symbol.st_name);
	}
	return NULL;
}

/* clang writes no index of addresses. */
static bool unit_find(Dwarf *dwarf, uint64_t address, Dwarf_Die *unit)
{
	if (dwarf_addrdie(dwarf, address, unit))
		return true;
	for (Dwarf_CU *at = NULL; dwarf_get_units(dwarf, at, &at, NULL, NULL, unit, NULL) == 0;)
		if (dwarf_haspc(unit, address) > 0)
			return true;
	return false;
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

static void unit_describe(Dwarf_Die *unit, uint64_t address, struct source *source)
{
	Dwarf_Line *row = dwarf_getsrc_die(unit, address);
	struct nest nest;
	Dwarf_Files *files = NULL;
	int number;

	if (row && dwarf_lineno(row, &number) == 0)
		line_set(source->lines, dwarf_linesrc(row, NULL, NULL), (unsigned)number);
	dwarf_getsrcfiles(unit, &files, NULL);
	nest_find(&nest, unit, address);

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

void module_file_find(const struct module_file *file, uint64_t address, struct source *source)
{
	Dwarf_Die unit;

	if (file->dwarf && unit_find(file->dwarf, address, &unit))
		unit_describe(&unit, address, source);

	struct source_line *outermost = &source->lines[MAX(source->depth, 1) - 1];

	if (!*outermost->function)
		function_set(outermost, symbol_find(file->separate, address)
						?: symbol_find(file->program, address));
	if (!source->depth && (*outermost->function || *outermost->file))
		source->depth = 1;
}

#else

/* Every address is unknown, so a stack shows modules and offsets. */
struct module_file module_file_open(const struct shm_module *module)
{
	(void)module;
	return (struct module_file){ 0 };
}

void module_file_find(const struct module_file *file, uint64_t address, struct source *source)
{
	(void)file, (void)address, (void)source;
}

#endif
